"""Finds the modes among the members of a search, by running chains from them, and weighs them."""

import numpy as np
from scipy.special import softmax

from ..results import Draws, side_by_side
from .checked import CHAINS, CheckedChains, Sampled
from .search import POPULATIONS, Found

_MAX_MODES = 6
_NEGLIGIBLE = 0.01
_WEIGHT_ERROR = 0.015
_MAX_SEARCHES = 6
_NEAR = 1 / 12  # of the members


class Explorer:
    """Runs chains from the members of the search that no mode found so far accounts for."""

    def __init__(self, chains: CheckedChains, found: Found) -> None:
        self.chains, self.random, self.sites = chains, chains.random, chains.sites
        self.target, self.data = chains.target, chains.data
        self.points = found.points.reshape(-1, found.points.shape[-1])
        self.members: Draws = self.target.values(self.points, self.data)
        # A population that missed the main mode has a low evidence, and so no say.
        self.found, trust = found, softmax(found.log_evidences)
        self.weights = np.repeat(trust, found.points.shape[1]) / found.points.shape[1]

    def _neighbours(self, index: int, among: np.ndarray) -> np.ndarray:
        """Starts for one mode's chains: spread over the members that lie nearest to member `index`."""
        around = {name: values[None, among] for name, values in self.members.items()}
        columns = side_by_side(self.sites, self.members, around, 1)
        gaps = np.abs(columns[among] - columns[index])
        # Each unknown counts by its spread near the member; a discrete one has none there. By the
        # spread over all modes, 64 states drown the site that tells two apart in 5 runs of 8.
        scales = np.quantile(gaps, _NEAR, axis=0)
        scales = np.where(scales > 0, scales, _NEAR * columns.std(axis=0) + 1e-300)
        nearest = among[np.argsort(np.sum((gaps / scales) ** 2, axis=1))]
        return self.points[nearest[np.linspace(0, _NEAR * len(nearest), CHAINS).astype(int)]]

    def explore(self) -> tuple[list[Sampled], str | None]:
        """The modes, and what went wrong, if anything."""
        modes, labels, stragglers = [], np.full(len(self.points), -1), 0
        while (rest := self.weights * (labels < 0)).sum() > _NEGLIGIBLE:
            if len(modes) == _MAX_MODES:
                return modes, f"the posterior has more than {_MAX_MODES} modes"
            index = self.random.choice(len(rest), p=rest / rest.sum())
            mode = self.chains.sample(self._neighbours(index, np.flatnonzero(labels < 0)))
            shared = any(other.covers(mode.chains.draws, 2).mean() > 0.05 for other in modes)
            labels[(labels < 0) & mode.covers(self.members, 1)] = len(modes)
            if shared and labels[index] < 0:
                # The chains left at once: the member was a straggler, and no mode of its own.
                self.weights[index] = 0
                labels[labels == len(modes)] = -1
                stragglers += 1
                if stragglers <= 2:
                    continue
            modes.append(mode)
            if problem := mode.problem or (shared and "its chains pass between modes too rarely"):
                return modes, problem
        return modes, None

    def _shares(self, modes: list[Sampled], found: Found) -> np.ndarray:
        """The part of each population that lies in each mode, (populations, modes)."""
        points = found.points.reshape(-1, found.points.shape[-1])
        members = self.target.values(points, self.data)
        inside = np.stack([mode.covers(members, 1) for mode in modes], axis=-1)
        counts = inside.reshape(POPULATIONS, -1, len(modes)).sum(axis=1) + 1e-9
        return counts / counts.sum(axis=1, keepdims=True)

    def weigh(self, modes: list[Sampled], refine: bool) -> tuple[np.ndarray, np.ndarray]:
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
            found = self.target.search.run(self.random, self.data, self.chains.progress)
            shares = np.concatenate([shares, self._shares(modes, found)])
            log_evidences = np.concatenate([log_evidences, found.log_evidences])
