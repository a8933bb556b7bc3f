import jax
import mpmath as mp
import numpy as np
import pytest
from scipy import special

from jaxuq._numerics import elementary
from jaxuq._numerics.incomplete import log_beta_tails, log_gamma_tails
from jaxuq._numerics.roots import increasing_root
from jaxuq._numerics.special import log_ndtr, normal_score
from jaxuq._numerics.statistics import order_statistic
from tests.helpers import close

U = np.array([-300, -40, -35.1, -34.9, -20, -9, -1, 0, 0.3, 7.9, 9, 20, 37])


@pytest.mark.optimised
def test_log_ndtr_and_its_inverse_in_both_tails():
    close(jax.jit(log_ndtr)(U), special.log_ndtr(U), 1e-12)
    close(jax.jit(normal_score)(special.log_ndtr(U), special.log_ndtr(-U)), U, 1e-13, 1e-15)


def test_incomplete_gamma_far_into_the_tails():
    a = np.array([0.01, 0.5, 1, 3, 3, 40, 40, 1e4, 1e4])
    x = np.array([1e-30, 900, 2.5, 1e-120, 4, 1e-9, 2000, 9000, 10_100])
    with mp.workdps(60):
        lower = [mp.log(mp.gammainc(s, 0, z, True)) for s, z in zip(a, x, strict=True)]
        upper = [mp.log(mp.gammainc(s, z, mp.inf, True)) for s, z in zip(a, x, strict=True)]
    close(jax.jit(log_gamma_tails)(np.log(x), a), np.array([lower, upper], float), 1e-9, 1e-50)


def test_shape_derivatives_hold_at_whole_numbers():
    """There the continued fractions end early, while their derivatives do not."""

    def ours(a):
        return log_gamma_tails(np.log(5.0), a)[1] + log_beta_tails(np.float64(-0.5), 3.0, a)[0]

    def exact(a):
        beta = mp.betainc(3, a, 0, 1 / (1 + mp.exp(0.5)), True)
        return mp.log(mp.gammainc(a, 5, mp.inf, True) * beta)

    with mp.workdps(40):
        close(jax.jit(jax.grad(ours))(2.0), float(mp.diff(exact, 2)))
        close(jax.jit(jax.grad(jax.grad(ours)))(2.0), float(mp.diff(exact, 2, 2)))


def test_roots_are_found_from_afar_or_are_nan():
    targets = np.array([-1.5, 0.3, 1.57, 2.0])
    roots = jax.jit(lambda t: increasing_root(lambda t: jax.numpy.arctan(t) - targets, t))
    close(roots(np.zeros(4)), np.r_[np.tan(targets[:3]), np.nan])


@pytest.mark.optimised
def test_the_vectorised_logarithm_and_normal_quantile():
    rng = np.random.default_rng(0)
    x = np.r_[np.exp(rng.uniform(-700, 700, 5000)), rng.uniform(0, 2, 5000), 0, np.inf, -1, np.nan]
    with np.errstate(all="ignore"):
        close(elementary.log(x), np.log(x), 1e-15)
    close(elementary.ndtri(x), special.ndtri(x), 4e-15)


def test_order_statistic():
    values = np.r_[np.random.default_rng(0).normal(size=96), -np.inf, np.inf, 0.0, 0.0]
    close(jax.vmap(order_statistic, (None, 0))(values, np.arange(100)), np.sort(values))
