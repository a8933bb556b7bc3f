"""Moving least squares."""

import jax
import numpy as np
import pytest

import jaxuq as uq
from jaxuq.functional import moving_least_squares
from tests.helpers import check_export, close, finite_differences

rng = np.random.default_rng(0)
POINTS = rng.uniform(size=(40, 2)) * [1e10, 1e-3] + [2e11, 0]
UNIT = (POINTS - POINTS.min(axis=0)) / np.ptp(POINTS, axis=0)
VALUES = np.sin(3 * UNIT[:, 0]) * np.exp(UNIT[:, 1])
QUERIES = rng.uniform(-0.1, 1.1, (6, 2))


@pytest.mark.parametrize("interpolate", [False, True])
@pytest.mark.parametrize(("degree", "radius"), [(1, "nearest"), (2, "smooth")])
def test_polynomials_of_its_degree_are_reproduced_in_any_units(degree, radius, interpolate):
    def polynomial(z):
        return 1 + z @ [2, -1] + (degree - 1) * (z[:, 0] * z[:, 1] - 3 * z[:, 1] ** 2)

    x = np.r_[POINTS.min(axis=0) + QUERIES * np.ptp(POINTS, axis=0), POINTS[:2]]
    options = {"degree": degree, "radius": radius, "interpolate": interpolate}
    found = moving_least_squares(x, POINTS, np.c_[polynomial(UNIT), VALUES], **options)
    close(found[:, 0], polynomial(np.r_[QUERIES, UNIT[:2]]), 1e-11)
    assert np.allclose(found[-2:, 1], VALUES[:2], 1e-11, 0) == interpolate


def test_the_published_form_is_weighted_least_squares():
    for z in QUERIES:
        distances = np.linalg.norm(UNIT - z, axis=1)
        s = np.minimum(distances / (1.01 * np.sort(distances)[8]), 1)
        root, (a, b) = np.sqrt(1 - 3 * s**2 + 2 * s**3), (UNIT - z).T
        basis = np.c_[a**0, a, b, a * a, a * b, b * b]
        expected = np.linalg.lstsq(basis * root[:, None], VALUES * root)[0][0]
        close(moving_least_squares(z, UNIT, VALUES, radius="nearest"), expected, 1e-5)


@pytest.mark.parametrize("interpolate", [False, True])
def test_derivatives_are_right_at_the_runs_and_the_corners(interpolate):
    def fit(z):
        return moving_least_squares(z, UNIT, VALUES, interpolate=interpolate)

    slope, value = jax.jit(jax.grad(fit)), jax.jit(fit)
    for z in (UNIT[3], np.zeros(2), np.ones(2), QUERIES[0]):
        close(slope(z), finite_differences(value, z, 1e-5), 1e-5)
    check_export(slope, UNIT[0])


def test_it_is_differentiable_in_the_runs_too():
    def fit(shift):
        return moving_least_squares(QUERIES[0], UNIT + shift[0] * UNIT**2, VALUES * shift[1])

    at = np.array([0.1, 1.0])
    close(jax.jit(jax.grad(fit))(at), finite_differences(jax.jit(fit), at), 1e-5)


def test_each_output_of_the_surrogate_chooses_its_settings():
    y = np.c_[VALUES + rng.normal(0, 0.3, 40), VALUES]
    mls = uq.MovingLeastSquares.fit(np.c_[UNIT, np.full(40, 7.0)], y)
    assert mls.n_neighbors[0] > mls.n_neighbors[1] and mls.degree.tolist() == [2, 4]
    z = QUERIES.clip(0, 1)
    close(mls(np.c_[z, np.full(6, 7.0)])[:, 1], np.sin(3 * z[:, 0]) * np.exp(z[:, 1]), 0, 0.02)
    assert mls.loo_error[1] < 1e-3 < mls.loo_error[0] and "smoothing" in repr(mls)


def test_leave_one_out_is_fitting_without_the_run():
    mls = uq.MovingLeastSquares.fit(UNIT, VALUES, radius="nearest")
    for i in np.flatnonzero(((UNIT > 0) & (UNIT < 1)).all(axis=1))[:3]:
        others = np.delete(UNIT, i, 0), np.delete(VALUES, i)
        expected = VALUES[i] - moving_least_squares(UNIT[i], *others, radius="nearest")
        close(mls.loo_residuals[i], expected, 1e-4, 1e-8)


def test_points_that_cannot_determine_the_basis():
    with pytest.raises(ValueError, match="at least 8 distinct runs; got 7"):
        uq.MovingLeastSquares.fit(UNIT[:7], VALUES[:7])
    with pytest.raises(ValueError, match="one curve"):
        moving_least_squares([0, 0], UNIT[:, [0, 0]], VALUES)
