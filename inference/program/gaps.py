"""Missing observations that the model goes on to compute with, as an autoregression does.

Leaving such a one out of the density is not enough: later steps need its value. So it becomes a
latent site of its own, with the observation's distribution.
"""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.primitives import _PYRO_STACK

from .jaxprs import sources
from .reading import Data, Execution, Scan, Values, is_scan, peel
from .structure import Structure


def _padded(source: Any, length: int, site: Any) -> Any:
    """What `source` gives to a site, with NaN for the steps beyond its data."""
    value: Any = source(site) if callable(source) else source.get(site["name"])
    if value is None or jnp.ndim(value) <= len(site["fn"].shape(site["kwargs"]["sample_shape"])):
        return value
    beyond = jnp.full((max(length - len(value), 0), *jnp.shape(value)[1:]), jnp.nan)
    return jnp.concatenate([value, beyond]) if len(beyond) else value


class _Filler(handlers.infer_config):
    """Hands the model a draw where one of the sites `names` is NaN. The site itself stays missing.

    Being an `infer_config`, it is taken into the steps of a scan.
    """

    def __init__(self, names: tuple[str, ...]) -> None:
        super().__init__(config_fn=lambda _: {})
        self._names = names

    def process_message(self, msg: Any) -> None:
        # Beyond the data NumPyro's own scan would draw a forecast, where the latent site is wanted.
        if is_scan(msg):
            length, stack = Scan.of(msg, self).length, msg["kwargs"]["substitute_stack"]
            stack[:] = [
                (kind, source if kind == "replay" else partial(_padded, source, length))
                for kind, source in stack
            ]

    def postprocess_message(self, msg: Any) -> None:
        if msg["type"] != "sample" or msg["name"] not in self._names:
            return
        distribution, value = peel(msg["fn"])[0], jnp.asarray(msg["value"])
        shape = jnp.broadcast_shapes(msg["fn"].shape(), value.shape)
        distribution = distribution.expand(shape[: len(shape) - distribution.event_dim])
        # The model's own handlers have named and shaped the observation, so the draw skips them.
        position = _PYRO_STACK.index(self)
        inner = _PYRO_STACK[position:]
        del _PYRO_STACK[position:]
        try:
            drawn = numpyro.sample(Gaps.site_of(msg["name"]), distribution)
        finally:
            _PYRO_STACK.extend(inner)
        # Part of an event would need its distribution given the rest; it stays NaN, and is reported.
        absent = jnp.all(
            jnp.isnan(value), axis=tuple(range(-distribution.event_dim, 0)), keepdims=True
        )
        msg["value"] = jnp.where(absent, jnp.asarray(drawn), value)


class Gaps:
    """Finds those observations of one program, and makes the program that draws them."""

    def __init__(self, structure: Structure) -> None:
        self._structure = structure
        self._any_missing = jax.jit(self._missing)

    @staticmethod
    def site_of(name: str) -> str:
        """The latent site that stands in for the observed one."""
        return f"{name}_missing"

    def _parts(self, data: Data, latent: Values, time: Any, shifts: Values) -> list[Execution]:
        program = self._structure.program(data)
        start = program.start(lambda name, _: latent[name], shifts)
        return [
            start,
            program.step(latent, start.carry, time, lambda name, _: latent[name], shifts),
        ]

    @cached_property
    def _used(self) -> tuple[str, ...]:
        """The observed sites of the scan that can be NaN, and on whose values a step depends."""
        structure = self._structure
        shifts = {
            v.name: jax.ShapeDtypeStruct(v.shape, v.dtype)
            for v in structure.variables.values()
            if v.kind == "observed" and not v.static and jnp.issubdtype(v.dtype, jnp.inexact)
        }

        def results(inputs: Any) -> Any:
            data, latent, time = inputs[None]
            step = self._parts(data, latent, time, {name: inputs[name] for name in shifts})[1]
            return step.carry, step.values, [site.distribution for site in step.sites.values()]

        rest = structure.arguments.data, jax.eval_shape(structure.placeholders), 0
        found = sources(lambda inputs: jax.tree.leaves(results(inputs)), {None: rest, **shifts})
        return tuple(name for name in shifts if any(name in each for each in found))

    def _missing(self, data: Data) -> dict[str, jax.Array]:
        def in_step(time: jax.Array) -> dict[str, jax.Array]:
            sites = self._parts(data, self._structure.placeholders(), time, {})[1].sites
            drawable = [name for name in self._used if not isinstance(sites[name].base, dist.Unit)]
            return {name: jnp.isnan(sites[name].value) for name in drawable}

        return jax.tree.map(jnp.any, jax.vmap(in_step)(jnp.arange(self._structure.length)))

    def find(self, data: Data) -> tuple[str, ...]:
        """The sites that are missing somewhere in `data`, and that the model computes with."""
        found = self._any_missing(data) if self._used else {}
        return tuple(name for name, missing in found.items() if missing)

    def filled(self, names: tuple[str, ...]) -> Structure:
        """The program with a latent site `<name>_missing` beside each of the sites `names`."""
        original = self._structure

        def model(*args: Any, **kwargs: Any) -> Any:
            with _Filler(names):
                return original.model(*args, **kwargs)

        structure = Structure(model, original.arguments)
        for name, variable in original.variables.items():
            structure.variables[name] = replace(structure.variables[name], period=variable.period)
        return structure
