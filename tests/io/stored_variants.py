"""For test_stored_archives.py: results of the adaptive methods, options that change what a class
holds, users' classes, and objects that were built under `vmap`."""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxuq as uq

POINT = np.array([1.0, 0.5])


def runs(n=16):
    inputs = uq.Inputs({"a": uq.LogNormal(mean=1, cv=0.2), "b": uq.Uniform(0, 1)})
    x = np.asarray(inputs.sample(n, method="lhs", key=0))
    return x, np.c_[x[:, 0] * np.exp(x[:, 1]), x[:, 1] ** 2], inputs


def evidence(result):
    return int(result.status), result.n_evaluations, result.n_gradients


def printed(values):
    """Whether each prints as its own table. A field that is wrong makes it fall back on a dump."""
    return [repr(value) != eqx.tree_pformat(value) for value in values]


def unchecked(build):
    """The fixtures are kept small, so some of their results have not converged."""

    def quiet():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", uq.JaxUQWarning)
            return build()

    return quiet


class Ramp(uq.Marginal):
    top: float
    _power: float = 2.0

    def cdf(self, x):
        return jnp.clip(x / self.top, 0, 1) ** self._power


class RationalQuadratic(uq.Kernel):
    power: float = 1.5

    def correlation(self, distance):
        return (1 + distance**2) ** -self.power


class LabelledTruncated(uq.Truncated):
    label: str = eqx.field(static=True, default="cut")


class LabelledPCE(uq.PCE):
    label: str = eqx.field(static=True, default="mine")


class LabelledKriging(uq.Kriging):
    label: str = eqx.field(static=True, default="mine")


class LabelledDensity(uq.KernelDensity):
    label: str = eqx.field(static=True, default="smoothed")


class Plain(eqx.Module):
    law: uq.Marginal
    _code: int


def linear_trend(x):
    return jnp.array([1.0, x[0]])


def relabelled(cls, value):
    """`value` as an object of the subclass `cls`."""
    copy = object.__new__(cls)
    vars(copy).update(vars(value), label="stored")
    return copy


def custom():
    x, y, inputs = runs(10)
    marginals = [
        Ramp(2.0, 3.0),
        relabelled(LabelledTruncated, uq.Truncated(uq.Normal(1, 1), low=0)),
        relabelled(LabelledDensity, uq.KernelDensity(x[:, 0], low=0)),
    ]
    kernel = RationalQuadratic(2.0, isotropic=True)
    gp = uq.Kriging.fit(x, y[:, 0], kernel=kernel, trend=linear_trend)
    fits = relabelled(LabelledKriging, gp), relabelled(LabelledPCE, uq.PCE.fit(x, y, inputs))
    return uq.Inputs(marginals), fits, Plain(uq.Normal(0, 2), 7)


def probe_custom(saved):
    inputs, (gp, pce), plain = saved
    labels = [value.label == "stored" for value in (gp, pce, inputs[1], inputs[2])]
    fits = gp.predict(POINT).interval, gp.loo_error, int(gp.status), pce(POINT), pce.loo_error
    return labels, inputs.logpdf(np.ones(3)), inputs[1].law.std, fits, plain.law.std, plain._code


def vmapped():
    x, y, inputs = runs()
    pce = uq.PCE.fit(x, y[:, 0], inputs, degree=3)
    gp = uq.Kriging.fit(x[:8], y[:8, 0])

    def study(scale):
        own = uq.Inputs({"a": uq.Truncated(uq.Normal(scale, 0.2), low=0), "b": uq.Uniform(0, 1)})
        fit = pce.refit(scale * y[:, 0])
        moments = uq.propagate(jnp.prod, own, uq.MonteCarlo(50))
        form = uq.failure_probability(lambda x: 2.4 - x.sum(), own, uq.FORM())
        updated = gp.update(POINT, 1.6 * scale)
        return own, fit, updated, fit.sobol_indices(), moments, form

    return jax.jit(jax.vmap(study))(np.array([1.0, 1.1, 1.2]))


def probe_vmapped(saved):
    def probe(inputs, pce, gp):
        return inputs.logpdf(POINT), pce(POINT), pce.std, gp.predict(POINT + 0.1).interval

    *models, indices, moments, form = saved
    last = jax.tree.map(lambda leaf: leaf[-1], models)
    results = indices.first_order, moments.std, form.beta, form.design_point, form.converged
    return jax.jit(jax.vmap(probe))(*models), probe(*last), results


