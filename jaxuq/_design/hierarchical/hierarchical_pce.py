"""The hierarchical polynomial chaos expansion."""

import numbers
from collections.abc import Callable, Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import checks, flow
from jaxuq._core.arrays import AnyArray, ArrayLike, as_points, is_traced, namespace
from jaxuq._core.blocks import map_points
from jaxuq._core.diagnostics import warn
from jaxuq._core.display import Summary
from jaxuq._core.errors import InvalidValueError, listing
from jaxuq._core.keys import Key, as_key, host_generator
from jaxuq._core.module import Printable, replace
from jaxuq._design.box import Box
from jaxuq._design.hierarchical import training
from jaxuq._design.hierarchical.training import DesignRuns, Fitted, Recipe
from jaxuq._design.parametric import InputsLike, ParametricInputs, design_model
from jaxuq._inputs.joint import columns_from_normal
from jaxuq._models.outcome import keeping
from jaxuq._numerics.statistics import safe_sqrt
from jaxuq._surrogates.pce.pce import PCE
from jaxuq._surrogates.pce.polynomial import moments
from jaxuq._surrogates.runs import Runs
from jaxuq._surrogates.sobol_indices import Groups, SobolIndices
from jaxuq._surrogates.surrogate import POOR_FIT, output_labels, relative_error

_BOX_TOLERANCE = 1e-3
"""How far beyond the bounds a design may lie, as a share of their width. It leaves room for finite
differences at a bound."""


