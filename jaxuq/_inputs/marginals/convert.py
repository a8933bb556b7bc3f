"""Reading whatever a user gives as a marginal."""

from collections.abc import Mapping
from typing import Any

from jaxuq._core import checks
from jaxuq._core.arrays import default_names
from jaxuq._inputs.marginals.base import Marginal
from jaxuq._inputs.marginals.foreign import translate
from jaxuq._inputs.marginals.truncated import build_marginal


def as_marginal(given: Any, name: str) -> Marginal:
    """A marginal, a number, or a SciPy or NumPyro distribution as a jaxuq marginal. Error messages
    call it `name`."""
    return build_marginal(translate(given, name))


def by_input_name(given: Any, argument: str) -> Mapping[str, Any]:
    """A dict or a list of distributions as a dict. The entries of a list are named x1, x2 and so
    on."""
    checks.instance(given, argument, (Mapping, list, tuple), "a dict or a list of distributions")
    if isinstance(given, Mapping):
        return given
    return dict(zip(default_names(len(given)), given, strict=True))
