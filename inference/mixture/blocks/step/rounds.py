"""The loop of the block receiver, on one step: a Gaussian solve, then the soft detector.

A round linearises the rows, takes the symbols out, and joins what is left with the prediction from
earlier steps and the message from later ones. At first the data symbols are all but free, so that only
pilots and redundancy tell of the vector. Then the detector narrows their factors, round by round.

Two terms make up for the linearisation. Its error over the present doubt counts as noise, the `blur`
(García-Fernández, Svensson and Särkkä, 2017, Iterated posterior linearization smoother). And the
doubt about the symbols gives the `tilt`, without which a gain on them would come out too large.
"""

from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from .burst import BlockBurst
from .chain import Message, RootGaussian
from .detector import Factors, Soft, detect
from .rivals import candidates
from .solvers import PROBES, Elimination, Expansion, through
from .stages import Where

_FREE = 30.0  # the variance of an undecided symbol's factor, over its constellation's
_DAMPING, _CERTAIN, _COUPLED = 0.7, 0.999, 0.5  # a symbol so probable needs no damping
_MOST_PILOT_ROUNDS, _MOST_ROUNDS, _PATIENCE = 6, 20, 3
_BEATEN, _WORSE = 25.0, 5.0  # nats behind a rival, and behind the pilots alone
# Mean squares: in units of the noise, a linearisation's error and a round's move; and its slopes' change.
_HOLDS, _SETTLED, _TURNED = 0.05, 0.01, 0.01
_SHARP, _DRAWS = 2.0, 4  # a blur, and the draws that measure one


@lru_cache(maxsize=256)
def _signs(seed: int, size: int) -> np.ndarray:
    return np.random.default_rng(seed).choice([-1.0, 1], (_DRAWS, size))


