"""Passes over a burst, for one hypothesis or for several that compete.

Forwards, each step goes through its rounds between the prediction and the last pass's message from
later steps. Backwards, those messages are made anew. That is expectation propagation along a chain
(Heskes and Zoeter, 2002); with known symbols it is Gauss-Newton on the whole burst.
"""

import copy
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import chdtrc, softmax

from ..receiver import Unexplained
from ..space import Memory
from .starts import Prior, whole_prior
from .step import (
    BlockBurst,
    Guess,
    LinearMap,
    Message,
    NoiseGivenState,
    RootGaussian,
    Round,
    Rounds,
    Soft,
)

# Nats behind the best: after a step; and from its pilots alone, once their rounds have settled and before.
_HOPELESS, _IMPLAUSIBLE, _FAR_OFF = 25.0, 15.0, 60.0
_NEAR = 1.5  # squared standard deviations between two means
_RISK, _LOST, _RETRIES = 1e-3, 1.5, 6


class Visit(NamedTuple):
    """What a pass leaves of one step. The lists go by group.

    Attributes:
        before: The belief about the state, given the earlier steps.
        guess: The start of the round that gave the `messages` to the vector.
        variances: Of the vector, given the later steps too.
        misfit: The squared residuals, the freedom that they have, and their number, (groups, 3).
        is_lost: Whether that is enough to try other starts.
    """

    where: Any
    before: list[RootGaussian]
    transitions: list[LinearMap]
    guess: Guess
    messages: list[Message]
    leaving: LinearMap | None
    variances: np.ndarray
    soft: Soft | None
    log_ratio: float
    log_predictive: float
    misfit: np.ndarray
    is_lost: bool = False

    @property
    def fits(self) -> bool:
        return bool(np.all(chdtrc(self.misfit[:, 1], self.misfit[:, 0]) > _RISK))

    def state(self, beliefs: list[RootGaussian]) -> list[RootGaussian]:
        """From those about the vector."""
        if self.leaving is not None:
            return [beliefs[0].through(self.leaving)]
        sizes = (len(each.mean) for each in self.before)
        return [RootGaussian(x.mean[:n], x.root[:n]) for x, n in zip(beliefs, sizes, strict=True)]

    def onto_point(self, burst: BlockBurst, later: list[Message] | None) -> list[Message]:
        """What this step and the `later` ones say of its point."""
        totals = Rounds(burst, self.where, [], later).totals(self.messages, self.leaving)
        return list(map(Message.after, totals, self.transitions))


