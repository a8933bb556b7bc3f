"""Formulas in study files. They are parsed and walked, and never given to `eval`."""

import ast
import functools
import math
import re
import unicodedata
import warnings
from collections.abc import Collection, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxuq._core.arrays import namespace
from jaxuq._core.errors import InvalidValueError, TooLargeError, listing, suggestion

MAX_LENGTH, MAX_DEPTH = 5000, 100
"""The limits on a formula's characters and nesting, which keep parsing within Python's stack."""

MAX_INTEGER_POWER = 64
"""Whole exponents up to this are computed by multiplication under JAX."""

_OPERATORS = {
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.Mod: "mod",
    ast.Pow: "power",
    ast.USub: "negative",
    ast.UAdd: "positive",
    ast.Lt: "less",
    ast.LtE: "less_equal",
    ast.Gt: "greater",
    ast.GtE: "greater_equal",
}
_UNARY = ["abs", "sign", "floor", "ceil", "round", "sqrt", "cbrt", "exp", "log", "log10"]
_UNARY += ["sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh"]
_UNARY += ["degrees", "radians"]
_FUNCTIONS = dict.fromkeys(_UNARY, 1) | {"atan2": 2, "hypot": 2, "where": 3, "min": 0, "max": 0}
"""The number of arguments of each function; 0 for two or more."""

_Node = float | str | tuple[Any, ...]
"""A number, a name, or an operation of NumPy's followed by its arguments."""


class Formula:
    """Arithmetic on named numbers. A name that is not a plain word goes between backticks.

    Attributes:
        names: The variables that the formula uses.
    """

    def __init__(self, text: str, known: Collection[str], where: str) -> None:
        if len(text) > MAX_LENGTH:
            raise TooLargeError(
                f"{where} has {len(text):,} characters; the limit is {MAX_LENGTH:,}."
            )
        self.text, self._where = text, where
        self.names: set[str] = set()
        self._quoted: dict[str, str] = {}
        # Python's parser folds a micro sign into mu, and the like.
        self._known = {unicodedata.normalize("NFKC", name): name for name in known}
        self._exact = set(known)
        source = re.sub(r"`([^`]*)`|\b(lambda|yield)\b", self._quote, text)
        if "#" in source:
            raise InvalidValueError(f"{where} holds a '#', which would hide the rest of it.")
        try:
            with warnings.catch_warnings(action="ignore"):  # The parser's, about Python syntax.
                source = " ".join(source.replace("^", "**").replace("−", "-").split())
                tree = ast.parse(source, mode="eval")
        except (RecursionError, MemoryError):
            raise self._too_deep() from None
        except (SyntaxError, ValueError) as error:
            if "too many nested" in str(error):
                raise self._too_deep() from None
            problem = getattr(error, "msg", error)
            raise InvalidValueError(
                f"{where} is not a formula ({problem}): {text[:80]!r}."
            ) from None
        self._root = self._read(tree.body, 0)

    def __call__(self, values: Mapping[str, Any]) -> Any:
        """Evaluate the formula with NumPy, or with JAX if any of the values is traced."""
        xp = namespace(list(values.values()))
        with np.errstate(all="ignore"):
            return _value(self._root, values, xp)

    def _quote(self, match: re.Match[str]) -> str:
        word = f"_quoted{len(self._quoted)}_"
        self._quoted[word] = match[2] or match[1]
        return f" {word} "

    def _too_deep(self) -> TooLargeError:
        return TooLargeError(
            f"{self._where} nests more than {MAX_DEPTH} operations. Split it into several formulas."
        )

    def _name(self, word: str) -> _Node:
        name = self._quoted.get(word, word)
        if word not in self._quoted:
            if sum(unicodedata.normalize("NFKC", known) == name for known in self._exact) > 1:
                raise InvalidValueError(f"{self._where}: put {name!r} between backticks.")
            name = self._known.get(name, name)
        if name in self._exact:
            self.names.add(name)
            return name
        if name == "pi":
            return math.pi
        raise InvalidValueError(
            f"{self._where} uses {name!r}, which is not one of {listing(sorted(self._exact), 30)}."
            + suggestion(name, self._exact)
        )

    def _read(self, node: ast.expr, depth: int, *, condition: bool = False) -> _Node:
        if depth > MAX_DEPTH:
            raise self._too_deep()
        read = functools.partial(self._read, depth=depth + 1)
        match node:
            case ast.Compare(left, [op], [right]) if condition and type(op) in _OPERATORS:
                return _OPERATORS[type(op)], read(left), read(right)
            case _ if condition or isinstance(node, ast.Compare):
                raise InvalidValueError(
                    f"{self._where}: one comparison, with <, <=, > or >=, belongs first in "
                    "`where(a < b, yes, no)` and nowhere else. Write a limit as a margin, `b - a`."
                )
            case ast.Constant(value) if type(value) in (int, float):
                return float(str(value))
            case ast.Name(word):
                return self._name(word)
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)], read(operand)
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)], read(left), read(right)
            case ast.Call(ast.Name(name), arguments, []):
                self._check_call(name, len(arguments))
                first = read(arguments[0], condition=name == "where")
                operation = {"min": "minimum", "max": "maximum"}.get(name, name)
                return operation, first, *map(read, arguments[1:])
        raise InvalidValueError(
            f"{self._where} may hold only numbers, names, + - * / % ^ and the listed functions; "
            f"got {self.text[:80]!r}."
        )

    def _check_call(self, name: str, count: int) -> None:
        if name not in _FUNCTIONS:
            raise InvalidValueError(
                f"{self._where} calls {name!r}, which is not one of {', '.join(_FUNCTIONS)}."
                + suggestion(name, _FUNCTIONS)
            )
        if count != (_FUNCTIONS[name] or max(count, 2)):
            wanted = _FUNCTIONS[name] or "two or more"
            raise InvalidValueError(f"{self._where}: {name} takes {wanted} arguments; got {count}.")


def _value(node: _Node, values: Mapping[str, Any], xp: Any) -> Any:
    if not isinstance(node, tuple):
        return values[node] if isinstance(node, str) else node
    name, arguments = node[0], [_value(part, values, xp) for part in node[1:]]
    if name in ("minimum", "maximum"):
        return functools.reduce(getattr(xp, name), arguments)
    if (
        name == "power"
        and xp is jnp
        and isinstance(node[2], float)
        and node[2] in range(MAX_INTEGER_POWER + 1)
    ):
        arguments[1] = int(node[2])  # Far quicker, and differentiable at 0.
    return getattr(xp, name)(*arguments)
