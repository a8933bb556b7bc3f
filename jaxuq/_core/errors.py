"""Errors and warnings, and the pieces their messages share."""

import difflib
import importlib
from collections.abc import Iterable
from types import ModuleType
from typing import Any


class JaxUQError(Exception):
    """Base of every error that jaxuq raises. Each also derives from a fitting built-in type."""


class InvalidValueError(JaxUQError, ValueError):
    """An argument has a wrong value or shape."""


class InvalidTypeError(JaxUQError, TypeError):
    """An argument is the wrong kind of thing, or cannot be traced."""


class GradientError(JaxUQError, TypeError):
    """A derivative was asked for that would be wrong."""


class TooLargeError(JaxUQError, ValueError):
    """A request exceeds a stated limit. Raised before anything is allocated."""


class FileFormatError(JaxUQError, ValueError):
    """A table or an archive cannot be read."""


class MissingExtraError(JaxUQError, ImportError):
    """An optional dependency is not installed."""


class JaxUQWarning(UserWarning):
    """Base of every warning that jaxuq gives."""


class ConvergenceWarning(JaxUQWarning):
    """A result has `converged=False`. The message is its status."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """The text ` Did you mean 'x'?` for the closest known word, or "" if none is close."""
    by_folded = {name.casefold(): name for name in known}
    folded = str(word).casefold()
    close = [name for name in by_folded if sorted(name) == sorted(folded)]  # Letters swapped.
    close = close or difflib.get_close_matches(folded, by_folded, n=1)
    return f" Did you mean {by_folded[close[0]]!r}?" if close else ""


def listing(items: Any, limit: int = 12) -> str:
    """The first few items of a sequence or array, comma separated, with a count of the rest."""
    shown = ", ".join(repr(str(i)) if isinstance(i, str) else str(i) for i in items[:limit])
    return shown if len(items) <= limit else f"{shown} and {len(items) - limit} more"


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = {"sklearn.svm": "scikit-learn"}.get(module, module)
        raise MissingExtraError(
            f"This needs {package}. Install it with `pip install {package}`, or with "
            f'`pip install ".[{extra}]"` in a clone of jaxuq.'
        ) from error
