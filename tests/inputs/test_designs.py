import itertools

import jax
import numpy as np
import pytest
from scipy import spatial, stats

import jaxuq as uq
from jaxuq._inputs import designs, latin
from tests.helpers import close

CUBE = uq.Inputs([uq.Uniform(0, 1)] * 3)
METHODS = ("random", "lhs", "maximin", "sobol", "halton")


def is_latin(p):
    strata = np.sort(np.floor(np.asarray(p) * len(p)), axis=0)
    return (strata == np.arange(len(p))[:, None]).all()


@pytest.mark.parametrize("method", METHODS)
def test_keys_repeat_and_differ_and_enrichment_adds_new_points(method):
    first, again, other = (np.asarray(CUBE.sample(16, method=method, key=k)) for k in (0, 0, 1))
    assert (first == again).all() and (first != other).all()
    more = CUBE.enrich(first, 16, method=method, key=0)
    assert more.shape == (16, 3)
    assert spatial.distance.pdist(np.vstack([first, more])).min() > 1e-4


def test_eight_sobol_points_take_one_eighth_each():
    for key in range(10):
        x = uq.Inputs([uq.Normal(0, 1)] * 4).sample(8, method="sobol", key=key)
        assert np.isfinite(x).all() and is_latin(stats.norm.cdf(x))


def test_sobol_points_form_a_net():
    x = np.asarray(CUBE.sample(256, method="sobol", key=3))
    for bits in range(9):
        cells = np.floor(x[:, 0] * 2**bits) * 256 + np.floor(x[:, 1] * 2 ** (8 - bits))
        assert len(np.unique(cells)) == 256


@pytest.mark.parametrize(
    ("method", "peer"), [("sobol", stats.qmc.Sobol), ("halton", stats.qmc.Halton)]
)
def test_as_even_as_scipy(method, peer):
    ours = np.mean(
        [stats.qmc.discrepancy(CUBE.sample(512, method=method, key=k)) for k in range(9)]
    )
    theirs = np.mean([stats.qmc.discrepancy(peer(3, rng=k).random(512)) for k in range(9)])
    assert ours < 1.25 * theirs


@pytest.mark.parametrize("method", ["lhs", "sobol", "halton"])
def test_each_point_is_uniform_under_vmap_over_keys(method):
    draws = jax.jit(jax.vmap(lambda key: CUBE.sample(4, method=method, key=key)))(np.arange(2000))
    close(draws[7], CUBE.sample(4, method=method, key=7), 1e-13)
    assert stats.kstest(np.reshape(draws, (2000, -1)), "uniform").pvalue.min() > 1e-4


@pytest.mark.parametrize("method", ["random", "sobol"])
def test_large_designs_continue_the_small_ones(method, monkeypatch):
    small = CUBE.sample(3000, method=method, key=0)
    monkeypatch.setattr(designs, "_HOST_NUMBERS", 10)
    close(CUBE.sample(4000, method=method, key=0)[:3000], small, 1e-14)


def test_maximin_is_latin_and_more_spread():
    plain, spread = (CUBE.sample(40, method=method, key=0) for method in ("lhs", "maximin"))
    assert is_latin(plain) and is_latin(spread)
    best_of_many = max(
        spatial.distance.pdist(CUBE.sample(40, method="lhs", key=k)).min() for k in range(100)
    )
    assert spatial.distance.pdist(spread).min() > 1.3 * best_of_many


@pytest.mark.parametrize("method", ["lhs", "maximin", "sobol"])
def test_doubling_keeps_the_strata(method):
    x = CUBE.sample(16, method=method, key=2)
    assert is_latin(np.vstack([x, CUBE.enrich(x, 16, method=method, key=2)]))


@pytest.mark.parametrize(("n", "d"), [(0, 2), (1, 3), (2, 1), (7, 1), (5, 0), (30, 2), (12, 40)])
def test_an_initial_design_has_the_midpoint_of_every_stratum(n, d):
    x, again = (latin.maximin(n, d, np.random.default_rng(0)) for _ in range(2))
    assert x.shape == (n, d) and (x == again).all()
    close(np.sort(x, axis=0) * n, np.tile(np.arange(n)[:, None] + 0.5, d))


def test_a_small_initial_design_is_the_best_of_all_latin_hypercubes():
    first = (np.arange(6) + 0.5) / 6
    gaps = [spatial.distance.pdist(np.c_[first, p]).min() for p in itertools.permutations(first)]
    designs = [latin.maximin(6, 2, np.random.default_rng(seed)) for seed in range(5)]
    close(max(spatial.distance.pdist(x).min() for x in designs), max(gaps))


def test_an_initial_design_avoids_the_existing_points():
    """Without them it would repeat these points, which come from the same seed."""
    old = latin.maximin(15, 3, np.random.default_rng(0))
    kept = old.copy()
    new = latin.maximin(15, 3, np.random.default_rng(0), old)
    plain = (stats.qmc.LatinHypercube(3, scramble=False, rng=k).random(15) for k in range(100))
    best_of_many = max(spatial.distance.pdist(np.vstack([x, old])).min() for x in plain)
    assert is_latin(new) and (old == kept).all()
    assert spatial.distance.pdist(np.vstack([new, old])).min() > best_of_many


def test_a_sequence_is_continued_only_under_its_own_key():
    with pytest.raises(ValueError, match="Pass the key"):
        CUBE.enrich(CUBE.sample(2048, method="sobol", key=2), 16, method="sobol", key=3)


def test_a_latin_hypercube_keeps_the_copula():
    inputs = uq.Inputs([uq.Normal(0, 1)] * 2, copula=uq.GaussianCopula([[1, 0.7], [0.7, 1]]))
    close(stats.spearmanr(inputs.sample(2000, method="lhs", key=0)).statistic, 0.683, atol=0.03)


@pytest.mark.parametrize(
    ("n", "method", "message"),
    [
        (0, "lhs", "at least 1"),
        (2.5, "lhs", "whole number"),
        (5, "LHS", "Did you mean 'lhs'"),
        (10**6, "maximin", "limited to"),
        (10**11, "random", "limited to"),
    ],
)
def test_bad_requests(n, method, message):
    with pytest.raises(uq.JaxUQError, match=message):
        CUBE.sample(n, method=method, key=0)
