"""Analysis of covariance (ANCOVA) of a polynomial chaos expansion under dependent inputs."""

from typing import Any

import equinox as eqx
import numpy as np

from jaxuq._core import checks
from jaxuq._core.keys import Key, as_key, subkey
from jaxuq._core.module import replace
from jaxuq._core.result import Status, first_status
from jaxuq._core.sensitivity import Sensitivity
from jaxuq._inputs.inputs import Inputs
from jaxuq._inputs.joint import same_distribution
from jaxuq._models.protocol import Model
from jaxuq._numerics.statistics import varies
from jaxuq._polynomials.basis import regression_matrix
from jaxuq._sensitivity.method import SensitivityMethod
from jaxuq._surrogates.pce.pce import PCE
from jaxuq._surrogates.surrogate import POOR_FIT

_REPLICATES, _POINTS, _STUDENT = 16, 2048, 2.131
"""The covariances are integrated on independently scrambled Sobol' samples, whose variability gives
the interval. The last number is Student's 97.5% quantile for their 15 degrees of freedom."""


class ANCOVA(SensitivityMethod):
    """ANCOVA indices for dependent inputs (Li et al. 2010; Caniou 2012). It is a host-side driver.

    A PCE of the model under independent inputs gives each input's own term Mᵢ. Under the true joint
    distribution, `first_order` is Cov(Mᵢ, Y)/Var Y. It is the sum of `uncorrelated`, from Mᵢ
    itself; `interactive`, from its interactions; and `correlated`, from the terms of other inputs.
    Only `uncorrelated` cannot be negative. The intervals allow for the sampling error and for the
    error of the expansion.

    Args:
        n: The number of runs for the expansion. They ignore the copula, so the model must be valid
            there too. A PCE on the same marginals is used as it is.

    Examples:
        >>> copula = uq.GaussianCopula([[1, 0.5], [0.5, 1]])
        >>> inputs = uq.Inputs([uq.Normal(0, 1)] * 2, copula=copula)
        >>> result = uq.sensitivity(jnp.sum, inputs, uq.ANCOVA(16))
        >>> print(result.uncorrelated.round(2), result.correlated.round(2))
        [0.33 0.33] [0.17 0.17]
    """

    n: int = eqx.field(static=True)

    _title, _n_plotted = "ANCOVA indices", 4
    _columns = "first_order", "uncorrelated", "correlated", "interactive"

    def __init__(self, n: int = 512) -> None:
        self.n = checks.count(n, "n", 3)

    def _as_model(self, model: Any, inputs: Inputs) -> Any:
        """Keep a PCE on the same marginals whole, so that `measure` need not fit another."""
        return model if _is_reusable(model, inputs) else super()._as_model(model, inputs)

    def measure(self, model: Model, inputs: Inputs, key: Key) -> Sensitivity:
        """Fit the expansion, and integrate the covariances of its terms."""
        checks.require_concrete("`ANCOVA`", inputs, key := as_key(key))
        pce: Any = model
        if not _is_reusable(model, inputs):
            independent = Inputs(dict(zip(inputs.names, inputs.marginals, strict=True)))
            x = independent.sample(self.n, method="sobol", key=key)
            pce = PCE.fit(x, model.values(x), independent)
        shape, d = pce._output_shape, len(inputs)
        coefficients = np.asarray(pce.coefficients).reshape(-1, pce.n_terms)
        involves = np.asarray(pce.multi_indices).T > 0
        own = involves & (involves.sum(axis=0) == 1)
        parts = []
        for k in range(_REPLICATES):
            points = np.asarray(inputs.sample(_POINTS, method="sobol", key=subkey(key, k)))
            psi = regression_matrix(pce.basis, points).T
            psi -= psi.mean(axis=1, keepdims=True)
            parts.append([_covariances(row, psi, own, involves) for row in coefficients])
        sums = np.moveaxis(np.array(parts), 2, 1)  # (replicates, 4, m, d)
        defined = varies(np.sqrt(sums[:, 3].mean(axis=0)), coefficients[:, :1])
        variance = np.where(defined, sums[:, 3:], np.nan)
        shares = np.concatenate([sums[:, :3].sum(axis=1, keepdims=True), sums[:, :3]], axis=1)
        best = shares.mean(axis=0) / variance.mean(axis=0)
        error = np.ravel(pce.loo_error)[:, None]
        half = _STUDENT * (shares / variance).std(axis=0, ddof=1) / _REPLICATES**0.5
        # The expansion's error widens the interval of each random input.
        is_random = np.isin(np.arange(d), inputs.random_indices)
        half += 2 * np.sqrt(error * (np.abs(best) + error)) * is_random
        ends = np.stack([best - half, best + half], axis=1).reshape(4, 2, *shape, d)
        flags = (error > POOR_FIT, Status.POOR_FIT), (~defined, Status.CONSTANT_OUTPUT)
        measures = dict(zip(self._columns, best.reshape(4, *shape, d), strict=True))
        result = self._result(
            inputs.names,
            measures | {"loo_error": pce.loo_error},
            intervals=dict(zip(self._columns, ends, strict=True)),
            n_evaluations=pce.n_evaluations,
            status=first_status(*flags),
        )
        return replace(result, output_names=pce.output_names)


def _is_reusable(model: Any, inputs: Inputs) -> bool:
    """Whether the model is a PCE for independent inputs with these marginals."""
    independent = replace(inputs, copula=None)
    return isinstance(model, PCE) and same_distribution(model.basis.inputs, independent)


def _covariances(row: np.ndarray, psi: np.ndarray, own: Any, involves: Any) -> np.ndarray:
    """The covariances of each input's own term with itself, with the terms of other inputs and with
    its interactions, and then Var Y, `(4, d)`. `psi` is the centred basis, `(terms, n)`. `own` and
    `involves`, `(d, terms)`, mark the terms in an input alone and all the terms that contain it."""
    y, alone, involved = row @ psi, (own * row) @ psi, (involves * row) @ psi
    pairs = (alone, alone), (alone, y - involved), (alone, involved - alone), (y + 0 * alone, y)
    return np.array([(a * b).mean(axis=1) for a, b in pairs])