class BlockTrack:
    """One hypothesis: an outcome of each enumerated site, and a Gaussian over all that is continuous.

    Attributes:
        origin: The mean of the start's point; `origins` has each group's belief after `smooth`.
        visits: Those of this pass so far, and `earlier` those of the last.
        later: By step, the messages of it and all later steps to its state.
        path: By step, the smoothed point and vector.
        choices: By step, the distribution of the enumerated outcomes among the tracks that it has absorbed.
        absorbed: The logarithm of their weight and its own, over its own.
    """

    def __init__(self, opening: Any, prior: Prior, absorbed: float = 0.0) -> None:
        self.opening, self.prior, self.origin, self.absorbed = opening, prior, prior.mean, absorbed
        self.visits: list[Visit] = []
        self.later: list[list[Message]] = []
        self.path: list[tuple[np.ndarray, np.ndarray]] = []
        self.choices: list[np.ndarray] = []

    def begin(self, burst: BlockBurst) -> None:
        self.earlier, self.visits, self.state = self.visits, [], []
        self._maps, self._observed, self.memory = burst.start(self.opening, self.origin)
        self.log_weight = self.prior.log_weight + self.absorbed
        for g, linear, message in zip(burst.groups.each, self._maps, self._observed, strict=True):
            is_observed = message.curvature.any()
            belief, level = self.prior.of(g.origin).given(message if is_observed else None)
            self.state.append(belief.through(linear))
            self.log_weight += level if is_observed else message.level

    @property
    def misfits(self) -> np.ndarray:
        """The squared innovations and their number, (groups, steps, 2). The unknowns take up their due."""
        power, freedom, count = np.array([visit.misfit for visit in self.visits]).T
        return np.stack([power + count - freedom, count], axis=-1)

    def after(self, time: int) -> list[Message] | None:
        return self.later[time + 1] if time + 1 < len(self.later) else None

    def extended(self, visit: Visit, state: list[RootGaussian], memory: Memory) -> "BlockTrack":
        new = copy.copy(self)
        new.visits, new.state, new.memory = [*self.visits, visit], state, memory
        new.log_weight += visit.log_predictive
        return new

    def _update_origin(self, burst: BlockBurst, messages: list[Message]) -> None:
        pairs = zip(burst.groups.each, messages, strict=True)
        self.origins = [self.prior.of(g.origin).given(message)[0] for g, message in pairs]
        self.origin = burst.groups.joined([belief.mean for belief in self.origins], "origin")

    def smooth(self, burst: BlockBurst, is_whole: bool = False) -> None:
        """The way back, and the path of the means. `is_whole` puts the prior in the place of a tile."""
        groups, later, self.later = burst.groups, None, []
        self.noises: list[list[NoiseGivenState]] = []
        for visit in reversed(self.visits):
            each = zip(visit.onto_point(burst, later), groups.each, strict=True)
            later, noises = map(list, zip(*(x.before(len(g.state)) for x, g in each), strict=True))
            self.later.append(later)
            self.noises.append(noises)
        self.later, self.noises = self.later[::-1], self.noises[::-1]
        messages = list(
            map(Message.times, map(Message.after, self.later[0], self._maps), self._observed)
        )
        self._update_origin(burst, messages)
        if is_whole:
            self.prior = whole_prior(burst, messages, self.origin)
            self._update_origin(burst, messages)
        states = [f(x.mean[None]) for f, x in zip(self._maps, self.origins, strict=True)]
        self.path = []
        for visit, noises in zip(self.visits, self.noises, strict=True):
            points = [np.hstack([x, noise(x)]) for x, noise in zip(states, noises, strict=True)]
            vectors = list(map(LinearMap.__call__, visit.transitions, points))
            self.path.append((groups.joined(points, "point")[0], groups.joined(vectors)[0]))
            states = [x[:, : len(g.state)] for x, g in zip(vectors, groups.each, strict=True)]
            states = states if visit.leaving is None else [visit.leaving(vectors[0])]

    def replayed(self, burst: BlockBurst) -> float:
        """The log-weight under other fitted sites, which leave the steps' messages as they are."""
        other = copy.copy(self)
        other.begin(burst)
        for visit, (point, _) in zip(self.visits, self.path, strict=True):
            transitions = burst.transition(visit.where._replace(prepared=burst.prepared), point)[0]
            priors = list(map(RootGaussian.predicted, other.state, transitions))
            beliefs, level = Rounds(burst, visit.where, priors, None).joined(visit.messages, None)
            other.state, other.log_weight = (
                visit.state(beliefs),
                other.log_weight + level + visit.log_ratio,
            )
        return other.log_weight


