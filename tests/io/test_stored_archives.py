"""Archives written by earlier versions still open, and give the numbers they gave.

Each file in tests/fixtures holds a group of objects and what its probe made of them at the time.
`python -m tests.io.test_stored_archives GROUP...` writes the present format's file of each group
that has none. Never rewrite one that has been released.
"""

import inspect
import json
import re
import sys
import zipfile

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxuq as uq
from jaxuq._archive import format_1, schema
from jaxuq._archive.archive import FORMAT_VERSION
from tests.helpers import ROOT, close
from tests.io import stored_learners, stored_variants

FOLDER = ROOT / "tests" / "fixtures"
FILES = sorted(FOLDER.glob("format-*.uq"))


def inputs():
    families = uq.Normal, uq.LogNormal, uq.Uniform, uq.Gumbel, uq.Weibull, uq.Gamma, uq.Beta
    families += uq.Exponential, uq.Logistic, uq.Laplace, uq.Rayleigh, uq.Triangular
    marginals = [family(mean=0.5, std=0.1) for family in families]
    marginals += [uq.Student(dof=5, mean=0.5, std=0.1), uq.GEV(shape=0.1, mean=0.5, std=0.1)]
    marginals += [uq.Truncated(marginals[0], low=0.2)]
    return uq.Inputs(
        [*marginals, 0.5], copula=uq.GaussianCopula(0.2 + 0.8 * np.eye(len(marginals)))
    )


def runs():
    inputs = uq.Inputs({"a": uq.LogNormal(mean=1, cv=0.2), "b": uq.Uniform(0, 1)})
    x = inputs.sample(20, method="lhs", key=0)
    return x, jnp.stack([x[:, 0] * jnp.exp(x[:, 1]), x[:, 1] ** 2], axis=1), inputs


def pce():
    x, y, inputs = runs()
    fit = uq.PCE.fit(x, y, inputs)
    plain = uq.PCE.fit(x, y[:, 0], degree=2, solver=uq.OLS())
    methods = [uq.MonteCarlo(50), uq.Taylor()]
    results = [uq.propagate(plain, inputs, method) for method in methods]
    return [fit, plain], [fit.sobol_indices(), fit.bootstrap(), *results, *methods]


def probe_pce(saved):
    surrogates, (indices, intervals, sampled, taylor, *_) = saved
    fits = [(p(p.x + 0.01), p.std, p.loo_error, p.refit(p.y).mean) for p in surrogates]
    return fits, indices.second_order, intervals.variance, sampled.quantile(0.3), taylor.interval


def kriging():
    x, y, inputs = runs()
    slopes = jnp.stack([jnp.exp(x[:, 1]), y[:, 0]], axis=1)
    return [
        uq.Kriging.fit(x, y, trend="linear", noise=0.01, kernel=uq.SquaredExponential()),
        uq.Kriging.fit(x[:5], y[:5, 0], trend=0.0, gradients=slopes[:5]),
        uq.PCKriging.fit(x, y, inputs, degree=2, noise="estimate"),
        uq.BayesianKriging.fit(x[:8], y[:8, 0], n_draws=3),
    ], uq.Kriging.fit(x, y).predict(x[0])


def probe_kriging(saved):
    surrogates, prediction = saved
    fits = [
        (gp.predict(gp.x[:3] + 0.05).interval, gp.length_scales, gp.loo_error) for gp in surrogates
    ]
    return fits, surrogates[0].update([1.0, 0.5], [1.6, 0.25])([1.1, 0.5]), prediction.variance


def reliability():
    inputs, box = runs()[2], uq.BlackBox(lambda x: 2.2 - x[0] - x[1])
    methods = [uq.SORM(), uq.MonteCarlo(500), uq.ActiveLearning(tolerance=0.3)]
    results = [uq.failure_probability(box, inputs, method) for method in methods]
    learner = uq.ActiveLearning(runs=(results[2].x, results[2].y)).start(inputs)
    x, y, _ = runs()
    methods += [uq.FOSM(), uq.FORM(), uq.AutoSampling(), uq.ImportanceSampling(), uq.LineSampling()]
    methods += [uq.SubsetSimulation(), uq.DirectionalSimulation(), uq.MetaImportanceSampling()]
    others = learner, uq.inverse_form(box, inputs, beta=2), uq.BootstrapPCE.fit(x, y, inputs)
    return results, others, methods


