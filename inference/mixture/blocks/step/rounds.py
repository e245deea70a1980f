"""The loop of the block receiver, on one step: a Gaussian solve, then the soft detector.

A round linearises the rows, takes the symbols out, and joins what is left with the prediction from
earlier steps and the message from later ones. At first the data symbols are all but free, so that only
pilots and redundancy tell of the vector. Then the detector narrows their factors, round by round.

The linearisation's error over the present doubt counts as noise, the `blur` (García-Fernández, Svensson
and Särkkä, 2017, Iterated posterior linearization smoother).
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from .burst import BlockBurst
from .chain import Message, RootGaussian, with_later
from .detector import Factors, Soft
from .rivals import candidates
from .solution import HOLDS, Guess, Round
from .solvers import SymbolSystem
from .stages import Where

_FREE = 30.0  # the variance of an undecided symbol's factor, over its constellation's
_DAMPING, _CERTAIN, _COUPLED = 0.7, 0.999, 0.5  # a symbol so probable needs no damping
_MOST_PILOT_ROUNDS, _MOST_ROUNDS, _PATIENCE = 6, 20, 3
_BEATEN, _WORSE = 25.0, 5.0  # nats behind a rival, and behind the pilots alone
_TURNED = 0.01  # the squared change of a linearisation's slopes
_SHARP = 0.05  # the share of the symbols' variance that is left
_DRAWS = 4  # that measure a blur


@lru_cache(maxsize=256)
def _signs(seed: int, size: int) -> np.ndarray:
    return np.random.default_rng(seed).choice([-1.0, 1], (_DRAWS, size))


class _Departures(NamedTuple):
    """The residuals, and what they do under draws of the errors, (draws, rows).

    Attributes:
        tangents: For the vector's `moves`.
        by_vector, by_symbols: How they leave their tangents by those moves, and then by the symbols' errors.
    """

    moves: np.ndarray
    residual: np.ndarray
    tangents: np.ndarray
    by_vector: np.ndarray
    by_symbols: np.ndarray

    def blur(self, errors: Any = 0.0) -> float:
        """If both bends and any other `errors` count as noise."""
        power = np.sum((self.by_vector + self.by_symbols + errors) ** 2) / _DRAWS
        return 1 + power / max(np.count_nonzero(self.residual), 1)


def _refitted(old: Factors, soft: Soft, is_damped: bool) -> tuple[Factors, np.ndarray]:
    """The next round's factors, and their `Guess.excess`."""
    step = np.where((soft.pmf.max(axis=-1) > _CERTAIN) | (not is_damped), 1, _DAMPING).repeat(2)
    factors = Factors(*(x + step * (y.ravel() - x) for x, y in zip(old, soft.factors, strict=True)))
    excess = soft.moments.variance * (soft.told + 1 / (soft.factors.variance + 1e-300))
    return factors, np.maximum(excess, 1).ravel()


