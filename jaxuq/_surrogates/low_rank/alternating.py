"""Alternating least squares for one standardised output, and the search for its rank and degree.

Factors are coefficients `(rank, k, degree + 1)`, and a table is the polynomials `(k, degree + 1,
n)`.
"""

import numpy as np

from jaxuq._surrogates.pce.tails import extrapolation_error

_SWEEPS, _STEPS, _LAST_STEPS, _MOST_AT_ONCE, _GAIN = 6, 8, 30, 500, 0.85
_DEGREES = (1, 2, 3, 4, 6, 8, 11, 14)


def predict(factors: np.ndarray, table: np.ndarray) -> np.ndarray:
    """`(n,)`."""
    return (factors.swapaxes(0, 1) @ table[:, : factors.shape[2]]).prod(axis=0).sum(axis=0)


def _sweep(factors: np.ndarray, table: np.ndarray, y: np.ndarray, sweeps: int) -> np.ndarray:
    """Fit each input's factors in turn. A ridge on high degrees fades with the residual."""
    factors, (rank, k, size) = factors.copy(), factors.shape
    table, error = table[:, :size], float(np.mean((y - predict(factors, table)) ** 2))
    ridge = np.tile(np.arange(size) ** 2 + 0.01, rank)
    for _ in range(sweeps):
        values = factors.swapaxes(0, 1) @ table
        after, before = np.cumprod(values[:0:-1], axis=0)[::-1], np.ones((rank, len(y)))
        for i in range(k):
            rest = before * after[i] if i < k - 1 else before
            norms = np.sqrt(np.mean(rest**2, axis=1, keepdims=True)) + 1e-150
            psi = ((rest / norms)[:, None] * table[i]).reshape(-1, len(y))
            gram = psi @ psi.T + np.diag(min(error, 1.0) * ridge + 1e-13 * len(y))
            own = np.linalg.solve(gram, psi @ y).reshape(rank, size) / norms
            factors[:, i] = own
            before = before * (own @ table[i])
        previous, error = error, float(np.mean((y - before.sum(axis=0)) ** 2))
        sizes = np.linalg.norm(factors, axis=2, keepdims=True) + 1e-150
        factors *= np.exp(np.log(sizes).mean(axis=1, keepdims=True)) / sizes
        if abs(previous - error) < 2e-3 * error or error < 1e-26:
            break
    return factors


def _polish(factors: np.ndarray, table: np.ndarray, y: np.ndarray, steps: int) -> np.ndarray:
    """Levenberg-Marquardt steps on all the factors at once, under the sweeps' ridge. Sweeps alone
    crawl where a few runs are far larger than the rest."""
    if factors.size > _MOST_AT_ONCE:
        return _sweep(factors, table, y, 5 * steps)
    rank, k, size = factors.shape
    table, damping = table[:, :size], 1e-3
    ridge = np.tile(np.arange(size) ** 2 + 0.01, rank * k)
    for _ in range(steps):
        values, ones = factors.swapaxes(0, 1) @ table, np.ones((1, rank, len(y)))
        before = np.cumprod(np.vstack([ones, values[:-1]]), axis=0)
        rest = (before * np.cumprod(np.vstack([ones, values[:0:-1]]), axis=0)[::-1]).swapaxes(0, 1)
        norms = np.sqrt(np.mean(rest**2, axis=2, keepdims=True)) + 1e-150
        psi = ((rest / norms)[:, :, None] * table).reshape(-1, len(y))
        residuals, scaled = y - values.prod(axis=0).sum(axis=0), (factors * norms).ravel()
        price = min(np.mean(residuals**2), 1.0) * ridge
        gram, slope = psi @ psi.T + np.diag(price), psi @ residuals - price * scaled
        cost = residuals @ residuals + price @ scaled**2
        for _ in range(6):
            step = np.linalg.solve(gram + (damping + 1e-12) * len(y) * np.eye(len(gram)), slope)
            trial = factors + step.reshape(factors.shape) / norms
            after = np.sum((y - predict(trial, table)) ** 2) + price @ (scaled + step) ** 2
            damping *= 0.1 if after < cost else 10
            if after < cost:
                factors = trial
                break
        if not 1e-27 * len(y) < after < 0.99 * cost:
            break
    return factors


def _first(table: np.ndarray, y: np.ndarray, size: int) -> np.ndarray:
    """One product, from constants, or from an additive fit of log |y|, which is near for a product
    of many factors."""
    starts = [np.eye(1, size) * np.ones((1, len(table), 1))]
    if len(y) > 1.2 * len(table) * (size - 1) and y.all():
        psi = table[:, 1:size].reshape(-1, len(y))
        logs = np.linalg.lstsq(np.vstack([np.ones(len(y)), psi]).T, np.log(np.abs(y)))[0][1:]
        own = np.exp(
            np.einsum("kp,kpn->kn", logs.reshape(len(table), -1), table[:, 1:size]).clip(-9, 9)
        )
        starts.append(
            np.array([[np.linalg.lstsq(t[:size].T, v)[0] for t, v in zip(table, own, strict=True)]])
        )
    return _closest([_sweep(start, table, y, _SWEEPS) for start in starts], table, y)


