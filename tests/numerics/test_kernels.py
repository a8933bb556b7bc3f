import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.gaussian_process import kernels

import jaxuq as uq
from jaxuq._numerics import linalg
from tests.helpers import check_transforms, close


class OwnMatern(uq.Kernel):
    def correlation(self, distance):
        t = 5**0.5 * distance
        return (1 + t + t**2 / 3) * jnp.exp(-t)


@pytest.mark.parametrize("d", [3, 40])
@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5, np.inf])
def test_radial_and_product_forms_against_scikit_learn(nu, d):
    rng = np.random.default_rng(0)
    a, b, lengths = rng.random((5, d)), rng.random((4, d)), rng.uniform(1, 3, d)
    radial, product = (
        uq.SquaredExponential(product=p) if nu == np.inf else uq.Matern(nu=nu, product=p)
        for p in (False, True)
    )
    close(radial(a, b, lengths), kernels.Matern(lengths, nu=nu)(a, b))
    each = [kernels.Matern(lengths[k], nu=nu)(a[:, [k]], b[:, [k]]) for k in range(d)]
    close(product(a, b, lengths), np.prod(each, axis=0))


def test_the_radial_distance_is_euclidean():
    close(uq.Matern()([0, 0], [0.3, 0.4]), 0.828649, 1e-6)


@pytest.mark.parametrize(
    ("kernel", "curvature"),
    [
        (uq.Matern(), -5 / 3),
        (uq.Matern(product=True), -5 / 3),
        (uq.Matern(nu=1.5), -3),
        (uq.SquaredExponential(), -1),
        (OwnMatern(), -5 / 3),
        (OwnMatern(product=True), -5 / 3),
    ],
)
def test_derivatives_where_points_coincide(kernel, curvature):
    def at(x):
        return kernel(x, np.array([0.3, 0.4]))

    both = jax.jit(lambda x: (jax.grad(at)(x), jax.hessian(at)(x)))
    for gap in (0, 1e-12, 1e-7):
        slope, hessian = both(np.array([0.3 + gap, 0.4]))
        close(slope, [curvature * gap, 0], 1e-3, 1e-15)
        close(hessian, curvature * np.eye(2), atol=1e-5)


@pytest.mark.optimised
@pytest.mark.parametrize("kernel", [uq.Matern(nu=0.5), uq.Matern(product=True), OwnMatern()])
def test_under_every_transform(kernel):
    x = np.random.default_rng(0).random((4, 2))
    check_transforms(lambda lengths: kernel(x, x, lengths), [0.5, 2.0])


def test_far_points_in_many_inputs_do_not_overflow():
    assert uq.Matern(product=True)(np.zeros(60), np.full(60, 1e6)) == 0


def test_blocked_triangular_algebra(monkeypatch):
    monkeypatch.setattr(linalg, "_LEAF", 3)
    lower = np.tril(np.random.default_rng(0).random((9, 9))) + np.eye(9)
    close(jax.jit(linalg.invert_lower)(lower), np.linalg.inv(lower), atol=1e-14)
    close(jax.jit(linalg.lower_gram)(lower), lower.T @ lower)
