"""The mixture's result as `best` gives it: corrected by the guided filter, once that is asked for."""

import zlib
from functools import cached_property
from typing import Any

import jax
import numpy as np

from ..errors import FilterError, ProgramError, announce
from ..guided import GuidedPosterior, corrected
from ..mixture import MixturePosterior, doubt_of_modes
from ..program import Values
from ..results import Moments, Result, burst_of

# In a step, as `GuidedSMC` counts it. That is 256-QAM with five unknowns, and about a millisecond.
_MOST_WORK = 3e5
_SURELY_HIGHER = 5.0  # nats; an unbiased evidence is that far too high once in 150 times at most


def clause(error: Exception) -> str:
    """An error's cause, to go within a sentence."""
    text = str(error).partition(";")[0].rstrip(".")
    return text if text.startswith(("MixtureKalman", "GuidedSMC")) else text[0].lower() + text[1:]


class Corrected(Result):
    """The guided filter's result, but with the mixture's discrete sites, which allow for every cycle slip.

    Args:
        key: None takes a seed from the data, so that a burst has one answer, alone or in a batch.

    Attributes:
        quick: The mixture's result, which also gives any attribute that this lacks.
        approximate: Whether the guided filter failed, so that everything is the mixture's.
    """

    def __init__(self, quick: MixturePosterior, key: jax.Array | None = None) -> None:
        self.quick, self._key, self.plan, self.ambiguous = quick, key, quick.plan, quick.ambiguous
        self._structure, self._data = burst_of(quick)

    def __getattr__(self, name: str) -> Any:
        if name == "quick":
            raise AttributeError(name)
        return getattr(self.quick, name)

    @cached_property
    def _guided(self) -> GuidedPosterior | str:
        """Or why there is none."""
        if doubt_of_modes(self.quick):
            return "the mixture fails its check"
        seed = zlib.crc32(b"".join(np.asarray(leaf).tobytes() for leaf in self._data))
        key = jax.random.key(seed >> 1, impl="threefry2x32") if self._key is None else self._key
        try:
            found = corrected(self.quick, key, most_work=_MOST_WORK)
        except (ProgramError, FilterError) as error:
            return clause(error)
        if not found.problem:
            return found
        if (gain := found.log_evidence - self.quick.log_evidence) > _SURELY_HIGHER:
            announce(
                f"The continuous sites may be wrong: the mixture's evidence is {gain:.0f} nats below "
                f"that of GuidedSMC, which cannot correct it, as {found.problem}."
            )
        return f"GuidedSMC fails its check: {found.problem}"

    @property
    def approximate(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return isinstance(self._guided, str)

    @property
    def _best(self) -> Any:
        return self.quick if self.approximate else self._guided

    @property
    def algorithm(self) -> str:  # pyright: ignore[reportIncompatibleVariableOverride]
        if self.approximate:
            return f"{self.quick.algorithm}; its moments and evidence are approximate, since {self._guided}"
        return f"{self.quick.algorithm}; corrected by {self._best.algorithm}"

    log_evidence = property(lambda self: self._best.log_evidence)  # pyright: ignore
    log_evidence_error = property(lambda self: getattr(self._best, "log_evidence_error", np.nan))
    errors = property(lambda self: self._best.errors)  # pyright: ignore
    problem = property(lambda self: self._best.problem)  # pyright: ignore
    is_random = property(lambda self: self._key is not None and self._best.is_random)  # pyright: ignore
    _has_runs = property(lambda self: self._best.is_random)  # pyright: ignore
    _method = "best"

    def _filtered_quantiles(self, names: list[str]) -> dict[str, np.ndarray]:
        return self.quick._filtered_quantiles(names)

    def _details(self) -> str:
        return self.quick._details()

    def _by_step(self) -> dict[str, np.ndarray]:
        return self.quick._by_step()

    def _equalized(self) -> dict[str, np.ndarray]:
        return self.quick._equalized()

    def smoothed(self, key: jax.Array | None = None, num_samples: int = 1000) -> dict[str, Moments]:
        discrete = {n: x for n, x in self.quick.smoothed().items() if x.probabilities is not None}
        return self._best.smoothed() | discrete

    def sample(self, key: jax.Array, num_samples: int = 1000) -> Values:
        return self._best.sample(key, num_samples)


def correcting(posterior: Result, key: jax.Array | None = None) -> Result:
    """Any other result than the mixture's stays as it is."""
    return Corrected(posterior, key) if isinstance(posterior, MixturePosterior) else posterior
