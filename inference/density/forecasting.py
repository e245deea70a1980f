"""Joint draws carried on beyond the data.

    p(x₊, y₊ | y) = ∫ p(x₊, y₊ | x, y) p(x | y) dx

Each draw x is replayed for its last carry, and the model then draws the further steps.
"""

import zlib
from collections.abc import Mapping
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import checkify

from ..backend import to_numpy
from ..errors import ProgramError
from ..numerics import take
from ..program import Data, Gaps, Structure, Values, read, sources


def _observations(structure: Structure, data: Data) -> set[int]:
    """The positions of those data that are the values of observed sites in the scan."""

    def values(inputs: dict[int, Any]) -> list[jax.Array]:
        program, latent = structure.bound(list(inputs.values())), structure.placeholders()
        start = program.start(lambda name, _: latent[name])
        step = program.step(latent, start.carry, jnp.asarray(0), lambda name, _: latent[name])
        return [site.value for site in step.sites.values() if site.observed]

    return {index for each in sources(values, dict(enumerate(data))) for index in each}


def _longer(structure: Structure, data: Data, steps: int, given: Mapping[str, Any]) -> Any:
    """The program for `steps` more steps, whose samples are missing; and its data."""
    length, observed, data = structure.length, _observations(structure, data), list(data)
    for index in observed:
        if np.ndim(data[index]) and len(data[index]) >= length:
            missing = np.full((steps, *np.shape(data[index])[1:]), np.nan)
            data[index] = np.concatenate([data[index], missing])
    args, keywords = structure.arguments.filled(data)
    advice = (
        f"give as keywords any setting that fixes the length, or has a value for each step, for "
        f"all {length + steps} steps."
    )
    try:
        longer, data = read(structure.model, keywords | dict(given), args)
    except (ValueError, TypeError) as error:
        cause = str(error).partition("\n")[0].rstrip(".")
        raise ProgramError(f"The model cannot go on beyond its data ({cause}); {advice}") from error
    if longer.length != length + steps:
        raise ProgramError(f"The model has {longer.length} steps for this forecast; {advice}")
    for site in longer.latent():
        if (
            site.name not in structure.variables
            or site.shape != structure.variables[site.name].shape
        ):
            raise ProgramError(f"Site {site.name!r} changes with the length; draw it in the step.")
    return longer, data


def _path(
    structure: Structure, gaps: tuple[str, ...], length: int, data: Data, key: Any, draw: Values
) -> tuple[Values, jax.Array]:
    """The sites of the steps beyond `length`; and the density of each step before."""
    filled = Gaps(structure).filled(gaps) if gaps else structure
    program, key = filled.program(data), jax.random.wrap_key_data(key, impl="threefry2x32")
    start = program.start(lambda name, _: draw[name])

    def step(carry: Any, time: jax.Array) -> Any:
        def new(name: str, distribution: Any) -> jax.Array:
            own = jax.random.fold_in(key, zlib.crc32(name.encode()) >> 1)
            return distribution.sample(jax.random.fold_in(own, time))

        def choose(name: str, distribution: Any) -> jax.Array:
            fresh, past = new(name, distribution), jnp.minimum(time, length - 1)
            return jnp.where(time < length, draw[name][past], fresh) if name in draw else fresh

        run = program.step(start.values, carry, time, choose)
        found = {name: x for name, x in run.values.items() if name not in start.values}
        for name, site in run.sites.items():
            if name in gaps:  # The steps after it read this very draw.
                found[name] = found.pop(Gaps.site_of(name))
            elif site.observed and not site.infer.get("is_auxiliary"):
                batch = site.shape[: len(site.shape) - site.distribution.event_dim]
                found[name] = new(name, site.distribution.expand(batch))
        sites = (site for name, site in run.sites.items() if name in structure.variables)
        return run.carry, (found, sum(site.log_prob().sum() for site in sites))

    every, densities = jax.lax.scan(step, start.carry, jnp.arange(structure.length))[1]
    return {name: values[length:] for name, values in every.items()}, densities[:length]


@lru_cache(maxsize=8)
def _compiled(structure: Structure, gaps: tuple[str, ...], length: int) -> tuple[Any, Any]:
    """For many draws; and for one, with any index that is out of bounds."""
    one = partial(_path, structure, gaps, length)
    many = to_numpy(
        lambda data, each: jax.lax.map(lambda x: one(data, *x)[0], each, batch_size=100)
    )
    return many, jax.jit(checkify.checkify(one, checkify.index_checks))


def forecast(
    structure: Structure,
    data: Data,
    draws: Values,
    random: np.random.Generator,
    steps: int,
    given: Mapping[str, Any],
) -> Values:
    """The sites of the scan in the next `steps` steps, (draws, steps, ...)."""
    for name in (name for name, has_rows in structure.tail.items() if not has_rows):
        raise ProgramError(f"Site {name!r} observes the last step, which a forecast would move.")
    longer, more = _longer(structure, data, steps, given)
    latent = {v.name: np.asarray(draws[v.name], v.dtype) for v in structure.latent()}
    keys = random.integers(2**32, size=(len(next(iter(draws.values()))), 2), dtype=np.uint32)
    gaps, first = Gaps(longer).find(more), take((keys, latent), 0)
    many, checked = _compiled(longer, gaps, structure.length)
    error, (ahead, now) = checked(more, *first)
    old_error, (_, before) = _compiled(structure, gaps, structure.length)[1](data, *first)
    if error.get() and not old_error.get():
        raise ProgramError(
            "The model indexes an array beyond its end, where JAX would repeat the last value; make "
            f"it a setting, and give it as a keyword for all {longer.length} steps."
        )
    if not np.allclose(before, now, equal_nan=True):
        raise ProgramError(
            "The model's past changes with its length, as under linspace(0, 1, steps) or the samples' "
            "mean; give such numbers as settings, so that a forecast can keep them."
        )
    for name in (name for name, values in ahead.items() if np.isnan(values).any()):
        raise ProgramError(
            f"The forecast of site {name!r} is NaN. If the model reads earlier samples, keep what "
            "numpyro.sample returns in the carry."
        )
    return many(more, (keys, latent))
