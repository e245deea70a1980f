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
# Without that pass a sum is one vectorised loop, not a tree of them. In float64 it has digits to spare.
_FEW_KERNELS = {
    "xla_backend_optimization_level": 2,
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
    "xla_cpu_parallel_codegen_split_count": 1,
}


def _are_known(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda: None, compiler_options=options).lower().compile()
    except (RuntimeError, ValueError):
        return False
    return True


@cache
def _options() -> dict[str, Any]:
    """Those that this version of XLA knows."""
    if _are_known(_WANTED):
        return _WANTED
    return {name: value for name, value in _WANTED.items() if _are_known({name: value})}


@cache
def _for_few_kernels() -> dict[str, Any]:
    options = _options() | _FEW_KERNELS
    return options if _are_known(options) else _options()


def jitted(function: Callable[..., Any], vectorised: bool) -> Any:
    return jax.jit(function, compiler_options=_for_few_kernels() if vectorised else _options())


def quickly_compiled(function: Callable[..., Any], vectorised: bool = False) -> Callable[..., Any]:
    """The result cannot be called inside another compiled function.

    Args:
        vectorised: Optimises the loops, which pays where there are few kernels.
    """
    # Not before the first call: importing must not start JAX's backend.
    compiled = cache(lambda: jitted(function, vectorised))
    return lambda *arguments: compiled()(*arguments)