def probe_reliability(saved):
    (sorm, sampled, learnt), (learner, measure, pce), _ = saved
    fits = learnt.surrogate([1.0, 0.5]), pce.predict([1.0, 0.5]).interval
    return fits, sorm.design_points, sampled.history, learnt.bounds, learner.ask(), measure.margin


def design():
    def inputs(d):
        return uq.Inputs([uq.LogNormal(mean=d[0], cv=0.1)])

    def g(d, x):
        return x[0] - 1 / d[0]

    options = [{}, {"interpolation": "kriging"}, {"interpolation": "pce", "degree": 3}]
    expansions = [
        uq.HierarchicalPCE.build(g, inputs, [(1, 2)], n_designs=8, n_samples=6, **o)
        for o in options
    ]
    front = uq.pareto(lambda d: jnp.array([d[0], 1 / d[0]]), [(1, 2)], n_points=4)
    best = uq.rbdo(jnp.sum, uq.BlackBox(g), inputs, [(1, 2)])
    methods = [uq.RIA(), uq.SORA(), uq.QuantileSampling(), uq.StochasticGradient(), uq.NSGA2()]
    methods += [uq.AugmentedKriging(), uq.GradientFront()]
    return expansions, uq.MovingLeastSquares.fit(*runs()), front, best, methods


def probe_design(saved):
    expansions, mls, front, best, _ = saved
    fits = [(h([1.5], [1.4]), h.std([1.5]), h.loo_error) for h in expansions]
    return fits, mls([1.0, 0.5]), front.hypervolume([3, 3]), best.beta, best.surrogate([1.2, 1.0])


def calibration():
    x, y, prior = runs()
    model = uq.ReducedPCE.fit(x, y, prior)
    post = uq.calibrate(model, prior, [1.6, 0.3], uq.SpectralEmbedding(1000), noise=0.2)
    methods = [uq.Ensemble(), uq.Variational(), uq.MAP(), uq.SpectralLikelihood(), uq.AdaptivePCE()]
    small = eqx.tree_at(
        lambda p: (p.samples, p.noise), post, (post.samples[:400], post.noise[:400])
    )
    return model, small, post.to_inputs(), [*methods, uq.SpectralEmbedding()]


def probe_calibration(saved):
    model, post, inputs, _ = saved
    return model([1.0, 0.5]), model.std, post.interval, post.pdf("a", 1.0), inputs.logpdf([1, 0.5])


def simulators():
    x, y, inputs = runs()
    found = uq.resolution(uq.BlackBox(lambda x: np.round(x.sum(), 2)), inputs)
    costly = x[:6], 2 * y[:6, 0] + x[:6, 1], inputs
    kinds = uq.MultiFidelityPCE, uq.MultiFidelityKriging
    fits = [kind.fit(*costly, low=(x, y[:, 0])) for kind in kinds]
    return found, uq.fat_lhs(inputs, 5, found), fits


def probe_simulators(saved):
    found, design, (pce, gp) = saved
    return found.steps, design.x, pce([1.0, 0.5]), pce.std, gp([1.0, 0.5]), gp.factor


def dependence():
    x, y, _ = runs()
    pairs = {("a", "b"): uq.ClaytonCopula(2), ("b", "c"): uq.GumbelCopula(2, rotation=90)}
    copulas = uq.VineCopula(pairs), uq.FrankCopula(3), uq.StudentCopula(np.eye(2), dof=4)
    marginals = [uq.KernelDensity(x[:, 0]), uq.MaxEntropy(low=0, mean=1)]
    marginals += [uq.Predictive(uq.Normal, [1.0], {"mean": uq.Normal(0, 1), "std": 1})]
    joint = uq.Inputs(dict(zip("cab", marginals, strict=True)), copula=copulas[0])
    methods = [uq.Sobol(), uq.Shapley(), uq.Kucherenko(), uq.ANCOVA(), uq.DGSM(), uq.Morris()]
    methods += [uq.Cotter(), uq.Correlation(), uq.GivenData(), uq.Borgonovo()]
    box = uq.PBox(uq.Normal, mean=(0, 1), std=1)
    boxes = uq.ImpreciseInputs([box, uq.FreePBox(0, 1)])
    results = uq.Correlation().analyze(x, y), uq.bound_moments(jnp.sum, boxes, n=64)
    table = uq.PCE.fit(np.c_[x[:, 0], y[:, 0] + 9 * x[:, 0]], y[:, 0], degree=1)
    return joint, uq.Inputs.fit(x), boxes, table, *results, copulas, methods


