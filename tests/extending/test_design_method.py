"""A user's own method of reliability-based design, written with public names only."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxuq as uq
from tests.helpers import close

OPTIMUM = 5 + 3 * 2**0.5


def resistance(design):
    return uq.Inputs({"R": uq.Normal(design[0], 1), "S": uq.Normal(5, 1)})


def margin(design, x):
    return x[0] - x[1]


def size(method, g=margin, **options):
    return uq.rbdo(jnp.sum, g, resistance, {"d": (6, 15)}, method, **options)


class MeanValue(uq.DesignMethod):
    """SLSQP on the mean-value index, which is exact for a linear function of normal inputs."""

    max_iterations: int = 50

    def solve(self, problem, key):
        @jax.jit
        def index(design):
            inputs = problem.inputs(design)
            value, slopes = jax.value_and_grad(problem.g, 1)(design, inputs.mean)
            return value / jnp.linalg.norm(slopes * inputs.std)

        def constraints(design):
            problem.count(1000, 1000)
            return np.r_[index(design) - problem.target_beta, problem.constraints(design)]

        return optimize.minimize(
            problem.cost,
            problem.start,
            method="SLSQP",
            bounds=problem.bounds,
            constraints={"type": "ineq", "fun": constraints},
            options={"maxiter": self.max_iterations, "eps": 1e-3},
        ).x


class Fixed(uq.DesignMethod):
    design: object

    def solve(self, problem, key):
        return self.design


class Counting(uq.DesignMethod):
    uses_sampling = True

    def solve(self, problem, key):
        u = jax.random.normal(key, (200_000, 2))

        def excess(value):
            y = problem.g([value], problem.inputs([value]).from_normal(u))
            return np.quantile(y, stats.norm.cdf(-problem.target_beta))

        return [optimize.brentq(excess, *problem.bounds[0], xtol=1e-4)]


class Delegating(uq.DesignMethod):
    inner: uq.DesignMethod

    def solve(self, problem, key):
        return self.inner.solve(problem, key)


def test_its_design_is_verified_printed_and_saved(tmp_path):
    best = size(method := MeanValue(40))
    close([best.cost, best.beta, best.cost_sensitivity], [OPTIMUM, 3, 2**0.5], 1e-5)
    assert best.converged and abs(best.sampled_beta - 3) < 0.03
    assert best.n_evaluations > 3000 and best.n_gradients > 3000
    assert "Design by MeanValue" in repr(best) and "max_iterations=40" in repr(method)
    uq.save(tmp_path / "own.uq", (uq.AugmentedKriging(method=method), best))
    outer, result = uq.load(tmp_path / "own.uq", custom=[MeanValue])
    assert outer.method == method and repr(result) == repr(best)
    close(size(method, constraints=lambda d: d[0] - 10, check=False).cost, 10, 1e-6)


@pytest.mark.slow
def test_it_solves_on_the_surrogate_of_a_black_box():
    box = uq.BlackBox(margin)
    best = size(uq.AugmentedKriging(method=MeanValue()), box)
    close(best.cost, OPTIMUM, 2e-3)
    assert best.converged and best.n_evaluations == len(best.runs[2])
    with pytest.raises(TypeError, match=r"AugmentedKriging\(method=MeanValue\(\)\)"):
        size(MeanValue(), box)


@pytest.mark.slow
def test_a_sampling_method_is_held_to_the_sampled_index():
    best = size(Counting(), beta=2)
    close([best.cost, best.beta], [5 + 2 * 2**0.5, 2], 0.01)
    assert best.converged and best.start_costs.shape == (1,)


@pytest.mark.parametrize(
    ("design", "status", "message"),
    [
        (9.0, uq.Status.INFEASIBLE, r"g reaches beta = 2\.828 of the 3"),
        (9.5, uq.Status.NOT_OPTIMAL, "short of an optimum"),
    ],
)
def test_a_wrong_design_does_not_converge(design, status, message):
    with pytest.warns(uq.ConvergenceWarning, match=message):
        assert size(Fixed([design]), check=False).status == status


@pytest.mark.parametrize(
    ("design", "message"),
    [
        (None, "a design"),
        ([1.0, 2.0], "shape"),
        ([[9.0], [9.0]], "one design"),
        ([99.0], "outside `bounds`"),
        ([np.nan], "outside `bounds`"),
    ],
)
def test_what_is_not_a_design_is_refused(design, message):
    with pytest.raises(uq.JaxUQError, match=rf"Fixed\.solve.*{message}"):
        size(Fixed(design))


def test_it_can_call_a_built_in_method():
    ours, theirs = size(Delegating(uq.SORA()), check=False), size(uq.SORA(), check=False)
    close(ours.history["cost"], theirs.history["cost"], 0)
    assert ours.n_evaluations == theirs.n_evaluations


@pytest.mark.slow
def test_it_can_call_kriging():
    close(size(Delegating(uq.AugmentedKriging()), n_starts=1, check=False).cost, OPTIMUM, 2e-3)
