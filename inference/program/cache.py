"""Keeps a model's analysis and compiled code, so that new data of the same shape reuse them.

They are reused only while the model traces to the same program, so an edit of anything that it
reads is noticed.
"""

import copy
import itertools
from collections import deque
from collections.abc import Callable, Hashable
from functools import cache
from types import MethodType
from typing import Any, Generic, TypeVar
from weakref import WeakValueDictionary

import numpy as np
from jax.core import Tracer

from ..errors import ProgramError
from .periods import mark_phases
from .priors import PriorCheck
from .reading import Arguments, Data, confirmed, is_complete, running_model, trace_digest
from .structure import Structure, analyse

Built = TypeVar("Built")

_SIZE = 32

# Every analysis that a cache or a result still holds; the latest are held here too.
_structures: WeakValueDictionary[int, Structure] = WeakValueDictionary()
_latest: deque[Structure] = deque(maxlen=_SIZE)
_serial = itertools.count()


def _data(arguments: Arguments, traced: tuple[int, ...]) -> Data:
    if any(isinstance(leaf, Tracer) and i not in traced for i, leaf in enumerate(arguments.leaves)):
        raise ProgramError(
            "The model needs the concrete value of an argument that jit or vmap is tracing; "
            "compute on it with jax.numpy, or close over it."
        )
    return arguments.tracing(traced).data


def _known(model: Callable[..., Any], arguments: Arguments) -> Structure | None:
    """The analysis that holds for this call, if there is one. It traces the model once at most."""

    @cache
    def signature(traced: tuple[int, ...]) -> Hashable:
        return arguments.tracing(traced).signature if set(traced) <= set(arguments.traced) else None

    @cache
    def digest(traced: tuple[int, ...]) -> str | None:
        try:
            return trace_digest(model, arguments.tracing(traced))
        except Exception:
            # An edit has broken the model, or it needs more concrete values. `analyse` tells which.
            return None

    alike = [
        each
        for each in list(_structures.values())
        if (each.model is model or isinstance(model, MethodType) and each.model == model)
        and each.signature == signature(each.arguments.traced)
    ]
    certain = (each for each in alike if each.digest is None or each in confirmed())
    same = (
        each
        for each in alike
        if is_complete(each.digest) and each.digest == digest(each.arguments.traced)
    )
    return next(itertools.chain(certain, same), None)


@running_model(validates=True)
def _read(model: Callable[..., Any], arguments: Arguments) -> tuple[Structure, Data]:
    concrete = arguments.concrete()
    if (structure := _known(model, concrete)) is None:
        structure = analyse(model, concrete.copy())
        mark_phases(structure)
        structure.check = PriorCheck(structure)
        _structures[next(_serial)] = structure
        _latest.append(structure)
    confirmed()[structure] = True
    data = _data(arguments, structure.arguments.traced)
    structure.check(data)
    return structure, data


def read(
    model: Callable[..., Any], keywords: dict[str, Any], args: tuple[Any, ...] = ()
) -> tuple[Structure, Data]:
    """The structure of `model` for these arguments, and the data among them."""
    return _read(model, Arguments.of(args, keywords))


class Cache(Generic[Built]):
    """What `build` makes of the model's structure, for the last few that were asked for.

    Attributes:
        token: Stands for it, in the name of compiled code that all its entries share.
    """

    def __init__(self, model: Callable[..., Any], build: Callable[[Structure], Built]) -> None:
        if not callable(model):
            raise ValueError(f"model must be a NumPyro program, not {model!r}.")
        self._model, self._build, self.token = model, build, object()
        self._entries: dict[Structure, Built | ProgramError] = {}

    @running_model(validates=True)
    def find(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> tuple[Built, Data]:
        """The data are copies: a result reads them again, when the caller may have changed its own."""
        structure, data = _read(self._model, Arguments.of(args, kwargs))
        if structure not in self._entries:
            try:
                self._entries[structure] = self._build(structure)
            except ProgramError as error:
                # `best` asks the grid first, for every burst.
                self._entries[structure] = error.with_traceback(None)
            if len(self._entries) > _SIZE:
                del self._entries[next(iter(self._entries))]
        if isinstance(built := self._entries[structure], ProgramError):
            raise copy.copy(built)
        return built, [np.array(leaf) if isinstance(leaf, np.ndarray) else leaf for leaf in data]
