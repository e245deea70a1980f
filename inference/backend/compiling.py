"""The one way in which the engine compiles a function, and the one cache of what it has compiled.

JAX's own cache is asked only after tracing and lowering, which take as long as compiling does.
Here a function with a name is found by that name: in this process, and on disk in later ones.
"""

import contextlib
import enum
import hashlib
import math
import os
import pickle
import platform
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from functools import cache, partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax._src.config import persistent_cache_min_compile_time_secs
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.extend.backend import register_backend_cache

from .kernels import in_few_kernels
from .store import current_store
from .switch import uses
from .threads import in_background

_MOST_SHARED = 128
_SHORTEST, _LONGEST_POWER = 128, 4096  # steps


class Effort(enum.Enum):
    """How much time to spend on compiling."""

    PROBE = enum.auto()
    """For little work, done once."""
    QUICK = enum.auto()
    LOOP = enum.auto()
    """For a long loop, which is worth optimising."""
    KERNEL = enum.auto()
    """The same as few kernels. Their time to compile grows faster than the loop's body."""


@cache
def _is_known(option: str, value: Any) -> bool:
    try:
        jax.jit(lambda: None, compiler_options={option: value}).lower().compile()
    except (RuntimeError, ValueError):
        return False
    return True


def _options(effort: Effort) -> dict[str, Any]:
    level = {Effort.PROBE: 0, Effort.QUICK: 1}.get(effort, 2)
    wanted = {
        "old-emitters": ("xla_cpu_use_fusion_emitters", False),
        "optimisation-level": ("xla_backend_optimization_level", level),
    }
    if effort != Effort.QUICK:
        wanted["flat-sums"] = "xla_disable_hlo_passes", "tree_reduction_rewriter"
    if effort == Effort.KERNEL:
        # A kernel cannot hold a call to that library, and would then fail to compile.
        wanted["kernels"] = "xla_cpu_experimental_ynn_fusion_type", ""
    return dict(each for name, each in wanted.items() if uses(name) and _is_known(*each))


def _source() -> bytes:
    paths = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).digest()


_IMPORTED_SOURCE = _source()


@cache
def _installation() -> str:
    libraries = [version(name) for name in ("jax", "jaxlib", "numpy", "numpyro")]
    processor: Any = np.show_config(mode="dicts")  # pyright: ignore
    machine = platform.node(), platform.machine(), processor.get("SIMD Extensions")
    return repr([libraries, machine, os.environ.get("XLA_FLAGS"), _IMPORTED_SOURCE])


def _jax_options() -> tuple[Any, ...]:
    """All that may change what a function traces to. Which of them do is JAX's own affair."""
    values = jax.config.values
    return tuple(values[name] for name in _option_names(len(values)))


@cache
def _option_names(_: int) -> list[str]:
    return sorted(name for name in jax.config.values if "cache" not in name)


@cache
def _link_lapack() -> None:
    """JAX finds LAPACK's routines only when it lowers a call to one; until then they are null."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))


def _loaded(content: bytes | None) -> Any:
    if content is None:
        return None
    if b"lapack_" in content:
        _link_lapack()
    with contextlib.suppress(Exception):
        return deserialize_and_load(*pickle.loads(content), execution_devices=jax.devices()[:1])


class _Codes(OrderedDict[Hashable, Future[Any]]):
    """Compiled code by its key, the latest last. `jax.clear_caches` frees it as it does JAX's own."""

    __hash__, __eq__, cache_clear = object.__hash__, object.__eq__, OrderedDict.clear  # pyright: ignore

    def __init__(self) -> None:
        super().__init__()
        register_backend_cache(self, "carrierzoo")

    def cache_info(self) -> None:
        pass


_shared, _lock = _Codes(), threading.Lock()


