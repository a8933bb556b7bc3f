"""Fragility curves: the probability that a response exceeds a limit, given the intensity."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, ArrayLike, as_floats
from jaxuq._core.display import Summary
from jaxuq._core.errors import InvalidValueError, listing
from jaxuq._core.result import Result, Status, first_status
from jaxuq._surrogates.prediction import Z95

_GRID, _MAX_BINS = 101, 500
"""The points of a curve, and the bins of log intensity that make a fit's cost independent of n."""

_MIN_OUTCOMES = 5
"""The fewest runs on either side of a limit: the usual count for a normal approximation."""

_SIGNIFICANCE, _MISFIT = 1e-3, 0.03
"""A departure from the lognormal curve is flagged if it is significant at this level, and changes a
probability by this much. Large samples would otherwise flag departures that do not matter."""

_UNDERSMOOTHING = 0.7
"""The factor on the best bandwidth, which makes the bias small beside the intervals."""


class Fragility(Result):
    """The result of `fragility`. Calling it with intensities is a pure function that gives the
    probabilities, `(*intensity.shape, *limit.shape)`. A local curve is NaN beyond the data.

    Attributes:
        form: The kind of fit: "lognormal", "cloud" or "local".
        limit: The limit on the response, or one for each damage state.
        intensities: A logarithmic grid over the intensities of the runs, `(101,)`.
        median: The intensity at which the curve first reaches one half; NaN if it does not.
        dispersion: The logarithmic standard deviation of the curve; NaN for a local curve.
    """

    form: str = eqx.field(static=True)
    limit: AnyArray
    intensities: AnyArray
    median: AnyArray
    dispersion: AnyArray
    _probits: AnyArray  # The probits at the grid, and their standard errors.
    _errors: AnyArray

    @property
    def probabilities(self) -> Array:
        """The probabilities of exceedance at `intensities`, `(101, *limit.shape)`."""
        return ndtr(self._probits)

    @property
    def interval(self) -> Array:
        """The pointwise 95% confidence intervals of `probabilities`, `(2, 101, *limit.shape)`."""
        low, high = (self._probits + s * Z95 * self._errors for s in (-1, 1))
        # Wald intervals widen where a curve flattens near 0 or 1. There, the intervals of an
        # increasing curve are tightened by those of their neighbours.
        flat = jnp.abs(self._probits) > 2.5 * (self.form == "local")
        rising = flat & (self._probits[-1] > self._probits[0])
        bounds = jax.lax.cummax(low), jax.lax.cummin(high, reverse=True)
        bounds = jnp.minimum(bounds[0], self._probits), jnp.maximum(bounds[1], self._probits)
        return ndtr(jnp.where(rising, jnp.stack(bounds), jnp.stack([low, high])))

    def __call__(self, intensity: ArrayLike) -> Array:
        given, grid = as_floats(intensity, "intensity"), jnp.log(self.intensities)
        place = (jnp.log(jnp.maximum(given, 1e-300)) - grid[0]) / (grid[1] - grid[0])
        k, probits = jnp.clip(place.astype(int), 0, len(grid) - 2), jnp.asarray(self._probits)
        known = (jnp.abs(place - k - 0.5) < 0.5 + 1e-9) | (self.form != "local")
        share = jnp.where(known & (given >= 0), place - k, jnp.nan)
        share = share.reshape(k.shape + (1,) * self.limit.ndim)
        return ndtr(probits[k] + share * (probits[k + 1] - probits[k]))

    def _summary(self) -> Summary:
        header = ("limit", "median intensity", "dispersion")[: 2 if self.form == "local" else 3]
        columns = (self.limit, self.median, self.dispersion)[: len(header)]
        rows = list(zip(*map(np.ravel, columns), strict=True))
        return Summary(f"Fragility, {self.form}", self._evidence(), header, rows)


