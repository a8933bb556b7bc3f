"""Choosing the terms that all the runs share."""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxuq._core.module import replace
from jaxuq._dynamics.narx.free_run import Records, one_step_fits
from jaxuq._dynamics.narx.terms import Dictionary

_JUDGES, _MOST_TERMS, _EXACT, _PRICE, _FINALISTS = 24, 24, 1e-22, 1.08, 3


def _cost(triangles: np.ndarray, columns: list[int]) -> float:
    """The mean logarithm of the runs' one-step errors."""
    rest = np.asarray(np.linalg.qr(triangles[..., [*columns, -1]], mode="r"))[:, -1, -1]
    return float(np.log(rest**2 + _EXACT).mean())


def _path(triangles: np.ndarray, pool: list[int]) -> Iterator[list[int]]:
    """Forward orthogonal regression (Chen et al. 1989), with each run's own coefficients. After
    each step, terms that have become idle are dropped."""
    chosen: list[int] = []
    for _ in range(2 * _MOST_TERMS):
        rest = triangles[..., [*pool, -1]]
        sizes, q = (rest**2).sum(axis=1)[:, :-1], np.linalg.qr(triangles[..., chosen])[0]
        for _ in range(2):
            rest = rest - q @ (q.mT @ rest)
        squares, target = (rest**2).sum(axis=1), rest[..., -1:]
        usable = squares[:, :-1] > 1e-18 * sizes
        gains = usable * (target.mT @ rest)[:, 0, :-1] ** 2 / (squares[:, :-1] + 1e-300)
        costs = np.log((squares[:, -1:] - gains).clip(0) + _EXACT).mean(axis=0)
        # Candidates come simplest first, and a tie goes to those.
        best = int((costs + 1e-4 * np.arange(len(pool)) / len(pool)).argmin())
        gain = np.log(squares[:, -1] + _EXACT).mean() - costs[best]
        if chosen and (gain < 2e-3 or len(chosen) == _MOST_TERMS):
            return
        chosen = sorted({*chosen, pool[best]})
        while len(chosen) > 1:
            fewer = [[k for k in chosen if k != gone] for gone in chosen]
            losses = np.array([_cost(triangles, own) for own in fewer]) - _cost(triangles, chosen)
            if losses.min() > min(0.3 * gain, 1.0):
                break
            chosen = fewer[losses.argmin()]
        yield chosen


def structures(records: Records, pools: Sequence[list[str]]) -> list[list[str]]:
    """The best few over all the `pools` of candidates, by free-run error and size.

    They are judged on the runs of the largest response, which are the most nonlinear, and on as
    many others.
    """
    order = np.argsort(-np.abs(records.y).max(axis=1))
    order = order[np.ptp(records.y[order], axis=1) > 0]
    spread = np.linspace(0, len(order) - 1, _JUDGES // 2 + 1).astype(int)
    judges = records.take(np.union1d(order[: _JUDGES // 2], order[spread]))
    names = list(dict.fromkeys(name for pool in pools for name in pool))
    terms = Dictionary.of(names)
    triangles, found = judges.triangles(terms), []
    for pool in pools:
        scores = []
        for columns in _path(triangles, [names.index(name) for name in pool]):
            extra = (0, _MOST_TERMS - len(columns))  # One shape, so that it compiles once.
            padded = replace(terms, products=terms.products[np.pad(columns, extra)])
            errors = judges.errors(
                padded, np.pad(one_step_fits(triangles, columns), ((0, 0), extra))
            )
            score = np.log(errors.clip(1e-12, 10)).mean() + len(columns) * np.log(_PRICE)
            scores.append((score, tuple(columns)))
        found.append(min(scores))
    ranked = sorted({columns: score for score, columns in found}.items(), key=lambda own: own[1])
    kept = [columns for columns, score in ranked[:_FINALISTS] if score < ranked[0][1] + 2]
    return [[names[k] for k in columns] for columns in kept]


def start(records: Records, names: list[str]) -> float | None:
    """The argument of `Records.started` that suits these terms.

    A continuous system that is loaded suddenly gets half of the first sample's impulse, and a
    discrete one all of it.
    """
    terms, few = Dictionary.of(names), records.take(slice(_JUDGES))
    theta = one_step_fits(few.triangles(terms), np.arange(len(names)))
    whole, half, given = (
        np.log(few.started(first).errors(terms, theta).clip(1e-12, 10)).mean()
        for first in (1.0, 0.5, None)
    )
    if min(whole, half) > max(given + 1, np.log(1e-3)) or (
        not records.at_rest and min(whole, half) > -3
    ):
        return None
    return 0.5 if half < whole - 0.5 else 1.0
