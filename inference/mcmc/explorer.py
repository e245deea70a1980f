"""Runs NUTS in each mode that the search has found, checks the chains, and weighs the modes."""

from typing import Any

import numpy as np
from scipy.special import softmax
from tqdm.auto import tqdm

from ..density import continuous_sites
from ..results import Draws, Mode, diagnose, failed_check, side_by_side
from .chains import Sampler
from .search import POPULATIONS, Found
from .target import Target

CHAINS = 4
_MAX_MODES = 6
_NEGLIGIBLE = 0.01
_WEIGHT_ERROR = 0.015
_MAX_SEARCHES = 6
# (multiple of the draws, acceptance rate): a mode that fails its checks gets a second attempt.
_ATTEMPTS = ((1, 0.85), (3, 0.97))


class Explorer:
    """Runs chains from the members of the search that no mode found so far accounts for."""

    def __init__(
        self,
        target: Target,
        random: np.random.Generator,
        data: Any,
        found: Found,
        num_draws: int,
        progress: bool,
    ) -> None:
        self.target, self.data, self.num_draws, self.progress = target, data, num_draws, progress
        self.random = random
        self.doubt: str | None = None
        self.symmetry = target.symmetry(random, data, found.points[0, 0])
        sampled = continuous_sites(target.plan) + target.layout.sampled
        self.sites = [self.symmetry.variables[site.name] for site in sampled]
        self.points = found.points.reshape(-1, found.points.shape[-1])
        self.members: Draws = target.values(self.points, data)
        # A population that missed the main mode has a low evidence, and so no say.
        self.found, trust = found, softmax(found.log_evidences)
        self.weights = np.repeat(trust, found.points.shape[1]) / found.points.shape[1]

    def _covers(self, mode: Mode, draws: Draws, leading: int) -> np.ndarray:
        own, others = (
            side_by_side(self.sites, mode.draws, mode.draws, 2),
            side_by_side(self.sites, draws, mode.draws, leading),
        )
        low, high = own.min(axis=(0, 1)), own.max(axis=(0, 1))
        return np.all(np.abs(others - (low + high) / 2) <= 0.75 * (high - low), axis=-1)

    def sample(self, starts: np.ndarray) -> Mode:
        """One chain from each of `starts`."""
        target, mode = self.target, None
        factor = target.search.metric(starts, self.data, float(target.layout.entries))
        for multiple, rate in _ATTEMPTS:
            draws = multiple * self.num_draws
            with tqdm(
                total=Sampler.iterations(len(starts), draws),
                desc="NUTS",
                leave=False,
                disable=not self.progress,
            ) as bar:
                chains = target.sampler.run(
                    self.random, self.data, starts, factor, draws, rate, bar.update
                )
            sites, probabilities = target.sites(self.random, self.data, chains.points)
            probabilities |= chains.pmfs
            diagnostics = diagnose(self.sites, sites, probabilities) | {
                "divergences": int(chains.diverging.sum()),
                "leapfrog steps": float(chains.leaps.mean()),
            }
            mode = Mode(sites, diagnostics, probabilities)
            self.doubt = self.doubt or target.doubt(self.data, chains.points)
            if self.doubt or failed_check(mode.diagnostics) is None:
                break
        assert mode is not None
        return mode

    def _neighbours(self, index: int, among: np.ndarray) -> np.ndarray:
        """Starts for one mode's chains: spread over the members that lie nearest to member `index`."""
        around = {name: values[None, among] for name, values in self.members.items()}
        columns = side_by_side(self.sites, self.members, around, 1)
        distances = np.sum(
            ((columns[among] - columns[index]) / (columns.std(axis=0) + 1e-300)) ** 2, axis=1
        )
        nearest = among[np.argsort(distances)]
        return self.points[nearest[np.linspace(0, len(nearest) // 12, CHAINS).astype(int)]]

    def explore(self) -> tuple[list[Mode], str | None]:
        """The modes, and what went wrong, if anything."""
        modes, labels, stragglers = [], np.full(len(self.points), -1), 0
        while (rest := self.weights * (labels < 0)).sum() > _NEGLIGIBLE:
            if len(modes) == _MAX_MODES:
                return modes, f"the posterior has more than {_MAX_MODES} modes"
            index = self.random.choice(len(rest), p=rest / rest.sum())
            mode = self.sample(self._neighbours(index, np.flatnonzero(labels < 0)))
            shared = any(self._covers(other, mode.draws, 2).mean() > 0.05 for other in modes)
            labels[(labels < 0) & self._covers(mode, self.members, 1)] = len(modes)
            if shared and labels[index] < 0:
                # The chains left at once: the member was a straggler, and no mode of its own.
                self.weights[index] = 0
                labels[labels == len(modes)] = -1
                stragglers += 1
                if stragglers <= 2:
                    continue
            modes.append(mode)
            if (
                problem := self.doubt
                or failed_check(mode.diagnostics)
                or (shared and "its chains pass between modes too rarely")
            ):
                return modes, problem
        return modes, None

    def _shares(self, modes: list[Mode], found: Found) -> np.ndarray:
        """The part of each population that lies in each mode, (populations, modes)."""
        points = found.points.reshape(-1, found.points.shape[-1])
        members = self.target.values(points, self.data)
        inside = np.stack([self._covers(mode, members, 1) for mode in modes], axis=-1)
        counts = inside.reshape(POPULATIONS, -1, len(modes)).sum(axis=1) + 1e-9
        return counts / counts.sum(axis=1, keepdims=True)

    def weigh(self, modes: list[Mode], refine: bool) -> tuple[np.ndarray, np.ndarray]:
        """The modes' probabilities, and their covariance from the spread between populations.

        With `refine`, the search is repeated while that spread is large.
        """
        shares, log_evidences = self._shares(modes, self.found), self.found.log_evidences
        while True:
            trust = softmax(log_evidences)
            weights = trust @ shares
            binomial = (np.diag(weights) - np.outer(weights, weights)) / self.found.points.shape[1]
            covariance = (np.cov(shares.T).reshape(binomial.shape) + binomial) * np.sum(trust**2)
            enough = len(shares) >= POPULATIONS * _MAX_SEARCHES
            if not refine or enough or covariance.max() < _WEIGHT_ERROR**2:
                return weights, covariance
            found = self.target.search.run(self.random, self.data, self.progress)
            shares = np.concatenate([shares, self._shares(modes, found)])
            log_evidences = np.concatenate([log_evidences, found.log_evidences])
