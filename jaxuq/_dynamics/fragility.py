"""The probability that a response reaches a limit, given the intensity of the excitation."""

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

_GRID, _MOST_GROUPS, _FEWEST, _MISFIT = 101, 500, 5, 0.03


class Fragility(Result):
    """The result of `fragility`. Calling it with intensities gives the probabilities, of shape
    `(*intensity.shape, *limit.shape)`, and is pure. A local curve is NaN beyond the runs.

    Attributes:
        form: How it was fitted.
        limit: The limit, or several.
        intensities: A grid over those of the runs, `(101,)`.
        median: The intensity at which the curve first reaches one half; NaN if it does not.
        dispersion: The lognormal's standard deviation of the logarithm; NaN for a local curve.
    """

    form: str = eqx.field(static=True)
    limit: AnyArray
    intensities: AnyArray
    median: AnyArray
    dispersion: AnyArray
    _scores: AnyArray  # The probits at the grid, and their standard errors.
    _errors: AnyArray

    @property
    def probabilities(self) -> Array:
        """At `intensities`, `(101, *limit.shape)`."""
        return ndtr(self._scores)

    @property
    def interval(self) -> Array:
        """Their 95% intervals, each on its own, `(2, 101, *limit.shape)`."""
        low, high = (self._scores + s * Z95 * self._errors for s in (-1, 1))
        # Wald's intervals open up where a curve flattens. A rising one is bounded by its
        # neighbours.
        flat = jnp.abs(self._scores) > 2.5 * (self.form == "local")
        rising = flat & (self._scores[-1] > self._scores[0])
        bounds = jax.lax.cummax(low), jax.lax.cummin(high, reverse=True)
        bounds = jnp.minimum(bounds[0], self._scores), jnp.maximum(bounds[1], self._scores)
        return ndtr(jnp.where(rising, jnp.stack(bounds), jnp.stack([low, high])))

    def __call__(self, intensity: ArrayLike) -> Array:
        given, grid = as_floats(intensity, "intensity"), jnp.log(self.intensities)
        place = (jnp.log(jnp.maximum(given, 1e-300)) - grid[0]) / (grid[1] - grid[0])
        k, scores = jnp.clip(place.astype(int), 0, len(grid) - 2), jnp.asarray(self._scores)
        known = (jnp.abs(place - k - 0.5) < 0.5 + 1e-9) | (self.form != "local")
        share = jnp.where(known & (given >= 0), place - k, jnp.nan)
        return ndtr(
            scores[k]
            + share.reshape(k.shape + (1,) * self.limit.ndim) * (scores[k + 1] - scores[k])
        )

    def _summary(self) -> Summary:
        rows = list(zip(*map(np.ravel, (self.limit, self.median, self.dispersion)), strict=True))
        width = 2 if self.form == "local" else 3
        header = ("limit", "median intensity", "dispersion")[:width]
        return Summary(
            f"Fragility, {self.form}", self._evidence(), header, [row[:width] for row in rows]
        )


