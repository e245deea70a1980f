"""Priors that a filter cannot draw from as they are written. The data decide whether they matter.

To NumPyro, a latent element that is masked out has a flat prior. A filter draws it from the prior
under the mask. The two agree on all other sites only if the element is padding: if no density that
counts depends on it.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

from ..backend import Compiled
from ..errors import ProgramError, announce
from .reading import Chooser, Data, Execution, Site, peel
from .structure import Structure

_TRIALS = 32
# For a small concentration a, a share of about xᵃ of their draws lies below x, or above 1/x.
_VAGUE_FAMILIES = ("Gamma", "InverseGamma")
_SHARE_OUT_OF_RANGE = 1e-3


def _differ(first: Execution, second: Execution) -> jax.Array:
    def terms(site: Site) -> jax.Array:
        return Site(site.name, site.distribution, site.value, True).log_prob()

    close = 100 * jnp.finfo(jnp.result_type(float)).eps
    same = [
        jnp.allclose(terms(site), terms(second.sites[name]), close, close, equal_nan=True)
        for name, site in first.sites.items()
    ]
    return ~jnp.all(jnp.array(same, bool))


def _probe(structure: Structure, data: Data, trial: jax.Array, chosen: dict[str, Any]) -> Any:
    """Redraws the masked elements of the `chosen` site. Are there any, and does a density change?"""
    program = structure.bound(data)
    order, root = list(structure.variables), jax.random.key(trial)

    def drawing(time: Any, round_: int) -> Chooser:
        key = jax.random.fold_in(jax.random.fold_in(root, time), round_)
        return lambda name, distribution: distribution.sample(
            jax.random.fold_in(key, order.index(name))
        )

    def redrawing(time: Any, first: Execution, hidden: list[jax.Array]) -> Chooser:
        def choose(name: str, distribution: Any) -> jax.Array:
            base, mask = peel(distribution)
            if mask is None:
                return first.values[name]
            mask = chosen[name] & ~mask.reshape(mask.shape + (1,) * base.event_dim)
            hidden.append(mask.any())
            return jnp.where(mask, drawing(time, 1)(name, distribution), first.values[name])

        return choose

    def found(first: Execution, second: Execution, hidden: list[jax.Array]) -> jax.Array:
        return jnp.stack([jnp.any(jnp.array(hidden, bool)), _differ(first, second)])

    hidden_static: list[jax.Array] = []
    start = program.start(drawing(structure.length, 0))
    other = program.start(redrawing(structure.length, start, hidden_static))

    def step(carries: Any, time: jax.Array) -> tuple[Any, jax.Array]:
        hidden: list[jax.Array] = []
        first = program.step(start.values, carries[0], time, drawing(time, 0))
        second = program.step(other.values, carries[1], time, redrawing(time, first, hidden))
        return (first.carry, second.carry), found(first, second, hidden)

    steps = jax.lax.scan(step, (start.carry, other.carry), jnp.arange(structure.length))[1]
    return found(start, other, hidden_static) | steps.any(axis=0)


class PriorCheck:
    """Checks the priors of one structure on the data of each call. Most programs need nothing."""

    def __init__(self, structure: Structure) -> None:
        self._structure, self._compiled = structure, None
        self._masked = list(structure.flow["mask"])
        self._vague = [v.name for v in structure.latent(True) if v.family in _VAGUE_FAMILIES]
        for name, mask in structure.flow["mask"].items():
            if mask.sources:
                raise ProgramError(
                    f"The mask of latent site {name!r} depends on site {min(mask.sources)!r}, so "
                    "the program has no proper prior; choose the site's distribution with jnp.where."
                )

    def __call__(self, data: Data) -> None:
        if (self._masked or self._vague) and not any(isinstance(leaf, Tracer) for leaf in data):
            data = [np.asarray(leaf, jnp.result_type(leaf)) for leaf in data]
            if self._masked:
                self._check_padding(data)
            if self._vague:
                self._check_range(data)

    def _check_padding(self, data: Data) -> None:
        def probe(data: Data) -> jax.Array:
            chosen = dict(zip(self._masked, np.eye(len(self._masked), dtype=bool), strict=True))
            sites = jax.vmap(lambda *rest: _probe(self._structure, data, *rest), (None, 0))
            return jax.vmap(sites, (0, None))(jnp.arange(_TRIALS), chosen).any(axis=0)

        self._compiled = self._compiled or Compiled(probe)
        results = np.asarray(self._compiled(data))
        for name, (hidden, matters) in zip(self._masked, results, strict=True):
            if matters:
                raise ProgramError(
                    f"Latent site {name!r} is masked out where other sites depend on it, so it has "
                    "no prior to draw from there; give it a proper prior, such as a wide one by "
                    "jnp.where. To leave out a sample, mask only its observation."
                )
            if hidden and self._structure.variables[name].discrete:
                announce(
                    f"The masked elements of site {name!r} are padding, and log_evidence leaves "
                    "them out. A sum over NumPyro's log_density would count each of their outcomes."
                )

    def _check_range(self, data: Data) -> None:
        structure, distributions = self._structure, {}
        program = structure.bound(data)

        def read_priors() -> None:
            values = structure.placeholders(static=True)
            sites = program.start(lambda name, _: values[name]).sites
            distributions.update({name: sites[name].base for name in self._vague})

        # Tracing compiles nothing, and is enough where the model writes plain numbers.
        jax.eval_shape(read_priors)
        if any(
            isinstance(distribution.concentration, Tracer)
            for distribution in distributions.values()
        ):
            with jax.ensure_compile_time_eval():
                read_priors()
        for name, distribution in distributions.items():
            _warn_if_out_of_range(name, distribution, structure.variables[name].dtype)


def _warn_if_out_of_range(name: str, distribution: Any, dtype: Any) -> None:
    concentration = float(np.min(np.asarray(distribution.concentration)))
    if (share := float(np.finfo(dtype).tiny) ** concentration) > _SHARE_OUT_OF_RANGE:
        announce(
            f"The prior of site {name!r} is too vague to draw from: about {share:.1%} of the draws "
            f"of {type(distribution).__name__} with concentration {concentration:g} are zero or infinite "
            f"in {np.dtype(dtype)}, which can make densities undefined. Take a prior that spans "
            "the decades you think possible, such as LogUniform(1e-6, 1e6)."
        )
