"""`jax.jit` with the options of XLA that suit a long loop of tiny operations."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax

# The first two halve the time to compile such a loop. The kernels that the third turns off are slow
# over short axes.
_WANTED = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_cpu_experimental_ynn_fusion_type": "",
}


@cache
def _options() -> dict[str, Any]:
    """Those that this version of XLA knows."""
    known = {}
    for name, value in _WANTED.items():
        try:
            jax.jit(lambda: None, compiler_options={name: value}).lower().compile()
        except (RuntimeError, ValueError):
            continue
        known[name] = value
    return known


def quickly_compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """The result cannot be called inside another compiled function."""
    # Not before the first call: importing must not start JAX's backend.
    compiled = cache(lambda: jax.jit(function, compiler_options=_options()))
    return lambda *arguments: compiled()(*arguments)
