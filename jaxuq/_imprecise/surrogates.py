"""One surrogate of a costly model for all the distributions in the p-boxes (Schöbi & Sudret 2019).

The model depends on the parameters only through x. So the experimental design covers the augmented
space, but the surrogate is a function of x alone, and each run informs every value of the
parameters.
"""

from typing import Any

import numpy as np

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray
from jaxuq._core.errors import InvalidValueError
from jaxuq._imprecise.boxes import ImpreciseInputs
from jaxuq._inputs.inputs import Inputs
from jaxuq._inputs.marginals.bounded import Uniform
from jaxuq._inputs.marginals.positive import LogNormal
from jaxuq._inputs.marginals.symmetric import Normal
from jaxuq._models.outcome import keeping
from jaxuq._models.pure import PureModel
from jaxuq._models.traced import as_model, is_traceable
from jaxuq._surrogates.pce.pce import PCE

_FLAT_KURTOSIS, _MARGIN, _MIN_CV = -0.7, 0.05, 1 / 4
"""A column is taken as uniform, with a margin at each end, if its excess kurtosis is nearer to the
uniform's −1.2 than to the normal's 0. It is taken as lognormal only above this coefficient of
variation, since below it the two distributions are alike."""

N_PILOT = 4096
"""The size of the Sobol' samples that find the range of the inputs or of the output."""


def check_imprecise(inputs: Any) -> None:
    """Refuse anything but `ImpreciseInputs`."""
    checks.instance(inputs, "inputs", ImpreciseInputs, "a `uq.ImpreciseInputs`")
    checks.require_concrete("A search for bounds", inputs)


def read_model(model: Any, inputs: ImpreciseInputs, max_evaluations: Any, logical: bool) -> Any:
    """Check the arguments that the p-box functions share, and return `model` as a `Model`. Only if
    `logical` may it return booleans."""
    check_imprecise(inputs)
    if is_traceable(model) != (max_evaluations is None):
        raise InvalidValueError(
            "Give `max_evaluations` for a BlackBox, and only for one: the runs it may take."
        )
    model = as_model(model, inputs.names, logical=logical)
    checks.require_concrete("A search for bounds", model)
    return model


def _covering_marginal(values: np.ndarray) -> Any:
    """A uniform, lognormal or normal marginal that resembles a column of the augmented design. The
    PCE's polynomials are orthonormal for it."""
    from scipy.stats import kurtosis, skew

    if not np.ptp(values) > 1e-12 * np.abs(values).max():
        return values[0]
    if kurtosis(values) < _FLAT_KURTOSIS:
        margin = _MARGIN * np.ptp(values)
        return Uniform(values.min() - margin, values.max() + margin)
    if values.min() > 0 and values.std() > _MIN_CV * values.mean():
        logs = np.log(values)
        if abs(skew(logs)) < skew(values) / 2:
            return LogNormal.from_parameters(log_mean=logs.mean(), log_std=logs.std())
    return Normal(values.mean(), values.std())


def model_or_pce(
    model: Any, inputs: ImpreciseInputs, max_evaluations: int | None, key: AnyArray
) -> tuple[PureModel, PCE | None]:
    """A model for compiled kernels, and the PCE behind it. A traceable model is used as it is, with
    None for the PCE; a black box is replaced by a PCE of `max_evaluations` runs."""
    if (model := read_model(model, inputs, max_evaluations, True)).traceable:
        return model, None
    x = np.asarray(inputs.sample(checks.count(max_evaluations, "max_evaluations", 3), key=key))
    wide = np.vstack([x, inputs.sample(N_PILOT, method="sobol", key=key)])
    covering = Inputs(dict(zip(inputs.names, map(_covering_marginal, wide.T), strict=True)))
    y = model.values(x)
    with keeping(lambda: (x, y)):
        pce = PCE.fit(x, y, covering, on_invalid="drop")
    return pce._lean(), pce
