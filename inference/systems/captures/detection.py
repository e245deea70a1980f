"""From a smoothed carrier to the probabilities of each symbol's points."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import softmax

from ....models import ComplexNormal, Constellation, bursty_carrier
from ....models.systems import STEADY
from ...program import Program
from ...receivers import Arrays
from ..demapping import log_likelihoods
from .steps import POOL, WINDOW
from .survey import wrapped

CARRIER = ("phase", "frequency", "gain_db", "noise_db")


@partial(jax.jit, static_argnums=0)
def _declared_distribution(alphabet: Constellation, carrier: Arrays) -> tuple[jax.Array, jax.Array]:
    def one(sites: Arrays) -> tuple[jax.Array, jax.Array]:
        given = sites | {"event": jnp.asarray(STEADY), "symbol": jnp.asarray(index)}

        def choose(name: str, distribution: Any) -> jax.Array:
            return jnp.asarray(given.get(name, distribution.mean))

        program = Program(lambda: bursty_carrier(jnp.zeros(1, complex), constellation=alphabet))
        start = program.start(choose)
        distribution = program.step(start.values, start.carry, 0, choose).sites["received"].base
        if type(distribution) is not ComplexNormal:
            raise ValueError("A capture's symbols can be pooled only in Gaussian noise.")
        return distribution.mean / alphabet.points[index], distribution.variance

    index = np.abs(alphabet.points).argmax()
    return jax.vmap(one)(carrier)


def equalize(
    received: np.ndarray, carrier: Arrays, alphabet: Constellation
) -> tuple[np.ndarray, np.ndarray]:
    """The samples over the gain that `bursty_carrier` gives this carrier, and their noise variance."""
    count, sites = len(received), carrier | {"phase": wrapped(carrier["phase"], 2 * np.pi)}
    padded = {name: np.pad(sites[name], (0, WINDOW * POOL + 1 - count)) for name in CARRIER}
    gain, noise = (np.asarray(each)[:count] for each in _declared_distribution(alphabet, padded))
    return received / gain, noise.astype(float) / np.abs(gain) ** 2


def demapped(
    received: np.ndarray, carrier: Arrays, alphabet: Constellation
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Given the smoothed carrier: the equalised samples, the points' probabilities, and the nearest.

    Where the carrier may be absent, no point is favoured.
    """
    equalized, noise = equalize(received, carrier, alphabet)
    with np.errstate(invalid="ignore"):  # for missing samples
        logs = log_likelihoods(equalized, carrier["phase_sd"] ** 2, noise[:, None], alphabet.points)
    presence = carrier["presence"][:, None]
    pmf = presence * softmax(logs, axis=-1) + (1 - presence) / alphabet.size
    return equalized, pmf, alphabet.points[logs.argmax(axis=-1)]
