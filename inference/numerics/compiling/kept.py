"""Compiled code that is found by a name, so that it need not even be traced again.

JAX's own cache is asked only after tracing and lowering, which take as long as compiling does.
Where that cache is on, this one lies in its folder, and is as much to be trusted.
"""

import contextlib
import hashlib
import os
import pickle
import platform
import tempfile
from collections import OrderedDict
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable

from .options import jitted

_MOST_IN_MEMORY = 96
_SHORTEST, _LONGEST_POWER = 128, 4096  # steps

_in_memory: OrderedDict[Any, Future[Any]] = OrderedDict()
_compiler = ThreadPoolExecutor(1, "compiler")


@cache
def _installation() -> str:
    """All but the name and the arguments that the machine code depends on."""
    sources = hashlib.sha256()
    for path in sorted(Path(__file__).parents[2].rglob("*.py")):
        sources.update(path.read_bytes())
    libraries = [version(name) for name in ("jax", "jaxlib", "numpy", "numpyro")]
    processor: Any = np.show_config(mode="dicts")  # pyright: ignore
    machine = platform.node(), platform.machine(), processor.get("SIMD Extensions")
    return repr([sources.hexdigest(), libraries, machine, os.environ.get("XLA_FLAGS")])


def _path(key: Any) -> Path | None:
    settings = jax.config.values
    folder = settings["jax_enable_compilation_cache"] and settings["jax_compilation_cache_dir"]
    if not folder or "://" in str(folder) or jax.default_backend() != "cpu":
        return None
    name = hashlib.sha256(repr((_installation(), key)).encode()).hexdigest()
    return Path(folder) / "carrierzoo" / name


def _load(path: Path | None) -> Any:
    """None if there is no such file, or if it is damaged."""
    with contextlib.suppress(Exception):
        content = path.read_bytes() if path else b""
        if hashlib.sha256(content[32:]).digest() == content[:32]:
            parts = pickle.loads(content[32:])
            return serialize_executable.deserialize_and_load(
                *parts, execution_devices=jax.devices()[:1]
            )
    return None


def _compile(lowered: Any, path: Path | None) -> Any:
    compiled = lowered.compile()
    # A full disk, or code that cannot be stored, costs only the time to compile it again.
    with contextlib.suppress(Exception):
        if path:
            content = pickle.dumps(serialize_executable.serialize(compiled))
            path.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
                file.write(hashlib.sha256(content).digest() + content)
            os.replace(file.name, path)
    return compiled


class Kept:
    """`quickly_compiled`, shared by all functions of the same name, in this process and in later ones.

    Args:
        name: Tells all that the function depends on, but for its arguments and the source of
            `inference`. With None nothing is shared.
    """

    def __init__(
        self, function: Callable[..., Any], name: str | None, vectorised: bool = True
    ) -> None:
        self._function, self._name, self._vectorised = function, name, vectorised
        self._own: dict[Any, Future[Any]] = {}

    def _find(self, arguments: Any) -> Future[Any]:
        leaves, form = jax.tree.flatten(arguments)
        types = tuple((np.shape(x), getattr(x, "dtype", type(x))) for x in leaves)
        key = self._name, form, types, jax.config.jax_enable_x64
        store = self._own if self._name is None else _in_memory
        if (found := store.get(key)) is None:
            path = None if self._name is None else _path(key)
            if (loaded := _load(path)) is None:
                lowered = jitted(self._function, self._vectorised).lower(*arguments)
                found = _compiler.submit(_compile, lowered, path)
            else:
                (found := Future()).set_result(loaded)
        store[key] = store.pop(key, found)
        if len(_in_memory) > _MOST_IN_MEMORY:
            _in_memory.popitem(last=False)
        return found

    def start_compiling(self, *arguments: Any) -> None:
        """For arguments of these shapes, in another thread, while this one traces something else."""
        self._find(arguments)

    def __call__(self, *arguments: Any) -> Any:
        return self._find(arguments).result()(*arguments)


def padded_length(length: int, is_costly: bool = False) -> int:
    """One of the few lengths that are compiled: powers of two, or four an octave if steps are costly."""
    unit = 2 ** (length - 1).bit_length()
    if is_costly or unit > _LONGEST_POWER:
        unit = max(unit // 8, 1)
        return -(-length // unit) * unit
    return max(unit, _SHORTEST)