def _probit(
    columns: np.ndarray, counts: np.ndarray, events: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Weighted probit regressions of `events` out of `counts`, by Newton's method.

    There is one for each row of `weights`, `(m, n)`, on the regressors `columns`, `(m, n, k)`. It
    returns the coefficients `(m, k)` and their sandwich covariances. A weak ridge penalty keeps
    them finite where the outcomes are perfectly separated.
    """
    from scipy.special import log_ndtr

    fits, ridge = np.zeros((len(weights), columns.shape[-1], 1)), 1e-3 * np.eye(columns.shape[-1])
    for _ in range(100):
        z = (columns @ fits)[..., 0]
        up, down = (np.exp(-z * z / 2 - log_ndtr(s * z)) / (2 * np.pi) ** 0.5 for s in (1, -1))
        slopes = events * up - (counts - events) * down
        curvatures = events * up * (up + z) + (counts - events) * down * (down - z)
        inverse = np.linalg.inv(columns.mT * (weights * curvatures)[:, None] @ columns + ridge)
        step = inverse @ (columns.mT @ (weights * slopes)[..., None] - ridge @ fits)
        fits = fits + step
        if np.abs(step).max() < 1e-8:
            break
    information = columns.mT * (weights**2 * counts * up * down)[:, None] @ columns + ridge
    return fits[..., 0], inverse @ information @ inverse


def _binned(s: np.ndarray, exceeds: np.ndarray) -> tuple[np.ndarray, ...]:
    """Group the runs into narrow bins of the standardised log intensity `s`. Return each bin's mean
    of `s`, its number of runs, and its number of exceedances."""
    labels = np.unique(np.round((s - s.min()) / np.ptp(s) * _MAX_BINS), return_inverse=True)[1]
    counts = np.bincount(labels)
    return np.bincount(labels, s) / counts, counts, np.bincount(labels, exceeds)


def _local(s: np.ndarray, exceeds: np.ndarray, grid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The probits on `grid` and their standard errors, by local linear probit regression. The
    bandwidth is selected by Akaike's criterion."""
    from scipy.special import log_ndtr

    centres, counts, events = _binned(s, exceeds)
    offsets = centres - grid[:, None]
    columns = np.stack([np.ones_like(offsets), offsets], -1)
    nearest = np.sort(np.abs(offsets), axis=1)[:, 1:2]

    def fit(width: float) -> tuple[np.ndarray, np.ndarray, float]:
        weights = np.exp(-((offsets / np.maximum(width, nearest)) ** 2) / 2)
        fits, covariances = _probit(columns, counts, events, weights)
        z, variance = (np.interp(centres, grid, v) for v in (fits[:, 0], covariances[:, 0, 0]))
        information = counts * np.exp(-z * z - log_ndtr(z) - log_ndtr(-z)) / (2 * np.pi)
        cost = 2**0.5 * information @ variance - events @ log_ndtr(z)
        cost -= (counts - events) @ log_ndtr(-z)
        return fits[:, 0], np.sqrt(covariances[:, 0, 0]), cost

    return fit(_UNDERSMOOTHING * min(np.geomspace(0.12, 2, 7), key=lambda w: fit(w)[2]))[:2]


def _probit_line(
    s: np.ndarray, response: np.ndarray, limit: float, form: str
) -> tuple[np.ndarray, np.ndarray]:
    """The intercept and slope of the probit as a function of `s`, and their covariance."""
    if form == "lognormal":
        centres, counts, events = _binned(s, response >= limit)
        columns = np.vander(centres, 2, True)[None]
        fits, covariances = _probit(columns, counts, events, np.ones((1, len(centres))))
        return fits[0], covariances[0]
    columns, logs = np.vander(s, 2, True), np.log(response / limit)
    fit = np.linalg.lstsq(columns, logs)[0]
    line = fit / max(np.linalg.norm(logs - columns @ fit) / (len(s) - 2) ** 0.5, 1e-12)
    return line, np.linalg.inv(columns.T @ columns) + np.outer(line, line) / (2 * (len(s) - 2))


def _fails_binomial_test(s: np.ndarray, exceeds: np.ndarray, line: np.ndarray) -> bool:
    """Whether the observed frequency of exceedance departs from the curve, in any of six equal
    ranges of its probability."""
    from scipy.special import ndtr
    from scipy.stats import binom

    p = ndtr(line[0] + line[1] * s)
    labels = (6 * p).astype(int).clip(max=5)
    counts, events, expected = (np.bincount(labels, v) for v in (np.ones(len(s)), 1.0 * exceeds, p))
    shares = expected / counts.clip(1)
    tails = np.minimum(binom.cdf(events, counts, shares), binom.sf(events - 1, counts, shares))
    material = np.abs(events - expected) > _MISFIT * counts
    return bool((material & (tails < _SIGNIFICANCE / 2)).any())


def _is_curved(s: np.ndarray, logs: np.ndarray) -> bool:
    """Whether a cubic fits the cloud significantly better than a line (an F test), and gives a
    materially different fragility curve."""
    from scipy.special import fdtrc, ndtr

    line, cubic = (f @ np.linalg.lstsq(f, logs)[0] for f in (np.vander(s, 2), np.vander(s, 4)))
    first, second = (np.sum((logs - fit) ** 2) / (len(s) - 4) + 1e-24 for fit in (line, cubic))
    gap = np.abs(ndtr(line / first**0.5) - ndtr(cubic / second**0.5)).max()
    p_value = fdtrc(2, len(s) - 4, max(first / second - 1, 0) * (len(s) - 4) / 2)
    return bool(p_value < _SIGNIFICANCE and gap > _MISFIT)


def fragility(
    intensity: ArrayLike, response: ArrayLike, limit: ArrayLike, *, form: str = "lognormal"
) -> Fragility:
    """Estimate the fragility curve P[response ≥ limit | intensity]. This is a host-side driver.

    Args:
        intensity: Each run's positive intensity measure, `(n,)`, such as the peak ground or
            spectral acceleration. The values may be scattered or in stripes.
        response: Each run's peak response, `(n,)`. Give a collapse as infinity.
        limit: One limit, or a list with one for each damage state.
        form: "lognormal" is fitted to the exceedances by maximum likelihood (Shinozuka et al.
            2000). "cloud" regresses the logarithms (Cornell et al. 2002), which needs fewer runs
            and assumes more. Both are tested for goodness of fit. "local" assumes only smoothness.

    Examples:
        >>> shaking, scatter = np.random.default_rng(0).lognormal(0, [1, 0.4], (9999, 2)).T
        >>> curve = uq.fragility(shaking, shaking * scatter, 2.0)
        >>> print(f"{curve.median:.1f} {curve.dispersion:.1f} {curve(2.0):.1f}")
        2.0 0.4 0.5
    """
    checks.choice(form, "form", ("lognormal", "cloud", "local"))
    checks.require_concrete("`fragility`", intensity, response, limit)
    given = {"intensity": intensity, "response": response, "limit": limit}
    measures, peaks, limits = (np.asarray(as_floats(v, name)) for name, v in given.items())
    if measures.ndim != 1 or peaks.shape != measures.shape or len(measures) < 10:
        raise InvalidValueError(
            "`intensity` and `response` must each hold one number for each of at least 10 runs; "
            f"got the shapes {measures.shape} and {peaks.shape}."
        )
    cloud, cure = form == "cloud", "Repeat such runs, or count them as collapses with infinity"
    for wrong, message in (
        (~(np.isfinite(measures) & (measures > 0)), "`intensity` must be positive and finite"),
        (np.isnan(peaks), f"`response` cannot be NaN. {cure}"),
        (cloud & ~(np.isfinite(peaks) & (peaks > 0)), "A cloud needs a positive finite `response`"),
    ):
        if wrong.any():
            raise InvalidValueError(f"{message}: see rows {listing(np.flatnonzero(wrong))}.")
    if not np.ptp(measures):
        raise InvalidValueError("`intensity` has one value in all the runs, so there is no curve.")
    valid = np.isfinite(limits) & ((limits > 0) | (not cloud))
    if limits.ndim > 1 or not limits.size or not valid.all():
        raise InvalidValueError(
            f"`limit` must be one finite number or a list, positive for a cloud; got {limits}."
        )
    centre, spread = np.log(measures).mean(), np.log(measures).std()
    s = (np.log(measures) - centre) / spread
    grid, found, fewest, departs = np.linspace(s.min(), s.max(), _GRID), [], len(s), False
    for level in limits.ravel():
        exceeds, slope = peaks >= level, np.nan
        if form == "local":
            probits, errors = _local(s, exceeds, grid)
            k = np.argmax(probits >= 0)
            half = np.interp(0, probits[k - 1 : k + 1], grid[k - 1 : k + 1]) if k else np.nan
        else:
            (line, covariance), f = _probit_line(s, peaks, level, form), np.vander(grid, 2, True)
            probits, errors = f @ line, np.sqrt(((f @ covariance) * f).sum(axis=1))
            slope = line[1] if line[1] > 1e-2 else np.nan  # A flat curve has no median.
            half = -line[0] / slope
            departs = departs or np.isnan(slope) or _fails_binomial_test(s, exceeds, line)
        # Separated outcomes leave the slope undetermined, but a cloud has it from the responses.
        overlap = exceeds.any() and not exceeds.all() and s[exceeds].min() <= s[~exceeds].max()
        fewest = min(fewest, exceeds.sum(), (~exceeds).sum()) * (overlap or cloud)
        departs = departs or (cloud and _is_curved(s, np.log(peaks / level)))
        found.append((np.exp(min(centre + spread * half, 700)), spread / slope, probits, errors))
    fields = jax.tree.map(lambda *v: np.stack(v, -1).reshape(np.shape(v[0]) + limits.shape), *found)
    too_few = fewest < _MIN_OUTCOMES
    code = first_status((too_few, Status.FEW_EXCEEDANCES), (departs, Status.NOT_LOGNORMAL))
    intensities = np.exp(centre + spread * grid)
    return Fragility(code, len(s), 0, form, limits, intensities, *fields)._warned()