def _probit(
    columns: np.ndarray, counts: np.ndarray, hits: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Fits of `hits` in `counts`, one for each row of `weights`, `(m, n)`, on `columns`, `(m, n,
    k)`; and their covariances. A faint ridge keeps them finite where the outcomes separate."""
    from scipy.special import log_ndtr

    fits, ridge = np.zeros((len(weights), columns.shape[-1], 1)), 1e-3 * np.eye(columns.shape[-1])
    for _ in range(100):
        z = (columns @ fits)[..., 0]
        up, down = (np.exp(-z * z / 2 - log_ndtr(s * z)) / (2 * np.pi) ** 0.5 for s in (1, -1))
        slopes = hits * up - (counts - hits) * down
        bends = hits * up * (up + z) + (counts - hits) * down * (down - z)
        inverse = np.linalg.inv(columns.mT * (weights * bends)[:, None] @ columns + ridge)
        fits = fits + (
            step := inverse @ (columns.mT @ (weights * slopes)[..., None] - ridge @ fits)
        )
        if np.abs(step).max() < 1e-8:
            break
    information = columns.mT * (weights**2 * counts * up * down)[:, None] @ columns + ridge
    return fits[..., 0], inverse @ information @ inverse


def _grouped(s: np.ndarray, hit: np.ndarray) -> tuple[np.ndarray, ...]:
    """The runs in narrow bins: each one's mean log intensity, count and hits."""
    labels = np.unique(np.round((s - s.min()) / np.ptp(s) * _MOST_GROUPS), return_inverse=True)[1]
    counts = np.bincount(labels)
    return np.bincount(labels, s) / counts, counts, np.bincount(labels, hit)


def _local(s: np.ndarray, hit: np.ndarray, grid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Local linear probit regression, at the bandwidth that Akaike's criterion favours, narrowed so
    that the bias is small beside the intervals."""
    from scipy.special import log_ndtr

    places, counts, hits = _grouped(s, hit)
    gaps = places - grid[:, None]
    nearest = np.sort(np.abs(gaps), axis=1)[:, 1:2]

    def fit(width: float) -> tuple[np.ndarray, np.ndarray, float]:
        weights = np.exp(-((gaps / np.maximum(width, nearest)) ** 2) / 2)
        fits, covariances = _probit(np.stack([np.ones_like(gaps), gaps], -1), counts, hits, weights)
        z, variance = (np.interp(places, grid, v) for v in (fits[:, 0], covariances[:, 0, 0]))
        information = counts * np.exp(-z * z - log_ndtr(z) - log_ndtr(-z)) / (2 * np.pi)
        cost = 2**0.5 * information @ variance - hits @ log_ndtr(z) - (counts - hits) @ log_ndtr(-z)
        return fits[:, 0], np.sqrt(covariances[:, 0, 0]), cost

    return fit(0.7 * min(np.geomspace(0.12, 2, 7), key=lambda width: fit(width)[2]))[:2]


def _line(
    s: np.ndarray, response: np.ndarray, limit: float, form: str
) -> tuple[np.ndarray, np.ndarray]:
    """The intercept and the slope of the probit, and their covariance."""
    if form == "lognormal":
        places, counts, hits = _grouped(s, response >= limit)
        fits, covariances = _probit(
            np.vander(places, 2, True)[None], counts, hits, np.ones((1, len(places)))
        )
        return fits[0], covariances[0]
    columns, logs = np.vander(s, 2, True), np.log(response / limit)
    fit = np.linalg.lstsq(columns, logs)[0]
    line = fit / max(np.linalg.norm(logs - columns @ fit) / (len(s) - 2) ** 0.5, 1e-12)
    return line, np.linalg.inv(columns.T @ columns) + np.outer(line, line) / (2 * (len(s) - 2))


def _departs(s: np.ndarray, hit: np.ndarray, line: np.ndarray) -> bool:
    """Whether the runs' frequency is clearly and materially off the curve, in any sixth of its
    rise."""
    from scipy.special import ndtr
    from scipy.stats import binom

    p = ndtr(line[0] + line[1] * s)
    labels = (6 * p).astype(int).clip(max=5)
    counts, hits, expected = (np.bincount(labels, v) for v in (np.ones(len(s)), 1.0 * hit, p))
    shares = expected / counts.clip(1)
    tails = np.minimum(binom.cdf(hits, counts, shares), binom.sf(hits - 1, counts, shares))
    return bool(((tails < 5e-4) & (np.abs(hits - expected) > _MISFIT * counts)).any())


def _is_curved(s: np.ndarray, logs: np.ndarray) -> bool:
    """Whether a cubic fits a cloud clearly better than a line, and gives another curve."""
    from scipy.special import fdtrc, ndtr

    line, cubic = (
        own @ np.linalg.lstsq(own, logs)[0] for own in (np.vander(s, 2), np.vander(s, 4))
    )
    first, second = (np.sum((logs - own) ** 2) / (len(s) - 4) + 1e-24 for own in (line, cubic))
    gap = np.abs(ndtr(line / first**0.5) - ndtr(cubic / second**0.5)).max()
    return bool(
        fdtrc(2, len(s) - 4, max(first / second - 1, 0) * (len(s) - 4) / 2) < 1e-3 and gap > _MISFIT
    )


def fragility(
    intensity: ArrayLike, response: ArrayLike, limit: ArrayLike, *, form: str = "lognormal"
) -> Fragility:
    """P[response ≥ limit | intensity], from one pair of them for each run. A driver.

    Args:
        intensity: Positive, `(n,)`: a peak or a spectral acceleration, scattered or in stripes.
        response: The peak responses, `(n,)`. Give a collapse as infinity.
        limit: One, or a list of damage states.
        form: "lognormal" is fitted to the exceedances by maximum likelihood (Shinozuka et al.
            2000). "cloud" regresses the logarithms (Cornell et al. 2002), which needs fewer runs
            and assumes more. Both are tested against the runs. "local" assumes only smoothness.

    Examples:
        >>> shaking, scatter = np.random.default_rng(0).lognormal(0, [1, 0.4], (9999, 2)).T
        >>> curve = uq.fragility(shaking, shaking * scatter, 2.0)
        >>> print(f"{curve.median:.1f} {curve.dispersion:.1f} {curve(2.0):.1f}")
        2.0 0.4 0.5
    """
    checks.choice(form, "form", ("lognormal", "cloud", "local"))
    checks.require_concrete("`fragility`", intensity, response, limit)
    given = {"intensity": intensity, "response": response, "limit": limit}
    sizes, peaks, limits = (np.asarray(as_floats(v, name)) for name, v in given.items())
    if sizes.ndim != 1 or peaks.shape != sizes.shape or len(sizes) < 10:
        raise InvalidValueError(
            "`intensity` and `response` must each hold one number for each of at least 10 runs; "
            f"got the shapes {sizes.shape} and {peaks.shape}."
        )
    for wrong, message in (
        (~(np.isfinite(sizes) & (sizes > 0)), "`intensity` must be positive and finite"),
        (
            np.isnan(peaks),
            "`response` cannot be NaN. Make such runs again, or count them as collapses with "
            "infinity",
        ),
        (
            (form == "cloud") & ~(np.isfinite(peaks) & (peaks > 0)),
            "A cloud needs a positive and finite `response`",
        ),
    ):
        if wrong.any():
            raise InvalidValueError(f"{message}: see rows {listing(np.flatnonzero(wrong))}.")
    if not np.ptp(sizes):
        raise InvalidValueError("`intensity` has one value in all the runs, so there is no curve.")
    if (
        limits.ndim > 1
        or not limits.size
        or not (np.isfinite(limits) & ((limits > 0) | (form != "cloud"))).all()
    ):
        raise InvalidValueError(
            f"`limit` must be one finite number or a list, positive for a cloud; got {limits}."
        )
    centre, spread = np.log(sizes).mean(), np.log(sizes).std()
    s = (np.log(sizes) - centre) / spread
    grid, found, fewest, departs = np.linspace(s.min(), s.max(), _GRID), [], len(s), False
    for own in limits.ravel():
        hit = peaks >= own
        if form == "local":
            scores, errors = _local(s, hit, grid)
            k = np.argmax(scores >= 0)
            half, slope = (
                np.interp(0, scores[k - 1 : k + 1], grid[k - 1 : k + 1]) if k else np.nan,
                np.nan,
            )
        else:
            (line, covariance), columns = _line(s, peaks, own, form), np.vander(grid, 2, True)
            scores, errors = columns @ line, np.sqrt(((columns @ covariance) * columns).sum(axis=1))
            slope = line[1] if line[1] > 1e-2 else np.nan
            half, departs = -line[0] / slope, departs or np.isnan(slope) or _departs(s, hit, line)
        # Where the outcomes separate, they leave the slope open; a cloud has it from the responses.
        overlap = hit.any() and not hit.all() and s[hit].min() <= s[~hit].max()
        fewest = min(fewest, hit.sum(), (~hit).sum()) * (overlap or form == "cloud")
        departs = departs or (form == "cloud" and _is_curved(s, np.log(peaks / own)))
        found.append((scores, errors, np.exp(min(centre + spread * half, 700)), spread / slope))
    scores, errors, median, dispersion = (
        np.stack(own, -1).reshape(np.shape(own[0]) + limits.shape)
        for own in zip(*found, strict=True)
    )
    code = first_status((fewest < _FEWEST, Status.FEW_EXCEEDANCES), (departs, Status.NOT_LOGNORMAL))
    intensities = np.exp(centre + spread * grid)
    return Fragility(
        code, len(s), 0, form, limits, intensities, median, dispersion, scores, errors
    )._warned()
