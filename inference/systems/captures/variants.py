"""`bursty_carrier` for a carrier that is always on, and for real soft symbols.

Each is the declaration with a few sites changed, so that it follows any change to the rest.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import handlers

from ....models import Constellation, bursty_carrier
from ....models.systems import SILENT

_PINNED = 1e-6  # in the site's unit


def are_soft(received: np.ndarray, alphabet: Constellation) -> bool:
    """Whether these are real soft symbols, from which the carrier is removed already."""
    return np.allclose(np.imag(alphabet.points), 0) and not np.nan_to_num(np.imag(received)).any()


class _Changed(handlers.infer_config):
    """Being an `infer_config`, it is taken into the steps of a scan."""

    def __init__(self, always_on: bool, real: bool) -> None:
        super().__init__(config_fn=lambda _: {})
        self.always_on, self.real = always_on, real

    def process_message(self, msg: Any) -> None:
        name, declared = msg["type"] == "sample" and msg["name"], msg["fn"]
        if self.always_on and name == "event":
            allowed = declared.probs.at[SILENT].set(0)
            msg["fn"] = dist.CategoricalProbs(allowed / allowed.sum())
        elif self.real and name in ("phase", "frequency", "drift"):
            msg["fn"], msg["infer"] = dist.Normal(0, _PINNED), {}
        elif self.real and name == "received":
            msg["fn"] = dist.Normal(jnp.real(declared.mean), jnp.sqrt(declared.variance / 2))
            msg["value"] = jnp.real(msg["value"])


@cache
def carrier_model(always_on: bool, real: bool) -> Callable[..., None]:
    """With `real`, the carrier is removed already, and only the in-phase half of the noise is seen."""
    if not (always_on or real):
        return bursty_carrier

    def changed_carrier(received: Any = None, **settings: Any) -> None:
        with _Changed(always_on, real):
            bursty_carrier(received, **settings)

    return changed_carrier
