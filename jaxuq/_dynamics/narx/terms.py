"""The terms of a NARX model: their names, and their values on a window of past values.

A factor is `y[-k]`, `u[-k]` or `u[0]`; a backward difference such as `dy[-1]` = y[-1] − y[-2] or
`d2y[-1]`; or the absolute value of one, `|dy[-1]|`. A term is `1`, or factors joined by `*`.
"""

import math
import re
from collections.abc import Sequence

import numpy as np

from jaxuq._core.arrays import AnyArray, namespace
from jaxuq._core.errors import InvalidValueError
from jaxuq._core.module import Module

MOST_LAGS, _MOST_FACTORS = 30, 7

_FACTOR = re.compile(r"(\|?)(d[2-9]?)?([yu])\[(0|-\d{1,2})\]\1")


def _parse(factor: str, term: str) -> tuple[bool, str, int, int]:
    """Whether it is absolute; its signal, its lag and the order of its difference."""
    if not (found := _FACTOR.fullmatch(factor)) or (found[3], int(found[4])) == ("y", 0):
        raise InvalidValueError(
            f"The term {term!r} is not understood. Join factors such as y[-1], dy[-1], u[0] and "
            "|dy[-1]| with *; the output's lags start at -1."
        )
    return bool(found[1]), found[3], -int(found[4]), int(found[2][1:] or 1) if found[2] else 0


class Dictionary(Module):
    """Terms on the window (y[-1], ..., y[-L], u[0], ..., u[-L]).

    Attributes:
        filters: Each factor's weights on the window, `(F, 2L + 1)`.
        absolute: Whether its absolute value is taken, `(F,)`.
        products: Each term's factors, counted from 1 and padded with 0, `(p, width)`.
    """

    filters: AnyArray
    absolute: AnyArray
    products: AnyArray

    @classmethod
    def of(cls, terms: Sequence[str]) -> "Dictionary":
        """From their names."""
        parsed = [
            [_parse(f, term) for f in str(term).replace(" ", "").split("*") if f != "1"]
            for term in terms
        ]
        factors = sorted({factor for own in parsed for factor in own})
        lags, width = max([1, *(f[2] + f[3] for f in factors)]), max([1, *map(len, parsed)])
        if lags > MOST_LAGS or width > _MOST_FACTORS:
            raise InvalidValueError(
                f"A term may reach back {MOST_LAGS} steps and have {_MOST_FACTORS} factors."
            )
        filters, products = (
            np.zeros((len(factors), 2 * lags + 1)),
            np.zeros((len(parsed), width), int),
        )
        for row, (_, signal, lag, order) in zip(filters, factors, strict=True):
            first = lag - 1 if signal == "y" else lags + lag
            row[first : first + order + 1] = [
                (-1) ** k * math.comb(order, k) for k in range(order + 1)
            ]
        for row, own in zip(products, parsed, strict=True):
            row[: len(own)] = [1 + factors.index(factor) for factor in own]
        return cls(filters, np.array([f[0] for f in factors], bool), products)

    @property
    def lags(self) -> int:
        """L."""
        return self.filters.shape[1] // 2

    def __call__(self, window: AnyArray) -> AnyArray:
        """The terms `(p, n)` on windows `(2L + 1, n)`."""
        xp = namespace(self, window)
        values = self.filters @ window
        values = xp.vstack(
            [xp.ones_like(window[:1]), xp.where(self.absolute[:, None], abs(values), values)]
        )
        return math.prod(values[own] for own in self.products.T)

    def along(self, y: np.ndarray, u: np.ndarray) -> np.ndarray:
        """The terms and then dy[0], `(T − L, p + 1)`, at each step of a run with a full window."""
        m, n = self.lags, len(y)
        window = [y[m - k : n - k] for k in range(1, m + 1)] + [
            u[m - k : n - k] for k in range(m + 1)
        ]
        return np.column_stack([self(np.array(window)).T, y[m:] - y[m - 1 : -1]])

    def units(self, of_y: float, of_u: float) -> np.ndarray:
        """Each term's size, `(p,)`, where the signals have these."""
        is_y = self.filters[:, : self.lags].any(axis=1)
        return np.r_[1.0, np.where(is_y, of_y, of_u)][self.products].prod(axis=1)


def candidates(order: int, *, level: bool) -> list[str]:
    """Those of an equation of this order: linear terms, alone and times the output or its rate,
    their squares or their absolute values. Without the `level`, only changes of the output enter,
    so that it can come to rest anywhere, as after yielding.

    Differences stand for the lags, as they are far less collinear.
    """
    outputs = ["y[-1]", "dy[-1]", *(f"d{k}y[-1]" for k in range(2, order))][1 - level : order]
    linear = [*outputs, *(f"u[{-k}]" for k in range(order + 1))]
    states = [own for own in outputs if own in ("y[-1]", "dy[-1]")]
    multipliers = [form for s in states for form in ([f"|{s}|"], [s], [s, s])]
    products = ["*".join(sorted([*m, own], reverse=True)) for m in multipliers for own in linear]
    return list(dict.fromkeys([*linear, "1", *products, "u[-1]*u[-1]"]))
