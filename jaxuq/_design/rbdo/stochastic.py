"""Stochastic gradient descent on an augmented Lagrangian."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray
from jaxuq._core.errors import InvalidTypeError
from jaxuq._core.keys import subkey
from jaxuq._core.result import Status
from jaxuq._design.box import Box
from jaxuq._design.quantiles import rank_shares
from jaxuq._design.rbdo.problem import DesignMethod, DesignState, Margins, Problem, Solution, Stack
from jaxuq._models.blackbox import BlackBox
from jaxuq._reliability.approximations.search import unit
from jaxuq._reliability.sampling.tally import normals

_RECORDS = 50
_FINAL_BATCHES = 64
_SLACK = 100.0


def _quantiles(
    state: DesignState, design: Array, beta: Array, centres: Array, noise: Array
) -> Margins:
    """Each component's quantile from the columns `noise` around its centre, with better centres."""

    def one(component: Array, beta: Array, centre: Array) -> tuple[Array, ...]:
        weights = jnp.exp(-centre @ noise - centre @ centre / 2) / noise.shape[1]

        def quantile(design: Array, centre: Array) -> tuple[Array, Array]:
            here = state.at(design)
            y = here.outputs(here.physical(centre[:, None] + noise))
            y = y.reshape(len(y), -1)[:, component]
            order = jnp.argsort(jnp.nan_to_num(y, nan=-jnp.inf))
            shares, changes = rank_shares(jnp.cumsum(weights[order]), beta, 0.3)
            return shares @ y[order], changes @ y[order]

        (value, change), (slope, normal) = jax.value_and_grad(quantile, (0, 1), has_aux=True)(
            design, centre
        )
        return value, slope, -change, component, jnp.nan_to_num(-beta * unit(normal)[0])

    return Margins(*jax.vmap(one)(jnp.arange(len(beta)), beta, centres))  # type: ignore[arg-type]


@functools.partial(jax.jit, static_argnums=(0, 1))
def _averaged(size: int, count: int, state: DesignState, *arguments: Any) -> Margins:
    """`_quantiles`, on `count` batches as one sample."""
    *given, key = arguments
    return _quantiles(state, *given, normals(key, given[2].shape[1], size * count))  # type: ignore[call-arg]