class Rounds(NamedTuple):
    """One step, between the predictions of its vector and the later steps' messages to its state."""

    burst: BlockBurst
    where: Where
    priors: list[RootGaussian]
    later: list[Message] | None

    @property
    def has_data(self) -> bool:
        return bool(self.burst.is_data[self.where.time].any())

    @property
    def _prior(self) -> Factors:
        return self.burst.priors[self.where.time]

    def joined(self, messages: list[Message], leaving: Any) -> tuple[list[RootGaussian], float]:
        """The beliefs about the vector, and the log-evidence."""
        totals = with_later(messages, self.later, leaving)
        found = list(map(RootGaussian.given, self.priors, totals))
        return [belief for belief, _ in found], sum(level for _, level in found)

    def _departures(self, beliefs: list[RootGaussian], vector: Any, moments: Any) -> _Departures:
        burst, seed = self.burst, int(self.where.time) % 16
        mean, variance = map(np.ravel, moments)
        moves = [_signs(seed, root.shape[1]) @ root.T for _, root in beliefs]
        vector = burst.within(vector, False)
        moves = burst.within(vector + burst.groups.joined(moves), False) - vector
        errors = _signs(seed + 16, len(mean)) * np.sqrt(variance)
        rests = {name: _signs(seed + 32, size) for name, size in burst.stages.long.items()}
        departures = burst.stages.kernel("departures", self.where, vector, mean)
        residual, tangents, bends = departures(moves, errors, rests)
        return _Departures(moves, residual, tangents, *bends)

    def undecided(self, beliefs: list[RootGaussian]) -> Guess:
        """With free symbols, at the mean of `beliefs`."""
        prior, vector = self._prior, self.burst.groups.mean(beliefs)
        return Guess(vector, prior.mean, prior, self._departures(beliefs, vector, prior).blur())

    def sharp(self, beliefs: list[RootGaussian]) -> Guess | None:
        """With the symbols detected at once, if the whole error of `beliefs` as noise leaves little doubt."""
        burst, prior = self.burst, self._prior
        vector = burst.within(burst.groups.mean(beliefs), False)
        found = self._departures(beliefs, vector, prior)
        blur, solver = found.blur(found.tangents), burst.solver(self.where, vector, prior.mean)
        system = SymbolSystem(solver, prior, blur, burst.energy)
        mean = prior.mean - system.solved(solver.pull(found.residual) / blur)
        soft = burst.detected(self.where, system.factors, mean, system.covariances(burst.width))
        if not soft.moments.variance.sum() < _SHARP * prior.variance.sum():
            return None
        factors, excess = _refitted(prior, soft, burst.clusters.leakage > _COUPLED)
        blur = self._departures(beliefs, vector, soft.moments).blur()
        return Guess(vector, soft.moments.mean.ravel(), factors, blur, excess)

    def _next(self, last: Round, guess: Guess, moments: Factors) -> tuple[Guess, bool]:
        """`guess` with these symbols and their blur; and whether the last linearisation holds for it."""
        found, count, symbols = last.found, max(last.found.count, 1), moments.mean.ravel()
        now = self._departures(last.beliefs, guess.vector, moments)
        if guess.excess is None:
            blur = 1 + last.unexplained(now.by_vector + now.by_symbols)
        else:  # A symbol that takes up an error must be the less sure for it.
            blur = 1 + last.unexplained(now.by_vector) + np.sum(now.by_symbols**2) / _DRAWS / count
        error = now.residual - found.residual(self.burst.within(guess.vector, False), symbols)
        turn = np.sum((now.tangents - found.moved(now.moves)) ** 2)
        holds = turn <= _TURNED * np.sum(now.tangents**2) and error @ error < HOLDS * count * blur
        return guess._replace(symbols=symbols, blur=blur), bool(holds)

    def solve(self, guess: Guess, last: Round | None = None, stays: bool = False) -> Round:
        """A round; on the linearisation of `last`, if there is one."""
        if guess.excess is None:
            prior, heat = self._prior, self.burst.heat
            factors = Factors(prior.mean, prior.variance * (1 if heat else _FREE))
            guess = guess._replace(factors=factors, blur=max(guess.blur, heat))
        if last and (stays or last.found.is_whole):
            found = last.found
        else:
            found = self.burst.expansion(self.where, *guess[:2], guess.factors.variance)
        return Round(self.burst, self.where, guess, found, self.joined)

    def from_pilots(self, now: Round, rival: float = -np.inf) -> Round:
        """Rounds with free symbols, until the linearisation holds or they are far behind a `rival`."""
        for index in range(_MOST_PILOT_ROUNDS):
            is_telling = index and now.guess.is_clear
            is_beaten = is_telling and now.log_weight + now.gaussian[1] < rival - _BEATEN
            if now.log_weight == -np.inf or is_beaten or not self.has_data and now.stays_put():
                break
            guess, holds = self._next(now, now.guess._replace(vector=now.vector), now.gaussian[0])
            if holds and abs(max(guess.blur, self.burst.heat) / now.guess.blur - 1) < 0.2:
                break
            now = self.solve(guess, now if holds else None)
        return now

    def _detected(self, last: Round, vector: np.ndarray, soft: Soft) -> tuple[Guess, bool]:
        """`_next` with the detector's factors."""
        old = self._prior if last.guess.excess is None else last.guess.factors
        # Damping is for factors that change each other's cavities, by leakage or through the vector.
        variances = last.own.variances[last.found.columns, None]
        shared = sum(np.sum(x**2 / variances) for x in last.spreads) / len(last.symbols)
        is_damped = self.burst.clusters.leakage + shared > _COUPLED or last.guess.stride < 1
        factors, excess = _refitted(old, soft, is_damped)
        guess = last.guess._replace(vector=vector, factors=factors, excess=excess)
        return self._next(last, guess, soft.moments)

    def decided(self, now: Round, rival: float = -np.inf, stays: bool = False) -> Round:
        """Rounds with the detector, until they settle or are far behind the log-weight `rival`.

        Args:
            stays: Keeps the linearisation, which is on a smoothed path. Where a channel and a phase
                trade against each other, steps that left it one by one would push the path about.
        """
        before = 0 * now.move
        for index in range(_MOST_ROUNDS):
            total = now.log_weight + now.log_ratio
            is_beaten = index >= _PATIENCE and total < rival - _BEATEN
            if now.soft is None or total == -np.inf or is_beaten:
                break
            if (is_agreed := now.is_agreed()) and now.stays_put():
                break
            guess, holds = self._detected(now, now.vector, now.soft)
            holds = stays or holds
            is_there = guess.stride == 1 or now.inner(now.move, now.move) < HOLDS
            if is_agreed and is_there and holds and abs(guess.blur / now.guess.blur - 1) < HOLDS:
                break
            # The curvature lacks that of the tilt, and so a round may swing too far.
            if 2 * now.inner(now.move, before) < -now.inner(before, before):
                guess = guess._replace(stride=guess.stride / 2)
            before, now = now.move, self.solve(guess, now if holds else None, stays)
        return now

    def _anew(self, start: Round, seed: int) -> Round:
        """A round with Gaussian symbols, which are less noisy than free ones. Seed 0 is from the mean."""
        random = np.random.default_rng(seed)
        moves = [root @ random.normal(size=root.shape[1]) for _, root in start.beliefs]
        vector = start.vector + self.burst.groups.joined(moves) * bool(seed)
        symbols = start.gaussian[0].mean + start.own.symbols(vector) - start.symbols
        now = self.solve(Guess(vector, symbols, self._prior, start.guess.blur, 1 + 0 * symbols))
        guess = now.guess._replace(vector=now.vector)
        return self.solve(self._next(now, guess, Factors(now.symbols, now.own.variances))[0])

    def checked(
        self, pilots: Round, rival: float = -np.inf, retry: int | None = None
    ) -> list[tuple[Round, Round]]:
        """For each mode of the step, the round to keep and the last that was tried.

        Decisions that fit worse than the `pilots` alone are not kept.
        """
        found, least = [], pilots.log_weight + pilots.gaussian[1] - _WORSE
        start = pilots if retry is None else self._anew(pilots, retry)
        for vector, soft in candidates(start) if start.log_weight > -np.inf else ():
            guess, holds = self._detected(start, vector, soft)
            last = self.solve(guess, start if holds else None)
            last = self.decided(last, max(rival, least - 4 * _BEATEN))
            found.append((last.log_weight + last.log_ratio, last))
            rival = max(rival, found[-1][0])
        best = max(found, key=lambda each: each[0], default=(0, pilots))[1]
        kept = [(last, last) for total, last in found if total > least]
        return kept or [(pilots, best)] * (retry is None)