def probe_dependence(saved):
    joint, fitted, boxes, table, correlation, bounds, *_ = saved
    values = joint.logpdf([1.0, 1.0, 1.0]), fitted.mean, fitted.p_values, boxes.sample(3, key=0)
    return values, table.std, correlation.intervals, bounds.mean


def families():
    x, y, inputs = runs()
    kinds = uq.LowRank, uq.ResponseSurface, uq.EmbeddedPCE, uq.SVR
    fits = [kind.fit(x, y, inputs) for kind in kinds]
    fits += [uq.SVC.fit(x, y[:, 0] - 1.7), uq.NeuralNetwork.fit(x, y, layers=[3], n_steps=20)]
    fits += [uq.DRSM.fit(x, y, reduction="kernel-pca", surrogate=uq.ResponseSurface)]
    solvers = uq.OMP(), uq.SubspacePursuit(), uq.LASSO(), uq.BCS()
    fits += [uq.PCE.fit(x, y[:, 0], inputs, degree=3, solver=solver) for solver in solvers]
    results = [
        fits[-1].posterior(),
        uq.compare(x, y, surrogates=[uq.ResponseSurface]),
        uq.refine(jnp.prod, inputs, target_error=0.01, max_evaluations=40),
        uq.propagate(jnp.prod, inputs, uq.Quadrature()),
    ]
    fits += [uq.project(jnp.prod, inputs, degree=3)]
    return fits, results, [uq.Quadrature(), uq.ResponseSurfaceMethod()]


def probe_families(saved):
    fits, (posterior, ranking, refined, moments), _ = saved
    values = [(fit([1.0, 0.5]), fit.loo_error) for fit in fits]
    return values, fits[0].std, posterior.std, ranking.errors, refined.error, moments.std


def dynamics():
    x, _, inputs = runs()
    t, u = np.linspace(0, 6, 60), np.random.default_rng(0).normal(size=(20, 60))
    warped = uq.TimeWarpedPCE.fit(x, np.sin(3 * x[:, :1] * t), inputs, times=t, degree=2)
    response = 1 / (9 * x[:, :1] - t**2 + 1j * t)
    spectral = uq.FrequencyWarpedPCE.fit(x, response, inputs, frequencies=t, degree=2)
    narx = uq.PCNARX.fit(x, x[:, :1] * u.cumsum(1), inputs, excitations=u, times=t, terms=["u[0]"])
    free = narx.simulate(x[0], u[:3], initial=[0.0])
    quake = uq.GroundMotion(t, arias_intensity=1, duration=2, mid_time=2, frequency=1)
    curve = uq.fragility(np.exp(u[0]), np.exp(u[0] + u[1]), [1.0])
    return warped, spectral, narx, free, quake, curve, uq.RandomField(t, length_scales=3)


def probe_dynamics(saved):
    warped, spectral, narx, free, quake, curve, field = saved
    curves = warped([1.0, 0.5]), spectral([1.0, 0.5]), narx([1.0, 0.5], np.ones(9), initial=[0.0])
    return (
        curves,
        free.std,
        quake.sample(1, key=0),
        curve(1.0),
        field(np.ones(field.n_terms), [1.0]),
    )


def cost(design):
    return design[0]


