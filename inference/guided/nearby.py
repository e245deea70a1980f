"""The evidence under settings θ near those of a guide, θ₀, from a few paths of the posterior there.

A path is the noise ε that the guide turns into values. Under θ the guide is carried over, and the same ε
has the weight w(θ, ε). So

    p(y | θ) / p(y | θ₀) = E[w(θ, ε) / w(θ₀, ε)],

over the posterior of ε at θ₀. A perfect guide would need a single path.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import softmax

from .filter import FilterNoise
from .islands import Islands

_PATHS = 4


class Nearby:
    """Runs the `islands` once.

    Attributes:
        log_evidence: At θ₀.
        variance: That of its error.
    """

    def __init__(self, islands: Islands, random: np.random.Generator) -> None:
        self._islands, self._filters, log_weights = islands, [], []
        for mode, count in zip(islands.modes, islands.counts(), strict=True):
            found = list(islands.filters_of(mode, count * islands.filters, random))
            self._filters += [(mode, draw, chance, paths.lines) for draw, chance, paths in found]
            own = np.reshape([paths.log_weights for _, _, paths in found], (count, -1))
            log_weights.append(own - np.log(own.size))
        self._log_weights = np.concatenate(log_weights, None)
        self.log_evidence = float(np.logaddexp.reduce(self._log_weights))
        shares = (np.exp(each - self.log_evidence).sum(axis=1) for each in log_weights)
        self.variance = float(sum(len(each) * np.var(each, ddof=1) for each in shares))

    def _path(self, place: int) -> tuple[np.ndarray, np.ndarray]:
        _, _, chance, lines = self._filters[place // self._islands.size]
        line = lines[:, place % self._islands.size]
        return chance.start[line[0]], chance.normals[np.arange(len(line) - 1), line[1:]]

    def log_ratios(
        self, prepare: Callable[[np.ndarray], Any], random: np.random.Generator
    ) -> np.ndarray:
        """For several θ, the log of an unbiased p(y | θ) / p(y | θ₀). All rest on the same few new paths.

        Args:
            prepare: From the fitted sites' noise to the prepared arrays and their log prior, for θ₀ and
                then for each θ.
        """
        islands, weights = self._islands, softmax(self._log_weights)
        index = random.choice(len(weights), p=weights) // islands.size
        mode, draw, chance, _ = self._filters[index]
        # One call has one guide, and one draw of the sites that come first.
        is_alike = [
            i == index or x[0] is mode and not islands.draws_first
            for i, x in enumerate(self._filters)
        ]
        weights *= np.repeat(is_alike, islands.size)
        places = random.choice(len(weights), _PATHS, p=weights / weights.sum())
        starts, normals = zip(*map(self._path, places), strict=True)
        paths = np.array(starts), np.zeros(_PATHS), np.stack(normals, axis=1), chance.levels[:, :1]
        each, log_prior = prepare(draw[: islands.space.roles.fitted_size])
        found = islands.reweighed(each, mode.guide, FilterNoise(chance.bending, *paths))
        found = found + np.asarray(log_prior)[:, None]
        return np.logaddexp.reduce(np.fmax(found[1:] - found[0], -np.inf), axis=1) - np.log(_PATHS)
