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
from jaxuq._design.quantiles import rank_weights
from jaxuq._design.rbdo.formulation import DesignLimitState, Formulation, Margins, Solution
from jaxuq._design.rbdo.margins import sample_outputs
from jaxuq._design.rbdo.problem import BuiltinMethod
from jaxuq._design.rbdo.search import NonlinearProgram
from jaxuq._reliability.approximations.search import unit
from jaxuq._reliability.sampling.tally import normals

_RECORDS = 50
"""The number of steps that are kept in the history."""

_FINAL_BATCHES = 64
"""The size, in batches, of the sample on which the final design is corrected and assessed."""

_SLACK = 100.0
"""The factor on the tolerances of that assessment, whose gradients have sampling errors."""

_WINDOW = 0.3
"""The half-width in β of a quantile's window. A batch is small, so it is twice the usual one."""

_PENALTY = 20
"""The penalty of the augmented Lagrangian, per diagonal of the unit box."""

_RELAXATION = 0.1
"""The fraction of the way that a multiplier or a sampling centre moves towards its noisy update."""


def _quantiles(
    state: DesignLimitState, design: Array, beta: Array, centres: Array, noise: Array
) -> Margins:
    """The quantile of each limit state, by importance sampling with the standard normal columns
    `noise` around its centre. The result's `points` are better centres."""

    def one(component: Array, beta: Array, centre: Array) -> tuple[Array, ...]:
        weights = jnp.exp(-centre @ noise - centre @ centre / 2) / noise.shape[1]

        def quantile(design: Array, centre: Array) -> tuple[Array, Array]:
            y = sample_outputs(state, design, centre[:, None] + noise)[:, component]
            order = jnp.argsort(jnp.nan_to_num(y, nan=-jnp.inf))
            shares, changes = rank_weights(jnp.cumsum(weights[order]), beta, _WINDOW)
            return shares @ y[order], changes @ y[order]

        differentiated = jax.value_and_grad(quantile, (0, 1), has_aux=True)
        (value, change), (slope, normal) = differentiated(design, centre)
        return value, slope, -change, component, jnp.nan_to_num(-beta * unit(normal)[0])

    return Margins(*jax.vmap(one)(jnp.arange(len(beta)), beta, centres))


@functools.partial(jax.jit, static_argnums=0)
def _fresh_quantiles(
    n: int, state: DesignLimitState, design: Array, beta: Array, centres: Array, key: Array
) -> Margins:
    """The result of `_quantiles` on `n` new points."""
    return _quantiles(state, design, beta, centres, normals(key, centres.shape[1], n))


