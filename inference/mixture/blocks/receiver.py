"""The order of the passes over a burst.

1. From pilots alone, forwards and back, so that every step has the pilots of the whole burst.
2. With decisions, for every start that is still plausible.
3. Again for each mode that is left, under the whole prior, until the smoothed path stays put.
"""

import copy
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import softmax

from ...errors import FilterError
from ...numerics import Belief
from ...program import Data
from ..fitting import fit
from ..posterior import misfit_of
from ..receiver import SpaceReceiver, Unexplained
from ..space import Space
from .passes import forward
from .starts import Prior, tilings
from .step import BlockBurst, BlockSurvey, Regrouped, TooLong
from .tracks import BlockTrack, distinct

_LARGE_CARRY, _LARGE_POINT = 64, 1200
_MOST_PASSES, _MOST_MODES, _NEGLIGIBLE = 10, 8, 1e-3
_SETTLED = 0.1  # the mean square by which a pass moves the path, in standard deviations
_SWEEPS, _FIRST_RANK = 2, 48
_LOST = 4.0  # times the noise
_TRIES, _ANNEALING = 6, 12  # the starts of annealing, and the passes of each

Given = Sequence[tuple[Any, Prior, float]]
"""Starts that need no search, such as a stream's survivors: the arguments of each `BlockTrack`."""


def is_large(space: Space) -> bool:
    """Whether a step is too large for survivors that each solve it whole."""
    return space.size - len(space.kept) > _LARGE_CARRY or space.point_size > _LARGE_POINT


class Passes(NamedTuple):
    """A received burst: its modes, the heaviest first.

    Attributes:
        fitted: The mode and the covariance of the fitted sites' noise.
        occam: What their prior and spread add to the log-evidence, if these passes fitted them.
        counts, dropped: By step, the tracks of the first pass with decisions and the weight that it dropped.
        change: The mean square by which the last pass moved the path, in standard deviations.
    """

    data: Data
    burst: BlockBurst
    tracks: list[BlockTrack]
    fitted: Belief
    occam: float
    counts: np.ndarray
    dropped: np.ndarray
    change: float

    @property
    def weights(self) -> np.ndarray:
        return softmax([track.log_weight for track in self.tracks])

    @property
    def log_evidence(self) -> float:
        return float(np.logaddexp.reduce([track.log_weight for track in self.tracks]) + self.occam)

    @property
    def log_predictive(self) -> np.ndarray:
        steps = np.array([[each.log_predictive for each in track.visits] for track in self.tracks])
        to_come = np.pad(np.cumsum(steps[:, ::-1], axis=1)[:, ::-1], ((0, 0), (0, 1)))
        return np.diff(np.logaddexp.reduce(np.c_[[x.log_weight for x in self.tracks]] - to_come))

    @property
    def misfits(self) -> np.ndarray:
        return self.tracks[0].misfits


def _last(*arguments: Any, **keywords: Any) -> list[BlockTrack]:
    return deque(forward(*arguments, **keywords), maxlen=1)[0][0]


def _smoothed(burst: BlockBurst, *arguments: Any) -> list[BlockTrack]:
    for track in (tracks := _last(burst, *arguments)):
        track.smooth(burst)
    return tracks


def _again(burst: BlockBurst, track: BlockTrack) -> BlockTrack:
    """One more pass, under the whole prior."""
    start = copy.copy(track)
    if track.stride < 1:
        start.path = jax.tree.map(lambda x, y: x + track.stride * (y - x), track.began, track.path)
    start.began = start.path
    (new,) = _last(burst, [start], 1)
    new.smooth(burst, is_whole=True)
    each = zip(new.path, new.began, new.visits, strict=True)
    new.move = np.ravel([(x[1] - y[1]) / np.sqrt(visit.variances + 1e-30) for x, y, visit in each])
    # At a low SNR the messages have about half the curvature of a gain, and the passes swing to and fro.
    if np.sum(new.move * track.move) < -np.sum(track.move**2) / 2:
        new.stride /= 2
    return new


