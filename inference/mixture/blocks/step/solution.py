"""One round's Gaussian solve: a step's linearised rows, joined with what the other steps say.

The doubt about the symbols gives the `tilt`, without which a gain on them would come out too large.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .burst import BlockBurst
from .chain import Message, RootGaussian
from .detector import Factors, Soft
from .elimination import Elimination, Expansion
from .solvers import PROBES, through
from .stages import Where

# Mean squares in units of the noise: a linearisation's error, and the detector's move of the symbols.
HOLDS, _SETTLED = 0.05, 0.01


class Guess(NamedTuple):
    """Where a round starts.

    Attributes:
        excess: Each symbol's doubt over the most that a factor can give it; None while undecided.
        stride: The part of the way from `vector` to the solution that the round goes.
    """

    vector: np.ndarray
    symbols: np.ndarray
    factors: Factors
    blur: float
    excess: np.ndarray | None = None
    stride: float = 1.0

    @property
    def is_clear(self) -> bool:
        """Whether the linearisation errs less than the noise. Until then, a poor fit may be its fault."""
        return self.blur < 2


class Round:
    """One solved linearisation. The lists go by group.

    Args:
        joined: From messages and the map to the next state, to the beliefs and the log-evidence.

    Attributes:
        messages: What the step's own rows say of the vector.
        log_weight: The log-evidence with the factors, and with the later steps' message.
        spreads: The slopes of the symbols' mean in the normals of each belief.
    """

    def __init__(
        self, burst: BlockBurst, where: Where, guess: Guess, found: Expansion, joined: Callable
    ) -> None:
        self.burst, self.where, self.guess, self.found = burst, where, guess, found
        own = Elimination(found, guess.factors, guess.blur, burst.energy, burst.stages.echo)
        self.own, self.messages = own, own.messages
        is_doubtful = found.count - own.freedom > _SETTLED and len(burst.stages.seen)
        if is_doubtful and (guess.excess is not None or burst.heat):
            excess = 1 if guess.excess is None else guess.excess
            errors = own.errors(burst.width) * np.sqrt(excess / PROBES)
            tilt = burst.stages.kernel("tilt")(where, found.vector, found.symbols, errors)
            pairs, tilt = zip(found.groups, self.messages, strict=True), tilt / guess.blur
            self.messages = [x._replace(slope=x.slope - tilt[g.vector]) for g, x in pairs]
        self.beliefs, self.log_weight = joined(self.messages, own.leaving)
        self.move = burst.groups.mean(self.beliefs) - guess.vector
        self.vector = guess.vector + guess.stride * self.move
        self.symbols = own.symbols(self.vector)
        each = zip(found.groups, self.beliefs, own.gains, strict=True)
        self.spreads = [gain.T @ belief.root[g.seen] for g, belief, gain in each]
        if len(found.rows.log_scale):
            self._learn_noise()
        self.log_weight = self.log_weight if np.isfinite(self.log_weight) else -np.inf

    def _learn_noise(self) -> None:
        """By MacKay's (1992) fixed point, a noise level is the power that is left, over its freedom."""
        found, rows, (belief,), (spread,) = self.found, self.found.rows, self.beliefs, self.spreads
        freedom = rows.members @ rows.present * self.freedom / max(found.count, 1)
        power = rows.members @ (self.left**2 * rows.present)
        weight = np.sqrt(2 * freedom) / self.guess.blur
        slope = np.zeros((len(found.vector), len(power)))
        slope[found.groups[0].seen] = found.scales * weight
        error = weight * np.log((power + 0.1) / (freedom + 0.1)) / 2
        told = Message(found.vector, 0.0, slope @ error, slope @ slope.T)
        self.messages = [self.messages[0].times(told)]
        # So few rows are cheaper by their own covariance than by the vector's.
        seen, left = belief.root.T @ slope, error - (belief.mean - found.vector) @ slope
        axes, powers, turn = np.linalg.svd(seen, full_matrices=False)
        left, shrink = turn @ left, 1 - (1 + powers**2) ** -0.5
        move = belief.root @ (axes @ (left * powers / (1 + powers**2)))
        self.vector, self.move = self.vector + self.guess.stride * move, self.move + move
        root, spread = (x - x @ axes * shrink @ axes.T for x in (belief.root, spread))
        self.beliefs, self.spreads = [RootGaussian(belief.mean + move, root)], [spread]
        cost = np.sum(left**2 / (1 + powers**2) + np.log1p(powers**2))
        self.log_weight += (error @ error - cost) / 2

    @cached_property
    def covariances(self) -> np.ndarray:
        """Of each cluster. To one that is not coupled, the doubt about the vector is noise."""
        width, found, more = self.burst.width, self.found, 0.0
        if not found.is_whole:
            each = zip(found.groups, self.beliefs, found.grams, strict=True)
            power = sum(np.sum(gram @ x.root[g.seen] * x.root[g.seen]) for g, x, gram in each)
            more = np.full(len(self.symbols) // width, power / max(found.count, 1))
            more[found.coupled] = 0
        blocks = self.own.covariances(width, more)
        for part in (x.reshape(-1, width, x.shape[1]) for x in self.spreads if x.size):
            blocks[found.coupled] += part @ part.mT
        return blocks

    @cached_property
    def soft(self) -> Soft | None:
        if not len(self.symbols):
            return None
        return self.burst.detected(self.where, self.own.factors, self.symbols, self.covariances)

    @cached_property
    def gaussian(self) -> tuple[Factors, float]:
        """For free symbols, their moments and `log_ratio` if they had Gaussian priors."""
        if not len(self.symbols):
            return self.own.factors, 0.0
        prior, free = self.burst.priors[self.where.time], self.own.factors.variance
        variance, apart = np.einsum("cii->ci", self.covariances).ravel(), self.symbols - prior.mean
        narrow = np.where(prior.variance > 0, np.minimum(prior.variance, free), free)
        shrink = 1 / (1 + variance * (more := 1 / narrow - 1 / free))
        log_ratio = np.sum(np.log(shrink * free / narrow) - more * shrink * apart**2) / 2
        moments = Factors(prior.mean + shrink * apart, shrink * variance * (prior.variance > 0))
        return moments, float(np.nan_to_num(log_ratio, nan=-np.inf))

    @cached_property
    def log_ratio(self) -> float:
        """The log-evidence with the constellations, less that with the factors."""
        if self.soft is None:
            return 0.0
        # Rounds that diverge can claim any evidence. None is above the likelihood of their solution.
        rows, blur = self.found.rows, self.guess.blur
        ceiling = rows.offset - (self.left @ self.left / blur + self.found.count * np.log(blur)) / 2
        pairs = zip(self.found.groups, self.own.messages, strict=True)
        ceiling -= sum(message.about(self.vector[g.vector]).level for g, message in pairs)
        return float(np.nan_to_num(np.minimum(self.soft.log_ratio.sum(), ceiling), nan=-np.inf))

    @cached_property
    def left(self) -> np.ndarray:
        """The residuals at the mean."""
        return self.found.residual(self.vector, self.symbols)

    @cached_property
    def freedom(self) -> float:
        """The rows, less those that the symbols and the vector take up."""
        each = zip(self.beliefs, self.own.messages, self.spreads, strict=True)
        taken = sum(
            np.sum(message.curvature @ root * root)
            - np.sum(spread**2 / self.own.factors.variance[self.found.columns, None])
            for (_, root), message, spread in each
        )
        return max(self.own.freedom - taken, 1)

    def misfit(self) -> np.ndarray:
        """By group the squared residuals, the freedom that they have, and their number, (groups, 3)."""
        share = self.freedom / max(self.found.count, 1)
        parts = [(self.left[own], self.found.rows.present[own].sum()) for own in self.found.own]
        return np.array([[left @ left, share * count, count] for left, count in parts])

    def inner(self, first: np.ndarray, second: np.ndarray) -> float:
        """Of two moves of the vector, in the step's own standard deviations; a mean over its entries."""
        pairs = zip(self.found.groups, self.messages, strict=True)
        total = sum(first[g.vector] @ x.curvature @ second[g.vector] for g, x in pairs)
        return total / max(len(self.burst.stages.seen), 1)

    def stays_put(self) -> bool:
        """Whether it has hardly moved and has no blur, so that the model need not be asked again."""
        return self.guess.blur < 1 + HOLDS and self.inner(self.move, self.move) < HOLDS

    def is_agreed(self) -> bool:
        """Whether the detector agrees with the factors, also in what many symbols say together."""
        assert self.soft is not None
        apart = self.soft.moments.mean.ravel() - self.symbols
        each = zip(self.found.groups, self.found.cross, self.beliefs, strict=True)
        pulls = [x.root[g.seen].T @ (cross @ apart[self.found.columns]) for g, cross, x in each]
        pull = sum(x @ x for x in pulls) / self.guess.blur**2 / max(len(self.burst.stages.seen), 1)
        return max(np.mean(apart**2 * self.soft.told.ravel()), pull) < _SETTLED

    def unexplained(self, rows: np.ndarray) -> float:
        """The power of residuals (some, rows) that no unknown can take up, for each row that is left."""
        found, blur = self.found, self.guess.blur
        pulled = found.solver.pull(rows)
        taken = np.sum(through(self.own.inverse, pulled) * pulled)
        for i, (g, belief) in enumerate(zip(found.groups, self.beliefs, strict=True)):
            white = rows[:, found.own[i]] @ found.slopes[i].T @ belief.root[g.seen]
            taken += np.sum((white + pulled[:, found.columns] @ self.spreads[i]) ** 2)
        return max(np.sum(rows**2) - taken / blur, 0) / len(rows) / self.own.freedom
