"""The covariance decomposition of an expansion under dependent inputs."""

from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray
from jaxuq._core.keys import subkey
from jaxuq._core.module import replace
from jaxuq._core.result import Status, first_status
from jaxuq._core.sensitivity import Sensitivity
from jaxuq._inputs.inputs import Inputs
from jaxuq._inputs.joint import same_distribution
from jaxuq._models.evaluate import evaluate
from jaxuq._numerics.statistics import varies
from jaxuq._polynomials.basis import host_columns, host_table
from jaxuq._sensitivity.method import SensitivityMethod
from jaxuq._surrogates.pce.pce import PCE
from jaxuq._surrogates.surrogate import POOR_FIT

_REPLICATES, _POINTS = 16, 2048
_STUDENT = 2.131
"""The 97.5% quantile for 15 degrees of freedom."""


class ANCOVA(SensitivityMethod):
    """Splits the variance by where it comes from (Li et al. 2010; Caniou 2012). A driver.

    A PCE of the model under independent inputs gives each input's own term Mᵢ. Under the true law,
    `first_order` is Cov(Mᵢ, Y)/Var Y. It is the sum of `uncorrelated`, from Mᵢ itself;
    `interactive`, from its interactions; and `correlated`, from the terms of other inputs. Any but
    the second may be negative. The intervals allow for the sampling and for the expansion's error.

    Args:
        n: The runs for the expansion. They ignore the copula, so the model must hold there. A PCE
            on the same marginals is used as it is.

    Examples:
        >>> copula = uq.GaussianCopula([[1, 0.5], [0.5, 1]])
        >>> inputs = uq.Inputs([uq.Normal(0, 1)] * 2, copula=copula)
        >>> result = uq.sensitivity(jnp.sum, inputs, uq.ANCOVA(16))
        >>> print(result.uncorrelated.round(2), result.correlated.round(2))
        [0.33 0.33] [0.17 0.17]
    """

    n: int = eqx.field(static=True)

    _name, _drawn = "ANCOVA indices", 4
    _shown = "first_order", "uncorrelated", "correlated", "interactive"

    def __init__(self, n: int = 512) -> None:
        self.n = checks.count(n, "n", 3)

    def _measure(self, model: Any, inputs: Inputs, key: AnyArray) -> Sensitivity:
        checks.require_concrete("`ANCOVA`", inputs, key)
        alone = Inputs(dict(zip(inputs.names, inputs.marginals, strict=True)))
        pce = model
        if not (isinstance(model, PCE) and same_distribution(model.basis.inputs, alone)):
            x = alone.sample(self.n, method="sobol", key=key)
            pce = PCE.fit(x, evaluate(model, x), alone)
        shape, d = pce._output_shape, len(inputs)
        coefficients = np.asarray(pce.coefficients).reshape(-1, pce.n_terms)
        has = np.asarray(pce.multi_indices).T > 0
        own = has & (has.sum(axis=0) == 1)
        parts = []
        for k in range(_REPLICATES):
            points = np.asarray(inputs.sample(_POINTS, method="sobol", key=subkey(key, k)))
            psi = host_columns(host_table(pce.basis, points), pce.basis._factors)
            psi -= psi.mean(axis=1, keepdims=True)
            parts.append([_covariances(row, psi, own, has) for row in coefficients])
        sums = np.moveaxis(
            np.array(parts), 2, 1
        )  # (replicates, 4, m, d), with the variance last of the 4
        defined = varies(np.sqrt(sums[:, 3].mean(axis=0)), coefficients[:, :1])
        variance = np.where(defined, sums[:, 3:], np.nan)
        shares = np.concatenate([sums[:, :3].sum(axis=1, keepdims=True), sums[:, :3]], axis=1)
        best = shares.mean(axis=0) / variance.mean(axis=0)
        error = np.ravel(pce.loo_error)[:, None]
        half = _STUDENT * (shares / variance).std(axis=0, ddof=1) / _REPLICATES**0.5
        half += (
            2
            * np.sqrt(error * (np.abs(best) + error))
            * np.isin(np.arange(d), inputs.random_indices)
        )
        ends = np.stack([best - half, best + half], axis=1).reshape(4, 2, *shape, d)
        result = self._result(
            inputs.names,
            jax.device_put(dict(zip(self._shown, best.reshape(4, *shape, d), strict=True))),
            intervals=jax.device_put(dict(zip(self._shown, ends, strict=True))),
            details={"loo_error": pce.loo_error},
            n_evaluations=pce.n_evaluations,
            _code=first_status(
                (error > POOR_FIT, Status.POOR_FIT), (~defined, Status.CONSTANT_OUTPUT)
            ),
        )
        return replace(result, output_names=pce.output_names)


def _covariances(row: np.ndarray, psi: np.ndarray, own: np.ndarray, has: np.ndarray) -> np.ndarray:
    """Of each input's term with itself, with others' and with its interactions; and Var Y."""
    y, alone, involved = row @ psi, (own * row) @ psi, (has * row) @ psi
    pairs = (alone, alone), (alone, y - involved), (alone, involved - alone), (y + 0 * alone, y)
    return np.array([(a * b).mean(axis=1) for a, b in pairs])
