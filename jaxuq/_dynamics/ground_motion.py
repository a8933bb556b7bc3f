"""Synthetic earthquakes, and the usual measure of their intensity."""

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

_GRAVITY, _BLOCK, _LONGEST = 9.80665, 64, 25


@functools.cache
def _gamma_shapes() -> tuple[np.ndarray, ...]:
    """In logarithms: the ratio of a gamma law's 5% to 95% span to its 45% point, rising; and the
    shape and the 45% point that give it."""
    from scipy.special import gammaincinv

    shapes = np.geomspace(1e4, 0.3, 2000)
    early, middle, late = gammaincinv(shapes, np.array([[0.05], [0.45], [0.95]]))
    return np.log((late - early) / middle), np.log(shapes), np.log(middle)


def _motions(settings: tuple[Array, Array, Array], rows: Array) -> Array:
    """From rows of six parameters and then the noise."""
    (t, step, corner), noise = settings, rows[:, 6:].T
    arias, duration, mid_time, frequency, slope, damping = rows[:, :6].T
    ratios, shapes, middles = _gamma_shapes()
    shape, middle = (
        jnp.exp(jnp.interp(jnp.log(duration / mid_time), ratios, v)) for v in (shapes, middles)
    )
    density = jax.scipy.stats.gamma.pdf(t[:, None] + 1e-9 * step, shape, scale=mid_time / middle)
    envelope = jnp.sqrt(2 * _GRAVITY / np.pi * arias * density + 1e-300) * (t[:, None] > 0)
    omega = 2 * np.pi * jnp.maximum(frequency + slope * (t[:, None] - mid_time), frequency / 10)
    poles = jnp.exp(step * omega * (1j * jnp.sqrt(1 - damping**2) - damping))
    half = np.pi * corner * step

    def advance(state: Any, now: tuple[Array, Array, Array]) -> tuple[Any, Array]:
        """The filter's complex state z, with E|z|² and E z²; and two first-order high-passes."""
        (z, size, square, last), (pole, kick, gain) = state, now
        z, size, square = pole * (z + kick), abs(pole) ** 2 * (size + 1), pole**2 * (square + 1)
        stages = [gain * z.imag / jnp.sqrt((size - square.real) / 2)]
        for k in range(2):
            stages.append(((1 - half) * last[k + 1] + stages[k] - last[k]) / (1 + half))
        return (z, size, square, stages), stages[-1]

    zero = jnp.zeros(len(rows))
    motions = jax.lax.scan(
        advance, (zero + 0j, zero, zero + 0j, [zero] * 3), (poles, noise, envelope)
    )[1]
    valid = (jnp.stack([arias, duration, mid_time, frequency, damping, 1 - damping]) > 0).all(
        axis=0
    )
    valid &= duration <= _LONGEST * mid_time
    return jnp.where(valid, motions, jnp.nan).T


def _drawn(settings: tuple[Any, AnyArray], rows: Array) -> Array:
    """From rows of six parameters and the motion's number."""
    own, key = settings
    steps = jnp.arange(len(own[0]), dtype=jnp.uint32)
    noise = ndtri(uniform(key, rows[:, 6:].astype(jnp.uint32), steps))
    return _motions(own, jnp.hstack([rows[:, :6], noise]))