class Guess(NamedTuple):
    """Where a round starts.

    Attributes:
        excess: Each symbol's doubt over the most that a factor can give it; None while undecided.
        is_sharp: Whether the prediction is so good that the detector may start from it at once.
        stride: The part of the way from `vector` to the solution that the round goes.
    """

    vector: np.ndarray
    symbols: np.ndarray
    factors: Factors
    blur: float
    excess: np.ndarray | None = None
    is_sharp: bool = False
    stride: float = 1.0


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
        is_doubtful = found.count - own.freedom > _SETTLED and len(burst.stages.seen)
        if is_doubtful and (guess.excess is not None or burst.heat):
            excess = 1 if guess.excess is None else guess.excess
            errors = own.errors(burst.width) * np.sqrt(excess / PROBES)
            tilt = burst.stages.kernel("tilt")(where, found.vector, found.symbols, errors)
            pairs = zip(found.groups, self.messages, strict=True)
            self.messages = [
                x._replace(slope=x.slope - tilt[g.vector] / guess.blur) for g, x in pairs
            ]
        self.beliefs, self.log_weight = rounds.joined(self.messages, own.leaving)
        self.vector = burst.groups.joined([belief.mean for belief in self.beliefs])
        self.move = self.vector - guess.vector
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
        move = belief.root @ (axes @ (left * powers / (1 + powers**2)))
        self.vector, self.move = self.vector + self.guess.stride * move, self.move + move
        self.beliefs = [
            RootGaussian(belief.mean + move, belief.root - belief.root @ axes * shrink @ axes.T)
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

    @property
    def detector_inputs(self) -> tuple[Any, ...]:
        factors = Factors(*(x.reshape(-1, self.burst.width) for x in self.own.factors))
        return *self.burst.alphabets[self.where.time], factors

    @cached_property
    def soft(self) -> Soft | None:
        if not len(mean := self.symbols.reshape(-1, self.burst.width)):
            return None
        return self.burst.stages.run(detect, *self.detector_inputs, mean, self.covariances)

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

    def inner(self, first: np.ndarray, second: np.ndarray) -> float:
        """Of two moves of the vector, in the step's own standard deviations; a mean over its entries."""
        pairs = zip(self.found.groups, self.messages, strict=True)
        total = sum(first[g.vector] @ x.curvature @ second[g.vector] for g, x in pairs)
        return total / max(len(self.burst.stages.seen), 1)

    def is_settled(self) -> bool:
        """Whether the detector agrees with the factors, also in what many symbols say together."""
        assert self.soft is not None
        apart = self.soft.moments.mean.ravel() - self.symbols
        each = zip(self.found.groups, self.found.cross, self.beliefs, strict=True)
        pulls = [x.root[g.seen].T @ (cross @ apart[self.found.columns]) for g, cross, x in each]
        pull = sum(x @ x for x in pulls) / self.guess.blur**2 / max(len(self.burst.stages.seen), 1)
        moves = np.mean(apart**2 * self.soft.told.ravel()), pull
        return max(moves) < _SETTLED and self.inner(self.move, self.move) < _HOLDS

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

    burst: BlockBurst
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
        burst, seed = self.burst, int(self.where.time) % 16
        moves = [_signs(seed, root.shape[1]) @ root.T for _, root in beliefs]
        errors = _signs(seed + 16, len(moments.mean)) * np.sqrt(moments.variance)
        vector = burst.within(vector, False)
        moves = burst.within(vector + burst.groups.joined(moves), False) - vector
        at = self.where, vector, moments.mean
        return moves, *burst.stages.kernel("departures")(
            *at,
            moves,
            errors,
            {name: _signs(seed + 32, size) for name, size in burst.stages.long.items()},
        )

    def undecided(self, beliefs: list[RootGaussian], may_decide: bool = False) -> Guess:
        """With free symbols, at the mean of `beliefs`."""
        prior = self.burst.priors[self.where.time]
        vector = self.burst.groups.joined([belief.mean for belief in beliefs])
        _, residual, _, bends = self._departures(beliefs, vector, prior)
        blur = 1 + np.sum(bends.sum(axis=0) ** 2) / _DRAWS / max(np.count_nonzero(residual), 1)
        return Guess(
            vector,
            prior.mean,
            prior,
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
        if changes.get("excess") is None:
            blur = 1 + last.unexplained(by_vector + by_symbols)
        else:  # A symbol that takes up an error must be the less sure for it.
            blur = 1 + last.unexplained(by_vector) + np.sum(by_symbols**2) / _DRAWS / count
        guess = last.guess._replace(
            vector=vector, symbols=moments.mean, blur=blur, is_sharp=False, **changes
        )
        error = residual - found.residual(self.burst.within(vector, False), moments.mean)
        is_near = np.sum((tangents - found.moved(moves)) ** 2) <= _TURNED * np.sum(tangents**2)
        return guess, bool(is_near and error @ error < _HOLDS * count * blur)

    def solve(self, guess: Guess, last: Round | None = None, stays: bool = False) -> Round:
        """A round; on the linearisation of `last`, if there is one."""
        if guess.excess is None:
            prior, heat = self.burst.priors[self.where.time], self.burst.heat
            factors = Factors(prior.mean, prior.variance * (1 if heat else _FREE))
            guess = guess._replace(factors=factors, blur=max(guess.blur, heat))
        doubt = guess.factors.variance * (not guess.is_sharp)
        is_usable = stays or last and isinstance(last.found.coupled, slice)
        found = (
            last.found
            if last and is_usable
            else self.burst.expansion(self.where, *guess[:2], doubt)
        )
        return Round(self, guess, found)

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
            if holds and abs(max(guess.blur, self.burst.heat) / now.guess.blur - 1) < 0.2:
                break
            now = self.solve(guess, now if holds else None)
        return now

    def _refitted(self, last: Round, vector: np.ndarray, soft: Soft) -> tuple[Guess, bool]:
        is_first = last.guess.excess is None
        old = self.burst.priors[self.where.time] if is_first else last.guess.factors
        # Damping is for factors that change each other's cavities, by leakage or through the vector.
        shared = sum(
            np.sum(x**2 / last.own.variances[last.found.columns, None]) for x in last.spreads
        )
        is_coupled = self.burst.clusters.leakage + shared / len(last.symbols) > _COUPLED
        is_sure = soft.pmf.max(axis=-1) > _CERTAIN
        step = np.where(is_sure | (not is_coupled and last.guess.stride == 1), 1, _DAMPING).repeat(
            2
        )
        factors = Factors(
            *(x + step * (y.ravel() - x) for x, y in zip(old, soft.factors, strict=True))
        )
        moments = Factors(*map(np.ravel, soft.moments))
        excess = soft.moments.variance * (soft.told + 1 / (soft.factors.variance + 1e-300))
        return self._next(
            last, vector, moments, factors=factors, excess=np.maximum(excess, 1).ravel()
        )

    def decided(self, now: Round, rival: float = -np.inf, stays: bool = False) -> Round:
        """Rounds with the detector, until they settle or are far behind the log-weight `rival`.

        Args:
            stays: Keeps the linearisation, which is on a smoothed path. Where a channel and a phase
                trade against each other, steps that left it one by one would push the path about.
        """
        before = 0 * now.move
        for index in range(_MOST_ROUNDS):
            total = now.log_weight + now.log_ratio
            if (
                now.soft is None
                or total == -np.inf
                or index >= _PATIENCE
                and total < rival - _BEATEN
            ):
                break
            # Without blur there is no need to ask the model again.
            if (is_settled := now.is_settled()) and now.guess.blur < 1 + _HOLDS:
                break
            guess, holds = self._refitted(now, now.vector, now.soft)
            holds = stays or holds
            if is_settled and holds and abs(guess.blur / now.guess.blur - 1) < _HOLDS:
                break
            # The curvature lacks that of the tilt, and so a round may swing too far.
            if 2 * now.inner(now.move, before) < -now.inner(before, before):
                guess = guess._replace(stride=guess.stride / 2)
            before, now = now.move, self.solve(guess, now if holds else None, stays)
        return now

    def _anew(self, start: Round, seed: int) -> Round:
        """A round with Gaussian symbols, which are less noisy than free ones. Seed 0 is from the mean."""
        random, prior = np.random.default_rng(seed), self.burst.priors[self.where.time]
        moves = [root @ random.normal(size=root.shape[1]) for _, root in start.beliefs]
        vector = start.vector + self.burst.groups.joined(moves) * bool(seed)
        symbols = start.gaussian[0].mean + start.own.symbols(vector) - start.symbols
        now = self.solve(Guess(vector, symbols, prior, start.guess.blur, np.ones(len(symbols))))
        return self.solve(
            self._next(
                now, now.vector, Factors(now.symbols, now.own.variances), excess=now.guess.excess
            )[0]
        )

    def checked(
        self, pilots: Round, rival: float = -np.inf, retry: int | None = None
    ) -> list[tuple[Round, Round]]:
        """For each mode of the step, the round to keep and the last that was tried.

        Decisions that fit worse than the `pilots` alone are not kept.
        """
        found, least = [], pilots.log_weight + pilots.gaussian[1] - _WORSE
        start = pilots if retry is None else self._anew(pilots, retry)
        for vector, soft in candidates(start) if start.log_weight > -np.inf else ():
            guess, holds = self._refitted(start, vector, soft)
            last = self.solve(guess, start if holds else None)
            last = self.decided(last, max(rival, least - 4 * _BEATEN))
            found.append((last.log_weight + last.log_ratio, last))
            rival = max(rival, found[-1][0])
        best = max(found, key=lambda each: each[0], default=(0, pilots))[1]
        return [(last, last) for total, last in found if total > least] or [(pilots, best)] * (
            retry is None
        )
