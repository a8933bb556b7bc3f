"""The posterior density, as a pytree that compiled kernels take as an argument.

It is defined in standard normal space, where the prior is standard normal, so units and bounds play
no part. A point `u` holds the k random parameters, and then the q unknown noise levels.
"""

from collections.abc import Collection, Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._calibration.experiment import Experiment
from jaxuq._calibration.likelihood import Gaussian, Likelihood, read_likelihood, surrogate_error
from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray
from jaxuq._core.errors import InvalidValueError
from jaxuq._core.module import Module, replace
from jaxuq._inputs.inputs import Inputs, check_inputs
from jaxuq._inputs.joint import columns_from_normal
from jaxuq._models.traced import as_model, output_shape
from jaxuq._numerics.special import log_normal_pdf
from jaxuq._numerics.statistics import safe_sqrt
from jaxuq._surrogates.pce.pce import PCE
from jaxuq._surrogates.prediction import UncertainModel

_STEEPNESS = 3
"""At a distance r outside a trust region, the log density is lowered by (`_STEEPNESS` r)⁴. That
confines the posterior, and is smooth enough for Hamiltonian Monte Carlo."""

FAILS_AT_MEDIANS = "The model fails at the medians of the prior."


class Term(Module):
    """One experiment's term of the log likelihood.

    Attributes:
        model: The forward `Model`, or None if its outputs are supplied.
        likelihood: The density of the data, given the model's output.
        error: A surrogate's error, as `surrogate_error` describes it; or None.
        shape: The shape of the model's output.
        relative: Whether the standard deviations in `error` are relative to the output.
        in_normal_space: Whether the model takes standard normal variables instead of parameters.
        with_error: The likelihood with `error` merged into its noise, where that is possible.
    """

    _savable: ClassVar[bool] = False

    model: Any
    likelihood: Likelihood
    error: Any
    shape: tuple[int, ...] = eqx.field(static=True)
    relative: bool = eqx.field(static=True, default=False)
    in_normal_space: bool = eqx.field(static=True, default=False)
    with_error: Likelihood | None = None

    def predict(self, x: Array, u: Array) -> tuple[Array, Any]:
        """A traceable model's flattened output and its error at one point, which is given both as
        parameters `x` and as standard normal variables `u`."""
        x = u if self.in_normal_space else x
        if self.error is None or not isinstance(self.model, UncertainModel):
            y = self.model.point(x).ravel()
            return y, (self.error[0] * y, self.error[1]) if self.relative else self.error
        mean, variance = self.model.mean_and_variance(x[None])
        return mean.ravel(), (safe_sqrt(variance).ravel(), self.error[1])


class TrustRegion(NamedTuple):
    """The ellipsoid |`whitening` (u − `centre`)| ≤ `radius`, where local surrogates are valid."""

    centre: AnyArray
    whitening: AnyArray
    radius: AnyArray

    def whiten(self, u: AnyArray) -> AnyArray:
        """Map points `(n, k)` to the coordinates in which the region is a ball."""
        return (u - self.centre) @ self.whitening.T

    def share_outside(self, u: np.ndarray) -> float:
        """The share of the points `(n, k)` that lie outside the region."""
        return float(np.mean(np.linalg.norm(self.whiten(u), axis=1) > self.radius))


