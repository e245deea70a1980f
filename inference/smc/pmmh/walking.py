"""Metropolis-Hastings steps on a noisy likelihood, with proposals made from an archive of points.

A proposal θ′ is accepted with the chance min(1, p̂(y | θ′) p(θ′) q(θ | θ′) / p̂(y | θ) p(θ) q(θ′ | θ)). As the
filter's p̂ is unbiased, the chain's target is the exact posterior (Andrieu, Doucet and Holenstein, 2010).
"""

from typing import Any, NamedTuple

import numpy as np

from ...numerics import annealing, centre_of, fold
from .evidence import Estimate

_FREEDOM = 6


class State(NamedTuple):
    """A point, the seed of its filter, and what `Estimate` gave for them."""

    point: np.ndarray
    seed: int
    prior: float
    likelihood: np.ndarray

    @classmethod
    def at(cls, estimate: Estimate, point: np.ndarray, seed: int, entries: int) -> "State":
        return cls(point, seed, *estimate(point, seed, entries))

    def height(self, horizon: float) -> float:
        powers = annealing.powers(horizon, len(self.likelihood))
        height = self.prior + float(powers[powers > 0] @ self.likelihood[powers > 0])
        return height if np.isfinite(height) else -np.inf


def new_seed(random: np.random.Generator) -> int:
    return int(random.integers(2**32))


class Walker:
    """Draws from a Student distribution fitted to `recent`, or adds a difference of two points of `archive`.

    The first crosses a single mode in one step. The second follows any shape, and jumps between
    modes. A circle is cut open where the archive is thinnest.
    """

    def __init__(self, circles: np.ndarray, archive: np.ndarray, recent: np.ndarray) -> None:
        self._circular = circles > 0
        self._lengths: Any = np.where(self._circular, circles, 1)
        self._centre = centre_of(archive, self._lengths)
        self._archive, recent = self._folded(archive), self._folded(recent)
        self._mean, covariance = recent.mean(axis=0), np.atleast_2d(np.cov(recent.T))
        ridge = 1e-6 * np.diag(covariance) + 1e-20 * (1 + self._mean**2)
        self._factor = np.linalg.cholesky(covariance + np.diag(ridge))
        self._inverse = np.linalg.inv(self._factor)

    def _folded(self, points: np.ndarray) -> np.ndarray:
        return np.where(self._circular, fold(points, self._centre, self._lengths), points)

    def _log_student(self, point: np.ndarray) -> float:
        distance = np.sum((self._inverse @ (point - self._mean)) ** 2)
        return -(_FREEDOM + len(point)) / 2 * float(np.log1p(distance / _FREEDOM))

    def _propose(self, random: np.random.Generator, point: np.ndarray) -> tuple[np.ndarray, float]:
        """A point, and log q(old | new) − log q(new | old)."""
        kind, noise = random.random(), self._factor @ random.normal(size=len(point))
        if kind < 0.7:
            new = self._mean + noise * np.sqrt(_FREEDOM / random.chisquare(_FREEDOM))
            if np.any(self._circular & (np.abs(new - self._centre) > self._lengths / 2)):
                return new, -np.inf
            return new, self._log_student(self._folded(point)) - self._log_student(new)
        first, second = self._archive[random.integers(len(self._archive), size=2)]
        length = (
            1 if kind > 0.95 else 2.38 / np.sqrt(2 * len(point)) * 10 ** -random.exponential(0.3)
        )
        return point + length * (first - second + 0.05 * noise), 0.0

    def step(
        self, random: np.random.Generator, estimate: Estimate, state: State, horizon: float
    ) -> State:
        point, log_ratio = self._propose(random, state.point)
        if log_ratio == -np.inf:
            return state
        new = State.at(estimate, self._folded(point), new_seed(random), len(state.likelihood))
        accept = new.height(horizon) + log_ratio + random.exponential() > state.height(horizon)
        return new if accept else state
