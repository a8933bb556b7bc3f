"""Alternating least squares (ALS) for one standardised output, and its rank and degree adaptivity.

`factors` are the coefficients of the univariate factors, `(rank, k, degree + 1)`, for k inputs. A
`table` holds the univariate polynomials at n runs, `(k, degree + 1, n)`. The constants are rules of
thumb.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxuq._surrogates.pce.pursuit import JITTER
from jaxuq._surrogates.pce.tails import extrapolation_error

DEGREES, _MAX_RANK, _UNKNOWNS_PER_RUN = (1, 2, 3, 4, 6, 8, 11, 14), 12, 1.5
"""The degrees that the search tries, in widening steps to save fits; its highest rank; and its most
unknowns for each run, which may exceed 1 because of the ridge."""

_GAIN, _EXACT = 0.85, 1e-22
"""A higher rank or degree must lower the error by this factor, since the folds' error is noisy. An
error below the second value is exact, and ends the search."""

_SWEEPS, _START_SWEEPS, _MERGE_SWEEPS = 6, 5, 2
"""The most ALS sweeps for a fit, for a start of a new product, and after adding that product. They
are few, as they only prepare the Levenberg-Marquardt (LM) steps."""

_STEPS, _LAST_STEPS, _RETRIES = 8, 30, 6
"""The most LM steps during the search and for the final fit, and the most dampings of one step."""

_MAX_JOINT, _SWEEPS_PER_STEP = 500, 5
"""An LM step costs the cube of the unknowns, so beyond this many, sweeps take the place of each."""

_SWEEP_TOLERANCE, _STEP_GAIN, _ROUNDING = 2e-3, 0.99, 1e-27
"""Sweeps stop when the error changes by less than this share, and LM steps when the cost does not
fall by this factor. Both stop near a mean squared error that is only rounding."""

_TINY, _HUGE = 1e-150, 1e9
"""A norm that stands in for 0, and a residual that stands in for NaN."""


def _ridge(size: int, count: int) -> np.ndarray:
    """The ridge weights of `count` factors. They grow as the squared degree, to favour smoothness,
    and are slightly positive for the constant, to fix the scale that products leave free."""
    return np.tile(np.arange(size) ** 2 + 0.01, count)


def predict(factors: np.ndarray, table: np.ndarray) -> np.ndarray:
    """The sum of the products at the runs of the `table`, `(n,)`."""
    return (factors.swapaxes(0, 1) @ table[:, : factors.shape[2]]).prod(axis=0).sum(axis=0)


def _sweep(factors: np.ndarray, table: np.ndarray, y: np.ndarray, sweeps: int) -> np.ndarray:
    """ALS: fit each input's factors in turn. The ridge is proportional to the squared residual, so
    it does not bias an exact fit."""
    factors, (rank, k, size) = factors.copy(), factors.shape
    table, error = table[:, :size], float(np.mean((y - predict(factors, table)) ** 2))
    ridge = _ridge(size, rank)
    for _ in range(sweeps):
        values = factors.swapaxes(0, 1) @ table
        after, before = np.cumprod(values[:0:-1], axis=0)[::-1], np.ones((rank, len(y)))
        for i in range(k):
            rest = before * after[i] if i < k - 1 else before
            norms = np.sqrt(np.mean(rest**2, axis=1, keepdims=True)) + _TINY
            psi = ((rest / norms)[:, None] * table[i]).reshape(-1, len(y))
            gram = psi @ psi.T + np.diag(min(error, 1.0) * ridge + JITTER * len(y))
            factors[:, i] = own = np.linalg.solve(gram, psi @ y).reshape(rank, size) / norms
            before = before * (own @ table[i])
        previous, error = error, float(np.mean((y - before.sum(axis=0)) ** 2))
        # Give the factors of each product equal norms, so that none overflows.
        sizes = np.linalg.norm(factors, axis=2, keepdims=True) + _TINY
        factors *= np.exp(np.log(sizes).mean(axis=1, keepdims=True)) / sizes
        if abs(previous - error) < _SWEEP_TOLERANCE * error or error < 10 * _ROUNDING:
            break
    return factors


def _polish(factors: np.ndarray, table: np.ndarray, y: np.ndarray, steps: int) -> np.ndarray:
    """Levenberg-Marquardt steps on all the factors at once, under the sweeps' ridge. Sweeps alone
    converge slowly where a few outputs are far larger than the rest.

    SciPy's `least_squares` needs a fixed objective. Here the ridge and the scale of the unknowns
    are renewed at every step, which lets the ridge vanish as the fit becomes exact. With
    the ridge held fixed SciPy can end on a needlessly high degree, and restarting it to renew the
    ridge takes several times as many evaluations.
    """
    if factors.size > _MAX_JOINT:
        return _sweep(factors, table, y, _SWEEPS_PER_STEP * steps)
    rank, k, size = factors.shape
    table, damping = table[:, :size], 1e-3  # Marquardt's usual start, changed by factors of 10.
    ridge = _ridge(size, rank * k)
    for _ in range(steps):
        values, ones = factors.swapaxes(0, 1) @ table, np.ones((1, rank, len(y)))
        before = np.cumprod(np.vstack([ones, values[:-1]]), axis=0)
        rest = (before * np.cumprod(np.vstack([ones, values[:0:-1]]), axis=0)[::-1]).swapaxes(0, 1)
        norms = np.sqrt(np.mean(rest**2, axis=2, keepdims=True)) + _TINY
        psi = ((rest / norms)[:, :, None] * table).reshape(-1, len(y))
        residuals, scaled = y - values.prod(axis=0).sum(axis=0), (factors * norms).ravel()
        penalty = min(np.mean(residuals**2), 1.0) * ridge
        gram, slope = psi @ psi.T + np.diag(penalty), psi @ residuals - penalty * scaled
        cost = residuals @ residuals + penalty @ scaled**2
        for _ in range(_RETRIES):
            step = np.linalg.solve(gram + (damping + 1e-12) * len(y) * np.eye(len(gram)), slope)
            trial = factors + step.reshape(factors.shape) / norms
            after = np.sum((y - predict(trial, table)) ** 2) + penalty @ (scaled + step) ** 2
            damping *= 0.1 if after < cost else 10
            if after < cost:
                factors = trial
                break
        if not _ROUNDING * len(y) < after < _STEP_GAIN * cost:
            break
    return factors


def _constant(k: int, size: int) -> np.ndarray:
    """The factors of one product that is 1 everywhere."""
    return np.eye(1, size) * np.ones((1, k, 1))


def _first(table: np.ndarray, y: np.ndarray, size: int) -> np.ndarray:
    """The first product. It starts from constants, and also from an additive fit of log |y|, which
    is close for a product of many factors, if there are a fifth more runs than that has terms."""
    starts, varying = [_constant(k := len(table), size)], table[:, 1:size]
    if len(y) > 1.2 * k * (size - 1) and y.all():
        psi = np.vstack([np.ones(len(y)), varying.reshape(-1, len(y))]).T
        slopes = np.linalg.lstsq(psi, np.log(np.abs(y)))[0][1:].reshape(k, -1)
        values = np.exp(np.einsum("kp,kpn->kn", slopes, varying).clip(-9, 9))  # Against overflow.
        fits = [np.linalg.lstsq(table[i, :size].T, values[i])[0] for i in range(k)]
        starts.append(np.array([fits]))
    return _closest([_sweep(start, table, y, _SWEEPS) for start in starts], table, y)


def _closest(fits: list[np.ndarray], table: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The fit with the lowest mean squared residual."""
    errors = [np.nan_to_num(np.mean((y - predict(fit, table)) ** 2), nan=np.inf) for fit in fits]
    return fits[np.argmin(errors)]


