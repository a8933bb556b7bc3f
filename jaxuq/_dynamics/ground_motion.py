"""Synthetic ground motions, and their spectral acceleration."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, ArrayLike, as_floats, as_points, is_traced
from jaxuq._core.blocks import map_points
from jaxuq._core.diagnostics import warn
from jaxuq._core.display import Summary
from jaxuq._core.errors import InvalidValueError
from jaxuq._core.keys import Key, as_key, subkey, uniform
from jaxuq._core.module import Printable
from jaxuq._dynamics.curves import even_step
from jaxuq._inputs.copulas.base import Copula
from jaxuq._inputs.inputs import Inputs
from jaxuq._inputs.marginals.base import Marginal
from jaxuq._numerics.elementary import ndtri

_GRAVITY, _BLOCK = 9.80665, 64
"""Standard gravity in m/s², and the motions that are computed at a time."""

_MAX_RATIO = 25
"""The largest `duration` over `mid_time`, which keeps within the table of `_gamma_shapes`."""

_SAMPLES_PER_PERIOD, _MAX_SUBSTEPS, _TRACED_SUBSTEPS = 40, 20, 8
"""Forty samples in each period find a peak to 1 − cos(π/40) = 0.3%. The other two bound the cost:
the most substeps of a time step, and their number where the period is traced."""


@functools.cache
def _gamma_shapes() -> tuple[np.ndarray, ...]:
    """A table for matching the gamma envelope to its duration, in logarithms. It holds the
    increasing ratio of the 5% to 95% range to the 45% quantile, then the shape parameter and that
    quantile."""
    from scipy.special import gammaincinv

    shapes = np.geomspace(1e4, 0.3, 2000)
    early, middle, late = gammaincinv(shapes, np.array([[0.05], [0.45], [0.95]]))
    return np.log((late - early) / middle), np.log(shapes), np.log(middle)


def _motions(settings: tuple[Array, Array, Array], rows: Array) -> Array:
    """The motions `(n, T)`, from rows that hold the six parameters and then the white noise."""
    (t, step, corner), noise = settings, rows[:, 6:].T
    arias, duration, mid_time, frequency, slope, damping = rows[:, :6].T
    ratios, shapes, middles = _gamma_shapes()
    ratio = jnp.log(duration / mid_time)
    shape, middle = (jnp.exp(jnp.interp(ratio, ratios, v)) for v in (shapes, middles))
    density = jax.scipy.stats.gamma.pdf(t[:, None] + 1e-9 * step, shape, scale=mid_time / middle)
    envelope = jnp.sqrt(2 * _GRAVITY / np.pi * arias * density + 1e-300) * (t[:, None] > 0)
    omega = 2 * np.pi * jnp.maximum(frequency + slope * (t[:, None] - mid_time), frequency / 10)
    poles = jnp.exp(step * omega * (1j * jnp.sqrt(1 - damping**2) - damping))
    half = np.pi * corner * step

    def advance(state: Any, now: tuple[Array, Array, Array]) -> tuple[Any, Array]:
        """Advance the filter's complex state z, its moments E|z|² and E z², which normalise it, and
        two first-order high-pass filters."""
        (z, modulus, square, last), (pole, impulse, gain) = state, now
        z = pole * (z + impulse)
        modulus, square = abs(pole) ** 2 * (modulus + 1), pole**2 * (square + 1)
        stages = [gain * z.imag / jnp.sqrt((modulus - square.real) / 2)]
        for k in range(2):
            stages.append(((1 - half) * last[k + 1] + stages[k] - last[k]) / (1 + half))
        return (z, modulus, square, stages), stages[-1]

    zero = jnp.zeros(len(rows))
    start = zero + 0j, zero, zero + 0j, [zero] * 3
    motions = jax.lax.scan(advance, start, (poles, noise, envelope))[1]
    positive = jnp.stack([arias, duration, mid_time, frequency, damping, 1 - damping]) > 0
    valid = positive.all(axis=0) & (duration <= _MAX_RATIO * mid_time)
    return jnp.where(valid, motions, jnp.nan).T


def _sampled_motions(settings: tuple[Any, AnyArray], rows: Array) -> Array:
    """The motions `(n, T)`, from rows that hold the six parameters and then the motion's index,
    which selects its white noise."""
    shared, key = settings
    steps = jnp.arange(len(shared[0]), dtype=jnp.uint32)
    noise = ndtri(uniform(key, rows[:, 6:].astype(jnp.uint32), steps))
    return _motions(shared, jnp.hstack([rows[:, :6], noise]))


def _read_signals(values: ArrayLike, name: str, times: ArrayLike) -> AnyArray:
    """Read an array whose last axis runs over `times`."""
    if (values := as_floats(values, name)).shape[-1:] != np.shape(times):
        raise InvalidValueError(
            f"`{name}` must end in one number per time, {len(times)}; got {values.shape}."
        )
    return values


class GroundMotion(Printable):
    """A stochastic model of ground acceleration in m/s², after Rezaeian & Der Kiureghian (2010).

    White noise passes through a filter whose frequency drifts, is scaled to unit variance, and is
    multiplied by a gamma envelope. The filter has the frequency of the present instant, whereas the
    source gives each pulse the frequency of its own instant; so a motion costs one pass over time.
    Each parameter is a number or a marginal. All methods are pure.

    Args:
        times: Evenly spaced times, in seconds.
        arias_intensity: The expected Arias intensity π/(2g) ∫a² dt before the high-pass filter, in
            m/s.
        duration: The significant duration, from 5% to 95% of the Arias intensity. Beyond 25 times
            `mid_time`, the motion is NaN.
        mid_time: The time from the start at which 45% of the Arias intensity is reached.
        frequency: The filter's frequency at `mid_time`, in Hz. It never drifts below a tenth of
            this.
        frequency_slope: The drift of that frequency, in Hz/s.
        damping: The filter's damping ratio, below 1.
        corner_frequency: The corner frequency in Hz of the high-pass filter, which brings the
            ground to rest.
        copula: The dependence of the random parameters, in the order above.

    Attributes:
        inputs: The joint distribution of the six parameters.

    Examples:
        >>> t = np.arange(2000) * 0.01
        >>> quake = uq.GroundMotion(t, arias_intensity=0.5, duration=8, mid_time=6, frequency=4)
        >>> a = quake.sample(500, key=0)
        >>> print(a.shape, f"{np.pi / (2 * 9.81) * (a**2).sum(axis=1).mean() * 0.01:.1f}")
        (500, 2000) 0.5
    """

    times: AnyArray
    inputs: Inputs
    corner_frequency: AnyArray

    def __init__(
        self,
        times: ArrayLike,
        *,
        arias_intensity: Marginal | ArrayLike,
        duration: Marginal | ArrayLike,
        mid_time: Marginal | ArrayLike,
        frequency: Marginal | ArrayLike,
        frequency_slope: Marginal | ArrayLike = 0.0,
        damping: Marginal | ArrayLike = 0.3,
        corner_frequency: ArrayLike = 0.1,
        copula: Copula | None = None,
    ) -> None:
        step, self.times = even_step(times), np.array(times, float)
        self.corner_frequency = checks.positive(corner_frequency, "corner_frequency")
        marginals = {"arias_intensity": arias_intensity, "duration": duration, "mid_time": mid_time}
        marginals |= {
            "frequency": frequency,
            "frequency_slope": frequency_slope,
            "damping": damping,
        }
        self.inputs = Inputs(marginals, copula=copula)
        if is_traced(self.inputs):
            return
        for name in marginals.keys() - {"frequency_slope"}:
            low, high = map(float, self.inputs[name].support)
            top = 1 if name == "damping" else np.inf
            if low < 0 or high <= 0 or low >= top or high > top:
                raise InvalidValueError(
                    f"`{name}` must lie between 0 and {top}, but reaches from {low:g} to {high:g}. "
                    "Use a bounded distribution, or `uq.Truncated`."
                )
        _, duration, mid_time, frequency, *_ = (float(m.mean) for m in self.inputs.marginals)
        if frequency * step > 0.25:  # Fewer than four steps in a period.
            raise InvalidValueError(
                f"A step of {step:g} s cannot resolve a `frequency` of {frequency:g} Hz."
            )
        if duration > _MAX_RATIO * mid_time:
            raise InvalidValueError(f"`duration` cannot exceed {_MAX_RATIO} times `mid_time`.")
        if mid_time + 0.6 * duration > np.ptp(self.times):
            warn("`times` ends during the strong phase, so the motions lack part of their energy.")

    def __call__(self, x: ArrayLike, noise: ArrayLike) -> Array:
        """The motions `(..., T)` for the parameters `(..., 6)` and standard normal `noise`,
        `(..., T)`. They are differentiable in both, so the noise can serve as further inputs."""
        x, noise = as_points(x, self.inputs.names), _read_signals(noise, "noise", self.times)
        batch = np.broadcast_shapes(x.shape[:-1], noise.shape[:-1])
        rows = jnp.concatenate([jnp.broadcast_to(v, batch + v.shape[-1:]) for v in (x, noise)], -1)
        return map_points(_motions, self._settings(), rows, _BLOCK)

    def sample(self, n: int, *, key: Key) -> Array:
        """Draw `n` motions, `(n, T)`, each with its own parameters and noise."""
        words = as_key(key)
        # Separate streams keep the motions independent of a structure drawn with the same key.
        x = self.inputs.sample(n, key=subkey(words, 0x9A0))
        rows = jnp.column_stack([x, np.arange(len(x))])
        return map_points(_sampled_motions, (self._settings(), subkey(words, 0x9A1)), rows, _BLOCK)

    def _settings(self) -> tuple[AnyArray, AnyArray, AnyArray]:
        t = self.times - self.times[0]
        return t, t[-1] / (len(t) - 1), self.corner_frequency

    def _summary(self) -> Summary:
        facts = {"steps": len(self.times), "step": self._settings()[1]}
        table = self.inputs._summary()
        return Summary("Ground motion", facts, table.header, table.rows)


def _peaks(settings: tuple[Array, ...], motions: Array) -> Array:
    """The pseudo-spectral accelerations of `motions`, `(n, T)`, with substeps at `shares` of a
    step."""
    step, omega, damping, shares = settings
    step, between = step / len(shares), jnp.diff(motions)[..., None] * shares
    refined = (motions[:, :-1, None] + between).reshape(len(motions), -1)
    motions = jnp.hstack([refined, motions[:, -1:]])
    pole = omega * (1j * jnp.sqrt(1 - damping**2) - damping)
    # Exact for a motion that is linear between its samples.
    growth = jnp.expm1(pole * step) / pole
    ramp = (growth - step) / (pole * step)

    def advance(state: tuple[Array, Array], pair: tuple[Array, Array]) -> tuple[Any, None]:
        before, after = (a.reshape(-1, *[1] * pole.ndim) for a in pair)
        z = jnp.exp(pole * step) * state[0] + growth * before + ramp * (after - before)
        return (z, jnp.maximum(state[1], abs(z.imag))), None

    zero = jnp.zeros((len(motions), *pole.shape))
    peak = jax.lax.scan(advance, (zero + 0j, zero), (motions.T[:-1], motions.T[1:]))[0][1]
    return peak * omega**2 / pole.imag


def spectral_acceleration(
    motions: ArrayLike, *, times: ArrayLike, period: ArrayLike, damping: ArrayLike = 0.05
) -> Array:
    """The pseudo-spectral acceleration: ω² times the peak displacement of a linear oscillator.

    For `motions` `(..., T)` on the evenly spaced `times`, it has the shape `(..., *period.shape)`.
    `damping` is the oscillator's damping ratio. It is a pure function, for known `times`.

    Examples:
        >>> t = np.linspace(0, 60, 6001)
        >>> print(f"{uq.spectral_acceleration(np.sin(2 * np.pi * t), times=t, period=1.0):.1f}")
        10.0
    """
    step = even_step(times)
    motions, period = _read_signals(motions, "motions", times), as_floats(period, "period")
    period = checks.require(period, (period > 0).all(), "`period` must be positive; got {}.")
    damping = checks.scalar(damping, "damping")
    valid = (damping >= 0) & (damping < 1)
    damping = checks.require(damping, valid, "`damping` must be in [0, 1); got {}.")
    n = _TRACED_SUBSTEPS
    if not is_traced(period):
        n = min(int(np.ceil(_SAMPLES_PER_PERIOD * step / period.min() - 1e-6)), _MAX_SUBSTEPS)
    settings = step, 2 * np.pi / period, damping, np.arange(n) / n
    return map_points(_peaks, settings, motions, _BLOCK)
