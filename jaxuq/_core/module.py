"""The base classes of jaxuq's objects, which are immutable pytrees."""

import abc
import inspect
from typing import Any, TypeVar

import equinox as eqx

from jaxuq._core.display import Summary
from jaxuq._core.errors import InvalidTypeError

T = TypeVar("T", bound=eqx.Module)


class _ModuleMeta(type(eqx.Module)):  # type: ignore[misc]
    """Shows a constructor's signature in the error, when it is given the wrong arguments."""

    def __call__(cls, *args: Any, **kwargs: Any) -> Any:
        try:
            return super().__call__(*args, **kwargs)
        except TypeError as error:
            signature = inspect.signature(cls)
            try:
                signature.bind(*args, **kwargs)
            except TypeError:
                raise InvalidTypeError(_advice(cls, signature, error)) from None
            raise


def _advice(cls: type, signature: inspect.Signature, error: TypeError) -> str:
    if hasattr(cls, "fit") and any(name.startswith("_") for name in signature.parameters):
        return f"There is no unfitted `{cls.__name__}`. Build one with `{cls.__name__}.fit(...)`."
    bare = inspect.Signature([p.replace(annotation=p.empty) for p in signature.parameters.values()])
    return f"{error}. Write `{cls.__name__}{bare}`, where all after a * are given by name."


class Module(eqx.Module, metaclass=_ModuleMeta):
    """An immutable pytree that can be saved, and that `jax.jit` accepts as a function."""

    def __hash__(self) -> int:
        # `jax.jit(f)` hashes `f`, and arrays have no hash.
        return id(self)

    def __eq__(self, other: object) -> Any:
        return self is other or super().__eq__(other)


class Printable(Module):
    """A module that prints as a short labelled table."""

    @abc.abstractmethod
    def _summary(self) -> Summary:
        """The title, values and table to print."""

    def _annotated(self) -> Summary:
        """The summary with the lines that a base class adds, such as a result's status."""
        return self._summary()

    def __repr__(self) -> str:
        try:
            return self._annotated().text()
        except (TypeError, ValueError, IndexError, AttributeError):
            # JAX builds pytrees with traced, batched or placeholder leaves, and prints them in
            # its own errors, which a failure here would hide.
            return eqx.tree_pformat(self)

    def _repr_html_(self) -> str:
        return self._annotated().html()


def is_ours(value: Any) -> bool:
    """Whether jaxuq defines this class or function, as opposed to the user."""
    return value.__module__.startswith("jaxuq.")


def assemble(cls: type[T], **fields: Any) -> T:
    """An instance of `cls` with these fields, without running its constructor."""
    instance = object.__new__(cls)
    for name, value in fields.items():
        object.__setattr__(instance, name, value)
    return instance


def replace(module: T, **changes: Any) -> T:
    """A copy of `module` with some fields changed."""
    return assemble(type(module), **{**vars(module), **changes})
