"""One surrogate for a costly model, over all the laws of a p-box (Schöbi & Sudret 2019).

The model sees the parameters only through x. So the runs are spread over the augmented space, but
the surrogate is a function of x alone, and each run informs every value of the parameters.
"""

from collections.abc import Callable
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
from jaxuq._models.blackbox import BlackBox
from jaxuq._models.outcome import keeping
from jaxuq._models.pure import PureModel
from jaxuq._models.traced import check_columns, trace_model
from jaxuq._surrogates.pce.pce import PCE


def check_imprecise(inputs: Any) -> None:
    """Refuse anything but `ImpreciseInputs`."""
    checks.instance(inputs, "inputs", ImpreciseInputs, "a `uq.ImpreciseInputs`")
    checks.require_concrete("A search for bounds", inputs)


def _covering_law(values: np.ndarray) -> Any:
    """A simple law like that of a column of the augmented design, to weigh the polynomials by."""
    from scipy.stats import kurtosis, skew

    if not np.ptp(values) > 1e-12 * np.abs(values).max():
        return values[0]
    if kurtosis(values) < -0.7:
        margin = 0.05 * np.ptp(values)
        return Uniform(values.min() - margin, values.max() + margin)
    if (
        values.min() > 0
        and abs(skew(np.log(values))) < skew(values) / 2
        and values.mean() < 4 * values.std()
    ):
        return LogNormal.from_parameters(
            log_mean=np.log(values).mean(), log_std=np.log(values).std()
        )
    return Normal(values.mean(), values.std())


def stand_in(
    model: Callable[..., Any], inputs: ImpreciseInputs, max_evaluations: int | None, key: AnyArray
) -> tuple[PureModel, PCE | None]:
    """The model, or for a black box a PCE of it, ready for compiled kernels; and that PCE."""
    check_imprecise(inputs)
    check_columns(model, inputs.names)
    if isinstance(model, BlackBox) == (max_evaluations is None):
        raise InvalidValueError(
            "Give `max_evaluations` for a BlackBox, and only for one: the runs it may take."
        )
    if not isinstance(model, BlackBox):
        checks.require_concrete("A search for bounds", pure := trace_model(model, inputs.names))
        return pure, None
    x = np.asarray(inputs.sample(checks.count(max_evaluations, "max_evaluations", 3), key=key))
    wide = np.vstack([x, inputs.sample(4096, method="sobol", key=key)])
    covering = Inputs(dict(zip(inputs.names, map(_covering_law, wide.T), strict=True)))
    y = model(x)
    with keeping(lambda: (x, y)):
        pce = PCE.fit(x, y, covering, on_invalid="drop")
    return pce._lean(), pce