def _grown(factors: Any, table: np.ndarray, y: np.ndarray, rank: int, degree: int) -> np.ndarray:
    """A fit of this rank and degree, starting from a smaller one or from None. New degrees start at
    0, and new products are fitted to the residual."""
    k, size = len(table), degree + 1
    factors = _first(table, y, size) if factors is None else factors
    factors = np.pad(factors, ((0, 0), (0, 0), (0, size - factors.shape[2])))
    while len(factors) < rank:
        rest = y - predict(factors, table)
        rest, flat = rest / (scale := rest.std() or 1.0), _constant(k, size)
        # A residual is mostly interactions, which a flat start cannot find, so three more starts
        # have random slopes.
        slopes = np.random.default_rng(0).normal(size=(3, 1, k, 1)) * np.eye(1, size, 1)
        starts = flat + 0.1, *(flat + 0.5 * slopes)
        new = _closest([_sweep(own, table, rest, _START_SWEEPS) for own in starts], table, rest)
        factors = _sweep(np.vstack([factors, new * scale ** (1 / k)]), table, y, _MERGE_SWEEPS)
    return _polish(_sweep(factors, table, y, _SWEEPS), table, y, _STEPS)


def departure(factors: np.ndarray, departures: np.ndarray | None) -> float:
    """The mean square departure of a fit from its linear continuation beyond the runs, from the
    `tails.departures` of each input's polynomials, `(k, degree + 1, nodes)`."""
    if departures is None:
        return 0.0
    grams = np.einsum("rip,sip->irs", factors, factors)
    own = np.einsum("rip,ipn->irn", factors, departures[:, : factors.shape[2]])
    others = np.array([np.delete(grams, i, axis=0).prod(axis=0) for i in range(len(grams))])
    return abs(float((own @ own.mT * others).sum()))


