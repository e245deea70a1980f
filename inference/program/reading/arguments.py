"""Splits a model's arguments into data, which compiled code takes as input, and constants."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, fields, is_dataclass
from types import FunctionType
from typing import Any

import jax
import numpy as np
from jax.core import Tracer

from .scans import HandlersInSteps

Data = list[Any]

_LIBRARIES = ("builtins", "carrierzoo", "numpyro")

# What JAX and NumPy raise when a model needs the concrete value of an argument.
TRACING_ERRORS = (TypeError, IndexError, ValueError, NotImplementedError)


def _is_data(leaf: Any) -> bool:
    if isinstance(leaf, jax.Array | float | complex):
        return True
    return isinstance(leaf, np.ndarray | np.inexact) and leaf.dtype.kind in "biufc"


def is_library_type(kind: type) -> bool:
    return kind.__module__.partition(".")[0] in _LIBRARIES


def is_own_function(value: Any) -> bool:
    """Whether it is a function of carrierzoo's that closes over nothing but more of them."""
    # Not `__module__`, which a user's wrapper takes over from the function that it wraps.
    return (
        isinstance(value, FunctionType)
        and value.__globals__.get("__name__", "").startswith("carrierzoo.")
        and all(is_own_function(cell.cell_contents) for cell in value.__closure__ or ())
    )


def _is_plain(leaf: Any) -> bool:
    if is_dataclass(leaf) and is_library_type(kind := type(leaf)):
        return kind.__dataclass_params__.frozen and all(  # pyright: ignore[reportAttributeAccessIssue]
            map(_is_plain, jax.tree.leaves([getattr(leaf, each.name) for each in fields(leaf)]))
        )
    simple = isinstance(leaf, str | int | np.generic | slice | range)
    return simple or _is_data(leaf) or is_own_function(leaf)


def _has_plain_nodes(form: Any) -> bool:
    node = form.node_data()
    return node is None or is_library_type(node[0]) and all(map(_has_plain_nodes, form.children()))


def _fingerprint(leaf: Any) -> Hashable:
    if isinstance(leaf, np.ndarray | jax.Array):
        return leaf.shape, str(leaf.dtype), np.asarray(leaf).tobytes()
    if isinstance(leaf, slice):
        return repr(leaf)
    # An object is known here by its identity or its hash. An edit of it shows in the model's trace.
    try:
        return type(leaf), hash(leaf), leaf
    except TypeError:
        return id(leaf)


@dataclass(frozen=True)
class Arguments:
    """The leaves of (args, kwargs), and the positions of those that count as data."""

    leaves: list[Any]
    form: Any
    traced: tuple[int, ...]

    @classmethod
    def of(cls, args: tuple[Any, ...], kwargs: dict[str, Any]) -> "Arguments":
        leaves, form = jax.tree.flatten((args, kwargs))
        return cls(leaves, form, tuple(i for i, leaf in enumerate(leaves) if _is_data(leaf)))

    @property
    def data(self) -> Data:
        return [self.leaves[index] for index in self.traced]

    @property
    def signature(self) -> Hashable:
        """Equal for two calls that can share compiled code."""
        described = [
            (np.shape(leaf), jax.numpy.result_type(leaf))
            if i in self.traced
            else _fingerprint(leaf)
            for i, leaf in enumerate(self.leaves)
        ]
        return self.form, self.traced, tuple(described), jax.numpy.result_type(float)

    @property
    def plain(self) -> bool:
        """Whether they hold no code and no object of a user's, so that `signature` tells all."""
        return all(map(_is_plain, self.leaves)) and _has_plain_nodes(self.form)

    def copy(self) -> "Arguments":
        """With arrays of their own, which the caller cannot change."""
        leaves = [leaf.copy() if isinstance(leaf, np.ndarray) else leaf for leaf in self.leaves]
        return Arguments(leaves, self.form, self.traced)

    def tracing(self, traced: tuple[int, ...]) -> "Arguments":
        return Arguments(self.leaves, self.form, traced)

    def concrete(self) -> "Arguments":
        """Ones stand in for arguments that the caller is tracing: only their shapes matter."""
        leaves = [
            np.ones(leaf.shape, leaf.dtype) if isinstance(leaf, Tracer) else leaf
            for leaf in self.leaves
        ]
        return Arguments(leaves, self.form, self.traced)

    def filled(self, data: Data) -> tuple[tuple[Any, ...], dict[str, Any]]:
        """The positional arguments and the keywords, with these constants and `data`."""
        leaves = list(self.leaves)
        for index, value in zip(self.traced, data, strict=True):
            leaves[index] = value
        return self.form.unflatten(leaves)

    def bind(self, model: Callable[..., Any], data: Data) -> Callable[[], Any]:
        """The model with these constants and `data`, as a function of no argument."""
        args, kwargs = self.filled(data)

        def bound() -> Any:
            with HandlersInSteps():
                return model(*args, **kwargs)

        return bound