class _Branch:
    """A track's next step under one choice. `first` is its round before any new decision."""

    def __init__(
        self, burst: BlockBurst, track: BlockTrack, choice: int, may_decide: bool = False
    ) -> None:
        time, groups, self.track = len(track.visits), burst.groups, track
        where, old = burst.where(track.memory, choice, time), None
        point = groups.joined([belief.mean for belief in track.state], "state")
        point = np.pad(point, (0, burst.stages.point_size - len(point)))
        if time < len(track.path):
            point, old = track.path[time][0], track.earlier[time]
        self.transitions, self.memory = burst.transition(where, point)
        priors = list(map(RootGaussian.predicted, track.state, self.transitions))
        self.rounds = rounds = Rounds(burst, where, priors, track.after(time))
        self.has_data = bool(burst.is_data[time].any())
        if (
            old is None
            or old.where.choice != choice
            or old.guess.excess is not None
            and old.is_lost
        ):
            if rounds.later and old:
                silent = [Message(x.at, 0.0, 0 * x.slope, 0 * x.curvature) for x in old.messages]
                priors = rounds.joined(silent, old.leaving)[0]
            guess = rounds.undecided(priors, may_decide and self.has_data)
        elif old.guess.excess is None and self.has_data:
            # Decisions in earlier steps may have moved it far from where the pilots alone put it.
            beliefs = rounds.joined(old.messages, old.leaving)[0]
            guess = old.guess._replace(
                is_sharp=False, vector=groups.joined([belief.mean for belief in beliefs])
            )
        else:
            symbols = old.guess.symbols if old.soft is None else old.soft.moments.mean.ravel()
            guess = old.guess._replace(vector=track.path[time][1], symbols=symbols, stride=1.0)
        self.first = rounds.solve(guess)

    @property
    def score(self) -> float:
        """The track's log-weight with Gaussian symbols, if no message comes from later steps."""
        return self.track.log_weight + self.first.log_weight + self.first.gaussian[1]

    def from_pilots(self, rival: float = -np.inf) -> BlockTrack:
        if self.first.guess.excess is None:
            rival = -np.inf if self.rounds.later else rival - self.track.log_weight
            self.first = self.rounds.from_pilots(self.first, rival)
        return self.extended(self.first, self.first, False)

    def extended(self, kept: Round, tried: Round, is_deciding: bool) -> BlockTrack:
        rounds, groups = self.rounds, self.rounds.burst.groups
        beliefs, level = kept.beliefs, kept.log_weight
        if rounds.later is not None:
            beliefs, level = rounds._replace(later=None).joined(kept.messages, None)
        is_detected = is_deciding and (kept is tried and self.has_data)
        log_ratio = kept.log_ratio if is_detected else kept.gaussian[1]
        parts = [(tried.left[own], tried.found.rows.present[own]) for own in tried.found.own]
        share = tried.freedom / max(tried.found.count, 1)
        visit = Visit(
            rounds.where,
            self.track.state,
            self.transitions,
            kept.guess._replace(vector=kept.found.vector, symbols=kept.found.symbols),
            kept.messages,
            kept.own.leaving,
            groups.joined([belief.variances for belief in kept.beliefs]),
            kept.soft if is_deciding else None,
            log_ratio,
            level + log_ratio if np.isfinite(level) else -np.inf,
            np.array(
                [[left @ left, share * present.sum(), present.sum()] for left, present in parts]
            ),
        )
        # A noise level that is learned may differ from step to step, or not yet be known.
        (power, freedom, _), most = (
            visit.misfit.sum(axis=0),
            _LOST * (1 + bool(tried.found.scales.size)),
        )
        visit = visit._replace(is_lost=bool(power > most * freedom and not visit.fits))
        return self.track.extended(visit, visit.state(beliefs), self.memory)


def _is_near(burst: BlockBurst, ours: BlockTrack, theirs: BlockTrack) -> bool:
    pairs = zip(*map(jax.tree.leaves, (ours.memory, theirs.memory)), strict=True)
    if not all(np.array_equal(*pair) for pair in pairs):
        return False
    one, other = (
        burst.groups.joined([x.mean for x in each.state], "state") for each in (ours, theirs)
    )
    apart = one - other
    for place, period in burst.survey.space.turning:
        apart[place] -= period * np.round(apart[place] / period)
    variances = burst.groups.joined([belief.variances for belief in ours.state], "state")
    return bool(np.all(apart**2 < _NEAR * variances + 1e-20))


def _is_piece(ours: BlockTrack, theirs: BlockTrack) -> bool:
    """Whether they differ in their tiles alone. If they meet, the whole prior will cover both."""
    return ours.opening is theirs.opening and np.array_equal(ours.choices, theirs.choices)


def distinct(burst: BlockBurst, tracks: list[BlockTrack]) -> list[int]:
    """The places of those that count, the heaviest first. Each absorbs the lighter ones that are near it."""
    order, kept, seen = np.argsort([-track.log_weight for track in tracks], kind="stable"), [], []
    for index in order:
        if not (track := tracks[index]).log_weight > tracks[order[0]].log_weight - _HOPELESS:
            break
        if (twin := next((x for x in seen if _is_near(burst, x, track)), None)) is None:
            kept.append(index)
        elif not _is_piece(twin, track):
            shares = softmax([twin.log_weight, track.log_weight])
            twin.choices = list(np.tensordot(shares, [twin.choices, track.choices], 1))
            twin.absorbed, twin.log_weight = (
                x - np.log(shares[0]) for x in (twin.absorbed, twin.log_weight)
            )
            continue
        seen.append(track)
    return kept


