"""The posterior density in normal space: the prior's random coordinates, and then the unknown
noises'. There the prior is standard normal, so units and bounds play no part."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._calibration.experiment import Experiment
from jaxuq._calibration.likelihood import Gaussian, Likelihood, error_pattern, read_likelihood
from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray
from jaxuq._core.blocks import map_points
from jaxuq._core.errors import InvalidValueError
from jaxuq._core.module import Module, replace
from jaxuq._inputs.inputs import Inputs, check_inputs
from jaxuq._inputs.joint import columns_from_normal
from jaxuq._models.blackbox import BlackBox
from jaxuq._models.traced import check_columns, output_shape, trace_model
from jaxuq._numerics.special import log_normal_pdf
from jaxuq._numerics.statistics import safe_sqrt
from jaxuq._surrogates.pce.pce import PCE
from jaxuq._surrogates.prediction import UncertainModel


class Term(Module):
    """One experiment.

    Attributes:
        model: A `PureModel` or a `BlackBox`.
        error: A surrogate's `error_pattern`, or None.
        relative: Whether that is a share of the output.
        in_normal_space: Whether the model takes the random coordinates instead of the parameters.
        absorbed: The likelihood with that error in it already, if it can be.
    """

    _savable: ClassVar[bool] = False

    model: Any
    likelihood: Likelihood
    error: Any
    shape: tuple[int, ...] = eqx.field(static=True)
    relative: bool = eqx.field(static=True, default=False)
    in_normal_space: bool = eqx.field(static=True, default=False)
    absorbed: Likelihood | None = None

    def predict(self, x: Array, u: Array) -> tuple[Array, Any]:
        """The flattened output of a JAX model at one point, given both ways; and its error."""
        x = u if self.in_normal_space else x
        if self.error is None or not isinstance(self.model, UncertainModel):
            y = self.model.point(x).ravel()
            return y, (self.error[0] * y, self.error[1]) if self.relative else self.error
        mean, variance = self.model.mean_and_variance(x[None])
        return mean.ravel(), (safe_sqrt(variance).ravel(), self.error[1])


class Target(Module):
    """A prior and experiments.

    Attributes:
        region: None; or the centre `(k,)`, whitening `(k, k)` and radius of where the surrogates
            can be trusted, beyond which the density falls steeply.
        heat: What the log likelihood is divided by.
    """

    _savable: ClassVar[bool] = False

    prior: Inputs
    terms: tuple[Term, ...]
    region: Any = None
    heat: Any = 1.0

    @property
    def k(self) -> int:
        """The number of random parameters."""
        return len(self.prior.random_indices)

    @property
    def size(self) -> int:
        """That of the space."""
        return self.k + len(self.noise_laws)

    @property
    def noise_laws(self) -> list[Any]:
        """The priors of the unknown noises."""
        return [law for term in self.terms for law in term.likelihood.laws]

    @property
    def has_black_box(self) -> bool:
        """Whether any model can only be called from Python."""
        return any(isinstance(term.model, BlackBox) for term in self.terms)

    @property
    def forward_only(self) -> bool:
        """Whether a model's loops rule out reverse-mode differentiation."""
        return not all(term.model.derivative_modes[1] for term in self.terms)

    def physical(self, u: Array) -> tuple[Array, Array]:
        """The parameters `(d,)` and the noises `(q,)` at one point."""
        own = u[: self.k] @ np.eye(len(self.prior))[self.prior.random_indices]
        noises = [law.from_normal(u[self.k + i]) for i, law in enumerate(self.noise_laws)]
        return columns_from_normal(self.prior, own[:, None])[:, 0], jnp.array(noises, float)

    def each(self, noises: AnyArray) -> Any:
        """Each term with its own noises, from the last axis."""
        ends = np.cumsum([len(term.likelihood.laws) for term in self.terms])
        return [
            (t, noises[..., end - len(t.likelihood.laws) : end])
            for t, end in zip(self.terms, ends, strict=True)
        ]

    def log_likelihood(self, u: Array, outputs: Sequence[Any] | None = None) -> Array:
        """At one point; NaN if a model is. `outputs` holds any that are known already."""
        beyond, total = jnp.zeros(()), jnp.zeros(())
        if self.region is not None:  # Beyond it, the models are held at its edge.
            (centre, whitening, radius), own = self.region, u[: self.k]
            distance = jnp.maximum(safe_sqrt(((whitening @ (own - centre)) ** 2).sum()), radius)
            beyond, u = (
                distance - radius,
                u.at[: self.k].set(centre + (own - centre) * radius / distance),
            )
        x, noises = self.physical(u)
        for (term, own), known in zip(
            self.each(noises), outputs or [None] * len(self.terms), strict=True
        ):
            y, error = term.predict(x, u[: self.k]) if known is None else (known.ravel(), None)
            if known is None and term.absorbed is not None:
                total += term.absorbed.log_density(y, x, own)
            else:
                total += term.likelihood.log_density(y, x, own, error)
        return total / self.heat - (3 * beyond) ** 4

    def log_posterior(self, u: Array) -> Array:
        """Up to the evidence. Where a model is NaN, it is minus infinity."""
        value = self.log_likelihood(u) + log_normal_pdf(u).sum()
        return jnp.where(jnp.isnan(value), -jnp.inf, value)

    def residuals(self, u: Array) -> Array:
        """Those of all the terms."""
        x, noises = self.physical(u)
        parts = [
            term.likelihood.residuals(term.predict(x, u[: self.k])[0], own)
            for term, own in self.each(noises)
        ]
        return jnp.concatenate(parts)

    def without_black_boxes(self) -> "Target":
        """As an argument for a compiled function that is given their outputs."""
        terms = [replace(t, model=None) if isinstance(t.model, BlackBox) else t for t in self.terms]
        return replace(self, terms=tuple(terms))