@functools.partial(jax.jit, static_argnums=0)
def _descend(
    method: "StochasticGradient",
    state: DesignLimitState,
    functions: Any,
    box: Box,
    beta: Array,
    z: Array,
    key: Array,
) -> tuple[Array, Array, Array]:
    """Take all the steps from `z`. The result is the last point, the last sampling centres, and a
    row of the cost, the violation and the point for some of the steps."""
    import optax

    optimizer = method.optimizer or optax.adam(
        optax.cosine_decay_schedule(0.03, method.n_steps, 1e-3), 0.8, 0.98
    )
    penalty, k = _PENALTY / len(z) ** 0.5, len(state.distributions.reference.random_indices)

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
        # Moving averages of the gradients' lengths turn every constraint into a distance, so that
        # one penalty suits them all.
        own = jnp.linalg.norm(slopes, axis=1)
        lengths = jnp.where(number == 0, own, 0.7 * lengths + 0.3 * own) + 1e-300
        distances, normal = jnp.clip(values[1:] / lengths[1:], -1, 1e3), slopes / lengths[:, None]
        updated = jnp.maximum(multipliers - penalty * distances, 0.0)
        direction = normal[0] - updated @ normal[1:]
        updates, inner = optimizer.update(direction, inner, z)
        multipliers = jnp.clip(multipliers + _RELAXATION * (updated - multipliers), 0, 100)
        moved = jnp.clip(optax.apply_updates(z, updates), 0, 1)
        centres += jnp.maximum(_RELAXATION, 1 / (number + 1)) * (margins.points - centres)
        record = jnp.concatenate([jnp.stack([values[0], jnp.maximum(-distances.min(), 0)]), z])
        return (moved, inner, multipliers, centres, lengths), record

    count = len(jax.eval_shape(fixed, z)[0]) + len(beta)
    start = z, optimizer.init(z), jnp.zeros(count - 1), jnp.zeros((len(beta), k)), jnp.ones(count)
    (z, _, _, centres, _), records = jax.lax.scan(step, start, jnp.arange(method.n_steps))
    return z, centres, records[:: max(method.n_steps // _RECORDS, 1)]


class StochasticGradient(BuiltinMethod):
    """Quantile-based design by stochastic gradient descent, for hundreds of design variables: a
    step costs one batch of gradients, whatever their number.

    Each limit state is sampled around its design point, which is tracked as the design moves, so it
    should have only one. The constraints enter an augmented Lagrangian. At the end, a sample of 64
    batches is used to project the design onto them, and to test the optimality conditions to within
    10% of the cost's gradient.

    Args:
        n_steps: The number of steps, all of which are taken.
        batch_size: The number of new points in each step, for each limit state.
        optimizer: An optax optimizer, which acts on the unit box and on gradients of length about
            1. The default is Adam, with a rate that falls from 0.03.
    """

    n_steps: int = eqx.field(static=True)
    batch_size: int = eqx.field(static=True)
    optimizer: Any = eqx.field(static=True)

    _name = "stochastic gradients"
    uses_sampling = True

    def __init__(self, *, n_steps: int = 1000, batch_size: int = 64, optimizer: Any = None) -> None:
        self.n_steps = checks.count(n_steps, "n_steps", 10)
        self.batch_size = checks.count(batch_size, "batch_size", 16)
        if optimizer is not None:
            checks.instance(optimizer, "optimizer", tuple, "an optax optimizer, `optax.adam(0.01)`")
        self.optimizer = optimizer

    def __hash__(self) -> int:
        return hash((self.n_steps, self.batch_size, self.optimizer))

    def _search(self, problem: Formulation, z: np.ndarray, key: AnyArray, known: Any) -> Solution:
        functions, box = (problem.cost.model, problem.constraints.model), problem.box
        if not (problem.cost.traceable and problem.constraints.traceable):
            raise InvalidTypeError(
                "`StochasticGradient` needs JAX functions for the cost and constraints."
            )
        descent = _descend(self, problem.state, functions, box, problem.targets, z, key)
        start, (z, centres, records) = z, jax.device_get(descent)
        per_step = self.batch_size * len(problem.targets)
        spent = problem.spent.sum() + 2 * per_step * np.linspace(1, self.n_steps, len(records))
        history = list(np.column_stack([spent, records[:, :2], box.from_unit(records[:, 2:])]))
        problem.spent += per_step * self.n_steps

        def margins(z: np.ndarray) -> Margins:
            n = self.batch_size * _FINAL_BATCHES
            problem.spent += per_step * _FINAL_BATCHES
            given = box.from_unit(z), problem.targets, centres, subkey(key, self.n_steps)
            return jax.device_get(_fresh_quantiles(n, problem.state, *given))

        program = NonlinearProgram(problem, margins)
        z = np.nan_to_num(z, nan=0.5) if np.isnan(z).any() else _onto_constraints(program, z)
        found = program.assess(z, program.scales(start)[0], history, _SLACK)
        return found._replace(status=Status.NOT_FINITE) if np.isnan(records).any() else found


def _onto_constraints(program: NonlinearProgram, z: np.ndarray) -> np.ndarray:
    """Project `z` onto the constraints that are violated or nearly active, by minimum-norm Newton
    steps. A step is at most a tenth of the box, since the linearisation is noisy."""
    active = np.zeros(len(program.values(z)) - 1, bool)
    for number in range(6):
        scales = program.scales(z)[1:]
        values, slopes = program.values(z)[1:] / scales, program.jacobian(z)[1:] / scales[:, None]
        active |= values < (0 if number else 5e-3)
        if not np.isfinite(slopes[active]).all() or np.abs(values[active]).max(initial=0) < 1e-5:
            break
        free = (z > 0) & (z < 1)
        move = np.linalg.lstsq(slopes[active] * free, -values[active], 1e-3)[0]
        z = np.clip(z + move * min(1, 0.1 / (np.abs(move).max() + 1e-300)), 0, 1)
    return z