def posteriors():
    x, _, prior = runs()

    def forward(x):
        return jnp.array([x[0] + x[1], x[0] - x[1] ** 2])

    data = np.array([[1.5, 0.8], [1.6, 0.7]])
    sampler = uq.NUTS(60, n_warmup=80, n_chains=2)
    adaptive = uq.AdaptivePCE(
        method=uq.MAP(100), max_evaluations=40, runs=(x, jax.vmap(forward)(x))
    )
    experiments = [
        uq.Experiment(forward, data, noise=0.1),
        uq.Experiment(jnp.prod, 0.5, noise=0.2, multiplicative=True),
    ]
    results = [
        uq.calibrate(forward, prior, data, sampler, noise=uq.Uniform(0.02, 0.3)),
        uq.calibrate(uq.BlackBox(forward), prior, data, adaptive, noise=0.1),
        uq.calibrate(experiments, prior, method=uq.MAP(100, starts=[POINT])),
    ]
    return results, adaptive, sampler


def probe_posteriors(saved):
    posts, adaptive, sampler = saved
    summaries = [
        (p.mean, p.interval, p.r_hat, p.noise, p.n_divergences, p.pdf("a", 1.0), evidence(p))
        for p in posts
    ]
    options = adaptive.runs, adaptive.max_evaluations, adaptive.method.n, sampler.n_warmup
    return summaries, posts[1].runs, posts[2].mode, posts[2].predictions, options, printed(posts)


def design_inputs(d):
    return uq.Inputs([uq.Normal(jnp.sin(d[0]), 0.1)])


def optima():
    inputs, bounds = uq.Inputs({"load": uq.Normal(10, 1)}), {"area": (1, 3)}

    def g(d, x):
        return 8 * d[0] - x[0]

    def objectives(d, x):
        return jnp.array([d[0], x[0] / d[0]])

    best = uq.rbdo(jnp.sum, g, inputs, bounds, constraints=lambda d: 2.5 - d)
    infeasible = uq.rbdo(jnp.sum, g, inputs, {"area": (1, 1.2)}, uq.SORA(), check=False)
    front = uq.reliable_pareto(objectives, uq.BlackBox(g), inputs, bounds, n_points=3)
    sizes = {"n_designs": 8, "n_samples": 6}
    by_function = uq.HierarchicalPCE.build(g, design_inputs, [(1, 2)], **sizes)
    fixed = uq.HierarchicalPCE.build(g, inputs, bounds, options={"degree": 1}, **sizes)
    method = uq.AugmentedKriging(method=uq.PMA(), n_initial=6, runs=(np.ones((2, 1)),) * 3)
    return best, infeasible, front, [by_function, fixed], method


def probe_optima(saved):
    best, infeasible, front, expansions, method = saved
    designs = [(r.design, r.beta, r.history, evidence(r)) for r in (best, infeasible)]
    expansions = [*expansions, *(h for h in front.surrogates if h is not None)]
    fits = [
        (h([1.5], [1.0]), h.std([1.5]), h.quantile([1.5], 0.9), h.loo_error) for h in expansions
    ]
    more = expansions[1].enrich(lambda d, x: 8 * d[0] - x[0], [[1.7]]).mean([1.5])
    tradeoff = front.objectives, front.safety, front.confidence, front.std, evidence(front)
    shown = printed([best, infeasible, front, *expansions])
    return designs, best.sampled_interval, tradeoff, fits, more, method.runs, shown


def kriging_variants():
    x, y, inputs = runs(8)
    twice = np.r_[x, x[:1]], np.r_[y[:, 0], y[0, 0]]
    kernel = uq.Matern(nu=1.5, product=True)
    middle = uq.MultiFidelityKriging.fit(x[:6], 2 * y[:6, 0] + x[:6, 1], low=(x, y[:, 0]))
    fits = [
        uq.Kriging.fit(np.r_[twice[0], x[:1] + 1], [*twice[1], np.nan], on_invalid="drop"),
        uq.Kriging.fit(x, y, kernel=kernel, shared=True),
        uq.MultiFidelityKriging.fit(x[:5], 3 * y[:5, 0] + x[:5, 1] ** 2, low=middle),
    ]
    refined = uq.refine(
        lambda x: x[0] * jnp.exp(x[1]),
        inputs,
        target_error=0.01,
        max_evaluations=20,
        surrogate=uq.Kriging,
    )
    return fits, refined


def probe_kriging_variants(saved):
    fits, refined = saved
    fits = [*fits, refined.surrogate]
    values = [(gp.predict(POINT).interval, gp.loo_error, gp.n_dropped) for gp in fits]
    updated = fits[0].update(POINT, 1.65).predict(POINT + 0.1).interval
    return values, updated, refined.history, evidence(refined), printed([*fits, refined])


