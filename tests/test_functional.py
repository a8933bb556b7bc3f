"""A robust-design objective that is built from `jaxuq.functional` alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxuq as uq
from jaxuq import functional as F
from tests.helpers import check_export, close

DESIGNS = np.stack(np.meshgrid(*[np.linspace(1, 2, 9)] * 2), axis=-1).reshape(-1, 2)
SCORES = np.random.default_rng(0).normal(size=(30, 2))


def model(design, x, stiffness):
    return x[0] * x[1] / (stiffness * design[0]) + jnp.sin(design[1]) * x[1]


def objective(design, load, stiffness):
    """μ + 3σ, from the runs onwards, with a basis that follows the traced mean `load`."""
    inputs = uq.Inputs([uq.Normal(load, 0.5), uq.Normal(1.0, 0.1)])
    x, basis = inputs.from_normal(SCORES), F.PolynomialBasis(inputs, 2)
    y = jax.vmap(jax.vmap(model, (None, 0, None)), (0, None, None))(DESIGNS, x, stiffness)
    coefficients = F.hierarchical_coefficients(basis(x), y)
    mean, variance = F.hierarchical_moments(design, DESIGNS, coefficients, degree=4)
    return mean + 3 * jnp.sqrt(variance)


def exact(design, load, stiffness):
    """The output is the product of two independent normal variables."""
    mean = load / (stiffness * design[0]) + jnp.sin(design[1])
    variance = (0.5 / (stiffness * design[0])) ** 2
    return mean + 3 * jnp.sqrt((mean**2 + variance) * 1.01 - mean**2)


@pytest.mark.optimised
def test_a_robust_objective_under_one_jit_vmap_and_grad():
    def batched(function):
        return jax.vmap(jax.value_and_grad(function, (0, 1, 2)))

    points = np.array([[1.3, 1.2], [1.5, 1.8], [1.8, 1.3]]), np.array([3.0, 4, 5]), np.full(3, 2.0)
    found, true = jax.jit(batched(objective))(*points), batched(exact)(*points)
    for actual, desired in zip(jax.tree.leaves(found), jax.tree.leaves(true), strict=True):
        close(actual, desired, 2e-3)
    check_export(batched(objective), *points)


def test_the_class_gives_the_numbers_of_the_functions():
    inputs = uq.Inputs([uq.Normal(3, 0.5), uq.Normal(1, 0.1)])
    x, options = np.asarray(inputs.from_normal(SCORES)), {"degree": 2, "n_neighbors": 14}
    y = np.array([model(design, x.T, 2.0) for design in DESIGNS])
    h = uq.HierarchicalPCE.fit(DESIGNS, x, y, inputs, degree=2, options=options)
    coefficients = F.hierarchical_coefficients(F.PolynomialBasis(inputs, 2)(x), y)
    design = np.array([1.4, 1.7])
    close(
        F.hierarchical_moments(design, DESIGNS, coefficients, **options),
        (h.mean(design), h.variance(design)),
    )


def test_several_outputs_and_a_batch_of_designs():
    matrix = np.c_[np.ones(30), SCORES]
    y = DESIGNS[:, None, :] * (2 + SCORES)  # Output j is design j times N(2, 1).
    coefficients = F.hierarchical_coefficients(matrix, y)
    batch = np.array([[1.1, 1.2], [1.5, 1.9], [2.0, 1.0]])
    close(F.hierarchical_moments(batch, DESIGNS, coefficients), (2 * batch, batch**2), 1e-8)


def test_wrong_shapes_are_refused():
    with pytest.raises(uq.JaxUQError, match="n_designs, n_samples"):
        F.hierarchical_coefficients(np.c_[np.ones(30), SCORES], np.ones((30, 81)))
    with pytest.raises(uq.JaxUQError, match="n_terms"):
        F.hierarchical_moments([1.5, 1.5], DESIGNS, np.ones(81))


def test_a_collinear_kriging_trend_is_refused_or_nan():
    x = np.linspace(0, 1, 8)[:, None]
    trend, y = np.c_[np.ones(8), x, 2 * x + 1], np.sin(6 * x[:, 0])
    for function in (F.kriging_condition, F.profile_log_likelihood):
        with pytest.raises(uq.JaxUQError, match="collinear"):
            function(0.3, x, y, trend=trend)
    traced = jax.jit(lambda trend: F.kriging_condition(0.3, x, y, trend=trend).process_variance)
    assert np.isnan(traced(trend)) and traced(trend[:, :2]) > 0


def test_a_row_that_alone_determines_a_term_is_predicted_by_the_mean():
    a = SCORES[:, 0]
    matrix, y = np.c_[np.ones(30), a, np.arange(30) == 0], 1 + 2 * a
    for columns in (matrix, matrix[:, ::-1]):
        close(F.least_squares(columns, y).loo_residuals, (y - y.mean()) * matrix[:, 2], 0, 1e-12)


def test_a_basis_of_known_marginals_is_built_under_jit():
    inputs, x = uq.Inputs([uq.Gumbel(mean=1, std=0.5)]), SCORES[:, :1]
    close(jax.jit(lambda x: F.PolynomialBasis(inputs, 3)(x))(x), F.PolynomialBasis(inputs, 3)(x))
    inside = jax.jit(lambda: F.recurrence_coefficients(inputs[0], 4))()
    close(inside, F.recurrence_coefficients(inputs[0], 4))
