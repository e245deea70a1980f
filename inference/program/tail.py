"""The sites after the scan, and how each becomes part of the steps.

If row t of a site reads only the scan's output of step t, the site is one in the scan that was written
for all steps at once. If an observation reads no output, only the last carry and static sites, it
belongs to the last step. Both are proved from the jaxpr, and any other random site is refused.
"""

from typing import Any

import jax
import jax.numpy as jnp

from ...models.blocks import source_of
from ..errors import ProgramError
from .jaxprs import axes_rule, propagate, sources
from .reading import Program, Site, Values


def _late(name: str) -> ProgramError:
    return ProgramError(
        f"Latent site {name!r} comes after the scan; "
        "move it before the scan if it is static, or into the step function."
    )


def _terms(site: Site) -> jax.Array:
    """Its density, or an array that reads the same: NumPyro's solve hides which row reads which."""
    if site.gaussian is None or not site.gaussian.is_matrix:
        return site.log_prob()
    return jnp.sum(site.value - site.gaussian.loc, -1) + jnp.sum(site.gaussian.scale, (-2, -1))


def tail_of(program: Program, static: Values, ends: Any, length: int) -> dict[str, bool]:
    """For each random site after the scan, whether it has a row for every step.

    Args:
        ends: A carry and an output of one step, in the form that the model gives them.
    """
    stacked = jax.tree.map(lambda leaf: jax.lax.broadcast(leaf, (length,)), ends[1])
    sites = program.rest(static, ends[0], stacked, lambda _, law: law.sample(jax.random.key(0)))
    latent = {name: site.value for name, site in sites.items() if not site.observed}

    for name in (name for name, value in latent.items() if value.shape[:1] != (length,)):
        raise _late(name)

    def densities(parts: Any) -> Values:
        outputs, drawn = parts["rows"]
        found = program.rest(static, parts["carry"], outputs, lambda name, _: drawn[name])
        return {name: _terms(site) for name, site in found.items()}

    parts = {"carry": ends[0], "rows": (stacked, latent)}
    read, marks = sources(densities, parts), [None] * len(jax.tree.leaves(parts["carry"]))
    marks += [(0,)] * len(jax.tree.leaves(parts["rows"]))
    axes = propagate(jax.make_jaxpr(densities)(parts).jaxpr, marks, None, axes_rule)
    aligned = {name: x in (None, (0,)) for name, x in zip(sorted(sites), axes, strict=True)}
    return {
        name: _has_rows(site, read[name], aligned[name] or length == 1, length)
        for name, site in sites.items()
    }


def _has_rows(site: Site, read: frozenset[str], is_aligned: bool, length: int) -> bool:
    if site.observed and "rows" not in read:
        return False
    is_timed = jnp.shape(site.log_prob())[:1] == (length,) and source_of(site.distribution) is None
    if is_timed and is_aligned and "carry" not in read:
        return True
    if not site.observed:
        raise _late(site.name)
    raise ProgramError(
        f"Site {site.name!r} is observed after the scan, and mixes several steps; move it into the "
        "step function, and keep what it needs of earlier steps in the carry."
    )
