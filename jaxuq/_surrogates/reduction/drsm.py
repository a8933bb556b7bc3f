"""Dimension reduction that is tuned for the surrogate built on it."""

import warnings
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.arrays import ArrayLike, as_points
from jaxuq._core.display import Summary
from jaxuq._core.errors import InvalidValueError, JaxUQWarning
from jaxuq._core.keys import Key
from jaxuq._inputs.inputs import Inputs
from jaxuq._models.pure import PureModel
from jaxuq._surrogates.kriging.kriging import Kriging
from jaxuq._surrogates.plain import FOLDS, PlainSurrogate, Scaling, flat, known_runs
from jaxuq._surrogates.reduction import features
from jaxuq._surrogates.reduction.features import Features, Proxy
from jaxuq._surrogates.runs import folds
from jaxuq._surrogates.surrogate import check_family

_MOST_FEATURES, _PATIENCE, _JUDGED_OUTPUTS = 12, 2, 3


class Reduced(PureModel):
    """A model of the features."""

    scaling: Scaling
    features: Features
    inner: PureModel

    @property
    def block_size(self) -> int:
        return self.inner.block_size

    def rows(self, x: Array) -> Array:
        return self.inner.rows(self.features(self.scaling.forward(x)))


class DRSM(PlainSurrogate):
    """A surrogate on a few features of many inputs. The features are chosen for the surrogate's
    error, and not for how well they reproduce the inputs (Lataniotis et al. 2020).

    It suits an output that depends on a few combinations, or inputs that sample a field. `fit` is a
    driver, and all else is pure.

    Attributes:
        reduction: The kind that was chosen.
        surrogate: The one that was fitted to the features.

    Examples:
        >>> x = uq.Inputs([uq.Uniform(0, 1)] * 30).sample(100, method="lhs", key=0)
        >>> model = uq.DRSM.fit(x, x.sum(axis=1) ** 3)
        >>> print(model.n_components, model.loo_error < 1e-4)
        1 True
    """

    _model: Reduced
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
        """Choose the features on five folds, by the error of a polynomial of them; and then fit.

        Args:
            x: The points, `(n, d)`.
            y: The outputs, `(n, *out)`, which share the features.
            inputs: Only names and checks the columns.
            reduction: "tuned" optimises linear combinations; "pca" and "kernel-pca" take principal
                components, with the kernel's width chosen too; "auto" tries all.
            n_components: How many features. By default, the best number up to 12.
            surrogate: A family, or a function of `(x, y)` that fits one. The default is Kriging
                with its noise estimated. Each fold repeats the reduction and this fit.
            on_invalid: As for `PCE.fit`.
            key: For the folds.
        """
        runs = known_runs(cls, x, y, inputs, on_invalid)
        checks.choice(reduction, "reduction", ("auto", *features.KINDS))
        wanted = None if n_components is None else checks.count(n_components, "n_components")
        fit = (
            check_family(surrogate, "surrogate")
            if surrogate
            else lambda t, v: Kriging.fit(t, v, noise="estimate")
        )
        if not np.ptp(runs.y, axis=0).any():
            raise InvalidValueError("`y` is constant, so there are no features to find.")
        scaling, held = Scaling.of(runs.x), folds(runs.x, FOLDS, key)
        z, targets = scaling.forward(runs.x), flat(Scaling.of(runs.y).forward(runs.y))
        vectors, sizes, _ = np.linalg.svd(targets, full_matrices=False)
        targets = (vectors * sizes)[:, :_JUDGED_OUTPUTS] / np.sqrt(targets.shape[1])

        found = []
        kinds = features.KINDS if reduction == "auto" else (reduction,)
        for setting in features.settings(kinds, int(np.count_nonzero(scaling.spread))):
            most, errors = wanted or _MOST_FEATURES, list[float]()
            each = [features.reductions(setting, z[~rows], targets[~rows], most) for rows in held]
            for r, maps in enumerate(zip(*each, strict=False), 1):
                proxy = Proxy.of(r, len(z))
                gaps = [
                    targets[rows] - proxy.predict(own(z[~rows]), targets[~rows], own(z[rows]))
                    for own, rows in zip(maps, held, strict=True)
                ]
                errors.append((np.mean(np.abs(np.vstack(gaps))) + 1e-8) * 1.05**r)
                found += [(errors[-1], r, setting, maps)] * (wanted in (None, r))
                if not wanted and setting[0] == "tuned" and r - 1 - np.argmin(errors) >= _PATIENCE:
                    break
        if not found:
            raise InvalidValueError(f"These runs have fewer than {wanted} independent features.")
        _, r, setting, maps = min(found, key=lambda own: own[0])
        *_, whole = features.reductions(setting, z, targets, r)
        residuals = runs.y.copy()
        with warnings.catch_warnings(action="ignore", category=JaxUQWarning):
            for own, rows in zip(maps, held, strict=True):
                residuals[rows] -= np.asarray(fit(own(z[~rows]), runs.y[~rows])(own(z[rows])))
        inner = fit(whole(z), runs.y)
        return cls(runs, Reduced(scaling, whole, inner._lean()), residuals, setting[0], inner)

    @property
    def n_components(self) -> int:
        """The number of features."""
        return self._model.features.weights.shape[-1]

    def reduce(self, x: ArrayLike) -> Array:
        """The features of one point or a batch, `(..., n_components)`."""
        z = self._model.scaling.forward(jnp.asarray(as_points(x, self.names)))
        return self._model.features(z.reshape(-1, z.shape[-1])).reshape(*z.shape[:-1], -1)

    def _summary(self) -> Summary:
        facts = {"reduction": self.reduction, "features": self.n_components}
        facts |= {
            "surrogate": type(self.surrogate).__name__,
            "cross-validation error": self.loo_error,
        }
        return Summary("Surrogate on reduced inputs", self._run_facts() | facts)
