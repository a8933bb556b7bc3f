"""A polynomial chaos expansion of a long output, through its principal components."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, ArrayLike, namespace
from jaxuq._core.diagnostics import diagnosed, report
from jaxuq._core.display import Summary
from jaxuq._core.errors import InvalidValueError
from jaxuq._core.module import replace
from jaxuq._core.result import Status, first_status
from jaxuq._inputs.inputs import Inputs
from jaxuq._models.pure import PureModel
from jaxuq._surrogates.pce.pce import EXTRAPOLATES, PCE
from jaxuq._surrogates.runs import Runs, read_runs
from jaxuq._surrogates.sobol_indices import Groups, SobolIndices
from jaxuq._surrogates.surrogate import POOR_FIT, Surrogate

_TOLERANCE, _MOST_COMPONENTS = 1e-6, 50
"""By default the components leave out this share of the variance, so that the expansions limit the
accuracy. Each needs a fit, so a tolerance yields at most this many, even for a noisy output."""


class Recombined(PureModel):
    """A model of principal component `scores`, `(r,)`, mapped back to the outputs: `centre` plus
    the scores times the `components`, `(r, *out)`."""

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
    & Sudret 2013). The outputs should share one unit.

    `fit` is a host-side driver, and everything else is a pure function.

    Attributes:
        scores: The expansion of the components' scores.
        components: The orthonormal principal components, `(n_components, *out)`.
        truncation_error: The share of the training data's variance that they leave out.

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
        """Find the principal components of the outputs, and fit an expansion to their scores.

        Args:
            x: The experimental design, `(n, d)`.
            y: The outputs at those points, `(n, *out)`.
            inputs: The input distribution. Without it the fit is data-driven; see `PCE.fit`.
            n_components: The number of components to keep.
            tolerance: In place of `n_components`, the share of the variance that may be left out,
                with at most 50 components. The default is 1e-6.
            on_invalid: "raise" refuses runs with NaN or infinity; "drop" leaves them out.
            options: Further options of `PCE.fit`, such as `degree` and `solver`.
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
            share = _TOLERANCE if tolerance is None else checks.fraction(tolerance, "tolerance")
            rank = min(int(np.argmax(left <= share)) + 1, _MOST_COMPONENTS)
        elif (rank := checks.count(n_components, "n_components")) > len(sizes):
            raise InvalidValueError(f"These runs have at most {len(sizes)} components; got {rank}.")
        table = runs.x if inputs is not None else dict(zip(runs.names, runs.x.T, strict=True))
        scores, notes = diagnosed(PCE.fit, table, (vectors * sizes)[:, :rank], inputs, **options)
        # That warning judges each score alone, and the last ones are noise that adds nothing.
        report(own for own in notes if rank == 1 or not own.message.startswith(EXTRAPOLATES))
        shape, error = runs.y.shape[1:], left[rank - 1]
        kept, mean = components[:rank].reshape(rank, *shape), centre.reshape(shape)
        return cls(_runs=runs, scores=scores, components=kept, truncation_error=error, _centre=mean)

    @property
    def n_components(self) -> int:
        """The number of principal components that were kept."""
        return len(self.components)

    @property
    def inputs(self) -> Inputs:
        """The input distribution that the moments and indices refer to."""
        return self.scores.inputs

    @property
    def loo_residuals(self) -> Array:
        """The leave-one-out residuals, `(n, *out)`: those of the scores, with the correction of
        `PCE.loo_error`, plus what the components leave out."""
        xp, scores = namespace(self), self.scores
        factor = xp.asarray(scores._correction) * scores._search.optimism
        missed = xp.asarray(scores._loo_residuals) * xp.sqrt(factor)
        kept = xp.tensordot(xp.asarray(scores._runs.y) - missed, self.components, 1)
        return jax.device_put(self._runs.y - self._centre - kept)

    @property
    def overall_loo_error(self) -> Array:
        """The leave-one-out squared error over the variance, each summed over the outputs."""
        return (self.loo_residuals**2).sum() / ((self._runs.y - self._centre) ** 2).sum()

    @property
    def mean(self) -> Array:
        """The mean of each output, `(*out,)`."""
        return self._expanded().mean

    @property
    def variance(self) -> Array:
        """The variance of each output, `(*out,)`."""
        return self._expanded().variance

    @property
    def std(self) -> Array:
        """The standard deviation of each output, `(*out,)`."""
        return self._expanded().std

    def sobol_indices(
        self, *, overall: bool = False, groups: Groups | None = None, space: str = "physical"
    ) -> SobolIndices:
        """The Sobol' indices of each output; or the `overall` (generalised) indices, which weigh
        each output by its variance (Lamboni et al. 2011). `groups` and `space` are explained in
        `PCE.sobol_indices`."""
        if not overall:
            return self._expanded().sobol_indices(groups=groups, space=space)
        # The components are orthonormal, so the squares of the scores' coefficients add up.
        scores, error = self.scores, self.overall_loo_error
        runs, residuals = replace(scores._runs, y=scores._runs.y[:, 0]), scores._loo_residuals[:, 0]
        pooled = self._with(jnp.linalg.norm(scores.coefficients, axis=0), runs, residuals)
        poor, constant = error > POOR_FIT, jnp.isnan(error)
        code = first_status((poor, Status.POOR_FIT), (constant, Status.CONSTANT_OUTPUT))
        code = jnp.where(scores._dependence is not None, int(Status.DEPENDENT_COLUMNS), code)
        return replace(pooled._indices(groups, space), loo_error=error, _code=code)._warned()

    def _expanded(self) -> PCE:
        """The same polynomial, with coefficients for each output."""
        xp, constant = namespace(self), np.arange(self.scores.n_terms) == 0
        table = xp.tensordot(xp.asarray(self.scores.coefficients).T, self.components, 1)
        coefficients = xp.moveaxis(table, 0, -1) + self._centre[..., None] * constant
        return self._with(jax.device_put(coefficients), self._runs, self.loo_residuals)

    def _with(self, coefficients: Array, runs: Runs, residuals: Array) -> PCE:
        """The basis of the scores with other outputs, whose `residuals` need no correction."""
        fields = {"_loo_residuals": residuals, "_correction": 1 / self.scores._search.optimism}
        return replace(self.scores, coefficients=coefficients, _runs=runs, **fields)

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
