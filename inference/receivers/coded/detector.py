"""Soft in, soft out: one burst's symbols, under any priors for their bits.

    extrinsic LLR = posterior LLR − prior LLR

The priors reach the engine as data of the declaration, so it is the same for every algorithm. All but the
grid drop improbable hypotheses, and would lose the samples' evidence against a firm prior. So they get priors
of limited size, and each symbol's probabilities are then reweighted to its own full prior.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import jax
import numpy as np

from ...density import declares_blindness
from ...errors import announce, collected_problems
from ...grid import Grid
from ...mixture import RepeatedPass, repeated
from ...program import LOG_PRIOR, read, with_symbol_prior
from ...results import Engine, Result, solve, with_model
from ..choice import Best, with_engines
from ..corrected import Corrected, correcting
from ..outputs import decisions
from ..system import Arrays, Settings
from .frames import CERTAIN, Frame

# Half the depth at which the mixture prunes. On GMSK under priors of about 25, the extrinsic LLRs have a
# log-loss of 0.60 without a limit, and of 0.174 to 0.176 with any from 3 to 10.
_FIRMEST = 8.0


@lru_cache(maxsize=64)
def _for_prior(engine: Engine, site: str) -> Engine:
    return with_model(engine, with_symbol_prior(engine.model, site))


class StandIn(Engine):
    """Goes wherever `engine` does, and leaves a run to `solver(engine, key, keywords)`."""

    def __init__(
        self, solver: Callable[[Engine, jax.Array, Settings], Result], engine: Engine
    ) -> None:
        self._solver, self._engine = solver, engine
        self.name, self.model, self.num_particles = engine.name, engine.model, engine.num_particles

    def run(self, key: jax.Array, /, **keywords: Any) -> Result:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self._solver(self._engine, key, keywords)


def _informed(engine: Engine, site: str, limited: np.ndarray) -> Engine:
    """`engine` for the model with priors. Unless it is a grid, it replaces their table by `limited`."""

    def with_limit(engine: Engine, key: jax.Array, keywords: Settings) -> Result:
        return solve(engine, key, **keywords | {LOG_PRIOR: limited})

    if isinstance(engine, Best):
        return with_engines(engine, lambda each: _informed(each, site, limited))
    informed = _for_prior(engine, site)
    return informed if isinstance(engine, Grid) else StandIn(with_limit, informed)


def _uncorrected(posterior: Result) -> Result:
    return posterior.quick if isinstance(posterior, Corrected) else posterior


class SoftDetector:
    """Runs `engine` on one burst as often as it is asked to. Only the last run's problems count.

    Args:
        keywords: The model's.
        earlier: A result for the same burst under other priors, from which to start.

    Attributes:
        turn: The rotation, among the frame's, from the points of the bits to those of the model.
    """

    def __init__(
        self,
        engine: Engine,
        frame: Frame,
        key: jax.Array,
        keywords: Settings,
        earlier: Result | None = None,
    ) -> None:
        self.frame, self.turn, self._engine = frame, 0, engine
        self._key, self._keywords, self._earlier = key, keywords, earlier
        self._prior, self._problems = np.zeros(frame.shape), list[str]()
        sites = (structure := read(engine.model, keywords)[0]).variables
        self._is_static = sites[frame.site].static
        self._padding = 0 if self._is_static else structure.length - frame.shape[0]
        self._is_declared_blind = declares_blindness(sites.values())

    def _table(self, limit: float) -> np.ndarray:
        """The points' log-priors, in the model's order and with its steps."""
        table = np.clip(self._prior, -limit, limit) @ (0.5 - self.frame.alphabet.bits.T)
        table = table[..., np.argsort(self.frame.rotations[self.turn])]
        return np.pad(table, [(0, self._padding)] + [(0, 0)] * (table.ndim - 1))

    def run(self, prior_llr: Any) -> None:
        """`prior_llr` has the frame's shape. Those of pilots are not used."""
        self._prior = np.clip(prior_llr, -CERTAIN, CERTAIN) * self.frame.is_data[..., None]
        full, limited, site = self._table(CERTAIN), self._table(_FIRMEST), self.frame.site
        engine = _informed(self._engine, site, limited)
        structure, data = read(engine.model, self._keywords | {LOG_PRIOR: limited})
        earlier = self._earlier and _uncorrected(self._earlier)
        with collected_problems() as problems:
            found = None if self._is_static else earlier and repeated(earlier, structure, data)
            if found is None:
                self._earlier = solve(engine, self._key, **self._keywords | {LOG_PRIOR: full})
                limited = full if "grid" in self._earlier.plan.values() else limited
            self._last: RepeatedPass | Result = found or self._earlier  # pyright: ignore
            if isinstance(self._last, RepeatedPass):
                pmf: Any = self._last.probabilities(site)
            else:
                pmf = _uncorrected(self._last).smoothed(self._key)[site].probabilities
        self._problems: Sequence[str] = problems
        self._pmf = (np.asarray(pmf, float) * np.exp(full - limited))[: self.frame.shape[0]]

    @property
    def is_ambiguous(self) -> bool:
        """Whether the engine has shown one of several rotations that it cannot tell apart."""
        return self._earlier is not None and bool(self._earlier.ambiguous)

    def decisions(self) -> Arrays:
        """`symbols`, `llr` and `extrinsic_llr` of the last run, under the present `turn`."""
        frame = self.frame
        found = decisions(self._pmf[..., frame.rotations[self.turn]], frame.alphabet, frame.known)
        return found | {"extrinsic_llr": (found["llr"] - self._prior) * frame.is_data[..., None]}

    def give_turn_to_model(self) -> bool:
        """Lets the next priors turn the model's own phase, so that it goes with the symbols.

        It says whether that takes another run. A phase that is declared modulo the turn stays as it is.
        """
        if self._is_declared_blind or not self.turn:
            return False
        self.turn = 0
        return True

    def posterior(self) -> Result:
        """That of the last run, with a warning of its problems."""
        announce(*self._problems)
        found = self._last.posterior() if isinstance(self._last, RepeatedPass) else self._last
        is_plain = found is self._earlier or not isinstance(self._earlier, Corrected)
        return found if is_plain else correcting(found)
