"""Errors and intervals of an expansion, from fitting it again on part of its runs."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jaxuq._core.display import Summary
from jaxuq._core.keys import Key, as_key, host_generator
from jaxuq._core.module import replace
from jaxuq._core.result import Result
from jaxuq._polynomials.basis import host_columns, host_table
from jaxuq._surrogates.pce import fitting
from jaxuq._surrogates.runs import folds

if TYPE_CHECKING:
    from jaxuq._surrogates.pce.pce import PCE


class Bootstrap(Result):
    """95% intervals on what a PCE gives. The first axis holds the lower and the upper end.

    Attributes:
        mean: `(2, *out)`.
        std: `(2, *out)`.
        first_order: `(2, *out, d)`, or None where the indices are refused.
        total_order: Likewise.
        cross_validation_error: The relative error that the intervals rest on.
        names: The inputs, or the groups.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    mean: Array
    std: Array
    first_order: Array | None
    total_order: Array | None
    cross_validation_error: Array

    @property
    def variance(self) -> Array:
        """`(2, *out)`."""
        return self.std**2

    def _summary(self) -> Summary:
        rows = [("mean", *np.asarray(self.mean)), ("std", *np.asarray(self.std))]
        for kind, ends in (("first order", self.first_order), ("total", self.total_order)):
            if ends is not None:
                by_input = np.moveaxis(np.asarray(ends), -1, 0)
                rows += [(f"{kind}, {n}", *e) for n, e in zip(self.names, by_input, strict=True)]
        facts = {"cross-validation error": self.cross_validation_error} | self._evidence()
        return Summary("Bootstrap intervals (95%)", facts, ("", "low", "high"), rows)


def held_out_residuals(pce: "PCE", n_folds: int, key: Key) -> np.ndarray:
    """The residuals `(n, m)` of fits that choose their terms anew without the run's fold."""
    runs, copies = jax.tree.map(np.asarray, (pce._runs, pce._copies))
    y = runs.y.reshape(len(runs.y), -1)
    rules = np.column_stack([np.ravel(pce.degree), np.ravel(pce.q)])
    prepared = fitting.prepare(runs, pce.basis.inputs, pce._search, pce.basis._polynomials, copies)
    residuals, search = np.empty_like(y), pce._search
    if search.growth:  # A grown basis has no degree to keep.
        rules[:] = 1
    for degree, q in np.unique(rules, axis=0):
        outputs = np.flatnonzero((rules == (degree, q)).all(axis=1))
        if not search.growth:
            search = replace(search, degrees=(int(degree),), norms=(float(q),))
        for held in folds(runs.x, n_folds, key):
            distinct = round((1 / copies[~held]).sum())
            search.check_size(int(np.count_nonzero(prepared.highest)), int((~held).sum()), distinct)
            own = fitting.held_out(prepared, y[:, outputs], copies, search, held)
            residuals[np.ix_(held, outputs)] = own
    return residuals


def intervals(
    pce: "PCE", members: np.ndarray | None, residuals: np.ndarray, n: int, key: Key
) -> dict[str, np.ndarray | None]:
    """The fields of a `Bootstrap`, from `n` wild resamples of the held-out `residuals`.

    `members` gives the groups of the indices, if there are to be any.
    """
    psi = host_columns(host_table(pce.basis, np.asarray(pce._runs.x)), pce.basis._factors).T
    supports = np.asarray(pce._supports)
    coefficients = np.asarray(pce.coefficients).reshape(-1, pce.n_terms)
    signs = host_generator(as_key(key)).choice([-1.0, 1.0], (len(psi), n))
    ends: dict[str, list[np.ndarray]] = {}

    def record(name: str, replicates: np.ndarray, margin: Any = 0.0) -> None:
        low, high = np.quantile(replicates, [0.025, 0.975], axis=0)
        ends.setdefault(name, []).append(np.array([low - margin, high + margin]))

    for i, fitted in enumerate(coefficients):
        support = supports[i % len(supports)]
        support = support[support >= 0]
        noise = np.linalg.pinv(psi[:, support]) @ (signs * residuals[:, i, None])
        # The noise adds to every square on average; taking that off centres the replicates.
        squares = ((fitted[support, None] + noise) ** 2 - noise.var(axis=1, keepdims=True)).T[:, 1:]
        variance, missed = squares.sum(axis=1), np.mean(residuals[:, i] ** 2)
        record("mean", fitted[0] + noise[0])
        record("std", np.sqrt(variance.clip(0)), missed**0.5)
        if members is not None:
            counts = (np.asarray(pce.multi_indices)[support[1:]] > 0) @ members
            random = members[pce.inputs.random_indices, :-1].any(axis=0)
            touches = counts[:, :-1] > 0
            alone = touches & (counts[:, :-1] == counts.sum(axis=1, keepdims=True))
            with np.errstate(all="ignore"):
                share = missed / variance.mean() * random
                record("first_order", squares @ alone / variance[:, None], share)
                record("total_order", squares @ touches / variance[:, None], share)

    shape = (2, *pce._output_shape)
    stacked = {name: np.stack(parts, axis=1) for name, parts in ends.items()}
    fields: dict[str, np.ndarray | None] = {
        "mean": stacked["mean"].reshape(shape),
        "std": stacked["std"].clip(0).reshape(shape),
    }
    for name in ("first_order", "total_order"):
        fields[name] = None if members is None else stacked[name].clip(0, 1).reshape(*shape, -1)
    return fields
