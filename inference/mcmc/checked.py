"""Runs NUTS in one mode, and checks the chains."""

from typing import Any, NamedTuple

import numpy as np
from tqdm.auto import tqdm

from ..density import Symmetry, continuous_sites
from ..program import Variable
from ..results import Draws, Mode, diagnose, failed_check, side_by_side
from .chains import Sampler
from .target import Target

CHAINS = 4
# (multiple of the draws, acceptance rate): a mode that fails its checks gets a second attempt.
_ATTEMPTS = ((1, 0.85), (3, 0.97))
_KEPT = 250  # points of each chain
# With the least effective size that passes, a deviation is known to 4 %. This is 7 times that.
_LEAST_SPREAD = 0.7


class Sampled(NamedTuple):
    """The chains in one mode.

    Attributes:
        sites: Those that the chains have moved.
        points: Some of each chain's, evenly spaced, (chains, points, size).
        problem: The first check that they fail, or None.
    """

    chains: Mode
    sites: list[Variable]
    points: np.ndarray
    problem: str | None

    def covers(self, draws: Draws, leading: int) -> np.ndarray:
        """Which of `draws`, with their `leading` axes, lie in this mode."""
        around = self.chains.draws
        own = side_by_side(self.sites, around, around, 2)
        others = side_by_side(self.sites, draws, around, leading)
        low, high = own.min(axis=(0, 1)), own.max(axis=(0, 1))
        return np.all(np.abs(others - (low + high) / 2) <= 0.75 * (high - low), axis=-1)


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
        sampled = continuous_sites(target.plan) + target.layout.sampled
        self.sites = [symmetry.variables[site.name] for site in sampled]

    def sample(self, starts: np.ndarray) -> Sampled:
        """Chains from the first of `starts`, in the metric of them all."""
        target, data, layout, found = self.target, self.data, self.target.layout, None
        metric = target.search.metric(starts, data, float(layout.entries))
        for multiple, rate in _ATTEMPTS:
            draws = multiple * self.num_draws
            total = Sampler.iterations(CHAINS, draws)
            with tqdm(total=total, desc="NUTS", leave=False, disable=not self.progress) as bar:
                chains = target.sampler.run(
                    self.random, data, starts[:CHAINS], metric, draws, rate, bar.update
                )
            sites, probabilities = target.sites(self.random, data, chains.points)
            probabilities |= chains.pmfs
            diagnostics = diagnose(self.sites, sites, probabilities) | {
                "divergences": int(chains.diverging.sum()),
                "leapfrog steps": float(chains.leaps.mean()),
            }
            kept = chains.points[:, np.arange(_KEPT) * draws // _KEPT]
            if layout.size:
                diagnostics["spread ratio"] = target.search.hamiltonian.spread_ratio(
                    kept[..., : layout.size],
                    kept[..., layout.size :],
                    (data, float(layout.entries)),
                )
            doubt = target.doubt(data, chains.points)
            problem = doubt or failed_check(diagnostics) or _too_narrow(diagnostics)
            found = Sampled(Mode(sites, diagnostics, probabilities), self.sites, kept, problem)
            if doubt or problem is None:
                break
        assert found is not None
        return found