def expansion_variants():
    x, y, inputs = runs()
    slopes = np.c_[np.exp(x[:, 1]), y[:, 0]]
    levels = np.c_[x[:, 0], np.round(3 * x[:, 1])]
    joined = uq.Inputs([inputs[0], inputs[1], 2.0], copula=uq.GaussianCopula(0.3 + 0.7 * np.eye(2)))
    five = uq.Inputs([uq.Uniform(-1, 1)] * 5)
    wide = np.asarray(five.sample(60, method="lhs", key=0))
    interacting = wide, wide[:, :4].prod(axis=1) + wide[:, 4] + wide[:, 0] * wide[:, 1], five
    return [
        uq.PCE.fit(x[:8], y[:8, 0], inputs, degree=3, gradients=slopes[:8]),
        uq.PCE.fit(levels, levels.prod(axis=1), degree=2),
        uq.PCE.fit(np.c_[x, np.full(len(x), 2.0)], y, joined, degree=2),
        uq.PCE.fit(x, y[:, 0], inputs, degree=3, q=0.6, polynomials="uniform"),
        uq.PCE.fit(*interacting, degree=4),
        uq.BootstrapPCE.fit(*interacting, degree=4),
        uq.MovingLeastSquares.fit(x, y[:, 0], interpolate=True, radius="nearest", n_neighbors=9),
        uq.DRSM.fit(x, y[:, 0], reduction="pca", n_components=2, surrogate=uq.PCE),
    ]


def probe_expansion_variants(fits):
    values = [(fit((fit.x[:3] + fit.x[3:6]) / 2), fit.loo_error) for fit in fits]
    moments = [(fit.mean, fit.std) for fit in fits[:5]]
    wide = fits[4].sobol_indices().total_order, fits[4].refit(2 * fits[4].y).std
    return values, moments, wide, fits[5].predict(np.full(5, 0.3)).mean, printed(fits)


def results():
    x, _, inputs = runs()

    def system(x):
        return jnp.array([2.2 - x[0] - x[1], 1.7 - x[0]])

    learning = uq.ActiveLearning(n_initial=8, max_evaluations=10, estimator=uq.SubsetSimulation())
    meta = uq.MetaImportanceSampling(20, learning=learning)
    box = uq.BlackBox(lambda x: 2.2 - x[0] - x[1])
    estimates = [
        uq.failure_probability(system, inputs, uq.FORM(), system="parallel"),
        uq.failure_probability(box, inputs, uq.FOSM()),
        uq.failure_probability(box, inputs, meta),
    ]
    grouped = uq.Sobol(64, second_order=True, groups={"first": ["a"], "second": ["b"]})
    measures = [uq.sensitivity(jnp.prod, inputs, method) for method in (grouped, uq.Morris(8))]
    methods = uq.ImportanceSampling(centers=[POINT]), uq.FORM(starts=[POINT]), grouped, meta
    u = np.random.default_rng(0).normal(size=(2, 60))
    curve = uq.fragility(np.exp(u[0]), np.exp(u.sum(axis=0)), [1.0, 2.0], form="local")
    t = np.linspace(0, 1, 9)
    fields = [
        uq.RandomField.fit(x[:, :1] * t + x[:, 1:], t, n_terms=2),
        uq.RandomField(t, length_scales=1, marginal=uq.LogNormal(mean=1, cv=0.1), n_terms=2),
    ]
    copula = uq.BlockCopula({("c", "a"): uq.GumbelCopula(2.0)})
    blocks = uq.Inputs(dict.fromkeys("abc", uq.Gumbel(mean=0, std=1, minima=True)), copula=copula)
    return estimates, measures, methods, curve, fields, blocks


def probe_results(saved):
    estimates, measures, (importance, form, grouped, meta), curve, fields, blocks = saved
    pf = [(r.pf, r.cv, r.interval, evidence(r)) for r in estimates]
    points = estimates[0].design_point, estimates[2].failure_points, estimates[2].surrogate(POINT)
    indices = [(r.measures, r.intervals, r.details) for r in measures]
    again = uq.sensitivity(jnp.prod, runs()[2], grouped).total_order
    options = importance.centers, form.starts, meta.n, again
    others = curve(1.5), [field(POINT) for field in fields], blocks.logpdf([0.1, 0.2, 0.3])
    return pf, points, indices, options, others, printed([*estimates, *measures, curve, blocks])


CUSTOM = [Ramp, RationalQuadratic, Plain, linear_trend, design_inputs]
CUSTOM += [LabelledTruncated, LabelledPCE, LabelledKriging, LabelledDensity]
GROUPS = {
    "custom": (unchecked(custom), probe_custom),
    "vmapped": (vmapped, probe_vmapped),
    "posteriors": (unchecked(posteriors), probe_posteriors),
    "optima": (unchecked(optima), probe_optima),
    "kriging_variants": (unchecked(kriging_variants), probe_kriging_variants),
    "expansion_variants": (unchecked(expansion_variants), probe_expansion_variants),
    "results": (unchecked(results), probe_results),
}
