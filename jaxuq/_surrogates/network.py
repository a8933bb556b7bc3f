"""An ensemble of small neural networks."""

import functools
from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, ArrayLike
from jaxuq._core.blocks import block_size
from jaxuq._core.display import Summary
from jaxuq._core.keys import Key, as_key, subkey
from jaxuq._core.module import Module
from jaxuq._inputs.inputs import Inputs
from jaxuq._models.pure import PureModel
from jaxuq._surrogates.plain import FOLDS, PlainSurrogate, Scaling, flat, known_runs
from jaxuq._surrogates.runs import folds

_DECAYS = (1e-1, 1e-3, 1e-5)
_BATCH, _MOST_FOR_LBFGS = 256, 2000


class Perceptron(Module):
    """Smooth hidden layers, beside a linear map from the inputs to the outputs."""

    layers: tuple[tuple[AnyArray, AnyArray], ...]
    direct: AnyArray

    @classmethod
    def drawn(cls, sizes: tuple[int, ...], key: Array) -> "Perceptron":
        """With Equinox's first weights."""
        keys = jax.random.split(key, len(sizes) - 1)
        linear = [
            eqx.nn.Linear(before, after, key=own)
            for before, after, own in zip(sizes, sizes[1:], keys, strict=False)
        ]
        return cls(
            tuple((layer.weight.T, layer.bias) for layer in linear),
            jnp.zeros((sizes[0], sizes[-1])),
        )

    def __call__(self, z: Array) -> Array:
        hidden = z
        for weights, bias in self.layers[:-1]:
            hidden = jax.nn.silu(hidden @ weights + bias)
        return hidden @ self.layers[-1][0] + self.layers[-1][1] + z @ self.direct


class Committee(PureModel):
    """The mean of the networks on the first axis of `members`."""

    of_x: Scaling
    of_y: Scaling
    members: Perceptron

    @property
    def block_size(self) -> int:
        return block_size(max(bias.size for _, bias in self.members.layers), budget=2**18)

    def rows(self, x: Array) -> Array:
        return self.of_y.backward(
            jax.vmap(lambda one: one(self.of_x.forward(x)))(self.members).mean(axis=0)
        )


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _train(
    sizes: tuple[int, ...],
    optimizer: Any,
    steps: int,
    z: Array,
    y: Array,
    used: Array,
    decay: Any,
    key: Array,
) -> tuple[Perceptron, Array]:
    """A network on the `used` runs, and its predictions at all of them."""
    import optax

    def loss(network: Perceptron, rows: Any = slice(None)) -> Array:
        misfit = (
            used[rows] @ ((network(z[rows]) - y[rows]) ** 2).mean(axis=1) / used[rows].sum().clip(1)
        )
        size = (
            sum((weights**2).sum() for weights, _ in network.layers)
            + 0.01 * (network.direct**2).sum()
        )
        return misfit + decay / len(z) * size

    full = optimizer is None and len(z) <= _MOST_FOR_LBFGS
    solver = optimizer or (
        optax.lbfgs(memory_size=20)
        if full
        else optax.adam(optax.cosine_decay_schedule(1e-2, steps))
    )

    def step(carry: tuple[Perceptron, Any], key: Array) -> tuple[tuple[Perceptron, Any], None]:
        network, state = carry
        if full:
            objective, (value, slope) = (
                loss,
                optax.value_and_grad_from_state(loss)(network, state=state),
            )
        else:
            rows = (
                jax.random.randint(key, (_BATCH,), 0, len(z))
                if len(z) > 2 * _BATCH
                else slice(None)
            )
            value, slope = jax.value_and_grad(objective := functools.partial(loss, rows=rows))(
                network
            )
        update = optax.with_extra_args_support(solver).update
        moves, state = update(slope, state, network, value=value, grad=slope, value_fn=objective)
        return (optax.apply_updates(network, moves), state), None

    keys = jax.random.split(jax.random.wrap_key_data(key), steps + 1)
    first = Perceptron.drawn(sizes, keys[0])
    network = jax.lax.scan(step, (first, solver.init(first)), keys[1:])[0][0]
    return network, network(z)


class NeuralNetwork(PlainSurrogate):
    """The mean of five smooth networks, each trained without one fold of the runs.

    It suits thousands of runs, or many outputs, which share the hidden layers. Its `loo_error` is
    that of single networks, and so errs on the high side. `fit` is a driver, and all else is pure.

    Attributes:
        weight_decay: The one that was used.

    Examples:
        >>> x = np.linspace(0, 1, 30)
        >>> print(f"{uq.NeuralNetwork.fit(x, np.sin(3 * x))([0.5]):.1f}")
        1.0
    """

    _model: Committee
    weight_decay: float

    @classmethod
    def fit(
        cls,
        x: ArrayLike,
        y: ArrayLike,
        inputs: Inputs | None = None,
        *,
        layers: Sequence[int] = (24, 24),
        weight_decay: float | None = None,
        optimizer: Any = None,
        n_steps: int | None = None,
        on_invalid: str = "raise",
        key: Key = 0,
    ) -> Self:
        """Fit to points `(n, d)` and outputs `(n, *out)`, both standardised inside.

        Args:
            x: The points.
            y: The outputs.
            inputs: Only names and checks the columns.
            layers: The width of each hidden layer.
            weight_decay: On the squared weights, beside the sum of squared errors. By default the
                best of three.
            optimizer: One of optax's. The default is L-BFGS, or beyond 2,000 runs Adam on batches.
            n_steps: The default is 600 for L-BFGS, and otherwise 10,000.
            on_invalid: As for `PCE.fit`.
            key: For the folds and the first weights.
        """
        runs = known_runs(cls, x, y, inputs, on_invalid)
        if optimizer is not None:
            checks.instance(
                optimizer, "optimizer", tuple, "an optax optimizer such as `optax.adam(1e-3)`"
            )
        of_x, of_y, held = (
            Scaling.of(runs.x),
            Scaling.of(runs.y),
            np.array(folds(runs.x, FOLDS, key)),
        )
        z, targets = of_x.forward(runs.x), flat(of_y.forward(runs.y))
        sizes = (
            z.shape[1],
            *(checks.count(width, "layers") for width in np.ravel(layers)),
            targets.shape[1],
        )
        default = 600 if optimizer is None and len(z) <= _MOST_FOR_LBFGS else 10_000
        train = functools.partial(
            _train,
            sizes,
            optimizer,
            checks.count(default if n_steps is None else n_steps, "n_steps"),
            z,
            targets,
        )
        best: Any = (np.inf,)
        for decay in (
            _DECAYS
            if weight_decay is None
            else [float(checks.positive(weight_decay, "weight_decay"))]
        ):
            members, predicted = zip(
                *(train(1.0 * ~own, decay, subkey(as_key(key), k)) for k, own in enumerate(held)),
                strict=True,
            )
            predicted = np.array(predicted)[held.argmax(axis=0), np.arange(len(z))]
            if (error := np.nan_to_num(np.mean((predicted - targets) ** 2), nan=1e300)) > best[0]:
                break
            best = error, decay, jax.tree.map(lambda *leaves: np.stack(leaves), *members), predicted
        return cls(runs, Committee(of_x, of_y, best[2]), runs.y - of_y.backward(best[3]), best[1])

    def _summary(self) -> Summary:
        widths = [bias.shape[1] for _, bias in self._model.members.layers[:-1]]
        facts = {
            "hidden layers": widths,
            "weight decay": self.weight_decay,
            "cross-validation error": self.loo_error,
        }
        return Summary("Neural networks", self._run_facts() | facts)