def studies():
    """Adaptive designs in mid-study, and a Kriging model from the pure functions."""
    x, y, inputs = runs()
    bounds, sizes = [(1, 2)], {"n_designs": 10, "n_samples": 6}
    started = [
        uq.Refinement.start(inputs, target_error=1e-9, max_evaluations=60, surrogate=uq.Kriging),
        uq.AdaptivePCE(method=uq.MAP(200)).start(inputs, 1.5, noise=0.1),
        uq.AugmentedKriging().start(cost, inputs, bounds),
        uq.GradientFront().start("external", None, inputs, bounds, surrogate=sizes, n_points=3),
    ]
    gp = uq.functional.kriging_condition([1.0, 1.0], x, y[:, 0], nugget=1e-4)
    return list(map(advanced, started, SIMULATORS)), gp


SIMULATORS = [
    lambda x: x[:, 0] * np.exp(x[:, 1]),
    lambda x: x[:, 0] + x[:, 1],
    lambda x: 1.5 * x[:, 0] - x[:, 1] - x[:, 2],
    lambda x: np.c_[x[:, 0], (x[:, 1] + x[:, 2]) / x[:, 0]],
]


def advanced(study, simulator):
    return study.tell(x := np.asarray(study.ask()), simulator(x))


def probe_studies(saved):
    states, gp = saved
    # The fits that follow depend on the machine's rounding, so the probe stops at the next points.
    asked = [(study.ask(), study.runs, study.done) for study in states]
    return asked, uq.functional.kriging_predict(gp, [1.0, 0.5])


GROUPS = {
    "studies": (studies, probe_studies),
    "dynamics": (dynamics, probe_dynamics),
    "families": (families, probe_families),
    "dependence": (dependence, probe_dependence),
    "simulators": (simulators, probe_simulators),
    "calibration": (calibration, probe_calibration),
    "design": (design, probe_design),
    "reliability": (reliability, probe_reliability),
    "kriging": (kriging, probe_kriging),
    "inputs": (inputs, lambda saved: saved.logpdf(np.full(len(saved), 0.5))),
    "pce": (pce, probe_pce),
    **stored_learners.GROUPS,
    **stored_variants.GROUPS,
}
CUSTOM = [cost, *stored_learners.CUSTOM, *stored_variants.CUSTOM]


def group(path):
    return path.stem.split("-")[2]


def case(path):
    is_slow = group(path) in stored_learners.GROUPS | stored_variants.GROUPS
    return pytest.param(path, id=path.stem, marks=[pytest.mark.slow] * is_slow)


@pytest.mark.parametrize("path", list(map(case, FILES)))
def test_opens_whole_and_again_in_the_present_format(path, tmp_path):
    saved, expected = uq.load(path, custom=CUSTOM)
    uq.save(tmp_path / "again.uq", saved)
    again = uq.load(tmp_path / "again.uq", custom=CUSTOM)
    # The two are identical, so one probe speaks for both.
    assert jax.tree.structure(again) == jax.tree.structure(saved)
    np.testing.assert_equal(*(list(map(np.asarray, jax.tree.leaves(v))) for v in (again, saved)))
    found = GROUPS[group(path)][1](again)
    for actual, desired in zip(jax.tree.leaves(found), expected, strict=True):
        close(actual, desired, 1e-7, 1e-12)


def stored_tags(path):
    with zipfile.ZipFile(path) as archive:
        document = json.loads(archive.read("jaxuq.json"))
    tree = format_1.upgrade(document) if document["format"] == 1 else document
    return set(re.findall(r'"type": "(\w+)"', json.dumps(tree)))


def test_every_version_has_a_file():
    assert {int(path.stem.split("-")[1]) for path in FILES} == set(range(1, FORMAT_VERSION + 1))


def test_every_public_savable_class_has_a_file():
    classes = [
        schema.BY_TAG[tag].cls
        for tag in schema.BY_TAG.keys() & set().union(*map(stored_tags, FILES))
    ]
    stored = {base for cls in classes if cls for base in cls.__mro__}
    public = (cls for cls in schema.BY_CLASS if getattr(uq, cls.__name__, None) is cls)
    assert [cls for cls in public if cls not in stored and not inspect.isabstract(cls)] == []


if __name__ == "__main__":
    for name in sys.argv[1:]:
        build, probe = GROUPS[name]
        if not (path := FOLDER / f"format-{FORMAT_VERSION}-{name}.uq").exists():
            value = build()
            uq.save(path, (value, jax.tree.leaves(probe(value))))
