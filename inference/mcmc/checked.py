"""Runs NUTS in one mode, and checks the chains."""

from typing import Any, NamedTuple

import numpy as np

from ..density import Symmetry, continuous_sites
from ..program import Variable
from ..results import Draws, Mode, diagnose, failed_check, side_by_side
from .chains import Chains
from .target import Target

CHAINS = 4
# An acceptance rate, and the multiples of the draws at which the chains are checked. Those that
# fail go on; if that does not help, or they diverge, new ones take smaller steps.
_ATTEMPTS = ((0.85, (1, 2)), (0.97, (3,)))
_KEPT = 250  # points of each chain
# With the least effective size that passes, a deviation is known to 4 %. This is 7 times that.
_LEAST_SPREAD = 0.7


class Sampled(NamedTuple):
    """The chains in one mode.

    Attributes:
        sites: Those that tell one mode from another.
        points: Some of each chain's, evenly spaced, (chains, points, size).
        problem: The first check that they fail, or None.
    """

    chains: Mode
    sites: list[Variable]
    points: np.ndarray
    problem: str | None

    def covers(self, draws: Draws, leading: int, reach: float = 0.75) -> np.ndarray:
        """Which of `draws`, with their `leading` axes, lie in this mode.

        They do if no element is further from the middle of the chains' range than `reach` times its width.
        """
        around = self.chains.draws
        own = side_by_side(self.sites, around, around, 2)
        others = side_by_side(self.sites, draws, around, leading)
        low, high = own.min(axis=(0, 1)), own.max(axis=(0, 1))
        return np.all(np.abs(others - (low + high) / 2) <= reach * (high - low), axis=-1)


def _at_full_length(diagnostics: dict[str, float], share: float) -> dict[str, float]:
    """The figures that chains with a `share` of the draws would have with all of them.

    If each mode's share is at least its weight, the mixture is then as precise as a single mode.
    """
    scaled = {
        "R-hat": 1 + share * (diagnostics.get("R-hat", 1) - 1),
        "ESS": diagnostics.get("ESS", 0) / share,
        "probability gap": diagnostics.get("probability gap", 0) * share**0.5,
    }
    return {name: scaled.get(name, value) for name, value in diagnostics.items()}


def _too_narrow(diagnostics: dict[str, float]) -> str | None:
    if (ratio := diagnostics.get("spread ratio", 1)) >= _LEAST_SPREAD:
        return None
    return (
        f"its chains have not spread out: one unknown has {ratio:.2f} of the least deviation that "
        "the density allows"
    )


class CheckedChains:
    """NUTS for one target on one burst."""

    def __init__(
        self,
        target: Target,
        random: np.random.Generator,
        data: Any,
        symmetry: Symmetry,
        num_draws: int,
        progress: bool,
    ) -> None:
        self.target, self.random, self.data = target, random, data
        self.num_draws, self.progress = num_draws, progress
        continuous, discrete = continuous_sites(target.plan), target.layout.sampled
        self._moved = [symmetry.variables[site.name] for site in continuous + discrete]
        # Among thousands of symbols, some draw always has an outcome that no other has.
        is_part = continuous and (target.is_head or target.follower)
        self.sites = self._moved[: len(continuous) if is_part else None]

    def _checked(self, chains: Chains, share: float) -> Sampled:
        target, data, size = self.target, self.data, self.target.layout.size
        sites, probabilities = target.sites(self.random, data, chains.points)
        probabilities |= chains.pmfs
        diagnostics = diagnose(self._moved, sites, probabilities) | {
            "divergences": int(chains.stats["diverging"].sum()),
            "leapfrog steps": float(chains.stats["n_steps"].mean()),
        }
        kept = chains.points[:, np.arange(_KEPT) * chains.points.shape[1] // _KEPT]
        if size:
            diagnostics["spread ratio"] = target.search.hamiltonian.spread_ratio(
                kept[..., :size], kept[..., size:], (data, float(target.layout.entries))
            )
        problem = failed_check(_at_full_length(diagnostics, share)) or _too_narrow(diagnostics)
        return Sampled(
            Mode(sites, diagnostics, probabilities, chains.stats), self.sites, kept, problem
        )

    def sample(self, starts: np.ndarray, share: float = 1.0) -> Sampled:
        """Chains from the first of `starts`, in the metric of them all, with a `share` of the draws."""
        target, data, found = self.target, self.data, None
        metric = target.search.metric(starts, data, float(target.layout.entries))
        for rate, multiples in _ATTEMPTS:
            counts = [max(round(each * share * self.num_draws), 4) for each in multiples]
            for chains in target.sampler.run(
                self.random, data, starts[:CHAINS], metric, counts, rate, self.progress
            ):
                found = self._checked(chains, share)
                if doubt := target.doubt(data, chains.points):
                    return found._replace(problem=doubt)
                if found.problem is None:
                    return found
                if chains.stats["diverging"].any():
                    break
            else:
                # Smaller steps would take a long burst very long, and nothing speaks for them.
                if target.follower:
                    break
        assert found is not None
        return found
