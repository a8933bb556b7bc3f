"""Warnings as values, so that a driver can decide which of a fit's warnings the user should see.

Python's warning filters are global: changing them affects other threads, and makes warnings that
were already shown appear again. Collecting diagnostics affects only the calling context.
"""

import contextlib
import contextvars
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from types import FrameType
from typing import NamedTuple, ParamSpec, TypeVar

from jaxuq._core.errors import JaxUQWarning

P = ParamSpec("P")
T = TypeVar("T")

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


class Diagnostic(NamedTuple):
    """A warning that has not been shown."""

    message: str
    category: type[Warning]


_collected: contextvars.ContextVar[list[Diagnostic] | None] = contextvars.ContextVar(
    "diagnostics", default=None
)


def warn(message: str, category: type[Warning] = JaxUQWarning) -> None:
    """Hand a diagnostic to the driver that collects them. Without one, warn at the first caller
    outside jaxuq and Equinox, which is the line that the user wrote."""
    if (collected := _collected.get()) is not None:
        return collected.append(Diagnostic(message, category))
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and (
        frame.f_code.co_filename.startswith(_PACKAGE)
        or frame.f_globals.get("__name__", "").startswith("equinox.")
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextlib.contextmanager
def collecting() -> Iterator[list[Diagnostic]]:
    """Yield a list that receives jaxuq's warnings from the block, which are then not shown."""
    token = _collected.set(collected := list[Diagnostic]())
    try:
        yield collected
    finally:
        _collected.reset(token)


def diagnosed(fit: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> tuple[T, list[Diagnostic]]:
    """Call `fit`, and return its result together with its diagnostics instead of showing them."""
    with collecting() as diagnostics:
        return fit(*args, **kwargs), diagnostics


def report(diagnostics: Iterable[Diagnostic], *, unless: type[Warning] | tuple[()] = ()) -> None:
    """Pass diagnostics on as warnings, except those of the category `unless`."""
    for message, category in diagnostics:
        if not issubclass(category, unless):
            warn(message, category)
