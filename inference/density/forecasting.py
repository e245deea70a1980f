"""Joint draws carried on beyond the data.

    p(x₊, y₊ | y) = ∫ p(x₊, y₊ | x, y) p(x | y) dx

Each draw x is replayed for its last carry, and the model then draws the further steps.
"""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..backend import to_numpy
from ..errors import ProgramError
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
        if np.shape(data[index])[:1] == (length,):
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
    # JAX would repeat the last row of an array that is indexed beyond its end.
    new = {id(leaf) for leaf in jax.tree.leaves(dict(given))}
    if length > 1 and any(np.shape(x)[:1] == (length,) and id(x) not in new for x in data):
        raise ProgramError(f"A setting has {length} rows, one for each step so far; {advice}")
    for site in longer.latent():
        if (
            site.name not in structure.variables
            or site.shape != structure.variables[site.name].shape
        ):
            raise ProgramError(f"Site {site.name!r} changes with the length; draw it in the step.")
    return longer, data


@lru_cache(maxsize=8)
def _drawing(structure: Structure, gaps: tuple[str, ...], length: int) -> Any:
    filled = Gaps(structure).filled(gaps) if gaps else structure
    order = list(filled.variables)

    def one(data: Data, key: jax.Array, draw: Values) -> Values:
        program, key = filled.program(data), jax.random.wrap_key_data(key, impl="threefry2x32")
        start = program.start(lambda name, _: draw[name])

        def step(carry: Any, time: jax.Array) -> Any:
            def new(name: str, distribution: Any) -> jax.Array:
                own = jax.random.fold_in(jax.random.fold_in(key, time), order.index(name))
                return distribution.sample(own)

            def choose(name: str, distribution: Any) -> jax.Array:
                fresh = new(name, distribution)
                return jnp.where(time < length, draw[name][time], fresh) if name in draw else fresh

            run = program.step(start.values, carry, time, choose)
            found = {name: x for name, x in run.values.items() if name not in start.values}
            for name, site in run.sites.items():
                if name in gaps:  # The steps after it read this very draw.
                    found[name] = found.pop(Gaps.site_of(name))
                elif site.observed and not site.infer.get("is_auxiliary"):
                    batch = site.shape[: len(site.shape) - site.distribution.event_dim]
                    found[name] = new(name, site.distribution.expand(batch))
            return run.carry, found

        every = jax.lax.scan(step, start.carry, jnp.arange(structure.length))[1]
        return {name: values[length:] for name, values in every.items()}

    return to_numpy(lambda data, each: jax.lax.map(lambda x: one(data, *x), each, batch_size=100))


def forecast(
    structure: Structure,
    data: Data,
    draws: Values,
    random: np.random.Generator,
    steps: int,
    given: Mapping[str, Any],
) -> Values:
    """The sites of the scan in the next `steps` steps, (draws, steps, ...)."""
    for name, has_rows in structure.tail.items():
        if not has_rows:
            raise ProgramError(
                f"Site {name!r} observes the last step, which a forecast would move."
            )
    longer, data = _longer(structure, data, steps, given)
    latent = {v.name: np.asarray(draws[v.name], v.dtype) for v in structure.latent()}
    keys = random.integers(2**32, size=(len(next(iter(draws.values()))), 2), dtype=np.uint32)
    return _drawing(longer, Gaps(longer).find(data), structure.length)(data, (keys, latent))
