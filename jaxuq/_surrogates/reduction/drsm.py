"""Dimensionality reduction that is tuned for the error of the surrogate built on it."""

import functools
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.arrays import ArrayLike, as_points
from jaxuq._core.diagnostics import collecting
from jaxuq._core.display import Summary
from jaxuq._core.errors import InvalidValueError
from jaxuq._core.keys import Key
from jaxuq._inputs.inputs import Inputs
from jaxuq._models.pure import PureModel
from jaxuq._surrogates.kriging.kriging import Kriging
from jaxuq._surrogates.plain import PlainSurrogate, Scaling, flat, known_runs
from jaxuq._surrogates.reduction import features
from jaxuq._surrogates.reduction.features import Features, Proxy
from jaxuq._surrogates.runs import FOLDS, folds
from jaxuq._surrogates.surrogate import check_family

_MAX_FEATURES, _PATIENCE, _VALIDATION_OUTPUTS = 12, 2, 3
"""What bounds the cost of the selection: the most features, how many more are tried after the best
number so far, and how many principal components of the outputs are fitted."""

_FEATURE_PENALTY = 1.05
"""The factor on the error for each feature, so that one which gains under 5% is not kept."""


class ReducedModel(PureModel):
    """The `inner` model, applied to the `features` of the standardised inputs."""

    scaling: Scaling
    features: Features
    inner: PureModel

    @property
    def block_size(self) -> int:
        return self.inner.block_size

    def rows(self, x: Array) -> Array:
        return self.inner.rows(self.features(self.scaling.forward(x)))


class DRSM(PlainSurrogate):
    """Dimensionality reduction for surrogate modelling (Lataniotis et al. 2020): a surrogate on a
    few features of many inputs.

    The features are selected for the surrogate's error, and not for how well they reconstruct the
    inputs. It suits an output that depends on a few combinations of the inputs, or inputs that
    discretise a field. `fit` is a host-side driver, and all other methods are pure.

    Attributes:
        reduction: The kind of reduction that was selected.
        surrogate: The surrogate that was fitted to the features.

    Examples:
        >>> x = uq.Inputs([uq.Uniform(0, 1)] * 30).sample(100, method="lhs", key=0)
        >>> model = uq.DRSM.fit(x, x.sum(axis=1) ** 3)
        >>> print(model.n_components, model.loo_error < 1e-4)
        1 True
    """

    _model: ReducedModel
    reduction: str = eqx.field(static=True)
    surrogate: Any

    @classmethod
    def fit(
        cls,
        x: ArrayLike,
        y: ArrayLike,
        inputs: Inputs | None = None,
        *,
        reduction: str = "auto",
        n_components: int | None = None,
        surrogate: Any = None,
        on_invalid: str = "raise",
        key: Key = 0,
    ) -> Self:
        """Select the features by the five-fold cross-validation error of a polynomial in them, and
        then fit the surrogate.

        Args:
            x: The points, `(n, d)`.
            y: The outputs, `(n, *out)`, which share the features.
            inputs: The inputs' distribution, which only names and checks the columns.
            reduction: "tuned" optimises linear combinations (a polynomial ridge approximation);
                "pca" and "kernel-pca" take principal components, and select the kernel's width too;
                "auto" tries all three.
            n_components: The number of features. By default it is the best number up to 12.
            surrogate: A family, or a function of `(x, y)` that fits one. The default is Kriging
                with its noise estimated. Each fold repeats the reduction and this fit.
            on_invalid: "raise" refuses runs with NaN or infinity; "drop" leaves them out.
            key: The random key for the folds.
        """
        runs = known_runs(cls, x, y, inputs, on_invalid)
        checks.choice(reduction, "reduction", ("auto", *features.KINDS))
        wanted = None if n_components is None else checks.count(n_components, "n_components")
        default = functools.partial(Kriging.fit, noise="estimate")
        fit = check_family(surrogate or default, "surrogate")
        if not np.ptp(runs.y, axis=0).any():
            raise InvalidValueError("`y` is constant, so there are no features to find.")
        scaling, held = Scaling.of(runs.x), folds(runs.x, FOLDS, key)
        z, targets = scaling.forward(runs.x), flat(Scaling.of(runs.y).forward(runs.y))
        vectors, sizes, _ = np.linalg.svd(targets, full_matrices=False)
        targets = (vectors * sizes)[:, :_VALIDATION_OUTPUTS] / np.sqrt(targets.shape[1])

        candidates = []
        kinds = features.KINDS if reduction == "auto" else (reduction,)
        for setting in features.settings(kinds, int(np.count_nonzero(scaling.spread))):
            most, errors = wanted or _MAX_FEATURES, list[float]()
            by_fold = [features.reductions(setting, z[~k], targets[~k], most) for k in held]
            for r, maps in enumerate(zip(*by_fold, strict=False), 1):
                predict = Proxy.of(r, len(z)).predict
                misfits = [
                    targets[rows] - predict(reduce(z[~rows]), targets[~rows], reduce(z[rows]))
                    for reduce, rows in zip(maps, held, strict=True)
                ]
                errors.append((np.mean(np.abs(np.vstack(misfits))) + 1e-8) * _FEATURE_PENALTY**r)
                candidates += [(errors[-1], r, setting, maps)] * (wanted in (None, r))
                if not wanted and setting[0] == "tuned" and r - 1 - np.argmin(errors) >= _PATIENCE:
                    break
        if not candidates:
            raise InvalidValueError(f"These runs have fewer than {wanted} independent features.")
        _, r, setting, maps = min(candidates, key=lambda candidate: candidate[0])
        *_, final = features.reductions(setting, z, targets, r)
        residuals = runs.y.copy()
        with collecting():  # Only the warnings of the final fit concern the user.
            for reduce, rows in zip(maps, held, strict=True):
                residuals[rows] -= np.asarray(fit(reduce(z[~rows]), runs.y[~rows])(reduce(z[rows])))
        inner = fit(final(z), runs.y)
        return cls(runs, ReducedModel(scaling, final, inner._lean()), residuals, setting[0], inner)

    @property
    def n_components(self) -> int:
        """The number of features."""
        return self._model.features.weights.shape[-1]

    def reduce(self, x: ArrayLike) -> Array:
        """Map one point or a batch to its features, `(..., n_components)`."""
        z = self._model.scaling.forward(jnp.asarray(as_points(x, self.names)))
        return self._model.features(z.reshape(-1, z.shape[-1])).reshape(*z.shape[:-1], -1)

    def _summary(self) -> Summary:
        facts = {"reduction": self.reduction, "features": self.n_components}
        facts |= {"surrogate": type(self.surrogate).__name__}
        return self._described("Surrogate on reduced inputs", facts)
