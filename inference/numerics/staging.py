"""For algorithms whose loop is in Python, and calls compiled pieces."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import numpy as np

from .compiling import quickly_compiled
from .threads import in_threads, in_turn


def host_random(key: jax.Array) -> np.random.Generator:
    """NumPy's generator, as JAX would compile a program for each number of keys that it splits off."""
    return np.random.default_rng(np.asarray(jax.random.key_data(key)))


def host_key(random: np.random.Generator, *shape: int) -> jax.Array:
    words: Any = random.integers(2**32, size=(*shape, 2), dtype=np.uint32)
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def by_count(function: Callable[..., Any]) -> Callable[[int], Callable[..., Any]]:
    """From a number of draws to `function`, compiled for that `count`."""
    return cache(
        lambda count: quickly_compiled(in_turn(lambda *rest: function(*rest, count=count)))
    )


class Staged:
    """`quickly_compiled`, with results in NumPy. It can be traced before `lend_tracing`."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._traced = jax.jit(in_turn(function))
        self._compiled = quickly_compiled(self._traced)

    def trace(self, *arguments: Any) -> Any:
        """The form of the result. A call with arguments of this form will not trace again."""
        return self._traced.eval_shape(*arguments)

    def __call__(self, *arguments: Any) -> Any:
        return jax.device_get(self._compiled(*arguments))

    def each(self, calls: list[tuple[Any, ...]]) -> list[Any]:
        """The results for arguments of one form, computed on all cores."""
        if len(calls) == 1:
            return [self(*calls[0])]
        self.trace(*calls[0])
        return in_threads(lambda arguments: self(*arguments), calls)

    def by_rows(
        self, parts: int, random: np.random.Generator, rows: Any, *common: Any, trace: bool = False
    ) -> Any:
        """Calls the function with a key, one of the equal `parts` of `rows`, and `common`.

        The results are joined again. With `trace`, it is only traced.
        """

        def call(index: int) -> tuple[Any, ...]:
            part = jax.tree.map(lambda leaf: np.split(np.asarray(leaf), parts)[index], rows)
            return host_key(random), part, *common

        if trace:
            return self.trace(*call(0))
        results = self.each([call(index) for index in range(parts)])
        return jax.tree.map(lambda *leaves: np.concatenate(leaves), *results)