class HierarchicalPCE(Printable):
    """y(design, x) ≈ Σ γₜ(design) Ψₜ(x): a polynomial chaos expansion whose coefficients vary
    smoothly with the design (Filomeno Coelho, Lebon & Bouillard 2011).

    `build`, `fit` and `enrich` are host-side drivers. The other methods are pure, and are
    differentiable in the design, which is `(n_design,)`. Outside `bounds` they warn; under `jit`
    and `vmap` they give NaN there.

    Examples:
        >>> inputs = uq.Inputs({"load": uq.Normal(10, 2)})
        >>> model = lambda design, x: x[0] / design[0]
        >>> h = uq.HierarchicalPCE.build(model, inputs, [(1, 3)], n_designs=30, n_samples=8)
        >>> design = jnp.array([2.0])
        >>> print(f"{h.mean(design):.2f} {jax.grad(h.variance)(design)[0]:.2f}")
        5.00 -1.00
    """

    _box: Box
    _inputs: ParametricInputs
    _recipe: Recipe
    _runs: DesignRuns
    _fitted: Fitted

    @classmethod
    def build(
        cls,
        model: Callable[..., Any],
        inputs: InputsLike,
        bounds: Any,
        *,
        n_designs: int | None = None,
        n_samples: int | None = None,
        degree: int | None = None,
        interpolation: str = "mls",
        options: Mapping[str, Any] | None = None,
        key: Key = 0,
    ) -> Self:
        """Run the model at every training design on one common sample of the inputs, and fit.

        Args:
            model: A JAX function or a `BlackBox` of `(design, x)`.
            inputs: An `Inputs`, or a JAX function from the design to one. The sample is then common
                in standard normal space.
            bounds: `(n_design, 2)`, or a dict of name to (low, high).
            n_designs: The number of training designs. The default is 60, or twice the size of a
                quadratic basis in the design.
            n_samples: The runs at each design. The default is 40, or four for each random input.
            degree: The highest total degree in the inputs. Each output takes the terms that lower
                its leave-one-out error; by default it also chooses the degree.
            interpolation: "mls" for moving least squares, or "kriging". "pce" fits one expansion
                in the design and the inputs together, of this total `degree`, to as many runs,
                but each at its own design.
            options: For `MovingLeastSquares.fit`, `Kriging.fit` or `PCE.fit`, such as
                `{"degree": 1, "interpolate": True, "radius": "nearest"}`.
            key: An int or a JAX key.
        """
        recipe = Recipe.read(degree, interpolation, options)
        box, words = Box.read(bounds), as_key(key)
        parametric = ParametricInputs.read(inputs, box)
        runnable = design_model(model, parametric, box)
        checks.require_concrete("`HierarchicalPCE.build`", runnable, words)
        designs, u = training.first_runs(box, parametric, recipe, n_designs, n_samples, words)
        x = parametric.from_normal(designs, u)
        runs = DesignRuns(designs, x, u, runnable._pair_values(designs, x))
        return cls._from(
            box, parametric.savable(inputs, box, np.unique(designs, axis=0)), recipe, runs
        )

    @classmethod
    def fit(
        cls,
        designs: ArrayLike,
        x: ArrayLike,
        y: ArrayLike,
        inputs: InputsLike,
        bounds: Any = None,
        *,
        degree: int | None = None,
        interpolation: str = "mls",
        options: Mapping[str, Any] | None = None,
    ) -> Self:
        """Fit to existing training data. `bounds` is by default the range of its designs, and the
        other arguments are those of `build`.

        The runs are a table: `designs` `(n, n_design)`, `x` `(n, d)` and `y` `(n, *out)`, where
        rows of one design form its sample. Or a grid: `designs` `(n_designs, n_design)`,
        `x` `(n_samples, d)` or `(n_designs, n_samples, d)`, and `y` `(n_designs, n_samples, ...)`.
        """
        recipe = Recipe.read(degree, interpolation, options)
        box = Box.read(training.range_of(designs) if bounds is None else bounds)
        parametric = ParametricInputs.read(inputs, box)
        runs = training.read_runs(box, parametric, designs, x, y)
        return cls._from(
            box, parametric.savable(inputs, box, np.unique(runs.designs, axis=0)), recipe, runs
        )

    @classmethod
    def _from(
        cls, box: Box, parametric: ParametricInputs, recipe: Recipe, runs: DesignRuns
    ) -> Self:
        with keeping(lambda: (runs.designs, runs.x, runs.y)):
            new = cls(box, parametric, recipe, runs, training.fit(box, parametric, recipe, runs))
        error = np.fmax(np.asarray(new.loo_error), new._fitted.within_error)
        if np.any(error > POOR_FIT):
            warn(
                f"The hierarchical PCE has a leave-one-out error of {np.nanmax(error):.2g}, "
                "overall or at one design: too poor to design with. Add designs or samples."
            )
        return new

    def enrich(self, model: Callable[..., Any], designs: ArrayLike, *, key: Key = 0) -> Self:
        """The expansion after running `model` at more designs, on the same sample of the inputs.

        Args:
            model: The JAX function or `BlackBox` of `(design, x)`.
            designs: `(count, n_design)`; or a number of them, to be placed in the largest gaps.
            key: An int or a JAX key, for placing them.
        """
        box, old = self._box, self._runs
        if isinstance(designs, numbers.Integral):
            known = box.to_unit(np.unique(old.designs, axis=0))
            count = checks.count(designs, "designs")
            designs = box.from_unit(box.latin_hypercube(count, host_generator(as_key(key)), known))
        designs, u = training.more_runs(
            old, box.read_designs(designs, "designs"), self._inputs, as_key(key)
        )
        if not len(designs):
            return self
        x = self._inputs.from_normal(designs, u)
        with keeping(lambda: (old.designs, old.x, old.y)):
            y = design_model(model, self._inputs, box)._pair_values(designs, x)
        if y.shape[1:] != old.y.shape[1:]:
            raise InvalidValueError(
                f"The model's output has shape {y.shape[1:]}, but the runs have {old.y.shape[1:]}."
            )
        new = DesignRuns(designs, x, u, y, old.output_names)
        runs = jax.tree.map(lambda a, b: np.concatenate([a, b]), old, new)
        return self._from(box, self._inputs, self._recipe, runs)

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the inputs."""
        return self._inputs.reference.names

    @property
    def output_names(self) -> tuple[str, ...]:
        """The names of the outputs: those of the frame `y`, or y, y1, y2 and so on."""
        return output_labels(self._runs.y.shape[1:], self._runs.output_names)

    @property
    def design_names(self) -> tuple[str, ...]:
        """The names of the design variables."""
        return self._box.names

    @property
    def bounds(self) -> Array:
        """The lower and the upper bound of each design variable, `(n_design, 2)`."""
        return jnp.stack([self._box.low, self._box.high], axis=1)

    @property
    def runs(self) -> tuple[Array, Array, Array]:
        """The training data as a table `(designs, x, y)`, as `fit` takes it."""
        return jax.device_put((self._runs.designs, self._runs.x, self._runs.y))

    @property
    def n_evaluations(self) -> int:
        """The number of model runs in the training data."""
        return len(self._runs.y)

    @property
    def loo_error(self) -> Array:
        """The mean squared error over the variance of all the runs, `(*out,)`, from leaving out
        each design and each point of the sample in turn."""
        residual = safe_sqrt(self._fitted.squared_error)[None]
        return relative_error(residual, self._runs.y)

    @property
    def mean_error(self) -> Array:
        """The root-mean-square error of `mean`, by cross-validation, `(*out,)`."""
        return jax.device_put(self._fitted.mean_error)

    @property
    def std_error(self) -> Array:
        """The root-mean-square error of `std`, by cross-validation, `(*out,)`."""
        return jax.device_put(self._fitted.std_error)

    def validation_error(self, designs: ArrayLike, x: ArrayLike, y: ArrayLike) -> Array:
        """The mean squared error over the variance of `y`, on other runs, laid out as for `fit`."""
        runs = training.read_runs(self._box, self._inputs, designs, x, y, self._runs.output_names)
        if runs.y.shape[1:] != self._runs.y.shape[1:]:
            raise InvalidValueError(
                f"Each output must have shape {self._runs.y.shape[1:]}; got {runs.y.shape[1:]}."
            )
        predicted = map_points(_pair_rows, self._lean(), np.c_[runs.designs, runs.x], 64)
        return relative_error(runs.y - np.asarray(predicted), runs.y)

    def __call__(self, design: ArrayLike, x: ArrayLike) -> Array:
        """The prediction, `(*out,)` at one point `(d,)` or `(n, *out)` at a batch."""
        return self.at(design)(x)

    def coefficients(self, design: ArrayLike) -> Array:
        """The PCE coefficients γ(design), `(*out, n_terms)`, in the order of `at(design)`."""
        return _coefficients(self._lean(), *self._checked(design))

    def mean(self, design: ArrayLike) -> Array:
        """The output's mean μ(design) = γ₀, `(*out,)`."""
        return _moments(self._lean(), *self._checked(design))[0]

    def variance(self, design: ArrayLike) -> Array:
        """The output's variance σ²(design), the sum of the other γₜ², `(*out,)`."""
        return _moments(self._lean(), *self._checked(design))[1]

    def std(self, design: ArrayLike) -> Array:
        """The output's standard deviation σ(design), `(*out,)`."""
        return _moments(self._lean(), *self._checked(design))[2]

    def quantile(self, design: ArrayLike, p: ArrayLike) -> Array:
        """The output's quantiles at the probabilities `p`, `(*p.shape, *out)`, as from
        `PCE.quantile`."""
        return self._pce(self._fitted.basis, self.coefficients(design)).quantile(p)

    def sobol_indices(
        self, design: ArrayLike, *, groups: Groups | None = None, space: str = "physical"
    ) -> SobolIndices:
        """The Sobol' indices of the inputs, as from `PCE.sobol_indices`."""
        pce = self._pce(self._fitted.basis, self.coefficients(design))
        return pce.sobol_indices(groups=groups, space=space)

    def at(self, design: ArrayLike) -> PCE:
        """The expansion at one design. Its `x` is a training sample and its `y` what it predicts
        there, with residuals as large as the cross-validation suggests."""
        coefficients, design = self.coefficients(design), as_points(design, self._box.names)
        return self._pce(replace(self._fitted.basis, inputs=self._inputs.at(design)), coefficients)

    def _lean(self) -> Self:
        return replace(self, _runs=None, _recipe=None)

    def _checked(self, design: ArrayLike) -> tuple[AnyArray, AnyArray]:
        """The design, and a factor that is NaN if it is outside and no warning can be given."""
        design = as_points(design, self._box.names, "design")
        if design.ndim != 1:
            raise InvalidValueError(
                f"`design` must be one design; got shape {design.shape}. For many, use `jax.vmap`."
            )
        box, known = flow.frozen((self._box, design))
        if is_traced(box, known):
            inside = (jnp.abs(box.to_unit(known) - 0.5) <= 0.5 + _BOX_TOLERANCE).all()
            return design, jnp.where(inside, 1.0, jnp.nan)
        outside = (
            np.abs(jax.tree.map(np.asarray, box).to_unit(np.asarray(known)) - 0.5)
            > 0.5 + _BOX_TOLERANCE
        )
        if outside.any():
            warn(
                f"The design is outside the training box in {listing(np.array(box.names)[outside])}"
                ", so the result is an extrapolation."
            )
        return design, np.ones(())

    def _pce(self, basis: Any, coefficients: Array) -> PCE:
        fitted, shape = self._fitted, coefficients.shape[:-1]
        x, y, residuals = _stand_in_runs(fitted, basis.inputs, coefficients)
        degree = namespace(basis).asarray(basis.multi_indices).sum(axis=1).max()
        runs = Runs(x, y, np.arange(len(x)), self.n_evaluations, self.names, None)
        return PCE._from_coefficients(
            runs,
            residuals,
            basis=basis,
            coefficients=coefficients,
            degree=degree + np.zeros(shape, int),
        )

    def _summary(self) -> Summary:
        facts = {
            "inputs": len(self.names),
            "runs": self.n_evaluations,
            "designs": len(np.unique(self._runs.designs, axis=0)),
            "terms": self._fitted.basis.n_terms,
            "over the design": self._fitted.label,
            "LOO error": self.loo_error,
            "error of the mean": self.mean_error,
            "error of the std": self.std_error,
        }
        rows = list(zip(self._box.names, self._box.low, self._box.high, strict=True))
        return Summary("Hierarchical PCE", facts, ("design", "low", "high"), rows)


