"""Cross-validation and bootstrap intervals of an expansion."""

from typing import Any

import equinox as eqx
import numpy as np
from jax import Array

from jaxuq._core.display import Summary
from jaxuq._core.keys import Key, as_key, host_generator
from jaxuq._core.module import replace
from jaxuq._core.result import Result
from jaxuq._polynomials.basis import PolynomialBasis, regression_matrix
from jaxuq._polynomials.moments import sobol_masks
from jaxuq._surrogates.pce import fitting
from jaxuq._surrogates.pce.candidates import count_distinct
from jaxuq._surrogates.pce.search import Search
from jaxuq._surrogates.pce.statistics import ChaosExpansion
from jaxuq._surrogates.runs import Runs


class Bootstrap(Result):
    """95% bootstrap intervals on a PCE's statistics. The first axis holds the lower and upper end.

    Attributes:
        mean: The interval on the mean, `(2, *out)`.
        std: The interval on the standard deviation, `(2, *out)`.
        first_order: The intervals on the first-order Sobol' indices, `(2, *out, d)`; None for
            dependent inputs, which have no such indices.
        total_order: The intervals on the total Sobol' indices, `(2, *out, d)`, or None.
        cross_validation_error: The relative error that the intervals rest on, `(*out,)`.
        names: The names of the inputs, or of the groups.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    mean: Array
    std: Array
    first_order: Array | None
    total_order: Array | None
    cross_validation_error: Array

    @property
    def variance(self) -> Array:
        """The interval on the variance, `(2, *out)`."""
        return self.std**2

    def _summary(self) -> Summary:
        rows = [("mean", *np.asarray(self.mean)), ("std", *np.asarray(self.std))]
        for kind, ends in (("first order", self.first_order), ("total", self.total_order)):
            if ends is not None:
                by_input = np.moveaxis(np.asarray(ends), -1, 0)
                rows += [(f"{kind}, {n}", *e) for n, e in zip(self.names, by_input, strict=True)]
        facts = {"cross-validation error": self.cross_validation_error} | self._evidence()
        return Summary("Bootstrap intervals (95%)", facts, ("", "low", "high"), rows)


def held_out_residuals(
    runs: Runs, copies: Any, basis: PolynomialBasis, search: Search, rules: Any, folds: list
) -> np.ndarray:
    """The residuals `(n, *out)` on the masks `folds`, with the terms chosen anew for each fold.
    Each output keeps its degree and q-norm, a row of `rules`, unless the basis is adaptive."""
    y = runs.y.reshape(len(runs.y), -1)
    prepared = fitting.prepare(runs, basis.inputs, search, basis._polynomials, copies)
    residuals, d = np.empty_like(y), int(np.count_nonzero(prepared.highest))
    rules = np.ones_like(rules) if search.growth else rules
    for degree, q in np.unique(rules, axis=0):
        outputs = np.flatnonzero((rules == (degree, q)).all(axis=1))
        if not search.growth:
            search = replace(search, degrees=(int(degree),), norms=(float(q),))
        for held in folds:
            search.check_size(d, int((~held).sum()), count_distinct(copies[~held]))
            own = fitting.held_out(prepared, y[:, outputs], copies, search, held)
            residuals[np.ix_(held, outputs)] = own
    return residuals.reshape(runs.y.shape)


def intervals(
    pce: ChaosExpansion, active: list[np.ndarray], members: Any, residuals: Any, n: int, key: Key
) -> dict[str, Any]:
    """The intervals of a `Bootstrap`, from `n` wild resamples of the held-out `residuals`, `(runs,
    *out)`. `active` lists each output's terms, and `members` is the `membership` of the groups."""
    psi, shape = regression_matrix(pce.basis, pce._runs.x), residuals.shape[1:]
    coefficients = np.asarray(pce.coefficients).reshape(-1, pce.n_terms)
    signs = host_generator(as_key(key)).choice([-1.0, 1.0], (len(psi), n))
    masks = sobol_masks((np.asarray(pce.multi_indices) > 0) @ members)
    random = members[pce.inputs.random_indices].any(axis=0)
    ends: dict[str, Any] = {"mean": [], "std": [], "first_order": [], "total_order": []}

    def record(name: str, replicates: np.ndarray, margin: Any = 0.0) -> None:
        low, high = np.quantile(replicates, [0.025, 0.975], axis=0)
        ends[name].append([low - margin, high + margin])

    for fitted, terms, own in zip(
        coefficients, active, residuals.reshape(len(psi), -1).T, strict=True
    ):
        noise = np.linalg.pinv(psi[:, terms]) @ (signs * own[:, None])
        # The noise adds to every square on average; taking that off centres the replicates.
        squares = ((fitted[terms, None] + noise) ** 2 - noise.var(axis=1, keepdims=True)).T[:, 1:]
        variance, unexplained = squares.sum(axis=1), np.mean(own**2)
        record("mean", fitted[0] + noise[0])
        record("std", np.sqrt(variance.clip(0)), unexplained**0.5)
        with np.errstate(all="ignore"):
            margin = unexplained / variance.mean() * random
            for name, mask in zip(("first_order", "total_order"), masks, strict=True):
                record(name, squares @ mask[terms[1:]] / variance[:, None], margin)

    mean, std, first, total = (np.stack(v, 1).reshape(2, *shape, -1) for v in ends.values())
    indices = {"first_order": first[..., :-1].clip(0, 1), "total_order": total[..., :-1].clip(0, 1)}
    return {"mean": mean[..., 0], "std": std[..., 0].clip(0), **indices}