def _closest(fits: list[np.ndarray], table: np.ndarray, y: np.ndarray) -> np.ndarray:
    return min(
        fits, key=lambda fit: np.nan_to_num(np.mean((y - predict(fit, table)) ** 2), nan=np.inf)
    )


def _grown(
    factors: np.ndarray | None, table: np.ndarray, y: np.ndarray, rank: int, degree: int
) -> np.ndarray:
    """With zeros for the new degrees, and new products fitted to the residual."""
    if factors is None:
        factors = _first(table, y, degree + 1)
    factors = np.pad(factors, ((0, 0), (0, 0), (0, degree + 1 - factors.shape[2])))
    while len(factors) < rank:
        rest = y - predict(factors, table)
        scale, flat = rest.std() or 1.0, np.eye(1, degree + 1) * np.ones((1, len(table), 1))
        # What a product leaves is mostly interactions, which no flat start leans towards.
        leans = np.random.default_rng(0).normal(size=(3, 1, len(table), 1)) * np.eye(
            1, degree + 1, 1
        )
        starts = flat + 0.1, *(flat + 0.5 * leans)
        new = _closest([_sweep(own, table, rest / scale, 5) for own in starts], table, rest / scale)
        factors = _sweep(np.vstack([factors, new * scale ** (1 / len(table))]), table, y, 2)
    return _polish(_sweep(factors, table, y, _SWEEPS), table, y, _STEPS)


def departure(factors: np.ndarray, bends: np.ndarray | None) -> float:
    """As `tails.beyond`, from the `bends` of each input's polynomials, `(k, degree + 1, nodes)`."""
    if bends is None:
        return 0.0
    grams = np.einsum("rip,sip->irs", factors, factors)
    own = np.einsum("rip,ipn->irn", factors, bends[:, : factors.shape[2]])
    others = np.array([np.delete(grams, i, axis=0).prod(axis=0) for i in range(len(grams))])
    return abs(float((own @ own.mT * others).sum()))


def search(
    table: np.ndarray,
    y: np.ndarray,
    folds: list[np.ndarray],
    rank: int | None,
    degree: int | None,
    bends: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray]:
    """The factors and their held-out residuals. The degree and the rank rise, one at a time, while
    that lowers those."""
    degrees = [degree] if degree else [p for p in _DEGREES if p < table.shape[1]]
    parts = [~held for held in folds]

    def residuals(fits: list[np.ndarray]) -> np.ndarray:
        out = y.copy()
        for fit, held in zip(fits, folds, strict=True):
            out[held] -= predict(fit, table[..., held])
        return np.nan_to_num(out, nan=1e9)

    def attempt(starts: list, r: int, p: int) -> tuple[float, list, int, int]:
        fits = [
            _grown(own, table[..., rows], y[rows], r, degrees[p])
            for own, rows in zip(starts, parts, strict=True)
        ]
        error = float(np.mean(residuals(fits) ** 2))
        beyond = extrapolation_error(
            float(np.median([departure(own, bends) for own in fits])), error
        )
        return float(np.nan_to_num(error + beyond, nan=1e300)), fits, r, p

    fresh: list = [None] * len(folds)
    tried = [attempt(fresh, rank or 1, p) for p in range(min(3, len(degrees)))]
    best = min(tried, key=lambda own: own[0] / _GAIN ** own[3] + 1e-22 * own[3])
    route = [best[2:]]
    while best[0] > 1e-22:
        _, fits, r, p = best
        for steps in (((0, 1), (1, 0)), ((0, 2), (1, 1), (2, 0))):
            moves = [(r + a, p + b) for a, b in steps if not (a and rank) and p + b < len(degrees)]
            moves = [
                (a, b) for a, b in moves if a * len(table) * degrees[b] < 1.5 * len(y) and a <= 12
            ]
            trial = min(
                (attempt(fits, *move) for move in moves), key=lambda own: own[0], default=best
            )
            if trial[0] < _GAIN * best[0]:
                break
        else:
            break
        route.append((best := trial)[2:])

    whole = None
    for r, p in route:
        whole = _grown(whole, table, y, r, degrees[p])
    assert whole is not None
    fits = [
        _polish(fit, table[..., rows], y[rows], _LAST_STEPS)
        for fit, rows in zip(best[1], parts, strict=True)
    ]
    steps = _LAST_STEPS * (np.mean(residuals(fits) ** 2) < best[0])
    # The search may have gone another way on all the runs, so a fold's fit is a start too.
    ends = [_polish(start, table, y, max(steps, _STEPS)) for start in (whole, fits[0])]
    return _closest(ends, table, y), residuals(fits if steps else best[1])