@jax.jit
def _coefficients(h: HierarchicalPCE, design: Array, factor: Array) -> Array:
    flat = h._fitted.model.point(design) * factor
    return flat.reshape(*h._fitted.mean_error.shape, -1)


@jax.jit
def _moments(h: HierarchicalPCE, design: Array, factor: Array) -> tuple[Array, Array, Array]:
    return moments(_coefficients(h, design, factor))


@jax.jit
def _stand_in_runs(fitted: Fitted, inputs: Any, coefficients: Array) -> tuple[Array, Array, Array]:
    """Points, predictions and residuals that take the place of training data in `at`."""
    y = jnp.moveaxis(coefficients @ fitted.columns.T, -1, 0)
    error = jnp.sqrt(fitted.shape_error) * y.std(axis=0)
    signs = (-1.0) ** np.arange(len(y)).reshape(-1, *[1] * error.ndim)
    return columns_from_normal(inputs, fitted.sample.T).T, y, jax.lax.stop_gradient(signs * error)


def _pair_rows(h: HierarchicalPCE, rows: Array) -> Array:
    n = len(h._box)

    def one(row: Array) -> Array:
        basis = replace(h._fitted.basis, inputs=h._inputs.at(row[:n]))
        return basis._combine(_coefficients(h, row[:n], 1.0), row[None, n:])[0]

    return jax.vmap(one)(rows)
