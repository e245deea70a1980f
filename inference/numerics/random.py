"""NumPy's generator beside JAX's keys, for algorithms whose loop is in Python."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..backend import in_threads


def host_random(key: jax.Array) -> np.random.Generator:
    """NumPy's generator, as JAX would compile a program for each number of keys that it splits off."""
    return np.random.default_rng(np.asarray(jax.random.key_data(key)))


def host_key(random: np.random.Generator, *shape: int) -> jax.Array:
    words: Any = random.integers(2**32, size=(*shape, 2), dtype=np.uint32)
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def in_parts(
    function: Callable[..., Any], parts: int, random: np.random.Generator, rows: Any, *common: Any
) -> Any:
    """`function(key, some rows, *common)` for equal `parts` of `rows` on all cores, joined again."""

    def part(index: int) -> Any:
        return jax.tree.map(lambda leaf: np.split(np.asarray(leaf), parts)[index], rows)

    calls = [(host_key(random), part(index), *common) for index in range(parts)]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *in_threads(function, calls))
