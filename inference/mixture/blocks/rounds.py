"""The loop of the block receiver, on one step: a Gaussian solve, then the soft detector.

A round linearises the rows, takes the symbols out, and joins what is left with the prediction from
earlier steps and the message from later ones. At first the data symbols are all but free, so that only
pilots and redundancy tell of the vector. Then the detector narrows their factors, round by round.

Two terms make up for the linearisation. Its error over the present doubt counts as noise, the `blur`
(García-Fernández, Svensson and Särkkä, 2017, Iterated posterior linearization smoother). And the
doubt about the symbols gives the `tilt`, without which a gain on them would come out too large.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...numerics import on_host, take
from .burst import Burst
from .chain import Message, RootGaussian
from .detector import Factors, Soft, detect
from .solvers import PROBES, Elimination, Expansion, through
from .stages import Where

_FREE = 30.0  # the variance of an undecided symbol's factor, over its constellation's
_DAMPING, _CERTAIN = 0.7, 0.999  # a symbol so probable needs no damping
_MOST_PILOT_ROUNDS, _MOST_ROUNDS, _PATIENCE = 6, 20, 3
_BEATEN, _WORSE = 25.0, 5.0  # nats behind a rival, and behind the pilots alone
# Mean squares: in units of the noise, a linearisation's error and a round's move; and its slopes' change.
_HOLDS, _SETTLED, _TURNED = 0.05, 0.01, 0.01
_SHIFTS = np.linspace(-3, 3, 21)  # in standard deviations
_SHARP, _DRAWS = 2.0, 4  # a blur, and the draws that measure one


class Guess(NamedTuple):
    """Where a round starts.

    Attributes:
        errors: Probes of the symbols' doubt, for the tilt; None while they are undecided.
        is_sharp: Whether the prediction is so good that the detector may start from it at once.
    """

    vector: np.ndarray
    symbols: np.ndarray
    factors: Factors
    blur: float
    errors: np.ndarray | None = None
    is_sharp: bool = False


class Round:
    """One solved linearisation. The lists go by group.

    Attributes:
        messages: What the step's own rows say of the vector.
        log_weight: The log-evidence with the factors, and with the later steps' message.
        spreads: The slopes of the symbols' mean in the normals of each belief.
    """

    def __init__(self, rounds: "Rounds", guess: Guess, found: Expansion) -> None:
        burst, where = rounds[:2]
        self.burst, self.where, self.guess, self.found = burst, where, guess, found
        self.own = own = Elimination(
            found, guess.factors, guess.blur, burst.energy, burst.stages.echo
        )
        self.messages = own.messages
        if guess.errors is not None and guess.errors.any() and len(burst.stages.seen):
            tilt = burst.stages.kernel("tilt")(where, found.vector, found.symbols, guess.errors)
            pairs = zip(found.groups, self.messages, strict=True)
            self.messages = [
                x._replace(slope=x.slope - tilt[g.vector] / guess.blur) for g, x in pairs
            ]
        self.beliefs, self.log_weight = rounds.joined(self.messages, own.leaving)
        self.vector = burst.groups.joined([belief.mean for belief in self.beliefs])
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
        weight, slope = (
            np.sqrt(2 * freedom) / self.guess.blur,
            np.zeros((len(found.vector), len(power))),
        )
        slope[found.groups[0].seen] = found.scales * weight
        error = weight * np.log((power + 0.1) / (freedom + 0.1)) / 2
        self.messages = [
            self.messages[0].times(Message(found.vector, 0.0, slope @ error, slope @ slope.T))
        ]
        # So few rows are cheaper by their own covariance than by the vector's.
        seen, left = belief.root.T @ slope, error - (belief.mean - found.vector) @ slope
        axes, powers, turn = np.linalg.svd(seen, full_matrices=False)
        left, shrink = turn @ left, 1 - (1 + powers**2) ** -0.5
        self.vector = belief.mean + belief.root @ (axes @ (left * powers / (1 + powers**2)))
        self.beliefs = [
            RootGaussian(self.vector, belief.root - belief.root @ axes * shrink @ axes.T)
        ]
        self.spreads = [spread - spread @ axes * shrink @ axes.T]
        self.log_weight += (
            error @ error - np.sum(left**2 / (1 + powers**2) + np.log1p(powers**2))
        ) / 2

    @cached_property
    def covariances(self) -> np.ndarray:
        """Of each cluster."""
        width, found, spread = self.burst.width, self.found, 0.0
        if not isinstance(found.coupled, slice):
            each = zip(found.groups, self.beliefs, found.grams, strict=True)
            spread = sum(np.sum(gram @ x.root[g.seen] * x.root[g.seen]) for g, x, gram in each)
        blocks = self.own.covariances(width, spread / max(found.count, 1))
        for part in (x.reshape(-1, width, x.shape[1]) for x in self.spreads if x.size):
            blocks[found.coupled] += part @ part.mT
        return blocks

    def detected(self, mean: np.ndarray, covariances: np.ndarray) -> Soft:
        factors = Factors(*(x.reshape(-1, self.burst.width) for x in self.own.factors))
        at = factors, mean.reshape(-1, self.burst.width), covariances
        return on_host(detect(*self.burst.alphabets[self.where.time], *at))

    @cached_property
    def soft(self) -> Soft | None:
        return self.detected(self.symbols, self.covariances) if len(self.symbols) else None

    @cached_property
    def gaussian(self) -> tuple[Factors, float]:
        """For free symbols, their moments and `log_ratio` if they had Gaussian priors."""
        if not len(self.symbols):
            return self.own.factors, 0.0
        prior, free = take(self.burst.priors, self.where.time), self.own.factors.variance
        variance, apart = np.einsum("cii->ci", self.covariances).ravel(), self.symbols - prior.mean
        narrow = np.where(prior.variance > 0, np.minimum(prior.variance, free), free)
        shrink = 1 / (1 + variance * (more := 1 / narrow - 1 / free))
        log_ratio = np.sum(np.log(shrink * free / narrow) - more * shrink * apart**2) / 2
        moments = Factors(prior.mean + shrink * apart, shrink * variance * (prior.variance > 0))
        return moments, float(np.nan_to_num(log_ratio, nan=-np.inf))

    @cached_property
    def log_ratio(self) -> float:
        """The log-evidence with the constellations, less that with the factors."""
        found = 0.0 if self.soft is None else float(self.soft.log_ratio.sum())
        return found if np.isfinite(found) else -np.inf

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

    def unexplained(self, rows: np.ndarray) -> float:
        """The power of residuals (some, rows) that no unknown can take up, for each row that is left."""
        found, blur = self.found, self.guess.blur
        pulled = found.solver.pull(rows)
        taken = np.sum(through(self.own.inverse, pulled) * pulled)
        for i, (g, belief) in enumerate(zip(found.groups, self.beliefs, strict=True)):
            white = rows[:, found.own[i]] @ found.slopes[i].T @ belief.root[g.seen]
            taken += np.sum((white + pulled[:, found.columns] @ self.spreads[i]) ** 2)
        return max(np.sum(rows**2) - taken / blur, 0) / len(rows) / self.own.freedom


class Rounds(NamedTuple):
    """One step, between the predictions of its vector and the later steps' messages to its state."""

    burst: Burst
    where: Where
    priors: list[RootGaussian]
    later: list[Message] | None

    def totals(self, messages: list[Message], leaving: Any) -> list[Message]:
        """With the later steps'."""
        if self.later is None:
            return messages
        return [
            own.times(later.padded(own.at) if leaving is None else later.after(leaving))
            for own, later in zip(messages, self.later, strict=True)
        ]

    def joined(self, messages: list[Message], leaving: Any) -> tuple[list[RootGaussian], float]:
        """The beliefs about the vector, and the log-evidence."""
        found = list(map(RootGaussian.given, self.priors, self.totals(messages, leaving)))
        return [belief for belief, _ in found], sum(level for _, level in found)

    def _departures(self, beliefs: list[RootGaussian], vector: Any, moments: Factors) -> Any:
        burst, random = self.burst, np.random.default_rng(self.where.time)
        moves = [random.choice([-1.0, 1], (_DRAWS, root.shape[1])) @ root.T for _, root in beliefs]
        errors = random.choice([-1.0, 1], (_DRAWS, len(moments.mean))) * np.sqrt(moments.variance)
        vector = burst.within(vector, False)
        moves = burst.within(vector + burst.groups.joined(moves), False) - vector
        return moves, *burst.stages.kernel("departures")(
            self.where, vector, moments.mean, moves, errors
        )

    def undecided(self, beliefs: list[RootGaussian], may_decide: bool = False) -> Guess:
        """With free symbols, at the mean of `beliefs`."""
        prior = take(self.burst.priors, self.where.time)
        vector = self.burst.groups.joined([belief.mean for belief in beliefs])
        _, residual, _, bends = self._departures(beliefs, vector, prior)
        blur = 1 + np.sum(bends.sum(axis=0) ** 2) / _DRAWS / max(np.count_nonzero(residual), 1)
        return Guess(
            vector,
            prior.mean,
            Factors(prior.mean, _FREE * prior.variance),
            blur,
            None,
            may_decide and blur < _SHARP,
        )

    def _next(
        self, last: Round, vector: Any, moments: Factors, **changes: Any
    ) -> tuple[Guess, bool]:
        """The next guess; and whether the last linearisation holds for it."""
        found, count = last.found, max(last.found.count, 1)
        moves, residual, tangents, (by_vector, by_symbols) = self._departures(
            last.beliefs, vector, moments
        )
        if changes.get("errors") is None:
            blur = 1 + last.unexplained(by_vector + by_symbols)
        else:  # A symbol that takes up an error must be the less sure for it.
            blur = 1 + last.unexplained(by_vector) + np.sum(by_symbols**2) / _DRAWS / count
        guess = last.guess._replace(
            vector=vector, symbols=moments.mean, blur=blur, is_sharp=False, **changes
        )
        error = residual - found.residual(self.burst.within(vector, False), moments.mean)
        is_near = np.sum((tangents - found.moved(moves)) ** 2) <= _TURNED * np.sum(tangents**2)
        return guess, bool(is_near and error @ error < _HOLDS * count * blur)

    def solve(self, guess: Guess, last: Round | None = None) -> Round:
        """A round; on the linearisation of `last`, if there is one."""
        doubt = guess.factors.variance * (not guess.is_sharp)
        is_usable = last and isinstance(last.found.coupled, slice)
        found = (
            last.found
            if last and is_usable
            else self.burst.expansion(self.where, *guess[:2], doubt)
        )
        return Round(self, guess._replace(vector=found.vector, symbols=found.symbols), found)

    def from_pilots(self, now: Round, rival: float = -np.inf) -> Round:
        """Rounds with free symbols, until the linearisation holds or they are far behind a `rival`."""
        for index in range(_MOST_PILOT_ROUNDS * (not now.guess.is_sharp)):
            if (
                now.log_weight == -np.inf
                or index
                and now.log_weight + now.gaussian[1] < rival - _BEATEN
            ):
                break
            guess, holds = self._next(now, now.vector, now.gaussian[0])
            if holds and abs(guess.blur / now.guess.blur - 1) < 0.2:
                break
            now = self.solve(guess, now if holds else None)
        return now

    def _shifted(self, start: Round) -> tuple[np.ndarray, Soft]:
        """The vector and the symbols, once the error that those most have in common is where they fit best.

        A common phase or gain blurs each symbol's points, yet all symbols together show it sharply.
        Factors that are refitted one by one find that slowly, or not at all.
        """
        own, found, width, soft = start.own, start.found, self.burst.width, start.soft
        scaled = [x / np.sqrt(own.variances)[found.columns, None] for x in start.spreads]
        index = int(np.argmax(powers := [np.sum(x**2) for x in scaled]))
        if powers[index] < len(start.symbols) / 4 or len(scaled[index]) < len(start.symbols):
            return start.vector, soft
        axis = np.random.default_rng(0).normal(size=scaled[index].shape[1])
        for _ in range(6):
            axis = scaled[index] @ axis @ scaled[index]
            axis /= np.linalg.norm(axis)
        vectors = np.tile(start.vector, (len(_SHIFTS), 1))
        vectors[:, found.groups[index].vector] += np.outer(
            _SHIFTS, start.beliefs[index].root @ axis
        )
        vectors = self.burst.within(vectors, False)
        matched = self.burst.stages.kernel("matched")(self.where, vectors, start.symbols)
        means = (
            start.symbols + through(own.inverse, matched[len(_SHIFTS) // 2] - matched) / own.blur
        )
        part = (start.spreads[index] @ axis).reshape(-1, width, 1)
        narrowed = start.covariances - (1 - (_SHIFTS[1] - _SHIFTS[0]) ** 2 / 4) * part * part.mT
        softs = [start.detected(mean, narrowed) for mean in means]
        best = np.argmax([each.log_ratio.sum() for each in softs] - _SHIFTS**2 / 2)
        return vectors[best], softs[best]

    def _refitted(self, last: Round, vector: np.ndarray, soft: Soft) -> tuple[Guess, bool]:
        is_first, width = last.guess.errors is None, self.burst.width
        old = take(self.burst.priors, self.where.time) if is_first else last.guess.factors
        step = np.where(soft.pmf.max(axis=-1) > _CERTAIN, 1, _DAMPING).repeat(2)
        factors = Factors(
            *(x + step * (y.ravel() - x) for x, y in zip(old, soft.factors, strict=True))
        )
        moments = Factors(*map(np.ravel, soft.moments))
        share = moments.variance / np.einsum("cii->ci", last.covariances).ravel()
        errors = last.own.errors(width) * np.sqrt(share / PROBES)
        return self._next(last, vector, moments, factors=factors, errors=errors)

    def decided(self, now: Round, rival: float = -np.inf) -> Round:
        """Rounds with the detector, until they settle or are far behind the log-weight `rival`."""
        for index in range(_MOST_ROUNDS if now.soft else 0):
            if (total := now.log_weight + now.log_ratio) == -np.inf:
                break
            is_first = now.guess.errors is None
            guess, holds = self._refitted(
                now, *(self._shifted(now) if is_first else (now.vector, now.soft))
            )
            move = np.mean((guess.symbols - now.symbols) ** 2 * now.soft.told.ravel())
            is_settled = holds and move < _SETTLED and abs(guess.blur / now.guess.blur - 1) < 0.05
            if not is_first and is_settled or index >= _PATIENCE and total < rival - _BEATEN:
                break
            now = self.solve(guess, now if holds else None)
        return now

    def checked(self, start: Round, rival: float = -np.inf) -> tuple[Round, Round]:
        """The round to keep, and the last that was tried. Decisions that fit worse than none are dropped."""
        last = self.decided(start, rival)
        is_worse = last.log_weight + last.log_ratio < start.log_weight + start.gaussian[1] - _WORSE
        return start if is_worse else last, last
