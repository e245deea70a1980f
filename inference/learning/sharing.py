"""A model whose shared sites are no longer drawn: given as data, fixed, or under a learned prior."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import handlers

from ..density import constrained
from ..numerics import unpack
from ..program import Variable

Model = Callable[..., Any]


def _replaced(
    model: Model, sites: Sequence[Variable], value_of: Callable[[int, Any], Any]
) -> Model:
    """Each site becomes deterministic, with `value_of` its index and its declared distribution."""
    config: Any = {
        site.name: lambda _, law, __, index=index: (None, value_of(index, law))
        for index, site in enumerate(sites)
    }
    return handlers.reparam(model, config=config)


def given_as_data(model: Model, sites: Sequence[Variable]) -> Model:
    """It takes the model's `keywords`, and the sites' values packed as the vector `shared`."""

    def given(keywords: Mapping[str, Any], shared: jax.Array) -> None:
        values = unpack(jnp.asarray(shared), list(sites))
        _replaced(model, sites, lambda index, _: values[index])(**keywords)

    given.__name__ = getattr(model, "__name__", "model")
    return given


def _with_defaults(model: Model, defaults: Mapping[str, Any], build: Callable[[], Model]) -> Model:
    def learned(received: Any = None, **settings: Any) -> Any:
        return build()(received=received, **{**defaults, **settings})

    first, *_ = inspect.signature(learned).parameters.values()
    rest = [
        each.replace(
            kind=max(each.kind, each.KEYWORD_ONLY), default=defaults.get(name, each.default)
        )
        for name, each in inspect.signature(model).parameters.items()
        if name != "received" and each.kind != each.VAR_POSITIONAL
    ]
    vars(learned)["__signature__"] = inspect.Signature([first, *rest])
    learned.__name__ = f"learned_{getattr(model, '__name__', 'model')}"
    return learned


def fixed_at(
    model: Model, defaults: Mapping[str, Any], sites: Sequence[Variable], values: Sequence[Any]
) -> Model:
    def build() -> Model:
        constant = _replaced(model, sites, lambda index, _: jnp.asarray(values[index]))
        return handlers.block(constant, hide=[site.name for site in sites])

    return _with_defaults(model, defaults, build)


def under_gaussian(
    model: Model,
    defaults: Mapping[str, Any],
    sites: Sequence[Variable],
    shapes: Sequence[tuple[int, ...]],
    mean: np.ndarray,
    covariance: np.ndarray,
) -> Model:
    """With that prior on the sites' point. Each reads the noise of those before it, and no other."""
    root, ends = np.linalg.cholesky(covariance), np.cumsum([0, *map(math.prod, shapes)])

    def build() -> Model:
        noise = [
            numpyro.sample(f"{site.name}_noise", dist.Normal().expand([size]).to_event(1))
            for site, size in zip(sites, np.diff(ends).tolist(), strict=True)
        ]

        def value_of(index: int, distribution: Any) -> jax.Array:
            own = slice(ends[index], ends[index + 1])
            free: Any = mean[own] + root[own, : own.stop] @ jnp.hstack(noise[: index + 1])
            return constrained(sites[index], distribution, free.reshape(shapes[index]))[0]

        return _replaced(model, sites, value_of)

    return _with_defaults(model, defaults, build)
