"""A polynomial chaos expansion of a long output, through its principal components."""

import warnings
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, ArrayLike, namespace
from jaxuq._core.display import Summary
from jaxuq._core.errors import InvalidValueError, JaxUQWarning
from jaxuq._core.module import replace
from jaxuq._core.result import Status, first_status
from jaxuq._inputs.inputs import Inputs
from jaxuq._models.pure import PureModel
from jaxuq._surrogates.pce.pce import PCE
from jaxuq._surrogates.runs import read_runs
from jaxuq._surrogates.sobol_indices import Groups, SobolIndices
from jaxuq._surrogates.surrogate import POOR_FIT, Surrogate

_MOST_COMPONENTS = 50


class Recombined(PureModel):
    """`centre` plus a model's outputs `(r,)` times `components`, `(r, *out)`."""

    scores: PureModel
    components: AnyArray
    centre: AnyArray

    @property
    def block_size(self) -> int:
        return self.scores.block_size

    def rows(self, x: Array) -> Array:
        return self.centre + jnp.tensordot(self.scores.rows(x), self.components, 1)


class ReducedPCE(Surrogate):
    """A time series or a field as a few principal components, each with a `PCE` of its own (Blatman
    & Sudret 2013). The outputs should share one unit. `fit` is a driver, and all else is pure.

    Attributes:
        scores: The expansion of the components' scores.
        components: Orthonormal, `(n_components, *out)`.
        truncation_error: The share of the runs' variance that they leave out.

    Examples:
        >>> inputs = uq.Inputs({"a": uq.Uniform(1, 2), "b": uq.Normal(1, 0.1)})
        >>> x, t = inputs.sample(40, method="lhs", key=0), np.linspace(0, 1, 500)
        >>> model = uq.ReducedPCE.fit(x, x[:, 1:] * np.exp(-x[:, :1] * t), inputs)
        >>> print(model.mean.shape, model.n_components < 6, f"{model.std[0]:.2f}")
        (500,) True 0.10
    """

    scores: PCE
    components: AnyArray
    truncation_error: AnyArray
    _centre: AnyArray

    @classmethod
    def fit(
        cls,
        x: ArrayLike,
        y: ArrayLike,
        inputs: Inputs | None = None,
        *,
        n_components: int | None = None,
        tolerance: float | None = None,
        on_invalid: str = "raise",
        **options: Any,
    ) -> Self:
        """Fit to points `(n, d)` and outputs `(n, *out)`.

        Args:
            x: The points.
            y: The outputs.
            inputs: As for `PCE.fit`.
            n_components: How many to keep.
            tolerance: Or the share of the variance that may be left out, with at most 50 of them.
                The default is 1e-6.
            on_invalid: As for `PCE.fit`.
            options: The others of `PCE.fit`.
        """
        if n_components is not None and tolerance is not None:
            raise InvalidValueError("Give `n_components` or `tolerance`, not both.")
        runs = read_runs(x, y, inputs, on_invalid)
        checks.require_concrete("`ReducedPCE.fit`", runs)
        flat = runs.y.reshape(len(runs.y), -1)
        centre = flat[0] + (flat - flat[0]).mean(axis=0)
        vectors, sizes, components = np.linalg.svd(flat - centre, False)
        shares = (sizes / (sizes[0] or 1.0)) ** 2
        left = np.append(np.cumsum(shares[::-1])[::-1][1:], 0.0) / (shares.sum() or 1.0)
        if n_components is None:
            share = 1e-6 if tolerance is None else checks.fraction(tolerance, "tolerance")
            rank = min(int(np.argmax(left <= share)) + 1, _MOST_COMPONENTS)
        elif (rank := checks.count(n_components, "n_components")) > len(sizes):
            raise InvalidValueError(f"These runs have at most {len(sizes)} components; got {rank}.")
        table = runs.x if inputs is not None else dict(zip(runs.names, runs.x.T, strict=True))
        with warnings.catch_warnings():
            # That judges each score alone, and the last ones are mostly noise that adds nothing.
            warnings.filterwarnings(
                "ignore", "The expansion swings" if rank > 1 else "$^", JaxUQWarning
            )
            scores = PCE.fit(table, (vectors * sizes)[:, :rank], inputs, **options)
        shape = runs.y.shape[1:]
        return cls(
            runs,
            scores,
            components[:rank].reshape(rank, *shape),
            left[rank - 1],
            centre.reshape(shape),
        )

    @property
    def n_components(self) -> int:
        """How many were kept."""
        return len(self.components)

    @property
    def inputs(self) -> Inputs:
        """The law that the moments and indices refer to."""
        return self.scores.inputs

    @property
    def loo_residuals(self) -> Array:
        """Those of the scores, with the correction of `PCE.loo_error`, plus what the components
        leave out, `(n, *out)`."""
        xp, scores = namespace(self), self.scores
        missed = xp.asarray(scores._loo_residuals) * xp.sqrt(
            xp.asarray(scores._correction) * scores._search.optimism
        )
        kept = xp.tensordot(xp.asarray(scores._runs.y) - missed, self.components, 1)
        return jax.device_put(self._runs.y - self._centre - kept)

    @property
    def overall_loo_error(self) -> Array:
        """The leave-one-out squared error over the variance, each summed over the outputs."""
        return (self.loo_residuals**2).sum() / ((self._runs.y - self._centre) ** 2).sum()

    @property
    def mean(self) -> Array:
        """`(*out,)`."""
        return self._expanded().mean

    @property
    def variance(self) -> Array:
        """`(*out,)`."""
        return self._expanded().variance

    @property
    def std(self) -> Array:
        """`(*out,)`."""
        return self._expanded().std

    def sobol_indices(
        self, *, overall: bool = False, groups: Groups | None = None, space: str = "physical"
    ) -> SobolIndices:
        """Those of each output, as from `PCE.sobol_indices`; or the `overall` ones, which weigh
        each output by its variance (Lamboni et al. 2011)."""
        if not overall:
            return self._expanded().sobol_indices(groups=groups, space=space)
        # The components are orthonormal, so the squares of the scores' coefficients add up.
        pooled = replace(
            self.scores,
            coefficients=jnp.linalg.norm(self.scores.coefficients, axis=0),
            _runs=replace(self.scores._runs, y=self.scores._runs.y[:, 0]),
            _loo_residuals=self.scores._loo_residuals[:, 0],
            _correction=1 / self.scores._search.optimism,
        )
        error = self.overall_loo_error
        code = first_status(
            (error > POOR_FIT, Status.POOR_FIT), (jnp.isnan(error), Status.CONSTANT_OUTPUT)
        )
        code = jnp.where(self.scores._dependence is not None, int(Status.DEPENDENT_COLUMNS), code)
        return replace(pooled._indices(groups, space), loo_error=error, _code=code)._warned()

    def _expanded(self) -> PCE:
        """The same polynomial, with coefficients for each output."""
        xp, scores = namespace(self), self.scores
        table = xp.moveaxis(
            xp.tensordot(xp.asarray(scores.coefficients).T, self.components, 1), 0, -1
        )
        return replace(
            scores,
            coefficients=jax.device_put(
                table + self._centre[..., None] * (np.arange(scores.n_terms) == 0)
            ),
            _runs=self._runs,
            _loo_residuals=self.loo_residuals,
            _correction=1 / self.scores._search.optimism,
        )

    def _lean(self) -> Recombined:
        return Recombined(self.scores._lean(), self.components, self._centre)

    @property
    def _headline_error(self) -> Array:
        return self.overall_loo_error

    def _summary(self) -> Summary:
        facts = {
            "components": self.n_components,
            "variance left out": self.truncation_error,
            "terms": self.scores.n_terms,
            "overall LOO error": self.overall_loo_error,
        }
        return Summary("PCE of principal components", self._run_facts() | facts)
