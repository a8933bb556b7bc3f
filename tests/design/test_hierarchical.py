"""The hierarchical PCE against closed-form moments."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxuq as uq
from tests.helpers import check_export, close, finite_differences

INPUTS = uq.Inputs({"a": uq.Normal(1, 0.2), "b": uq.Uniform(-1, 1)})
BOUNDS = {"p": (0, 1), "q": (0, 1)}
DESIGNS = np.random.default_rng(0).uniform(size=(400, 2))
DESIGN = np.array([0.4, 0.7])


def factors(d, xp=jnp):
    return xp.sin(3 * d[0]) * xp.exp(d[1]), xp.cos(2 * d[0] * d[1]), 1 / (1 + d[1])


def model(d, x, xp=jnp):
    a, b, c = factors(d, xp)
    return a * x[0] + b * x[1] + c * xp.exp(x[0])


def exact(d):
    (a, b, c), mean = factors(d), np.exp(1.02)
    variance = 0.04 * a * (a + 2 * c * mean) + (c * mean) ** 2 * np.expm1(0.04) + b**2 / 3
    return jnp.stack([a + c * mean, variance])


def moments(h):
    return lambda d: jnp.stack([h.mean(d), h.variance(d)])


@pytest.fixture(scope="module")
def h():
    return uq.HierarchicalPCE.build(model, INPUTS, BOUNDS, n_designs=80)


def slope_errors(h):
    found, true = (jax.jit(jax.vmap(jax.jacfwd(f)))(DESIGNS) for f in (moments(h), exact))
    return np.sqrt(((found - true) ** 2).mean(axis=(0, 2)) / (true**2).mean(axis=(0, 2)))


@pytest.mark.optimised
def test_design_sensitivities(h):
    print(errors := slope_errors(h))
    assert errors.max() < 0.01
    slopes, values = jax.jit(jax.jacrev(moments(h))), jax.jit(moments(h))
    for d in (DESIGN, np.array([1.0, 0.0]), np.asarray(h.runs[0][0])):
        close(slopes(d), finite_differences(values, d, 1e-5), 1e-6, 1e-7)
    check_export(slopes, DESIGN)


@pytest.mark.slow
@pytest.mark.parametrize("interpolation", ["kriging", "pce"])
def test_other_interpolations(interpolation):
    h = uq.HierarchicalPCE.build(
        model, INPUTS, BOUNDS, n_designs=80, n_samples=12, interpolation=interpolation
    )
    assert slope_errors(h).max() < 0.02 and h.loo_error < 1e-3


def test_predictions_and_honest_errors(h):
    x = np.asarray(INPUTS.sample(400, key=1))
    y = model(DESIGNS.T, x.T, np)
    # Leaving out a design on the bounds asks for an extrapolation, so the estimates err high.
    assert h.validation_error(DESIGNS, x, y) < h.loo_error < 1e-5
    true = jax.vmap(exact)(DESIGNS)[:, 0]
    assert np.std(jax.jit(jax.vmap(h.mean))(DESIGNS) - true) < h.mean_error < 3e-3
    close(h(DESIGN, x), model(DESIGN, x.T, np), 2e-3)
    close([h.at(DESIGN).mean, h.at({"q": 0.7, "p": 0.4}).std], [h.mean(DESIGN), h.std(DESIGN)])
    assert h.n_evaluations == 3200 and "LOO error" in repr(h) and "terms" in repr(h.at(DESIGN))


@pytest.mark.slow
def test_quantiles_and_indices_under_jit_and_vmap(h):
    both = jax.jit(jax.vmap(lambda d: (h.quantile(d, 0.9), h.sobol_indices(d).first_order)))
    x = np.asarray(INPUTS.sample(2**16, method="sobol", key=1))
    for d, quantile, shares in zip(DESIGNS, *both(DESIGNS[:3]), strict=False):
        close(quantile, np.quantile(model(d, x.T, np), 0.9), 3e-3)
        close(shares[1], factors(d)[1] ** 2 / 3 / exact(d)[1], 0.01)


def test_a_design_outside_the_box_is_flagged(h):
    with pytest.warns(uq.JaxUQWarning, match="outside the training box in 'q'"):
        h.mean([0.5, 1.2])
    assert np.isnan(jax.jit(h.std)(np.array([0.5, 1.2])))


def moving(d):
    marginals = [uq.LogNormal(mean=d[0], cv=0.2), uq.Uniform(d[1], d[1] + 1), 2.0]
    return uq.Inputs(marginals)


def test_marginals_that_depend_on_the_design_and_saving(tmp_path):
    calls = []

    def box(d, x):
        calls.append(x)
        return np.array([x[0] * x[2], x[1] ** 2, d[0]])

    h = uq.HierarchicalPCE.build(
        uq.BlackBox(box), lambda d: moving(d), [(1, 3), (0, 1)], n_designs=20, n_samples=20
    )
    assert len(calls) == 400
    uq.save(tmp_path / "h.uq", h)
    h, d = uq.load(tmp_path / "h.uq"), np.array([2.0, 0.5])
    close(h.mean(d), [4, 13 / 12, 2], 1e-4)
    close(jax.jacfwd(h.std)(d)[::2], [[0.4, 0], [0, 0]], 1e-3, 1e-6)
    close(h(d, [2.5, 0.7, 2.0]), [5, 0.49, 2], 1e-4)
    close(
        h.at(d).inputs["x1"].cdf(2.5), stats.lognorm(np.log(1.04) ** 0.5, 0, 2 / 1.04**0.5).cdf(2.5)
    )


def test_existing_runs_and_enrichment(h):
    designs, x, y = map(np.asarray, h.runs)
    order = np.random.default_rng(0).permutation(len(y))
    table = uq.HierarchicalPCE.fit(designs[order], x[order], y[order], INPUTS)
    grid = uq.HierarchicalPCE.fit(designs[::40], x[:40], y.reshape(80, 40), INPUTS, BOUNDS)
    close([table.std(DESIGN), grid.std(DESIGN)], h.std(DESIGN), 1e-8)
    own = np.asarray(INPUTS.sample(80 * 25, key=2)).reshape(80, 25, 2)
    values = model(designs[::40].T[..., None], own.transpose(2, 0, 1), np)
    close(
        moments(uq.HierarchicalPCE.fit(designs[::40], own, values, INPUTS))(DESIGN),
        exact(DESIGN),
        5e-3,
    )

    few = uq.HierarchicalPCE.fit(designs[:800], x[:800], y[:800], INPUTS, BOUNDS)
    more = few.enrich(uq.BlackBox(lambda d, x: model(d, x.T, np), vectorized=True), 30)
    assert more.n_evaluations == 2000 and more.mean_error < few.mean_error / 3
    assert more.enrich(model, designs[:1]) is more


def test_a_failed_run_loses_nothing():
    def box(d, x):
        return 1 / 0 if d[0] == 1 and x[0] > 1 else d[0] * x[0]

    with pytest.raises(uq.RunError) as caught:
        uq.HierarchicalPCE.build(uq.BlackBox(box), INPUTS, [(0, 1)], n_designs=8, n_samples=6)
    error = caught.value
    good = np.isfinite(error.y)
    assert good.sum() == 45
    close(error.y[good], (error.designs * error.x)[good, 0])


def never(d, x):
    pytest.fail("A run was spent.")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_designs": 7}, "at least 8 distinct designs; got 7"),
        ({"options": {"radios": "nearest"}}, "Did you mean 'radius'"),
        ({"options": {"radius": "near"}}, "nearest"),
        ({"bounds": [(1, 0)]}, "rising"),
        ({"bounds": [0, 1]}, "low, high"),
        ({"inputs": lambda d: uq.Inputs([uq.Normal(float(d[0]), 1)])}, "cannot trace the function"),
        ({"model": lambda d, x: d[2] * x[0]}, r"design\[2\]"),
        ({"model": lambda x: x[0]}, "two arguments"),
    ],
)
def test_bad_arguments_are_refused_before_any_run(options, message):
    given = {"model": uq.BlackBox(never), "inputs": INPUTS, "bounds": BOUNDS} | options
    with pytest.raises(uq.JaxUQError, match=message):
        uq.HierarchicalPCE.build(**given)
