"""The stored state of the bases that all results share."""

from jaxuq._archive.schema import declare, transient
from jaxuq._core import result
from jaxuq._models import pure, traced

# fmt: off
declare("Checked", result.Checked, "status=_code")
declare("Result", result.Result, "n_evaluations n_gradients")

transient(pure.Derived, traced.TracedModel)