def _is_lost(track: BlockTrack) -> bool:
    return any(visit.is_lost for visit in track.visits) and bool(misfit_of(track))


def _annealed(burst: BlockBurst, track: BlockTrack, stop: int) -> BlockTrack | None:
    """Passes with Gaussian symbols and ever less blur; None if they lead to a false peak.

    Too few pilots leave the channel to the symbols' power and redundancy, which have such peaks.
    """
    warm, before = copy.copy(burst), -np.inf
    for warm.heat in [*np.geomspace(burst.power(track.opening) / 2, 1, _ANNEALING), 0.0]:
        (track,) = _smoothed(warm, [track], 1, stop)
        if warm.heat > _LOST and before > (before := track.log_weight):
            return None
    return track if track.excess < _LOST else None


def _searched(
    burst: BlockBurst, opening: Any, prior: Prior, tiles: dict[int, Any], stop: int
) -> BlockTrack:
    """From the whole prior; or if that is lost, from the best tile of each position in turn.

    That is the bank, at a cost that adds and does not multiply.
    """

    def tried(prior: Prior) -> BlockTrack:
        return _last(burst, [BlockTrack(opening, prior)], 1, stop)[0]

    if not tiles:
        return BlockTrack(opening, prior)
    if (first := tried(prior)).visits[-1].fits and first.visits[-1].guess.is_clear:
        first.smooth(burst)
        first.later = []  # Its path saves rounds, but a filter must not hear of later steps.
        return first
    for place, rows in tiles.items():
        prior = prior.with_tile(place, rows[len(rows) // 2])
    for place, rows in [*tiles.items()] * _SWEEPS:
        trials = [prior.with_tile(place, row)._replace(log_weight=row[2]) for row in rows]
        prior = max(trials, key=lambda each: tried(each).log_weight)
    return BlockTrack(opening, max(first.prior, prior, key=lambda each: tried(each).log_weight))


class BlockReceiver(SpaceReceiver):
    algorithm = "mixture-kalman with expectation propagation"

    def __init__(self, space: Space, width: int) -> None:
        super().__init__(space, width)
        self.survey = BlockSurvey(space, _FIRST_RANK)

    def regrouping(self, work: Callable[[], Any]) -> Any:
        """Begins anew whenever groups are joined, or a long site needs more room."""
        for _ in range(8 + self.survey.stages.size):
            with suppress(Regrouped), np.errstate(all="ignore"):
                try:
                    return work()
                except TooLong:
                    self.survey = BlockSurvey(self.space, 3 * self.survey.stages.rank)
                except np.linalg.LinAlgError:
                    break
        raise FilterError(
            "The receiver diverged; check that the noise level and the priors suit the scale of the samples."
        )

    def burst(self, data: Data, fitted: np.ndarray, given: Given = ()) -> BlockBurst:
        opening = given[0][0] if given else np.int64(0)
        return BlockBurst(self.survey, self.prepare(data, fitted)[0], opening)

    def starts(self, burst: BlockBurst, given: Given = ()) -> list[BlockTrack]:
        if given:
            return [BlockTrack(*each) for each in given]
        found, stop = [], 1 + int(burst.pilots.argmax())
        for opening in np.arange(self.space.num_openings):
            bank, tiles = tilings(burst, opening)
            found += [_searched(burst, opening, prior, tiles, stop) for prior in bank]
        return found

    def _from_pilots(
        self, burst: BlockBurst, tracks: list[BlockTrack], stop: int
    ) -> list[BlockTrack]:
        """Over the steps before `stop`."""
        # Steps before the one with most pilots are linearised blindly at first, and so are passed twice.
        if first := int(burst.pilots.argmax()):
            tracks = _smoothed(burst, tracks, self.width, 1 + first, burst.length)
        tracks = _smoothed(burst, tracks, self.width, stop, first)
        best, random = tracks[0], np.random.default_rng(0)
        for index in range(_TRIES if best.excess > _LOST else 0):
            # The first try is from the prior's centre, and the others are from draws.
            draw = random.normal(size=len(best.origin)) * (best.prior.sd == 1) * bool(index)
            prior = best.prior._replace(mean=burst.within(best.prior.mean + draw))
            if trial := _annealed(burst, BlockTrack(best.opening, prior, best.absorbed), stop):
                return [trial]
        return tracks

    def _log_joint(
        self, data: Data, burst: BlockBurst, track: BlockTrack, fitted: np.ndarray
    ) -> float:
        other, log_weight = copy.copy(burst), -np.inf
        other.prepared, log_prior = self.prepare(data, fitted)
        with suppress(Unexplained):
            if self.survey.stages.reads_fitted:
                log_weight = _last(self.burst(data, fitted), [copy.copy(track)], 1)[0].log_weight
            else:
                log_weight = track.replayed(other)
        return float(np.nan_to_num(log_weight + log_prior, nan=-np.inf, neginf=-np.inf))

    def _acquired(
        self, burst: BlockBurst, given: Given, may_hurry: bool = True
    ) -> tuple[list[BlockTrack], Any, Any]:
        """If the first step has nothing but pilots, or no later one has any, decisions are tried at once."""
        counts, dropped, tracks = [], [], self.starts(burst, given)
        last = np.flatnonzero([1, *burst.pilots[1:]])[-1] if may_hurry else burst.length - 1
        hurries = may_hurry and not (last and burst.is_data[0].any())
        tracks = tracks if hurries else self._from_pilots(burst, tracks, 1 + int(last))
        for tracks, lost in forward(burst, tracks, self.width):  # noqa: B020
            counts, dropped = [*counts, len(tracks)], [*dropped, lost]
        if hurries and burst.length > 1 and burst.is_data.any() and _is_lost(tracks[0]):
            return self._acquired(burst, given, False)
        weights = softmax([track.log_weight for track in tracks])
        # Of a blind link's symmetric copies, one is reported.
        count = 1 if self.roles.is_blind else min(np.sum(weights > _NEGLIGIBLE), _MOST_MODES)
        tracks = tracks[:count]
        dropped[-1] += weights[len(tracks) :].sum() * (not self.roles.is_blind)
        for track in tracks:
            track.smooth(burst, is_whole=True)
        return tracks, np.array(counts), np.array(dropped)

    def _run(self, data: Data, given: Given, fitted: Belief | None) -> Passes:
        size, change = self.roles.fitted_size, np.inf
        mode, covariance = map(np.asarray, fitted or (np.zeros(size), np.eye(size)))
        burst, sd = self.burst(data, mode, given), covariance.diagonal() ** 0.5
        is_fitting = size and fitted is None
        tracks, *record = self._acquired(burst, given)
        for index in range(_MOST_PASSES):
            before = mode
            if is_fitting:
                mode, sd, _ = fit(partial(self._log_joint, data, burst, tracks[0]), mode, sd)
                burst, is_fitting = self.burst(data, mode), np.any(np.abs(mode - before) > 2 * sd)
            # A pass that expected too little noise may have missed the right start.
            if is_fitting and not index and _is_lost(tracks[0]):
                tracks, *record = self._acquired(burst, given)
            tracks = [_again(burst, track) for track in tracks]
            change = max(track.change for track in tracks)
            tracks = [tracks[i] for i in distinct(burst, tracks)]
            if not is_fitting and (change < _SETTLED or index and tracks[0].excess > _LOST):
                break
        occam = float(self.prepare(data, mode)[1]) + np.log(sd * np.sqrt(2 * np.pi)).sum()
        found = Belief(mode, np.diag(sd**2))  # pyright: ignore
        occam *= fitted is None
        return Passes(data, burst, tracks, found, occam, record[0], record[1], change)

    def run(self, data: Data, given: Given = (), fitted: Belief | None = None) -> Passes:
        """Fits the sites that are not `fitted` yet, and receives the burst."""
        return self.regrouping(partial(self._run, data, given, fitted))