class _Trial(NamedTuple):
    """The cross-validation plus extrapolation error of one size, and its fit on each fold. `level`
    is the position of its degree among those that are tried."""

    error: float
    fits: list[np.ndarray]
    rank: int
    level: int


def search(
    table: np.ndarray, y: np.ndarray, folds: list, rank: Any, degree: Any, departures: Any
) -> tuple[np.ndarray, np.ndarray]:
    """The factors and their cross-validation residuals. A `rank` or `degree` that is None rises
    while that lowers the error, by one step at a time, or by two if one gains nothing."""
    degrees = [degree] if degree else [p for p in DEGREES if p < table.shape[1]]
    parts = [(table[..., ~held], y[~held]) for held in folds]

    def residuals(fits: list[np.ndarray]) -> np.ndarray:
        out = y.copy()
        for fit, held in zip(fits, folds, strict=True):
            out[held] -= predict(fit, table[..., held])
        return np.nan_to_num(out, nan=_HUGE)

    def attempt(starts: list, r: int, p: int) -> _Trial:
        fits = [_grown(own, *part, r, degrees[p]) for own, part in zip(starts, parts, strict=True)]
        error = float(np.mean(residuals(fits) ** 2))
        beyond = extrapolation_error(np.median([departure(own, departures) for own in fits]), error)
        return _Trial(float(np.nan_to_num(error + beyond, nan=1e300)), fits, r, p)

    def is_allowed(r: int, p: int) -> bool:
        in_range = p < len(degrees) and r <= _MAX_RANK and rank in (None, r)
        return in_range and r * len(table) * degrees[p] < _UNKNOWNS_PER_RUN * len(y)

    first = [attempt([None] * len(folds), rank or 1, p) for p in range(min(3, len(degrees)))]
    route = [best := min(first, key=lambda own: own.error / _GAIN**own.level + _EXACT * own.level)]
    while best.error > _EXACT:
        for steps in (((0, 1), (1, 0)), ((0, 2), (1, 1), (2, 0))):
            moves = [(best.rank + a, best.level + b) for a, b in steps]
            trials = (attempt(best.fits, *move) for move in moves if is_allowed(*move))
            trial = min(trials, key=lambda own: own.error, default=best)
            if trial.error < _GAIN * best.error:
                break
        else:
            break
        route.append(best := trial)

    whole: Any = None
    for step in route:
        whole = _grown(whole, table, y, step.rank, degrees[step.level])
    fits = [_polish(fit, *part, _LAST_STEPS) for fit, part in zip(best.fits, parts, strict=True)]
    helps = np.mean(residuals(fits) ** 2) < best.error
    # The search may have gone another way on all the runs, so a fold's fit is a start too.
    ends = [_polish(own, table, y, _LAST_STEPS if helps else _STEPS) for own in (whole, fits[0])]
    return _closest(ends, table, y), residuals(fits if helps else best.fits)
