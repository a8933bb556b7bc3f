"""An ensemble of small neural networks, trained by optax."""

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
from jaxuq._surrogates.plain import PlainSurrogate, Scaling, flat, known_runs
from jaxuq._surrogates.runs import FOLDS, folds

_DECAYS = (1e-1, 1e-3, 1e-5)
"""The weight decays that are tried, from the strongest, until the cross-validation error rises."""

_BATCH, _MAX_RUNS_FOR_LBFGS = 256, 2000
"""Adam's batch size, and the runs above which it replaces L-BFGS, whose steps need all of them."""

_LINEAR_DECAY_SHARE = 0.01
"""The linear map cannot overfit as the hidden layers can, so it gets this share of the decay."""


class Perceptron(Module):
    """A multilayer perceptron with SiLU activations, plus a linear skip connection.

    Attributes:
        layers: The weights and the bias of each layer.
        direct: The matrix of the linear map from the inputs to the outputs.
    """

    layers: tuple[tuple[AnyArray, AnyArray], ...]
    direct: AnyArray

    @classmethod
    def initialised(cls, sizes: tuple[int, ...], key: Array) -> "Perceptron":
        """A network with layers of these `sizes`, and Equinox's random initial weights."""
        keys = jax.random.split(key, len(sizes) - 1)
        linear = [eqx.nn.Linear(sizes[i], sizes[i + 1], key=keys[i]) for i in range(len(keys))]
        layers = tuple((layer.weight.T, layer.bias) for layer in linear)
        return cls(layers, jnp.zeros((sizes[0], sizes[-1])))

    def __call__(self, z: Array) -> Array:
        hidden = z
        for weights, bias in self.layers[:-1]:
            hidden = jax.nn.silu(hidden @ weights + bias)
        return hidden @ self.layers[-1][0] + self.layers[-1][1] + z @ self.direct


class NetworkEnsemble(PureModel):
    """The mean of the networks on the first axis of `members`, in physical units."""

    x_scaling: Scaling
    y_scaling: Scaling
    members: Perceptron

    @property
    def block_size(self) -> int:
        return block_size(max(bias.size for _, bias in self.members.layers), budget=2**18)

    def rows(self, x: Array) -> Array:
        outputs = jax.vmap(lambda one: one(self.x_scaling.forward(x)))(self.members)
        return self.y_scaling.backward(outputs.mean(axis=0))


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _train(
    sizes: tuple[int, ...], optimizer: Any, steps: int, data: tuple, decay: Any, key: Array
) -> tuple[Perceptron, Array]:
    """Train a network, and return it with its predictions at all the points.

    `data` holds the standardised points and outputs, and a weight of 1 for each run to train on.
    """
    import optax

    z, y, used = data

    def loss(network: Perceptron, rows: Any = slice(None)) -> Array:
        squares = ((network(z[rows]) - y[rows]) ** 2).mean(axis=1)
        penalty = sum((weights**2).sum() for weights, _ in network.layers)
        penalty += _LINEAR_DECAY_SHARE * (network.direct**2).sum()
        return used[rows] @ squares / used[rows].sum().clip(1) + decay / len(z) * penalty

    lbfgs = optimizer is None and len(z) <= _MAX_RUNS_FOR_LBFGS
    adam = optax.adam(optax.cosine_decay_schedule(1e-2, steps))
    solver = optimizer or (optax.lbfgs(memory_size=20) if lbfgs else adam)

    def step(carry: tuple[Perceptron, Any], key: Array) -> tuple[tuple[Perceptron, Any], None]:
        (network, state), objective = carry, loss
        if not lbfgs and len(z) > 2 * _BATCH:
            objective = functools.partial(loss, rows=jax.random.randint(key, (_BATCH,), 0, len(z)))
        if lbfgs:
            value, slope = optax.value_and_grad_from_state(loss)(network, state=state)
        else:
            value, slope = jax.value_and_grad(objective)(network)
        update = optax.with_extra_args_support(solver).update
        moves, state = update(slope, state, network, value=value, grad=slope, value_fn=objective)
        return (optax.apply_updates(network, moves), state), None

    keys = jax.random.split(jax.random.wrap_key_data(key), steps + 1)
    first = Perceptron.initialised(sizes, keys[0])
    network = jax.lax.scan(step, (first, solver.init(first)), keys[1:])[0][0]
    return network, network(z)


class NeuralNetwork(PlainSurrogate):
    """An ensemble of five smooth neural networks, each trained without one fold of the data.

    It suits thousands of runs, or many outputs, which share the hidden layers. Its `loo_error` is
    the cross-validation error of single networks, and so is pessimistic. `fit` is a host-side
    driver, and all other methods are pure.

    Attributes:
        weight_decay: The weight decay that was given or selected.

    Examples:
        >>> x = np.linspace(0, 1, 30)
        >>> print(f"{uq.NeuralNetwork.fit(x, np.sin(3 * x))([0.5]):.1f}")
        1.0
    """

    _model: NetworkEnsemble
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
        """Train the networks. The points and the outputs are standardised inside.

        Args:
            x: The points, `(n, d)`.
            y: The outputs, `(n, *out)`.
            inputs: The inputs' distribution, which only names and checks the columns.
            layers: The width of each hidden layer.
            weight_decay: The factor on the sum of squared weights that is added to the sum of
                squared errors. By default the best of three values is selected by cross-validation.
            optimizer: An optax optimizer. The default is L-BFGS, or Adam on mini-batches beyond
                2,000 runs.
            n_steps: The number of steps. The default is 600 for L-BFGS, and otherwise 10,000.
            on_invalid: "raise" refuses runs with NaN or infinity; "drop" leaves them out.
            key: The random key for the folds and the initial weights.
        """
        runs = known_runs(cls, x, y, inputs, on_invalid)
        if optimizer is not None:
            example = "an optax optimizer such as `optax.adam(1e-3)`"
            checks.instance(optimizer, "optimizer", tuple, example)
        x_scaling, y_scaling = Scaling.of(runs.x), Scaling.of(runs.y)
        z, targets = x_scaling.forward(runs.x), flat(y_scaling.forward(runs.y))
        hidden = [checks.count(width, "layers") for width in np.ravel(layers)]
        default = 600 if optimizer is None and len(z) <= _MAX_RUNS_FOR_LBFGS else 10_000
        steps = checks.count(default if n_steps is None else n_steps, "n_steps")
        sizes, held = (z.shape[1], *hidden, targets.shape[1]), np.array(folds(runs.x, FOLDS, key))
        if weight_decay is not None:
            weight_decay = float(checks.positive(weight_decay, "weight_decay"))
        train, lowest = functools.partial(_train, sizes, optimizer, steps), np.inf
        for decay in [weight_decay] if weight_decay else _DECAYS:
            trained = [
                train((z, targets, 1.0 * ~rows), decay, subkey(as_key(key), k))
                for k, rows in enumerate(held)
            ]
            members, predicted = jax.tree.map(lambda *leaves: np.stack(leaves), *trained)
            predicted = predicted[held.argmax(axis=0), np.arange(len(z))]
            if (error := np.nan_to_num(np.mean((predicted - targets) ** 2), nan=1e300)) > lowest:
                break
            lowest, model = error, NetworkEnsemble(x_scaling, y_scaling, members)
            best = cls(runs, model, runs.y - y_scaling.backward(predicted), decay)
        return best

    def _summary(self) -> Summary:
        widths = [bias.shape[1] for _, bias in self._model.members.layers[:-1]]
        facts = {"hidden layers": widths, "weight decay": self.weight_decay}
        return self._described("Neural networks", facts)