class GroundMotion(Printable):
    """Ground acceleration in m/s²: white noise through a filter whose frequency drifts, scaled to
    unit variance, times a gamma envelope (after Rezaeian & Der Kiureghian 2010). Pure.

    The filter has the frequency of the present instant, where the source gives each pulse that of
    its own; so a motion costs one pass. Each parameter is a number or a marginal.

    Args:
        times: Evenly spaced, in seconds.
        arias_intensity: The expected π/(2g) ∫a² dt before the high-pass, in m/s.
        duration: The time from 5% to 95% of it, up to 25 times `mid_time`, beyond which the
            motion is NaN.
        mid_time: When 45% of it has arrived, from the start.
        frequency: The filter's at that time, in Hz. It never drifts below a tenth of this.
        frequency_slope: Its drift, in Hz/s.
        damping: The filter's damping ratio, below 1.
        corner_frequency: That of the high-pass, in Hz, which brings the ground to rest.
        copula: The dependence of the random parameters, in the order above.

    Attributes:
        inputs: The law of the six parameters.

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
        laws = {"arias_intensity": arias_intensity, "duration": duration, "mid_time": mid_time}
        laws |= {"frequency": frequency, "frequency_slope": frequency_slope, "damping": damping}
        self.inputs = Inputs(laws, copula=copula)
        if is_traced(self.inputs):
            return
        for name in laws.keys() - {"frequency_slope"}:
            (low, high), top = (
                map(float, self.inputs[name].support),
                1 if name == "damping" else np.inf,
            )
            if low < 0 or high <= 0 or low >= top or high > top:
                raise InvalidValueError(
                    f"`{name}` must lie between 0 and {top}, but reaches from {low:g} to {high:g}. "
                    "Use a bounded law, or `uq.Truncated`."
                )
        _, duration, mid_time, frequency, *_ = (float(law.mean) for law in self.inputs.marginals)
        if frequency * step > 0.25:
            raise InvalidValueError(
                f"A step of {step:g} s cannot resolve a `frequency` of {frequency:g} Hz."
            )
        if duration > _LONGEST * mid_time:
            raise InvalidValueError(f"`duration` cannot exceed {_LONGEST} times `mid_time`.")
        if mid_time + 0.6 * duration > np.ptp(self.times):
            warn("`times` ends during the strong phase, so the motions lack part of their energy.")

    def __call__(self, x: ArrayLike, noise: ArrayLike) -> Array:
        """The motions `(..., T)` of the parameters `(..., 6)` and standard normal `noise`, `(...,
        T)`. It is differentiable in both, so the noise can serve as further inputs."""
        x, noise = as_points(x, self.inputs.names), as_floats(noise, "noise")
        if noise.shape[-1:] != self.times.shape:
            raise InvalidValueError(
                f"`noise` must end in one number per time, {len(self.times)}; got {noise.shape}."
            )
        batch = np.broadcast_shapes(x.shape[:-1], noise.shape[:-1])
        rows = jnp.concatenate([jnp.broadcast_to(v, batch + v.shape[-1:]) for v in (x, noise)], -1)
        return map_points(_motions, self._settings(), rows, _BLOCK)

    def sample(self, n: int, *, key: Key) -> Array:
        """`(n, T)`, each with its own parameters and noise."""
        words = as_key(key)
        # Its own streams, so that the same key may also draw the structure.
        x = self.inputs.sample(n, key=subkey(words, 0x9A0))
        rows = jnp.column_stack([x, np.arange(len(x))])
        return map_points(_drawn, (self._settings(), subkey(words, 0x9A1)), rows, _BLOCK)

    def _settings(self) -> tuple[AnyArray, AnyArray, AnyArray]:
        t = self.times - self.times[0]
        return t, t[-1] / (len(t) - 1), self.corner_frequency

    def _summary(self) -> Summary:
        facts = {"steps": len(self.times), "step": self._settings()[1]}
        table = self.inputs._summary()
        return Summary("Ground motion", facts, table.header, table.rows)


def _peaks(settings: tuple[Array, ...], motions: Array) -> Array:
    step, omega, damping, shares = settings
    step, between = step / len(shares), jnp.diff(motions)[..., None] * shares
    motions = jnp.hstack(
        [(motions[:, :-1, None] + between).reshape(len(motions), -1), motions[:, -1:]]
    )
    root = omega * (1j * jnp.sqrt(1 - damping**2) - damping)
    # Exact for a motion that is linear between its samples.
    growth = jnp.expm1(root * step) / root
    ramp = (growth - step) / (root * step)

    def advance(state: tuple[Array, Array], pair: tuple[Array, Array]) -> tuple[Any, None]:
        before, after = (a.reshape(-1, *[1] * root.ndim) for a in pair)
        z = jnp.exp(root * step) * state[0] + growth * before + ramp * (after - before)
        return (z, jnp.maximum(state[1], abs(z.imag))), None

    zero = jnp.zeros((len(motions), *root.shape))
    peak = jax.lax.scan(advance, (zero + 0j, zero), (motions.T[:-1], motions.T[1:]))[0][1]
    return peak * omega**2 / root.imag


def spectral_acceleration(
    motions: ArrayLike, *, times: ArrayLike, period: ArrayLike, damping: ArrayLike = 0.05
) -> Array:
    """ω² times the peak displacement of a linear oscillator of each `period`. Pure, for known
    `times`. From motions `(..., T)` it has shape `(..., *period.shape)`.

    Examples:
        >>> t = np.linspace(0, 60, 6001)
        >>> print(f"{uq.spectral_acceleration(np.sin(2 * np.pi * t), times=t, period=1.0):.1f}")
        10.0
    """
    step, motions, period = (
        even_step(times),
        as_floats(motions, "motions"),
        as_floats(period, "period"),
    )
    if motions.shape[-1:] != np.shape(times):
        raise InvalidValueError(
            f"`motions` must end in one number per time, {len(times)}; got {motions.shape}."
        )
    period = checks.require(period, (period > 0).all(), "`period` must be positive; got {}.")
    damping = checks.scalar(damping, "damping")
    damping = checks.require(
        damping, (damping >= 0) & (damping < 1), "`damping` must be in [0, 1); got {}."
    )
    # Forty looks a period find the peak to 0.3%.
    cuts = 8 if is_traced(period) else min(int(np.ceil(40 * step / period.min() - 1e-6)), 20)
    return map_points(
        _peaks, (step, 2 * np.pi / period, damping, np.arange(cuts) / cuts), motions, _BLOCK
    )