def _physical_rows(target: Target, u: Array) -> tuple[Array, Array]:
    return jax.vmap(target.physical)(u)


def _likelihood_rows(target: Target, rows: Array) -> Array:
    """Each row is a point, and then the outputs of the terms that have no model."""
    sizes = [math.prod(term.shape) * (term.model is None) for term in target.terms]
    u, *known = jnp.split(rows, np.cumsum([target.size, *sizes[:-1]]), axis=1)
    outputs = [
        y if term.model is None else None for term, y in zip(target.terms, known, strict=True)
    ]
    return jax.vmap(target.log_likelihood)(u, outputs)


_BLOCK = 64


class Density:
    """A target for drivers: on batches in NumPy, and counting what it spends."""

    def __init__(self, target: Target) -> None:
        self.target, self.spent = target, np.zeros(2, int)

    def physical(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The parameters `(n, d)` and the noises `(n, q)`."""
        bare = replace(
            self.target,
            terms=tuple(
                replace(t, model=None, error=None, absorbed=None) for t in self.target.terms
            ),
            region=None,
        )
        x, noises = map_points(_physical_rows, bare, u, 256)
        return np.asarray(x), np.asarray(noises)

    def log_likelihood(self, u: np.ndarray) -> np.ndarray:
        """`(n,)`, with NaN where a model is."""
        self.spent[0] += len(u)
        rows = [u]
        if self.target.has_black_box:
            x = self.physical(u)[0]
            rows += [
                t.model(x).reshape(len(u), -1)
                for t in self.target.terms
                if isinstance(t.model, BlackBox)
            ]
        return likelihoods(self.target.without_black_boxes(), np.hstack(rows))

    def log_posterior(self, u: np.ndarray) -> np.ndarray:
        """`(n,)`, with minus infinity where a model is NaN."""
        return np.nan_to_num(self.log_likelihood(u), nan=-np.inf, neginf=-np.inf) + log_prior(u)


def log_prior(u: np.ndarray) -> np.ndarray:
    """Of the rows."""
    return log_normal_pdf(u).sum(axis=-1)  # type: ignore[arg-type, return-value]


_block = jax.jit(_likelihood_rows)


def likelihoods(target: Target, rows: np.ndarray) -> np.ndarray:
    """`_likelihood_rows` in blocks of one size, so that it compiles once."""
    padded = np.concatenate([rows, np.repeat(rows[-1:], -len(rows) % _BLOCK, axis=0)])
    blocks = [_block(target, block) for block in padded.reshape(-1, _BLOCK, rows.shape[1])]
    return np.concatenate(blocks)[: len(rows)]


def read_target(experiments: Sequence[Experiment], prior: Inputs) -> tuple[Target, Any]:
    """Check what the user gave. Each black box is run once, at the prior's median, to learn the
    shape of its output; that point and those outputs are returned too."""
    check_inputs(prior)
    if not prior.random_indices:
        raise InvalidValueError("Every parameter of `prior` is a constant: nothing to calibrate.")
    checks.require_concrete("`calibrate`", prior)
    terms, first = [], {}
    for i, experiment in enumerate(experiments):
        model: Any = experiment.forward
        check_columns(model, prior.names)
        residuals = getattr(model, "loo_residuals", None)
        if isinstance(model, PCE) and model._search.selects:  # As in its `loo_error`.
            residuals = np.asarray(residuals) * np.sqrt(
                np.asarray(model._correction * model._search.optimism)
            )
        if isinstance(model, BlackBox):
            first[i] = model(prior.from_normal(np.zeros((1, len(prior)))))
            shape = first[i].shape[1:]
            if np.isnan(first[i]).all():
                raise InvalidValueError("The model fails at the medians of the prior.")
        else:
            model = trace_model(model, prior.names)
            checks.require_concrete("`calibrate`", model)
            shape = output_shape(model, len(prior))
        error = None if residuals is None else error_pattern(np.asarray(residuals))
        likelihood, absorbed = read_likelihood(experiment, shape, len(prior)), None
        if (
            error is not None
            and isinstance(likelihood, Gaussian)
            and not isinstance(model, UncertainModel)
        ):
            absorbed = likelihood.absorbing(error)
        terms.append(Term(model, likelihood, error, shape, absorbed=absorbed))
    return Target(prior, tuple(terms)), first
