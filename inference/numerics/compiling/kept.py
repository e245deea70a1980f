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
import uuid
from collections import OrderedDict
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from ..switch import plain_jax
from .options import jitted

_MOST_IN_MEMORY = 96
_SHORTEST, _LONGEST_POWER = 128, 4096  # steps

_in_memory: OrderedDict[Any, Future[Any]] = OrderedDict()


@cache
def _sources() -> str:
    paths = sorted(Path(__file__).parents[2].rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()


@cache
def _installation() -> str:
    libraries = [version(name) for name in ("jax", "jaxlib", "numpy", "numpyro")]
    processor: Any = np.show_config(mode="dicts")  # pyright: ignore
    machine = platform.node(), platform.machine(), processor.get("SIMD Extensions")
    return repr([libraries, machine, os.environ.get("XLA_FLAGS")])


def _path(*key: Any) -> Path | None:
    settings = jax.config.values
    folder = settings["jax_enable_compilation_cache"] and settings["jax_compilation_cache_dir"]
    if not folder or "://" in str(folder) or jax.default_backend() != "cpu":
        return None
    name = hashlib.sha256(repr((_installation(), key)).encode()).hexdigest()
    return Path(folder) / "carrierzoo" / name


@cache
def _link_lapack() -> None:
    """JAX finds LAPACK's routines only when it lowers a call to one; until then they are null."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))


def _load(path: Path | None) -> Any:
    """None if there is no such file, or if it is damaged."""
    with contextlib.suppress(Exception):
        content = path.read_bytes() if path else b""
        if hashlib.sha256(content[32:]).digest() == content[:32]:
            if b"lapack_" in content:
                _link_lapack()
            return deserialize_and_load(
                *pickle.loads(content[32:]), execution_devices=jax.devices()[:1]
            )
    return None


def _store(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
        file.write(hashlib.sha256(content).digest() + content)
    os.replace(file.name, path)


def _compile(lowered: Any, path: Path, title: str) -> Any:
    compiled = lowered.compile()
    # A full disk, or code that cannot be stored, costs only the time to compile it again.
    with contextlib.suppress(Exception):
        _store(path, pickle.dumps(serialize(compiled)))
        for copy in path.parents[1].glob(f"jit_{title}-*"):
            copy.unlink()
    return compiled


def _in_thread(*call: Any) -> Future[Any]:
    pool = ThreadPoolExecutor(1)
    future = pool.submit(*call)
    pool.shutdown(wait=False)
    return future


def _turn(path: Path) -> contextlib.ExitStack:
    """Waits for any process that is compiling this, as a sweep's others are. Close it when done."""
    held = contextlib.ExitStack()
    # Where files cannot be locked, each process compiles for itself.
    with contextlib.suppress(ImportError, OSError):
        import fcntl

        path.parent.mkdir(parents=True, exist_ok=True)
        fcntl.flock(held.enter_context(path.with_suffix(".lock").open("w")), fcntl.LOCK_EX)
    return held


def _begin(function: Any, vectorised: bool, arguments: Any, path: Path | None) -> Future[Any]:
    if path is None:
        return _in_thread(jitted(function, vectorised).lower(*arguments).compile)

    def titled(*arguments: Any) -> Any:
        return function(*arguments)

    # Code that comes from JAX's cache cannot be stored again; under a new title it never does.
    titled.__name__ = title = f"kept_{uuid.uuid4().hex}"
    with _turn(path) as turn:
        if (loaded := _load(path)) is not None:
            (done := Future()).set_result(loaded)
            return done
        future = _in_thread(_compile, jitted(titled, vectorised).lower(*arguments), path, title)
        held = turn.pop_all()
    future.add_done_callback(lambda _: held.close())
    return future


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
        types = tuple((x.shape, x.dtype) if hasattr(x, "shape") else type(x) for x in leaves)
        key = self._name, form, types, jax.dtypes.canonicalize_dtype(float), plain_jax()
        store = self._own if self._name is None else _in_memory
        if (found := store.get(key)) is None:
            path = None if self._name is None else _path(_sources(), self._vectorised, key)
            found = _begin(self._function, self._vectorised, arguments, path)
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