class Compiled:
    """`function`, compiled for each form of its arguments. Keywords must be constants.

    It cannot be called on traced arguments. On others it gives numbers, even inside a trace.

    Args:
        name: Tells all that the function depends on, but for its arguments, JAX's options and the
            source of `inference`. Functions of one name share their code; if it is a string, also
            between processes. With None nothing is shared.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        effort: Effort = Effort.QUICK,
        name: Hashable = None,
    ) -> None:
        self._function, self._effort, self._name = function, effort, name
        self._own = _Codes()

    def __call__(self, *arguments: Any, **constants: Hashable) -> Any:
        return self.code(*arguments, **constants)(*arguments)

    def code(self, *arguments: Any, **constants: Hashable) -> Callable[..., Any]:
        """For arguments of these shapes. A loop that keeps it saves the search, which takes 0.1 ms."""
        if jax.config.jax_disable_jit:  # pyright: ignore[reportAttributeAccessIssue]
            return partial(self._function, **constants)
        return self._find(arguments, constants, waits=True).result()

    def start_compiling(self, *arguments: Any) -> None:
        """For arguments of these shapes, in another thread, while this one traces something else."""
        self._find(arguments, {}, waits=False)

    def _find(self, arguments: Any, constants: dict[str, Any], waits: bool) -> Future[Any]:
        leaves, form = jax.tree.flatten(arguments)
        types = tuple((x.shape, x.dtype) if hasattr(x, "shape") else type(x) for x in leaves)
        mode = self._effort, _jax_options(), os.environ.get("CARRIERZOO_PLAIN_JAX")
        key = self._name, form, types, tuple(constants.items()), mode
        kept = _shared if self._name is not None and uses("cache") else self._own
        with _lock:
            if key in kept:
                kept.move_to_end(key)
                return kept[key]
            future = kept[key] = Future()
            if len(kept) > _MOST_SHARED:
                kept.popitem(last=False)

        def guarded(work: Callable[[], Any]) -> Any:
            try:
                return work()
            except BaseException as error:
                kept.pop(key, None)
                future.set_exception(error)
                raise

        function = partial(self._function, **constants)
        finish = guarded(partial(self._begin, function, arguments, key))
        rest = partial(guarded, lambda: future.set_result(finish()))
        rest() if waits else in_background(rest)
        return future

    def _begin(self, function: Any, arguments: Any, key: Any) -> Callable[[], Any]:
        """Traces the function, unless its code is on disk. Returns the rest of the work."""
        store = current_store() if isinstance(self._name, str) else None
        # Modules are imported at different times, so after an update none can tell which it runs.
        if store is None or jax.default_backend() != "cpu" or _source() != _IMPORTED_SOURCE:
            return self._lower(function, arguments)
        name = hashlib.sha256(repr((_installation(), key)).encode()).hexdigest()
        if (code := _loaded(store.get(name))) is not None:
            return lambda: code
        with contextlib.ExitStack() as stack:
            stack.enter_context(store.claimed(name))
            if (code := _loaded(store.get(name))) is not None:
                return lambda: code

            # Code that comes from JAX's cache cannot be stored again, so this never goes there.
            def kept_by_name(*arguments: Any) -> Any:
                return function(*arguments)

            compile_, claim = self._lower(kept_by_name, arguments), stack.pop_all()

        def finish() -> Any:
            with claim, persistent_cache_min_compile_time_secs(math.inf):
                code = compile_()
                with contextlib.suppress(Exception):  # as with a callback, which cannot be stored
                    store.put(name, pickle.dumps(serialize(code)))
            return code

        return finish

    def _lower(self, function: Any, arguments: Any) -> Callable[[], Any]:
        def lowered(function: Any) -> Callable[[], Any]:
            return partial(jax.jit(function).lower(*arguments).compile, _options(self._effort))

        if self._effort != Effort.KERNEL:
            return lowered(function)
        as_kernels = lowered(in_few_kernels(function))

        def compile_() -> Any:
            try:
                return as_kernels()
            except RuntimeError:
                # The mark on a kernel is experimental, and the same code runs without it.
                return lowered(function)()

        return compile_


def to_numpy(function: Callable[..., Any]) -> Callable[..., Any]:
    """`Compiled`, with its results as NumPy arrays, for an algorithm whose loop is in Python."""
    compiled = Compiled(function)
    return lambda *arguments, **constants: jax.device_get(compiled(*arguments, **constants))


def padded_length(length: int, is_costly: bool = False) -> int:
    """One of the few lengths that are compiled: powers of two, or four an octave if steps are costly."""
    unit = 2 ** (length - 1).bit_length()
    if is_costly or unit > _LONGEST_POWER:
        unit = max(unit // 8, 1)
        return -(-length // unit) * unit
    return max(unit, _SHORTEST)
