"""What joint draws say of the observations: replicates, and the likelihood of each step.

For cross-validation step t needs log p(yₜ | y₋ₜ, x), where x are the continuous sites (Bürkner, Gabry and
Vehtari, 2021). Symbols without memory sum out within the step. Over a trellis with the branch priors π and
likelihoods ℓ, and the forward and backward weights α and β,

    p(yₜ | y₋ₜ, x) = Σ αₜ πₜ ℓₜ βₜ₊₁ / Σ αₜ πₜ βₜ₊₁.
"""

from collections.abc import Mapping
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import logsumexp
from numpyro import handlers

from ..backend import to_numpy
from ..numerics import bcjr, take
from ..program import Data, Plan, Structure, Values, running_model
from .joint import Joint, joint_weights
from .kernel import Kernel
from .trellis import Paths, Surveyor, Trellis, unsummed

_BATCH = 25  # draws in one compiled call


def replayed(structure: Structure, data: Data, values: Values, key: Any = 0) -> dict[str, Any]:
    """NumPyro's trace of the model on its data, with the latent sites at `values`."""
    model = handlers.substitute(structure.arguments.bind(structure.model, data), data=values)
    with running_model():
        return handlers.trace(handlers.seed(model, key)).get_trace()


def covering(site: dict[str, Any]) -> Any:
    """A traced site's distribution, with a batch for every element of its value."""
    distribution, shape = site["fn"], jnp.shape(site["value"])
    return distribution.expand(shape[: len(shape) - distribution.event_dim])


class Predictor:
    """The compiled functions of one program. `draws` are its latent sites, (draws, ...)."""

    def __init__(self, structure: Structure) -> None:
        self._structure, self._plan = structure, Plan(structure, kalman=False)
        self._surveyor = Surveyor(self._plan)
        self._replicates = to_numpy(jax.vmap(self._replicate, (None, 0)))
        self._observed = to_numpy(
            lambda data: structure.bound(data).replay(jax.random.key(0), {})[1]
        )
        self._likelihoods = to_numpy(
            lambda common, draws: jax.lax.map(partial(self._likelihood, *common), draws)
        )

    def _replicate(self, data: Data, draw: tuple[jax.Array, Values]) -> tuple[Values, Values]:
        unobserved, observed = {}, {}
        site_key, noise_key = jax.random.split(
            jax.random.wrap_key_data(draw[0], impl="threefry2x32")
        )
        trace = replayed(self._structure, data, draw[1], site_key)
        for index, (name, site) in enumerate(trace.items()):
            if site["type"] not in ("sample", "deterministic"):
                continue
            if site["type"] == "deterministic" or not site["is_observed"]:
                unobserved[name] = site["value"]
            elif not site["infer"].get("is_auxiliary"):
                observed[name] = covering(site).sample(jax.random.fold_in(noise_key, index))
        return unobserved, observed

    def _likelihood(self, data: Data, trellis: Trellis | None, draw: Values) -> jax.Array:
        summed = self._plan.symbols + (unsummed(self._plan) if trellis else [])
        values = {name: x for name, x in draw.items() if name not in {v.name for v in summed}}
        if trellis is None:
            return Joint(self._plan, data, sum_chain=False).log_likelihoods(values)
        paths = Paths(Kernel(self._plan, data, lean=True), trellis)
        head, tables = paths.tables(values)
        weights, successors = jnp.maximum(joint_weights(tables), bcjr.FLOOR), trellis.successors
        before = bcjr.forward(paths.first(joint_weights(head)), weights, successors)[0]
        after = jax.vmap(lambda later, ends: later[ends])(
            bcjr.backward(weights, successors)[1:], successors
        )
        around = before[..., None] + after
        return logsumexp(around + weights, (1, 2)) - logsumexp(around + tables.log_prior, (1, 2))

    @staticmethod
    def _in_batches(function: Any, common: Any, each: Any, count: int) -> Any:
        batches = (np.arange(-(-count // _BATCH) * _BATCH) % count).reshape(-1, _BATCH)
        parts = [function(common, take(each, batch)) for batch in batches]
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)

    def replicates(
        self, random: np.random.Generator, data: Data, draws: Mapping[str, Any], count: int
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        """The unobserved sites, from the prior where `draws` lack them; and new observations.

        A model that reads its earlier observations is given the real ones.
        """
        keys = random.integers(2**32, size=(count, 2), dtype=np.uint32)
        return self._in_batches(self._replicates, data, (keys, draws), count)

    def observed(self, data: Data) -> Values:
        """The values of the observed sites."""
        return self._observed(data)

    def log_likelihoods(
        self, data: Data, draws: Mapping[str, Any], count: int
    ) -> tuple[np.ndarray, list[str]]:
        """(draws, steps); and the discrete sites that are too many to sum, and so stay as drawn."""
        sites = unsummed(self._plan)
        trellis = self._surveyor.find(data) if sites else None
        found = self._in_batches(self._likelihoods, (data, trellis), draws, count)
        return found, [] if trellis else [site.name for site in sites]


predictor_of = lru_cache(maxsize=8)(Predictor)
