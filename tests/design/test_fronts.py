"""Pareto fronts against known ones, NSGA-II and fresh samples."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxuq as uq
from jaxuq._core.module import replace
from tests.helpers import close

SHAPES = {
    "convex": lambda r, x, xp: 1 - xp.sqrt(r),
    "concave": lambda r, x, xp: 1 - r**2,
    "disconnected": lambda r, x, xp: 1 - xp.sqrt(r) - r * xp.sin(10 * np.pi * x),
}
BOX = [(0, 1)] * 10


def zdt(name):
    """Problems 1 to 3 of Zitzler, Deb and Thiele (2000)."""

    def objectives(d):
        g = 1 + 9 * d[1:].mean()
        return jnp.stack([d[0], g * SHAPES[name](d[0] / g, d[0], jnp)])

    return objectives


def sphere(d):
    a, b = d[:2] * np.pi / 2
    direction = jnp.stack([jnp.cos(a) * jnp.cos(b), jnp.cos(a) * jnp.sin(b), jnp.sin(a)])
    return (1 + ((d[2:] - 0.5) ** 2).sum()) * direction


@pytest.mark.parametrize("name", SHAPES)
def test_known_fronts_are_covered_evenly(name):
    front = uq.pareto(zdt(name), BOX)
    x = np.linspace(0, 1, 20_001) ** 2
    y = SHAPES[name](x, x, np)
    true = np.c_[x, y][y <= np.minimum.accumulate(y)]
    found = np.asarray(front.objectives)
    distances = np.linalg.norm((true[:, None] - found) / np.ptp(true, axis=0), axis=-1)
    assert len(front) == 40 and distances.min(axis=0).max() < 5e-3
    assert distances.min(axis=1).max() < (0.04 if name == "disconnected" else 0.021)
    close(jax.vmap(zdt(name))(front.designs), found, 1e-9, 1e-12)


def test_three_objectives_and_their_hypervolume():
    front = uq.pareto(sphere, [(0, 1)] * 5)
    found = np.asarray(front.objectives)
    close(np.linalg.norm(found, axis=1), np.ones(40), 1e-4)
    true = np.abs(np.random.default_rng(0).normal(size=(2000, 3)))
    true /= np.linalg.norm(true, axis=1, keepdims=True)
    assert np.linalg.norm(true[:, None] - found, axis=-1).min(axis=1).max() < 0.25
    probes = stats.qmc.Sobol(3, rng=0).random(2**15) * 1.1
    dominated = (probes[:, None] >= found).all(axis=-1).any(axis=1)
    close(front.hypervolume([1.1] * 3), dominated.mean() * 1.1**3, 0.01)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*SHAPES, "sphere"])
def test_gradients_match_nsga2_in_a_tenth_of_its_evaluations(name):
    objectives, corner = (sphere, [1.1] * 3) if name == "sphere" else (zdt(name), [1.1] * 2)
    ours, theirs = (uq.pareto(objectives, BOX, method) for method in (None, uq.NSGA2()))
    print(
        [(round(f.hypervolume(corner), 4), f.n_evaluations, f.n_gradients) for f in (ours, theirs)]
    )
    assert ours.hypervolume(corner) >= 0.999 * theirs.hypervolume(corner)
    assert ours.n_evaluations <= theirs.n_evaluations / 10


def test_constraints_units_and_black_boxes():
    batches = []

    def objectives(d):
        batches.append(len(d))
        return d * [1e9, 1e-6]

    box = uq.BlackBox(objectives, vectorized=True)
    for method, accuracy in ((uq.NSGA2(n_generations=40, population=30), 0.05), (None, 1e-6)):
        front = uq.pareto(
            box, {"a": (0, 2), "b": (0, 2)}, method, n_points=9, constraints=lambda d: d @ d - 1
        )
        radii = np.linalg.norm(front.designs, axis=1)
        assert len(radii) == 9 and radii.min() > 1 - 1e-7 and radii.mean() < 1 + accuracy
        assert front.n_evaluations == sum(batches) and "Pareto front" in repr(front)
        assert method is None or batches[1:] == [30] * 40
        batches.clear()
    close(np.diff(np.arctan2(*front.designs.T)), np.pi / 16, 0.05)


def test_infeasible_and_degenerate_problems():
    with pytest.warns(uq.ConvergenceWarning, match=r"h1 reaches -1\b"):
        front = uq.pareto(lambda d: d, [(0, 1)] * 2, constraints=lambda d: d.sum() - 3)
    assert len(front) == 0 and "h1" in repr(front)
    close(uq.pareto(lambda d: d, [(0, 1)] * 2).designs, [[0, 0]], 0, 1e-6)
    with pytest.raises(ValueError, match="two or more"):
        uq.pareto(jnp.sum, BOX)


LOADS = uq.Inputs([uq.Normal(0, 1)] * 3)


def both_random(d, x):
    return np.array([1.0, 0.0]) * (d[0] + 0.2 * x[0]) + np.array([0.0, 1.0]) * (
        1 / d[0] + 0.1 * x[1]
    )


def margin(d, x):
    return d[0] - 0.6 - 0.1 * x[2]


@pytest.mark.parametrize(
    "wrap",
    [
        pytest.param(lambda f: f, marks=pytest.mark.optimised),
        pytest.param(uq.BlackBox, marks=pytest.mark.slow),
    ],
    ids=["jax", "box"],
)
def test_both_probabilities_are_joint(wrap):
    front = uq.reliable_pareto(wrap(both_random), wrap(margin), LOADS, [(0.5, 3)], n_points=8)
    d, (first, second) = np.asarray(front.designs[:, 0]), np.asarray(front.objectives).T
    each = stats.norm.cdf((first - d) / 0.2), stats.norm.cdf((second - 1 / d) / 0.1)
    close(each[0] * each[1], np.full(8, 0.9), 3e-3)
    close(d.min(), 0.6 + 0.1 * stats.norm.ppf(0.99), 5e-3)
    close(front.safety, stats.norm.cdf((d - 0.6) / 0.1), 1e-3)
    close(front.mean, np.c_[d, 1 / d], 1e-3)
    assert front.on_surrogate == (wrap is uq.BlackBox)
    # Inside the front, no other split of the risk or other design improves both bounds.
    grid, risk = np.meshgrid(np.linspace(d.min(), 3, 300), np.linspace(0.9001, 0.9999, 300))
    others = grid + 0.2 * stats.norm.ppf(risk), 1 / grid + 0.1 * stats.norm.ppf(0.9 / risk)
    assert not any(
        ((others[0] < a - 0.01) & (others[1] < b - 0.01)).any() for a, b in front.objectives
    )


def test_an_unattainable_safety_is_reported():
    with pytest.warns(uq.ConvergenceWarning, match=r"safety is then 0\.84"):
        uq.reliable_pareto(both_random, margin, LOADS, [(0.5, 0.7)], n_points=8)
    with pytest.raises(ValueError, match="rbdo"):
        uq.reliable_pareto(both_random, margin, LOADS, [(0.5, 3)], safety=1 - 1e-6)


def test_a_front_beside_a_region_of_nan():
    front = uq.pareto(
        lambda d: d, [(0, 1)] * 2, n_points=8, constraints=lambda d: jnp.log(d @ d - 0.5) + 2
    )
    close(np.linalg.norm(front.designs, axis=1), np.full(8, (0.5 + np.exp(-2)) ** 0.5), 1e-6)


def test_the_jacobian_of_the_chance_constraints_against_finite_differences():
    def objectives(d, x):
        return jnp.array([d[0] + d[1] * x[0], jnp.exp(0.2 * d[0] * x[1]) + x[0] / 3, d[1] ** 2])

    def g(d, x):
        return jnp.array([d[0] - 0.3 * d[1] * x[2], 2 - d[1] + 0.4 * x[0]])

    study = uq.GradientFront().start(
        "external", None, LOADS, [(0.5, 2)] * 2, constraints=lambda d: d[0] * d[1]
    )
    models = replace(study._arguments, models=(objectives, g))
    problem = replace(study, _arguments=models, _surrogates=(None, None))._problem()
    v = np.array([0.4, 0.6, 0.3, 0.35, 0.5])
    steps = [(problem.values(v + h) - problem.values(v - h)) / 2e-7 for h in 1e-7 * np.eye(5)]
    close(problem.jacobian(v), np.transpose(steps), 1e-5, 1e-7)


@pytest.mark.validation
def test_the_tower_at_three_levels_of_confidence():
    tower, curves = uq.problems.truss25(displacement_limit=None), []
    x = tower.inputs.sample(40_000, key=1)
    run = jax.jit(jax.vmap(lambda d, x: (tower.objectives(d, x), tower.g(d, x).min()), (None, 0)))
    for confidence in (0.5, 0.9, 0.99):
        front = uq.reliable_pareto(
            tower.objectives,
            tower.g,
            tower.inputs,
            tower.bounds,
            confidence=confidence,
            n_points=10,
        )
        gaps = []
        for design, bounds, safety in zip(
            front.designs, front.objectives, front.safety, strict=True
        ):
            f, g = run(design, x)
            gaps.append(
                [
                    np.mean((f <= bounds * (1 + 1e-12)).all(axis=1)) - confidence,
                    np.mean(g > 0) - safety,
                ]
            )
        print(confidence, np.abs(gaps).max(axis=0), front.safety.min())
        assert len(front) == 10 and np.abs(gaps).max() < 0.01 and front.safety.min() > 0.989
        curves.append(np.interp(np.linspace(480, 950, 9), *np.transpose(front.objectives)))
    assert (np.diff(curves, axis=0) > 0).all()


@pytest.mark.slow
@pytest.mark.parametrize("limit", [0.35, pytest.param(None, marks=pytest.mark.validation)])
def test_the_tower_without_scatter(limit):
    tower = uq.problems.truss25(scatter=1e-6, displacement_limit=limit)
    front = uq.reliable_pareto(tower.objectives, tower.g, tower.inputs, tower.bounds)
    weights, displacements = np.transpose(front.objectives)
    print(lightest := np.interp(0.35, displacements[::-1], weights[::-1]))
    close(lightest, 545.16, 5e-3)


def test_a_black_box_with_a_method_named_values_is_still_called():
    class Solver(uq.BlackBox):
        def values(self, design):
            return self(design) / 1000

    front = uq.pareto(Solver(lambda d: np.array([d[0], 1 / d[0]])), [(1, 2)], n_points=3)
    close(front.objectives.prod(axis=1), 1)
