"""Structure selection: choosing the NARX terms that all the runs share."""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxuq._core.module import replace
from jaxuq._dynamics.narx.records import Records, one_step_fits
from jaxuq._dynamics.narx.terms import Dictionary

_VALIDATION_RUNS, _MAX_TERMS, _MAX_STRUCTURES = 24, 24, 3
"""What bounds the cost: the runs that structures are scored on, the terms of one structure, and the
structures that are passed on to training."""

_EXACT, _ERROR_RANGE = 1e-22, (1e-12, 10)
"""One-step errors below the first are rounding errors. Free-run errors are clipped to the second,
so that no exact or diverged run dominates the mean of their logarithms."""

_MIN_GAIN, _TERM_PENALTY = 2e-3, 1.08
"""Against overfitting, a new term must lower the mean log one-step error by the first, and a
structure's free-run error is multiplied by the second for each term."""


def _cost(factors: np.ndarray, columns: list[int]) -> float:
    """The mean logarithm of the runs' one-step errors with the terms `columns`."""
    rest = np.asarray(np.linalg.qr(factors[..., [*columns, -1]], mode="r"))[:, -1, -1]
    return float(np.log(rest**2 + _EXACT).mean())


def _path(factors: np.ndarray, pool: list[int]) -> Iterator[list[int]]:
    """Yield growing sets of terms from `pool`, by forward orthogonal regression (Chen et al. 1989).

    Each run has its own coefficients. After each step, backward elimination drops the terms that
    contribute under 30% of that step's gain.
    """
    chosen: list[int] = []
    for _ in range(2 * _MAX_TERMS):
        rest = factors[..., [*pool, -1]]
        sizes, q = (rest**2).sum(axis=1)[:, :-1], np.linalg.qr(factors[..., chosen])[0]
        for _ in range(2):  # Projecting twice keeps the remainder orthogonal despite rounding.
            rest = rest - q @ (q.mT @ rest)
        squares, target = (rest**2).sum(axis=1), rest[..., -1:]
        usable = squares[:, :-1] > 1e-18 * sizes
        gains = usable * (target.mT @ rest)[:, 0, :-1] ** 2 / (squares[:, :-1] + 1e-300)
        costs = np.log((squares[:, -1:] - gains).clip(0) + _EXACT).mean(axis=0)
        # Candidates come simplest first, and a tie goes to those.
        best = int((costs + 1e-4 * np.arange(len(pool)) / len(pool)).argmin())
        gain = np.log(squares[:, -1] + _EXACT).mean() - costs[best]
        if chosen and (gain < _MIN_GAIN or len(chosen) == _MAX_TERMS):
            return
        chosen = sorted({*chosen, pool[best]})
        while len(chosen) > 1:
            fewer = [[k for k in chosen if k != dropped] for dropped in chosen]
            losses = np.array([_cost(factors, item) for item in fewer]) - _cost(factors, chosen)
            if losses.min() > min(0.3 * gain, 1.0):
                break
            chosen = fewer[losses.argmin()]
        yield chosen


def select_structures(records: Records, pools: Sequence[list[str]]) -> list[list[str]]:
    """The best few sets of terms from all the `pools` of candidates, by free-run error and size.

    They are scored on the runs with the largest responses, which are the most nonlinear, and on as
    many others. Sets whose score is more than 2 above the best are dropped.
    """
    order = np.argsort(-np.abs(records.y).max(axis=1))
    order = order[np.ptp(records.y[order], axis=1) > 0]
    spread = np.linspace(0, len(order) - 1, _VALIDATION_RUNS // 2 + 1).astype(int)
    validation = records.take(np.union1d(order[: _VALIDATION_RUNS // 2], order[spread]))
    names = list(dict.fromkeys(name for pool in pools for name in pool))
    terms = Dictionary.of(names)
    factors, found = validation.factors(terms), []
    for pool in pools:
        scores = []
        for columns in _path(factors, [names.index(name) for name in pool]):
            extra = (0, _MAX_TERMS - len(columns))  # One shape, so that it compiles once.
            padded = replace(terms, products=terms.products[np.pad(columns, extra)])
            theta = np.pad(one_step_fits(factors, columns), ((0, 0), extra))
            errors = validation.errors(padded, theta)
            score = np.log(errors.clip(*_ERROR_RANGE)).mean() + len(columns) * np.log(_TERM_PENALTY)
            scores.append((score, tuple(columns)))
        found.append(min(scores))
    best = {columns: score for score, columns in found}
    ranked = sorted(best, key=best.__getitem__)
    kept = [columns for columns in ranked[:_MAX_STRUCTURES] if best[columns] < best[ranked[0]] + 2]
    return [[names[k] for k in columns] for columns in kept]


def initial_factor(records: Records, names: list[str]) -> float | None:
    """The argument of `Records.started` that suits these terms.

    A continuous system that is loaded suddenly gets half of the first sample's impulse, and a
    discrete one gets all of it. The result is None if the runs do not start from rest.
    """
    terms, few = Dictionary.of(names), records.take(slice(_VALIDATION_RUNS))
    theta = one_step_fits(few.factors(terms), np.arange(len(names)))
    whole, half, given = (
        np.log(few.started(first).errors(terms, theta).clip(*_ERROR_RANGE)).mean()
        for first in (1.0, 0.5, None)
    )
    # The margins on these mean log errors keep the first guess unless it is clearly worse.
    rest = min(whole, half)
    if rest > max(given + 1, np.log(1e-3)) or (not records.at_rest and rest > -3):
        return None
    return 0.5 if half < whole - 0.5 else 1.0
