"""Forward passes over a burst, for one hypothesis or for several that compete.

Each step goes through its rounds between the prediction and the last pass's message from later steps.
"""

import itertools
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.special import softmax

from ..receiver import Unexplained
from .step import BlockBurst, Message, RootGaussian, Round, Rounds
from .tracks import BlockTrack, Visit, distinct

# Nats behind the best from the pilots alone, once their rounds have settled and before.
_IMPLAUSIBLE, _FAR_OFF = 15.0, 60.0
_LOST, _RETRIES = 1.5, 6  # times the noise


class _Branch:
    """A track's next step under one choice."""

    def __init__(self, burst: BlockBurst, track: BlockTrack, choice: int) -> None:
        time, self.track = len(track.visits), track
        where, old = burst.where(track.memory, choice, time), None
        state = burst.groups.mean(track.state, "state")
        point = np.append(state, np.zeros(burst.stages.point_size - len(state)))
        if time < len(track.path):
            point, old = track.path[time][0], track.earlier[time]
        self.transitions, self.memory = burst.transition(where, point)
        beliefs = list(map(RootGaussian.predicted, track.state, self.transitions))
        self.rounds = rounds = Rounds(burst, where, beliefs, track.after(time))
        guess = None
        if old and old.where.choice == choice and old.guess.excess is None and rounds.has_data:
            # Decisions in earlier steps may have moved it far from where the pilots alone put it.
            beliefs = rounds.joined(old.messages, old.leaving)[0]
            guess = old.guess._replace(vector=burst.groups.mean(beliefs))
        elif old and old.where.choice == choice and (old.guess.excess is None or not old.is_lost):
            symbols = old.guess.symbols if old.soft is None else old.soft.moments.mean.ravel()
            guess = old.guess._replace(vector=track.path[time][1], symbols=symbols, stride=1.0)
        elif old and rounds.later:
            silent = [Message(x.at, 0.0, 0 * x.slope, 0 * x.curvature) for x in old.messages]
            beliefs = rounds.joined(silent, old.leaving)[0]
        self._beliefs, self._guess = beliefs, guess

    @cached_property
    def first(self) -> Round:
        """The round before any new decision."""
        return self.rounds.solve(self._guess or self.rounds.undecided(self._beliefs))

    @property
    def is_fresh(self) -> bool:
        """Whether it has data that no earlier pass has decided."""
        return self.rounds.has_data and (self._guess is None or self._guess.excess is None)

    @property
    def score(self) -> float:
        """The track's log-weight with Gaussian symbols, if no message comes from later steps."""
        return self.track.log_weight + self.first.log_weight + self.first.gaussian[1]

    def at_once(self) -> BlockTrack | None:
        """Decided without rounds on the pilots, if the other steps leave little doubt and that fits."""
        if self.is_fresh and (guess := self.rounds.sharp(self._beliefs)):
            last = self.rounds.decided(self.rounds.solve(guess))
            if (track := self.extended(last, last)).visits[-1].fits:
                return track

    def from_pilots(self, rival: float = -np.inf) -> BlockTrack:
        self.settle(-np.inf if self.rounds.later else rival - self.track.log_weight)
        return self.extended(self.first)

    def settle(self, rival: float = -np.inf) -> None:
        if self.first.guess.excess is None:
            self.first = self.rounds.from_pilots(self.first, rival)

    def extended(self, kept: Round, tried: Round | None = None) -> BlockTrack:
        """By the round that is `kept`. `tried` is the last with decisions, if this pass makes any."""
        rounds, judged = self.rounds, tried or kept
        log_ratio = kept.log_ratio if kept is tried and rounds.has_data else kept.gaussian[1]
        beliefs, level = kept.beliefs, kept.log_weight
        if rounds.later is not None:
            beliefs, level = rounds._replace(later=None).joined(kept.messages, None)
        visit = Visit(
            rounds.where,
            self.track.state,
            self.transitions,
            kept.guess._replace(vector=kept.found.vector, symbols=kept.found.symbols),
            kept.messages,
            kept.own.leaving,
            rounds.burst.groups.joined([belief.variances for belief in kept.beliefs]),
            tried and kept.soft,
            log_ratio,
            level + log_ratio if np.isfinite(level) else -np.inf,
            judged.misfit(),
        )
        # A noise level that is learned may differ from step to step, or not yet be known.
        most = _LOST * (1 + bool(judged.found.scales.size))
        power, freedom, _ = visit.misfit.sum(axis=0)
        visit = visit._replace(is_lost=bool(power > most * freedom and not visit.fits))
        track = self.track.extended(visit, visit.state(beliefs), self.memory)
        if tried and len(track.choices) < len(track.visits):
            outcomes = np.arange(rounds.burst.survey.space.num_choices)
            track.choices = [*track.choices, outcomes == rounds.where.choice]
        return track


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
    is_bank = burst.survey.space.num_choices == 1 and all(map(screened[0].is_piece, screened))
    order = distinct(burst, screened) if is_bank else np.argsort(-scores)
    return [attempts[i] for i in order if scores[i] > scores[order[0]] - _IMPLAUSIBLE]


def decided(burst: BlockBurst, tracks: list[BlockTrack]) -> list[BlockTrack]:
    """One more step with decisions, for those that the pilots leave plausible.

    A track branches where it has not yet made its choice.
    """
    time = len(tracks[0].visits)
    if is_chosen := time < len(tracks[0].choices):
        attempts = [_Branch(burst, x, x.earlier[time].where.choice) for x in tracks]
    else:
        pairs = itertools.product(tracks, range(burst.survey.space.num_choices))
        attempts = [_Branch(burst, *pair) for pair in pairs]
    if len(attempts) > 1:
        attempts = _plausible(burst, attempts)
    elif track := attempts[0].at_once():
        return [track]
    else:
        attempts[0].settle()
    found: list[BlockTrack] = []

    def add(each: _Branch, retry: int | None = None) -> None:
        best = max((x.log_weight for x in found if not each.rounds.later), default=-np.inf)
        pairs = each.rounds.checked(each.first, best - each.track.log_weight, retry)
        found.extend(each.extended(*pair) for pair in pairs)

    for each in attempts:
        if each.is_fresh:
            add(each)
        else:
            rounds = each.rounds
            last = rounds.decided(each.first, stays=True) if rounds.has_data else each.first
            found.append(each.extended(last, last))
    # Only the step at which the lock is lost is worth other starts.
    fresh = [x for x in attempts if x.is_fresh and not any(y.is_lost for y in x.track.visits[-1:])]
    for retry, each in itertools.product(range(_RETRIES * (not is_chosen)), fresh):
        if not max(found, key=lambda track: track.log_weight).visits[-1].is_lost:
            break
        add(each, retry)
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
