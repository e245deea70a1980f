"""Any model, with a prior for its symbols as one more argument.

The site's distribution becomes p(s) ∝ declared(s) × exp(table[step, …, s]). The table is data, so every
algorithm reads it as it reads the samples, and new priors compile nothing.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist

from ...models.blocks import source_of
from .reading import InEachStep, peel, row

LOG_PRIOR = "symbol log prior"
"""The keyword of the table. No argument of a model can have this name."""


class _SymbolPrior(InEachStep):
    def __init__(self, site: str, table: Any) -> None:
        super().__init__()
        self.site, self.table = site, jnp.asarray(table)

    def process_message(self, msg: Any) -> None:
        if msg["type"] != "sample" or msg["name"] != self.site:
            return
        declared, mask = peel(msg["fn"])
        own = self.table if self.time is None else row(self.table, self.time)
        prior = dist.CategoricalLogits(declared.logits + own)
        vars(prior)["_source"] = source_of(declared)
        msg["fn"] = prior if mask is None else prior.mask(mask)


@lru_cache(maxsize=32)
def with_symbol_prior(model: Callable[..., Any], site: str) -> Callable[..., Any]:
    """`model`, with the keyword `LOG_PRIOR` for the `data_symbol` named `site`: (steps, ..., points)."""

    def informed(**keywords: Any) -> Any:
        with _SymbolPrior(site, keywords.pop(LOG_PRIOR)):
            return model(**keywords)

    informed.__name__ = getattr(model, "__name__", "the model")
    return informed