class Target(Module):
    """The target density of a sampler: a prior, and a likelihood term for each experiment.

    Attributes:
        region: The trust region of the models, outside which the density falls steeply; or None.
        temperature: The number by which the log likelihood is divided.
    """

    _savable: ClassVar[bool] = False

    prior: Inputs
    terms: tuple[Term, ...]
    region: TrustRegion | None = None
    temperature: Any = 1.0

    @property
    def k(self) -> int:
        """The number of random parameters."""
        return len(self.prior.random_indices)

    @property
    def noise_priors(self) -> list[Any]:
        """The priors of the unknown noise levels of all the experiments."""
        return [prior for term in self.terms for prior in term.likelihood.noise_priors]

    @property
    def black_boxes(self) -> list[int]:
        """The positions of the terms whose models JAX cannot trace."""
        return [i for i, term in enumerate(self.terms) if not term.model.traceable]

    @property
    def forward_only(self) -> bool:
        """Whether a model's loops rule out reverse-mode differentiation."""
        return not all(term.model.derivative_modes[1] for term in self.terms)

    def physical(self, u: Array) -> tuple[Array, Array]:
        """The parameters `(d,)` and the noise levels `(q,)` at one point."""
        scores = u[: self.k] @ np.eye(len(self.prior))[self.prior.random_indices]
        noises = [prior.from_normal(u[self.k + i]) for i, prior in enumerate(self.noise_priors)]
        return columns_from_normal(self.prior, scores[:, None])[:, 0], jnp.array(noises, float)

    def split_noises(self, noises: AnyArray) -> list[AnyArray]:
        """Split the last axis of `noises` into the part of each term."""
        ends = np.cumsum([0, *(len(term.likelihood.noise_priors) for term in self.terms)])
        return [noises[..., ends[i] : ends[i + 1]] for i in range(len(self.terms))]

    def log_likelihood(self, u: Array, outputs: Sequence[Any] | None = None) -> Array:
        """The log likelihood at one point; NaN if a model's output is. `outputs` holds the output
        of each term that has no model, and None for the others."""
        outside, total = jnp.zeros(()), jnp.zeros(())
        if self.region is not None:  # Outside it, the models are evaluated on its boundary.
            centre, whitening, radius = self.region
            offset = u[: self.k] - centre
            distance = jnp.maximum(safe_sqrt(((whitening @ offset) ** 2).sum()), radius)
            outside, u = distance - radius, u.at[: self.k].set(centre + offset * radius / distance)
        x, noises = self.physical(u)
        outputs = outputs or [None] * len(self.terms)
        for term, noise, known in zip(self.terms, self.split_noises(noises), outputs, strict=True):
            y, error = term.predict(x, u[: self.k]) if known is None else (known.ravel(), None)
            if known is None and term.with_error is not None:
                total += term.with_error.log_density(y, x, noise)
            else:
                total += term.likelihood.log_density(y, x, noise, error)
        return total / self.temperature - (_STEEPNESS * outside) ** 4

    def log_posterior(self, u: Array) -> Array:
        """The log of prior times likelihood at one point; minus infinity where a model is NaN."""
        value = self.log_likelihood(u) + log_normal_pdf(u).sum()
        return jnp.where(jnp.isnan(value), -jnp.inf, value)

    def without_models(self, positions: Collection[int]) -> "Target":
        """The target for a compiled function that is given the outputs of these terms."""
        terms = (replace(t, model=None) if i in positions else t for i, t in enumerate(self.terms))
        return replace(self, terms=tuple(terms))


def check_prior(prior: Inputs) -> None:
    """Refuse a prior that cannot be calibrated."""
    check_inputs(prior)
    if not prior.random_indices:
        raise InvalidValueError("Every parameter of `prior` is a constant: nothing to calibrate.")
    checks.require_concrete("`calibrate`", prior)


def read_term(experiment: Experiment, prior: Inputs) -> tuple[Term, Any]:
    """Check an experiment, and return its term. A black box is run once, at the prior's medians, to
    learn the shape of its output; that output `(1, *out)` is returned too, or else None."""
    forward: Any = experiment.forward
    model: Any = as_model(forward, prior.names)
    if model.traceable:
        checks.require_concrete("`calibrate`", model)
        at_medians, shape = None, output_shape(model, len(prior))
    else:
        at_medians = model.values(prior.from_normal(np.zeros((1, len(prior)))))
        shape = at_medians.shape[1:]
        if np.isnan(at_medians).all():
            raise InvalidValueError(FAILS_AT_MEDIANS)
    term = Term(model, likelihood := read_likelihood(experiment, shape, len(prior)), None, shape)
    if (residuals := getattr(forward, "loo_residuals", None)) is not None:
        residuals = np.asarray(residuals)
        if isinstance(forward, PCE):  # As in its `loo_error`.
            correction = np.asarray(forward._loo_factor)
            residuals = residuals * np.sqrt(correction)
        term = replace(term, error=surrogate_error(residuals))
        if isinstance(likelihood, Gaussian) and not isinstance(model, UncertainModel):
            term = replace(term, with_error=likelihood.with_error(term.error))
    return term, at_medians


class Problem(NamedTuple):
    """A calibration as the user posed it, after checking.

    Attributes:
        experiments: The experiments.
        several: Whether they came as a list, so that the result has a tuple for each of their data.
        target: The posterior density.
        key: The user's key.
        at_medians: By position, the outputs of the black boxes at the prior's medians.
    """

    experiments: Sequence[Experiment]
    several: bool
    target: Target
    key: AnyArray
    at_medians: dict[int, np.ndarray]
