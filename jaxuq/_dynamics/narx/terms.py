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

MAX_LAG, _MAX_FACTORS = 30, 7
"""The limits on a user's terms, which bound the size of the compiled recursion."""

_FACTOR = re.compile(r"(\|?)(d[2-9]?)?([yu])\[(0|-\d{1,2})\]\1")


def _parse(factor: str, term: str) -> tuple[bool, str, int, int]:
    """Parse a factor into whether it is an absolute value, its signal, its lag, and the order of
    its difference."""
    if not (found := _FACTOR.fullmatch(factor)) or (found[3], int(found[4])) == ("y", 0):
        raise InvalidValueError(
            f"The term {term!r} is not understood. Join factors such as y[-1], dy[-1], u[0] and "
            "|dy[-1]| with *; the output's lags start at -1."
        )
    return bool(found[1]), found[3], -int(found[4]), int(found[2][1:] or 1) if found[2] else 0


class Dictionary(Module):
    """The p terms of a NARX model, as functions of the window (y[-1], ..., y[-L], u[0], ...,
    u[-L]).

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
        """Parse the terms from their names."""
        parsed = [
            [_parse(f, term) for f in str(term).replace(" ", "").split("*") if f != "1"]
            for term in terms
        ]
        factors = sorted({factor for term in parsed for factor in term})
        lags, width = max([1, *(f[2] + f[3] for f in factors)]), max([1, *map(len, parsed)])
        if lags > MAX_LAG or width > _MAX_FACTORS:
            raise InvalidValueError(
                f"A term may reach back {MAX_LAG} steps and have {_MAX_FACTORS} factors."
            )
        filters = np.zeros((len(factors), 2 * lags + 1))
        products = np.zeros((len(parsed), width), int)
        for row, (_, signal, lag, order) in zip(filters, factors, strict=True):
            first = lag - 1 if signal == "y" else lags + lag
            for k in range(order + 1):
                row[first + k] = (-1) ** k * math.comb(order, k)
        for row, term in zip(products, parsed, strict=True):
            row[: len(term)] = [1 + factors.index(factor) for factor in term]
        return cls(filters, np.array([f[0] for f in factors], bool), products)

    @property
    def lags(self) -> int:
        """The largest lag L."""
        return self.filters.shape[1] // 2

    def __call__(self, window: AnyArray) -> AnyArray:
        """The terms `(p, n)` on windows `(2L + 1, n)`."""
        xp = namespace(self, window)
        values = self.filters @ window
        values = xp.where(self.absolute[:, None], abs(values), values)
        values = xp.vstack([xp.ones_like(window[:1]), values])
        return math.prod(values[factor] for factor in self.products.T)

    def along(self, y: np.ndarray, u: np.ndarray) -> np.ndarray:
        """The regression table of one run, `(T − L, p + 1)`: the terms and then the target dy[0],
        at each step that has a full window."""
        m, n = self.lags, len(y)
        window = [y[m - k : n - k] for k in range(1, m + 1)]
        window += [u[m - k : n - k] for k in range(m + 1)]
        return np.column_stack([self(np.array(window)).T, y[m:] - y[m - 1 : -1]])

    def units(self, y_scale: float, u_scale: float) -> np.ndarray:
        """The scale of each term, `(p,)`, for these scales of the output and the excitation."""
        is_y = self.filters[:, : self.lags].any(axis=1)
        return np.r_[1.0, np.where(is_y, y_scale, u_scale)][self.products].prod(axis=1)


def candidates(order: int, *, level: bool) -> list[str]:
    """The names of the candidate terms for a difference equation of this `order`.

    They are the linear terms, alone and multiplied by the output or its rate, or by the squares or
    absolute values of these. Without the `level`, only changes of the output enter, so that it can
    come to rest anywhere, as after yielding. Differences replace the lags, as they are far less
    collinear.
    """
    outputs = ["y[-1]", "dy[-1]", *(f"d{k}y[-1]" for k in range(2, order))][1 - level : order]
    linear = [*outputs, *(f"u[{-k}]" for k in range(order + 1))]
    states = [term for term in outputs if term in ("y[-1]", "dy[-1]")]
    multipliers = [form for s in states for form in ([f"|{s}|"], [s], [s, s])]
    products = ["*".join(sorted([*m, g], reverse=True)) for m in multipliers for g in linear]
    return list(dict.fromkeys([*linear, "1", *products, "u[-1]*u[-1]"]))
