"""What a link sent in each burst, and how much information that was."""

from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ... import models
from ...inference import ProgramError
from ...inference.program import Data, Structure, Values, read
from ...inference.receivers import Arrays, Bursts, Settings, System, link_of


class Sent(NamedTuple):
    """The symbols of the site that a sweep scores, with the bursts first.

    Attributes:
        values: The site's values; for a `data_symbol`, the indices of its points.
        is_data: False on pilots.
        alphabet: None for a plain discrete site whose bit labels are not known.
        surprisal: −log p(the data symbols), in nats, (bursts,). Its mean is their entropy.
        steps: Of the scan.
    """

    site: str
    values: np.ndarray
    is_data: np.ndarray
    alphabet: models.Constellation | None
    surprisal: np.ndarray
    steps: int

    def record(self, nats: Any) -> np.ndarray:
        """(bursts, 2 + columns): the symbols and the steps of a burst, and then `nats`."""
        sizes = np.tile([self.values[0].size, self.steps], (len(self.values), 1))
        return np.column_stack([sizes, nats])


@lru_cache(maxsize=32)
def _log_prior(structure: Structure, site: str) -> Any:
    """From the data and the latent sites, each symbol's log-probability given all before it."""

    def run(data: Data, static: Values, moving: Values) -> jax.Array:
        program = structure.program(data)
        start = program.start(lambda name, _: static[name])
        if site in static:
            return start.sites[site].base.log_prob(static[site])

        def step(carry: list[jax.Array], inputs: Any) -> tuple[list[jax.Array], jax.Array]:
            time, own = inputs
            part = program.step(static, carry, time, lambda name, _: own[name])
            return part.carry, part.sites[site].base.log_prob(own[site])

        return jax.lax.scan(step, start.carry, (jnp.arange(structure.length), moving))[1]

    return jax.jit(run)


def _surprisal(system: System, bursts: Bursts, sites: Arrays, site: str, mask: Any) -> np.ndarray:
    found = []
    for index, (_, received, settings) in enumerate(bursts):
        structure, data = read(system.model, settings | {"received": received})
        static, moving = (
            {
                name: sites[name][index] if name in sites else np.broadcast_to(x, steps + x.shape)
                for name, x in structure.placeholders(is_static).items()
            }
            for is_static, steps in ((True, ()), (False, (structure.length,)))
        )
        terms = np.asarray(_log_prior(structure, site)(data, static, moving), float)
        found.append(-np.sum(terms, where=mask[index]))
    return np.array(found)


def _plain_alphabet(outcomes: np.ndarray, settings: Settings) -> models.Constellation | None:
    """Two outcomes are one bit; more have labels only if a setting names their constellation."""
    name = "bpsk" if len(outcomes) == 2 else settings.get("constellation")
    alphabet = models.constellation(name) if isinstance(name, str) else None
    return alphabet if alphabet and np.array_equal(outcomes, range(alphabet.size)) else None


def sent_symbols(system: System, bursts: Bursts, truth: Arrays) -> Sent | None:
    """None if the model sends no data, or the engine cannot read it."""
    settings = system.defaults | bursts.shared
    # The zoo's symbols are equiprobable, which spares a sweep of quick baselines the reading.
    if getattr(models, getattr(system.model, "__name__", ""), None) is system.model:
        if "symbols" not in truth or (alphabet := system.alphabet(settings)) is None:
            return None
        site, values = "symbol", alphabet.nearest(truth["symbols"])
        is_uniform, steps = True, values.shape[1]
    else:
        _, received, first = next(iter(bursts))
        try:
            structure = read(system.model, first | {"received": received})[0]
        except ProgramError:
            return None
        alphabets, steps = link_of(structure).alphabets, structure.length
        site = "symbol" if "symbol" in alphabets else next(iter(alphabets), "symbol")
        variable, alphabet = structure.variables.get(site), alphabets.get(site)
        if variable is None or variable.outcomes is None:
            return None
        is_uniform = alphabet is not None and variable.family == "CategoricalLogits"
        if site in truth:
            values = truth[site]
        elif alphabet is not None and "symbols" in truth:
            values = alphabet.nearest(truth["symbols"])
        else:
            return None
        if values.shape[1:] != (steps,)[variable.static :] + variable.shape:
            return None
        alphabet = alphabet or _plain_alphabet(variable.outcomes, settings)

    is_data = np.broadcast_to(system.data_mask(bursts, truth), values.shape)
    if not is_data.any():
        return None
    if is_uniform and alphabet is not None:
        surprisal = is_data.reshape(len(values), -1).sum(axis=1) * np.log(alphabet.size)
    else:
        surprisal = _surprisal(system, bursts, truth | {site: values}, site, is_data)
    return Sent(site, values, is_data, alphabet, surprisal, steps)
