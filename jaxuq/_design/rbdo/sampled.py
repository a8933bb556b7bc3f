"""The quantile form of the constraints, on a fixed sample."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray
from jaxuq._core.blocks import pad_rows
from jaxuq._design.quantiles import smooth_quantile
from jaxuq._design.rbdo.problem import (
    DesignMethod,
    DesignState,
    Margins,
    Problem,
    Solution,
    optimise,
)
from jaxuq._inputs.sequences import stream

_CHUNK = 512


@jax.jit
def _outputs(state: DesignState, design: Array, u: Array) -> Array:
    here = state.at(design)
    return here.outputs(here.physical(u)).reshape(u.shape[1], -1)


@jax.jit
def _slope(design: Array, state: DesignState, u: Array, shares: Array, component: Array) -> Array:
    return state.model.jacobian_of(lambda d: shares @ _outputs(state, d, u)[:, component])(design)


class Quantiles:
    """Margins as smoothed quantiles of each component, on one widened Sobol' sample."""

    def __init__(self, problem: Problem, n: int, key: AnyArray) -> None:
        from scipy.special import ndtri

        self.problem, k = problem, problem.k
        # The variance that puts the sample's mean squared radius where failure's is.
        variance = 1 + problem.targets.max() ** 2 / k
        self.u = variance**0.5 * ndtri(stream("sobol", k, n).points(key, np.arange(n)))
        self.weights = (
            np.exp(k / 2 * np.log(variance) - (1 - 1 / variance) * (self.u**2).sum(axis=0) / 2) / n
        )

    def __call__(self, z: np.ndarray) -> Margins:
        problem, design = self.problem, self.problem.box.from_unit(z)
        y = np.asarray(_outputs(problem.state, design, self.u))
        problem.spent[0] += len(y)
        rows = []
        for j, beta in enumerate(problem.targets):
            used, shares, change = smooth_quantile(y[:, j], self.weights, beta)
            size = -(-len(used) // _CHUNK) * _CHUNK
            u, padded = pad_rows(self.u.T[used], size), np.pad(shares, (0, size - len(used)))
            slope = sum(
                np.asarray(
                    _slope(design, problem.state, u[i : i + _CHUNK].T, padded[i : i + _CHUNK], j)
                )
                for i in range(0, size, _CHUNK)
            )
            problem.spent[1] += len(used)
            likeliest = u[np.linalg.norm(u, axis=1).argmin()]
            rows.append((shares @ y[used, j], slope, -change, j, likeliest))
        return Margins(*map(np.array, zip(*rows, strict=True)))


class QuantileSampling(DesignMethod):
    """The quantile form (Moustapha et al. 2016): the Φ(−β) quantile of each limit state must not be
    negative. It is estimated on one sample for all designs, and has an exact gradient. Unlike the
    methods that rest on FORM, it is right for curved and kinked limit states.

    The sample is of Sobol' points, widened and weighted to reach the tails. That gains less as the
    inputs grow in number.

    Args:
        n: The points. The default is what about 400 plain failures would need, with that gain,
            from 2¹⁴ to 2²⁰.
    """

    n: int | None = eqx.field(static=True)

    _name = "sampled quantiles"
    _samples = True

    def __init__(self, n: int | None = None) -> None:
        self.n = None if n is None else checks.count(n, "n", 64)

    def _size(self, problem: Problem) -> int:
        from scipy.special import ndtr

        beta, k = problem.targets.max(), problem.k
        variance = 1 + beta**2 / k
        # E[w²]/Pf² behind a plane, for the widened law.
        precision = 2 - 1 / variance
        cost = (variance / precision) ** (k / 2) * ndtr(-beta * precision**0.5) / ndtr(-beta) ** 2
        return self.n or 2 ** int(np.clip(np.ceil(np.log2(400 * cost)), 14, 20))

    def _solve(self, problem: Problem, start: np.ndarray, key: AnyArray, known: Any) -> Solution:
        return optimise(problem, Quantiles(problem, self._size(problem), key), start, 30)
