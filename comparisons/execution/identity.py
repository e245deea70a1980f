"""Tells whether two pieces of work are the same, across processes and runs.

A model is known by what it traces to. Code that cannot be traced, such as a user's measures or
receivers, is known by its bytecode and by all that it names.
"""

import contextlib
import dis
import functools
import hashlib
import json
import sys
import sysconfig
from collections.abc import Callable, Mapping
from importlib.util import find_spec
from pathlib import Path
from types import CodeType, FunctionType, MemberDescriptorType, MethodType, ModuleType
from typing import Any

import jax
import numpy as np
from numpyro.primitives import Messenger

from ...inference.program import Cache, HandlersInSteps, can_be_edited, identify, is_complete
from ...inference.receivers import Settings, draw_sites


def is_users(module: Any) -> bool:
    """Whether a module is a user's own: neither ours nor an installed one."""
    name, file = getattr(module, "__name__", ""), getattr(module, "__file__", None)
    if file is None or name.partition(".")[0] == "carrierzoo":
        return name == "__main__"
    return _is_users_file(file)


@functools.cache
def _is_users_file(file: str) -> bool:
    path = Path(file)
    installed = {"site-packages", "dist-packages"} & set(path.parts)
    return not installed and not path.is_relative_to(sysconfig.get_path("stdlib"))


def _names(code: CodeType) -> set[str]:
    inner = (_names(each) for each in code.co_consts if isinstance(each, CodeType))
    return set(code.co_names).union(*inner)


def _source(module: ModuleType) -> bytes:
    file = getattr(module, "__file__", None)
    return Path(file).read_bytes() if file else b""


def _imported(code: CodeType) -> list[bytes]:
    """The source of the user's modules that a function imports as it runs."""
    names = [each.argval for each in dis.get_instructions(code) if each.opname == "IMPORT_NAME"]
    files = []
    for name in (name for name in names if not name.startswith("carrierzoo")):
        with contextlib.suppress(ImportError, ValueError):
            files += [spec.origin] if (spec := find_spec(name)) and spec.has_location else []
    return [Path(file).read_bytes() for file in files if _is_users_file(file)]


def _named(namespace: Mapping[str, Any], names: set[str], within: tuple[Any, ...] = ()) -> Any:
    """What code with these `names` can reach in a namespace, and through it in a user's modules."""
    found = {name: namespace[name] for name in names & namespace.keys()}
    for name, value in found.items():
        if isinstance(value, ModuleType) and value not in within and _holds_users_code(value):
            found[name] = _source(value), _named(vars(value), names, (*within, value))
    return found


def _holds_users_code(module: ModuleType) -> bool:
    # A folder without `__init__.py` is a package with no file.
    return (
        is_users(module)
        or any(map(_is_users_file, vars(module).get("__path__", ())))
        and (module.__name__.partition(".")[0] != "carrierzoo")
    )


def _is_written(function: FunctionType) -> bool:
    """Whether a special method is the user's own, and not one that `dataclass` made."""
    return not hasattr(function, "__wrapped__") and function.__code__.co_filename != "<string>"


def _fields(value: Any) -> list[tuple[str, Any]]:
    slots = [
        name
        for kind in type(value).__mro__
        if is_users(sys.modules.get(kind.__module__))
        for name, each in vars(kind).items()
        if isinstance(each, MemberDescriptorType)
    ]
    fields = getattr(value, "__dict__", {}) | {name: getattr(value, name, None) for name in slots}
    # NumPyro's `do` notes its own address.
    return [(name, each) for name, each in fields.items() if name != "_intervener_id"]


def _parts(value: Any) -> list[Any]:
    """What makes up an object that is not plain data."""
    if isinstance(value, CodeType):
        return [value.co_code.hex(), value.co_consts, value.co_names]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, ModuleType):
        return [value.__name__, _source(value) if is_users(value) else b""]
    if isinstance(value, FunctionType):
        parts = [value.__qualname__, value.__code__.co_firstlineno * (value.__name__ == "<lambda>")]
        parts += [[cell.cell_contents for cell in value.__closure__ or ()]]
        parts += [value.__defaults__, value.__kwdefaults__]
        if value.__module__ in sys.modules and not is_users(sys.modules[value.__module__]):
            return [value.__module__, *parts]
        code = value.__code__
        return [*parts, code, _named(value.__globals__, _names(code)), _imported(code)]
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, functools.cached_property):
        return [value.func]
    if isinstance(value, type):
        if not is_users(sys.modules.get(value.__module__)):
            return [value.__qualname__]
        own = {
            name: each
            for name, each in vars(value).items()
            if not name.startswith("__") or isinstance(each, FunctionType) and _is_written(each)
        }
        return [value.__qualname__, value.__bases__, own]
    if hasattr(value, "__wrapped__") and not isinstance(value, Messenger):
        return [value.__wrapped__]
    # What has been compiled so far, and where a file lies, are no part of the work.
    return [
        type(value),
        {k: v for k, v in _fields(value) if not isinstance(v, Cache | Path)},
    ]


def describe(value: Any, within: tuple[int, ...] = ()) -> Any:
    """`value` as JSON: readable where it is small and plain, and otherwise a digest."""
    if isinstance(value, jax.Array) and jax.numpy.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        array = np.asarray(value)
        if array.size > 64:
            return f"{array.dtype}{list(array.shape)} {hashlib.sha256(array.tobytes()).hexdigest()}"
        value = array.tolist()
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, float | complex | bytes | range | slice):
        return value if isinstance(value, float) and np.isfinite(value) else repr(value)
    if id(value) in within:
        return "itself"
    within = (*within, id(value))
    if isinstance(value, Mapping):
        return {str(name): describe(value[name], within) for name in sorted(value, key=str)}
    if isinstance(value, set | frozenset):
        value = sorted(value, key=str)
    if isinstance(value, list | tuple):
        return [describe(each, within) for each in value]
    return fingerprint(describe(_parts(value), within))


def fingerprint(value: Any, apart_from: Any = None) -> str:
    """A digest of `value`. `apart_from` is a part that is identified in another way."""
    described = describe(value, (id(apart_from),))
    return hashlib.sha256(json.dumps(described).encode()).hexdigest()[:24]


def model_identity(model: Callable[..., Any], settings: Settings) -> Any:
    """What the model traces to with these settings, both when it simulates and when it observes."""
    if not can_be_edited(model, settings):
        return model.__name__
    try:
        sites = jax.eval_shape(
            lambda key: draw_sites(HandlersInSteps(model), key, settings), jax.random.key(0)
        )
        samples = np.ones(sites["received"].shape, sites["received"].dtype)
        digests = [identify(model, settings | {"received": each}) for each in (None, samples)]
        return digests if all(map(is_complete, digests)) else fingerprint(model)
    except Exception:
        # A system may simulate in a way of its own. If the model is at fault, the work will say so.
        return fingerprint(model)
