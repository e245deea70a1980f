"""A hypothesis about a burst, what a pass leaves of it, and the way back over that.

Going back, the messages from later steps are made anew. With the passes, that is expectation propagation
along a chain (Heskes and Zoeter, 2002); with known symbols it is Gauss-Newton on the whole burst.
"""

import copy
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import chdtrc, softmax

from ..space import Memory
from .starts import Prior, whole_prior
from .step import BlockBurst, Guess, LinearMap, Message, RootGaussian, Soft, with_later

_HOPELESS = 25.0  # nats behind the best
_NEAR = 1.5  # squared standard deviations between two means
_TILE = 5.0  # standard deviations
_RISK = 1e-3


class Visit(NamedTuple):
    """What a pass leaves of one step. The lists go by group.

    Attributes:
        before: The belief about the state, given the earlier steps.
        guess: The start of the round that gave the `messages` to the vector.
        variances: Of the vector, given the later steps too.
        misfit: That of `Round`.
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

    def onto_point(self, later: list[Message] | None) -> list[Message]:
        """What this step and the `later` ones say of its point."""
        totals = with_later(self.messages, later, self.leaving)
        return list(map(Message.after, totals, self.transitions))

    def onto_state(self, later: list[Message] | None) -> list[Any]:
        """What they say of the state before it; and the step's noise, given that state."""
        pairs = zip(self.onto_point(later), self.before, strict=True)
        return list(map(list, zip(*(told.before(len(x.mean)) for told, x in pairs), strict=True)))


class BlockTrack:
    """One hypothesis: an outcome of each enumerated site, and a Gaussian over all that is continuous.

    Attributes:
        origin: The mean of the start's point; `origins` has each group's belief after `smooth`.
        visits: Those of this pass so far, and `earlier` those of the last.
        later: By step, the messages of it and all later steps to its state.
        path: By step, the smoothed point and vector; `noises` has the step's noise, given its state.
        choices: By step, the distribution of the enumerated outcomes among the tracks that it has absorbed.
        absorbed: The logarithm of their weight and its own, over its own.
        move: From the path along which the last pass `began`, in standard deviations. The next pass
            begins the part `stride` of the way on.
    """

    began, move, stride = list[Any](), np.zeros(1), 1.0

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

    @property
    def change(self) -> float:
        return float(np.sum(self.move**2) / max(self.move.size, 1))

    @property
    def excess(self) -> float:
        """The power of its residuals, over what the model expects."""
        power, freedom = np.sum([visit.misfit[:, :2] for visit in self.visits], axis=(0, 1))
        return power / max(freedom, 1)

    def start(self, burst: BlockBurst) -> tuple[Any, Prior, float]:
        """The arguments of one that begins on a tile round this one's smoothed start."""
        sd = np.sqrt(burst.groups.joined([x.variances for x in self.origins], "origin"))
        return self.opening, Prior(self.origin, np.minimum(_TILE * sd, 1)), 0.0

    def is_piece(self, other: "BlockTrack") -> bool:
        """Whether they differ in their tiles alone. If they meet, the whole prior will cover both."""
        return self.opening is other.opening and np.array_equal(self.choices, other.choices)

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
        self.origin = burst.groups.mean(self.origins, "origin")

    def smooth(self, burst: BlockBurst, is_whole: bool = False) -> None:
        """The way back, and the path of the means. `is_whole` puts the prior in the place of a tile."""
        groups, later, self.later, self.noises = burst.groups, None, [], []
        for visit in reversed(self.visits):
            later, noises = visit.onto_state(later)
            self.later.append(later)
            self.noises.append(noises)
        self.later, self.noises = self.later[::-1], self.noises[::-1]
        messages = map(Message.after, self.later[0], self._maps)
        messages = list(map(Message.times, messages, self._observed))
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

    def points(self) -> Iterator[list[RootGaussian]]:
        """After `smooth`, each group's belief about each step's point."""
        state = list(map(RootGaussian.through, self.origins, self._maps))
        for visit, noises in zip(self.visits, self.noises, strict=True):
            yield (points := [noise.joint(x) for noise, x in zip(noises, state, strict=True)])
            state = visit.state(list(map(RootGaussian.through, points, visit.transitions)))

    def replayed(self, burst: BlockBurst) -> float:
        """The log-weight under other fitted sites, which leave the steps' messages as they are."""
        other, later = copy.copy(self), None
        other.begin(burst)
        for visit, (point, _) in zip(self.visits[::-1], self.path[::-1], strict=True):
            transitions = burst.transition(visit.where._replace(prepared=burst.prepared), point)[0]
            later = visit._replace(transitions=transitions).onto_state(later)[0]
            other.log_weight += visit.log_ratio
        return other.log_weight + sum(x for _, x in map(RootGaussian.given, other.state, later))  # pyright: ignore


def _is_near(burst: BlockBurst, ours: BlockTrack, theirs: BlockTrack) -> bool:
    pairs = zip(*map(jax.tree.leaves, (ours.memory, theirs.memory)), strict=True)
    if not all(np.array_equal(*pair) for pair in pairs):
        return False
    apart = burst.groups.mean(ours.state, "state") - burst.groups.mean(theirs.state, "state")
    for place, period in burst.survey.space.turning:
        apart[place] -= period * np.round(apart[place] / period)
    variances = burst.groups.joined([belief.variances for belief in ours.state], "state")
    return bool(np.all(apart**2 < _NEAR * variances + 1e-20))


def distinct(burst: BlockBurst, tracks: list[BlockTrack]) -> list[int]:
    """The places of those that count, the heaviest first. Each absorbs the lighter ones that are near it."""
    order, kept, seen = np.argsort([-track.log_weight for track in tracks], kind="stable"), [], []
    for index in order:
        if not (track := tracks[index]).log_weight > tracks[order[0]].log_weight - _HOPELESS:
            break
        if (twin := next((x for x in seen if _is_near(burst, x, track)), None)) is None:
            kept.append(index)
        elif not twin.is_piece(track):
            shares = softmax([twin.log_weight, track.log_weight])
            twin.choices = list(np.tensordot(shares, [twin.choices, track.choices], 1))
            twin.absorbed -= np.log(shares[0])
            twin.log_weight -= np.log(shares[0])
            continue
        seen.append(track)
    return kept
