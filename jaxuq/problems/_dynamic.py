"""Problems whose output is a time history or a frequency response."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, ArrayLike
from jaxuq._core.errors import InvalidValueError, import_extra
from jaxuq._dynamics.curves import read_axis
from jaxuq._dynamics.ground_motion import GroundMotion
from jaxuq._inputs.inputs import Inputs
from jaxuq._inputs.marginals.bounded import Beta, Uniform
from jaxuq._inputs.marginals.positive import Gamma, LogNormal
from jaxuq._inputs.marginals.symmetric import Normal
from jaxuq.problems._problem import Problem

_STEP, _STOREY_HEIGHT = 0.01, 3.0


class TransientProblem(Problem):
    """A problem whose model returns a time history.

    Attributes:
        times: The times `(T,)` of the output.
        ground_motion: The stochastic ground motion whose samples the model takes as
            `model(x, excitation)`, or None if it takes no excitation.
    """

    times: AnyArray
    ground_motion: GroundMotion | None = None


class HarmonicProblem(Problem):
    """A problem whose model returns the magnitude of a frequency response.

    Attributes:
        frequencies: The frequencies of the output.
        response: The complex response at one point, for `jax.vmap`.
    """

    frequencies: AnyArray
    response: Callable[..., Any] = eqx.field(static=True)


def oregonator(times: ArrayLike = None) -> TransientProblem:
    """The first species of a stiff oscillating reaction (Mai & Sudret 2017), by default at 2,001
    `times` from 0 to 10. It needs the `ode` extra, and is NaN where the solver fails."""
    diffrax = import_extra("diffrax", "ode")
    t = np.linspace(0, 10, 2001) if times is None else read_axis(times, "times")
    if t[0] < 0:
        raise InvalidValueError("`times` cannot be negative: the reaction starts at 0.")

    def rates(_: Array, logs: Array, k: Array) -> Array:
        """The rates of the logarithms of the amounts, which span five decades."""
        x, y, z = amounts = jnp.exp(logs)
        first, second, third, fifth = k[0] * y, k[1] * x * y, k[2] * x, k[4] * z
        changes = first - second + third - k[3] * x * x, fifth - first - second, third - fifth
        return jnp.stack(changes) / amounts

    def model(x: Array) -> Array:
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(rates),
            diffrax.Tsit5(),
            0.0,
            t[-1],
            1e-5,
            jnp.full(3, np.log(6000.0)),
            jnp.asarray(x),
            saveat=diffrax.SaveAt(ts=t),
            stepsize_controller=diffrax.PIDController(0.0, 1e-7, pcoeff=0.3, icoeff=0.4),
            max_steps=int(1e4 * (1 + t[-1])),
            throw=False,
        )
        done = solution.result == diffrax.RESULTS.successful
        return jnp.where(done, jnp.exp(solution.ys[:, 0]), jnp.nan)

    marginals = {"k1": Uniform(1.8, 2.2), "k2": Uniform(0.095, 0.1005), "k3": Normal(104, 1.04)}
    marginals |= {"k4": Uniform(0.0076, 0.0084), "k5": Uniform(23.4, 28.6)}
    return TransientProblem(
        "Oregonator", "amount of the first species", model, Inputs(marginals), t
    )


def _earthquakes() -> GroundMotion:
    return GroundMotion(
        _STEP * np.arange(3001),
        arias_intensity=LogNormal(mean=0.5, cv=1.0),
        duration=Uniform(6, 18),
        mid_time=Uniform(6, 12),
        frequency=Gamma(mean=5, std=1.5),
        frequency_slope=Normal(-0.08, 0.05),
        damping=Beta(mean=0.25, std=0.1),
    )


def _shaken(
    rates: Callable[..., Array], size: tuple[int, ...], excitation: Array, cuts: int
) -> Array:
    """The history of the state's first row, from rest, by fourth-order Runge-Kutta steps.

    The excitation is linear within each time step, which is divided into `cuts` substeps.
    """
    h, excitation = _STEP / cuts, jnp.asarray(excitation)
    if excitation.ndim != 1:
        raise InvalidValueError("The model takes one point and one excitation; use `jax.vmap`.")

    def advance(state: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        for k in range(cuts):
            start, middle, end = (
                ends[0] + (ends[1] - ends[0]) * (k + s) / cuts for s in (0, 0.5, 1)
            )
            a = rates(state, start)
            b = rates(state + h / 2 * a, middle)
            c = rates(state + h / 2 * b, middle)
            state = state + h / 6 * (a + 2 * b + 2 * c + rates(state + h * c, end))
        return state, state[0]

    history = jax.lax.scan(advance, jnp.zeros((3, *size)), (excitation[:-1], excitation[1:]))[1]
    return jnp.concatenate([jnp.zeros((1, *size)), history])


def _bouc_wen(x: Array, excitation: Array) -> Array:
    omega, alpha = x

    def rates(state: Array, ground: Array) -> Array:
        _, v, z = state
        return jnp.stack([v, -ground - 0.04 * omega * v - omega**2 * z, v - alpha * jnp.abs(v) * z])

    return _shaken(rates, (), excitation, 2)


def bouc_wen() -> TransientProblem:
    """A hysteretic oscillator under ground motion, on steps of 0.01 s: y″ + 2ζωy′ + ω²z = −a and
    z′ = y′ − α|y′|z, with ζ = 0.02. ω and α are uniform about 2π rad/s and 50 /m, with a cv of
    10%."""
    inputs = Inputs({"omega": Uniform(mean=2 * np.pi, cv=0.1), "alpha": Uniform(mean=50, cv=0.1)})
    motion = _earthquakes()
    return TransientProblem(
        "Bouc-Wen oscillator", "displacement (m)", _bouc_wen, inputs, motion.times, motion
    )


def _shear_frame(n: int, x: Array, excitation: Array) -> Array:
    mass, stiffness, yield_drift, damping = x
    springs = stiffness * (1 - 0.5 * np.arange(n) / n)
    dashpots = springs * damping * jnp.sqrt(mass / stiffness) / np.sin(np.pi / (4 * n + 2))

    def rates(state: Array, ground: Array) -> Array:
        drift, v, z = state
        shear = springs * (0.1 * drift + 0.9 * z) + dashpots * v
        floors = (jnp.append(shear[1:], 0.0) - shear) / mass - ground
        slip = (jnp.abs(v) * z + v * jnp.abs(z)) / (2 * yield_drift * _STOREY_HEIGHT)
        return jnp.stack([v, jnp.diff(floors, prepend=0.0), v - slip])

    return _shaken(rates, (n,), excitation, 2) / _STOREY_HEIGHT


def shear_frame(n_storeys: int = 3) -> TransientProblem:
    """The drift ratios `(T, n_storeys)` of a building under ground motion, on steps of 0.01 s.

    Storeys are 3 m high, with Bouc-Wen springs that keep a tenth of their stiffness after yield.
    The stiffness tapers towards half at the roof, and the damping is in proportion to it.
    """
    marginals = {"mass": LogNormal(mean=3e4, cv=0.05), "stiffness": LogNormal(mean=3e7, cv=0.15)}
    marginals |= {
        "yield_drift": LogNormal(mean=0.004, cv=0.15),
        "damping": LogNormal(mean=0.03, cv=0.3),
    }
    model = functools.partial(_shear_frame, checks.count(n_storeys, "n_storeys"))
    motion = _earthquakes()
    return TransientProblem(
        "Shear frame (kg, N/m)", "drift ratios", model, Inputs(marginals), motion.times, motion
    )


def mass_chain(n_masses: int = 6) -> HarmonicProblem:
    """The receptance at the free end of a chain of unit masses, at 1,000 frequencies in rad/s. It
    hangs from a wall on lognormal springs, of mean 100 N/m and cv 10%, each with a dashpot of 0.1
    N s/m; and each mass has one of 0.1 N s/m to the ground."""
    n, omega = checks.count(n_masses, "n_masses"), np.linspace(0.5, 25, 1000)

    def response(x: Array) -> Array:
        receptance = jnp.zeros(len(omega), complex)
        for i in range(n):  # All that lies towards the wall acts as one spring in series.
            receptance = 1 / (
                1 / (receptance + 1 / (x[i] + 0.1j * omega)) - omega**2 + 0.1j * omega
            )
        return receptance

    inputs = Inputs({f"k{i + 1}": LogNormal(mean=100, cv=0.1) for i in range(n)})
    name = f"Chain of {n} masses"
    return HarmonicProblem(
        name, "|receptance| (m/N)", lambda x: jnp.abs(response(x)), inputs, omega, response
    )