def piloted(burst: BlockBurst, track: BlockTrack) -> BlockTrack:
    """One more step, from its pilots alone and under its likeliest choice."""
    attempts = (_Branch(burst, track, i) for i in range(burst.survey.space.num_choices))
    return max((x.from_pilots() for x in attempts), key=lambda x: x.log_weight)


def _plausible(burst: BlockBurst, attempts: list[_Branch]) -> list[_Branch]:
    """Those whose pilots and redundancy leave them a chance, the best first."""
    attempts = sorted(attempts, key=lambda x: -x.score)
    if not attempts[0].rounds.later:
        attempts = [x for x in attempts if not x.score < attempts[0].score - _FAR_OFF]
    screened: list[BlockTrack] = []
    for each in attempts:
        screened.append(each.from_pilots(max((x.log_weight for x in screened), default=-np.inf)))
    scores = np.array([track.log_weight for track in screened])
    # Tiles may be merged already, but the weights of other histories must wait for the decisions.
    is_bank = (
        all(_is_piece(x, screened[0]) for x in screened) and burst.survey.space.num_choices == 1
    )
    order = distinct(burst, screened) if is_bank else np.argsort(-scores)
    return [attempts[i] for i in order if scores[i] > scores[order[0]] - _IMPLAUSIBLE]


def decided(burst: BlockBurst, tracks: list[BlockTrack]) -> list[BlockTrack]:
    """One more step with decisions, for those that the pilots leave plausible.

    A track branches where it has not yet made its choice.
    """
    time, count = len(tracks[0].visits), burst.survey.space.num_choices
    attempts = [
        _Branch(burst, track, choice, len(tracks) * count == 1)
        for track in tracks
        for choice in (
            [track.earlier[time].where.choice] if time < len(track.choices) else range(count)
        )
    ]
    if len(attempts) > 1:
        attempts = _plausible(burst, attempts)
    elif attempts[0].first.guess.excess is None:
        (only,) = attempts
        only.first = only.rounds.from_pilots(only.first)
    found: list[BlockTrack] = []

    def add(each: _Branch, pairs: list[tuple[Round, Round]]) -> None:
        for kept, tried in pairs:
            found.append(track := each.extended(kept, tried, True))
            if time == len(track.choices):
                track.choices = [*track.choices, np.arange(count) == each.rounds.where.choice]

    def rival(each: _Branch) -> float:
        best = max((x.log_weight for x in found if not each.rounds.later), default=-np.inf)
        return best - each.track.log_weight

    fresh = [each for each in attempts if each.first.guess.excess is None and each.has_data]
    for each in attempts:
        if each in fresh:
            add(each, each.rounds.checked(each.first, rival(each)))
        else:
            last = each.rounds.decided(each.first, stays=True) if each.has_data else each.first
            add(each, [(last, last)])
    # Only the step at which the lock is lost is worth other starts.
    fresh = [x for x in fresh if not any(visit.is_lost for visit in x.track.visits[-1:])]
    for index, each in itertools.product(
        range(_RETRIES), fresh if not tracks[0].choices[time:] else ()
    ):
        if not max(found, key=lambda track: track.log_weight).visits[-1].is_lost:
            break
        add(each, each.rounds.checked(each.first, rival(each), index))
    return found


def forward(
    burst: BlockBurst, tracks: list[BlockTrack], width: int, stop: int | None = None, first: int = 0
) -> Iterator[tuple[list[BlockTrack], float]]:
    """A pass: after each step the tracks, and the share of the weight that the limit dropped.

    From the step `first` on they are halved with each step, down to `width`.

    Args:
        stop: Makes it a pass over so many steps, from their pilots alone.
    """
    for track in tracks:
        track.begin(burst)
    for time in range(stop or burst.length):
        limit, dropped = max(len(tracks) // 2 if time > first else len(tracks), width), 0.0
        tracks = [piloted(burst, x) for x in tracks] if stop else decided(burst, tracks)
        if not any(np.isfinite(track.log_weight) for track in tracks):
            raise Unexplained(time)
        if time >= first and len(tracks) > 1:
            tracks = [tracks[index] for index in distinct(burst, tracks)]
            dropped = softmax([track.log_weight for track in tracks])[limit:].sum()
            tracks = tracks[:limit]
        yield (tracks := [x for x in tracks if np.isfinite(x.log_weight)]), float(dropped)