@functools.partial(jax.jit, static_argnums=0)
def _descend(
    method: "StochasticGradient",
    state: DesignState,
    functions: Any,
    box: Box,
    beta: Array,
    z: Array,
    key: Array,
) -> tuple[Array, Array, Array]:
    """The last point and centres, and the cost, violation and point of some steps."""
    import optax

    optimizer = method.optimizer or optax.adam(
        optax.cosine_decay_schedule(0.03, method.n_steps, 1e-3), 0.8, 0.98
    )
    penalty, k = 20 / len(z) ** 0.5, len(state.distributions.reference.random_indices)

    def fixed(z: Array) -> tuple[Array, Array]:
        design = box.low + z * box.width
        values = jnp.concatenate([f.point(design).ravel() for f in functions if f is not None])
        return values, values

    def step(carry: Any, number: Array) -> tuple[Any, Array]:
        z, inner, multipliers, centres, lengths = carry
        noise = normals(subkey(key, number), k, method.batch_size)
        margins = _quantiles(state, box.low + z * box.width, beta, centres, noise)
        slopes, values = jax.jacrev(fixed, has_aux=True)(z)
        values = jnp.concatenate([values, margins.values])
        slopes = jnp.concatenate([slopes, margins.jacobian * box.width])
        # Running scales make every constraint a distance, so one penalty suits them all.
        own = jnp.linalg.norm(slopes, axis=1)
        lengths = jnp.where(number == 0, own, 0.7 * lengths + 0.3 * own) + 1e-300
        distances, normal = jnp.clip(values[1:] / lengths[1:], -1, 1e3), slopes / lengths[:, None]
        pressure = jnp.maximum(multipliers - penalty * distances, 0.0)
        direction = normal[0] - pressure @ normal[1:]
        updates, inner = optimizer.update(direction, inner, z)
        multipliers = jnp.clip(multipliers + 0.1 * (pressure - multipliers), 0, 100)
        moved = jnp.clip(optax.apply_updates(z, updates), 0, 1)
        centres += jnp.maximum(0.1, 1 / (number + 1)) * (margins.points - centres)
        record = jnp.concatenate([jnp.stack([values[0], jnp.maximum(-distances.min(), 0)]), z])
        return (moved, inner, multipliers, centres, lengths), record

    count = len(jax.eval_shape(fixed, z)[0]) + len(beta)
    start = z, optimizer.init(z), jnp.zeros(count - 1), jnp.zeros((len(beta), k)), jnp.ones(count)
    (z, _, _, centres, _), records = jax.lax.scan(step, start, jnp.arange(method.n_steps))
    return z, centres, records[:: max(method.n_steps // _RECORDS, 1)]


class StochasticGradient(DesignMethod):
    """The quantile form by stochastic descent on optax, for hundreds of design variables: a step
    costs one batch of gradients, whatever their number.

    Each limit state is sampled around its own likeliest failure, which is followed as the design
    moves, so it should have only one. The constraints enter an augmented Lagrangian. At the end,
    a sample of 64 batches moves the design onto them, and judges whether it is an optimum to
    within 10% of the cost's gradient.

    Args:
        n_steps: The steps, all of which are taken.
        batch_size: The fresh points of each step, for each limit state.
        optimizer: An optax optimizer, which acts on the unit box and on gradients of length about
            1. The default is Adam, with a rate that falls from 0.03.
    """

    n_steps: int = eqx.field(static=True)
    batch_size: int = eqx.field(static=True)
    optimizer: Any = eqx.field(static=True)

    _name = "stochastic gradients"
    _samples = True

    def __init__(self, *, n_steps: int = 1000, batch_size: int = 64, optimizer: Any = None) -> None:
        self.n_steps = checks.count(n_steps, "n_steps", 10)
        self.batch_size = checks.count(batch_size, "batch_size", 16)
        if optimizer is not None:
            checks.instance(optimizer, "optimizer", tuple, "an optax optimizer, `optax.adam(0.01)`")
        self.optimizer = optimizer

    def __hash__(self) -> int:
        return hash((self.n_steps, self.batch_size, self.optimizer))

    def _solve(self, problem: Problem, start: np.ndarray, key: AnyArray, known: Any) -> Solution:
        functions, box = (problem.cost.model, problem.constraints.model), problem.box
        if any(isinstance(function, BlackBox) for function in functions):
            raise InvalidTypeError(
                "`StochasticGradient` needs JAX functions for the cost and constraints."
            )
        z, centres, records = jax.device_get(
            _descend(self, problem.state, functions, box, problem.targets, start, key)
        )
        price = self.batch_size * len(problem.targets)
        spent = problem.spent.sum() + 2 * price * np.linspace(1, self.n_steps, len(records))
        history = list(np.column_stack([spent, records[:, :2], box.from_unit(records[:, 2:])]))
        problem.spent += price * self.n_steps

        def margins(z: np.ndarray) -> Margins:
            problem.spent += price * _FINAL_BATCHES
            given = box.from_unit(z), problem.targets, centres, subkey(key, self.n_steps)
            return jax.device_get(_averaged(self.batch_size, _FINAL_BATCHES, problem.state, *given))

        stack = Stack(problem, margins)
        z = np.nan_to_num(z, nan=0.5) if np.isnan(z).any() else _onto_constraints(stack, z)
        found = stack.judge(z, stack.scales(start)[0], history, _SLACK)
        return found._replace(status=Status.NOT_FINITE) if np.isnan(records).any() else found


def _onto_constraints(stack: Stack, z: np.ndarray) -> np.ndarray:
    """Newton's shortest steps onto the constraints that are violated, or just slack."""
    active = np.zeros(len(stack.values(z)) - 1, bool)
    for number in range(6):
        scales = stack.scales(z)[1:]
        values, slopes = stack.values(z)[1:] / scales, stack.jacobian(z)[1:] / scales[:, None]
        active |= values < (0 if number else 5e-3)
        if not np.isfinite(slopes[active]).all() or np.abs(values[active]).max(initial=0) < 1e-5:
            break
        free = (z > 0) & (z < 1)
        move = np.linalg.lstsq(slopes[active] * free, -values[active], 1e-3)[0]
        z = np.clip(z + move * min(1, 0.1 / (np.abs(move).max() + 1e-300)), 0, 1)
    return z
