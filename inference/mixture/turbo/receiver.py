"""The passes over a burst.

The first is an iterated extended Kalman filter, which detects each step from its prediction. Later
ones detect again, and linearise again, at the smoothed states. With known symbols that is
Gauss-Newton on the whole burst.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ...backend import Compiled
from ...errors import FilterError
from ...program import Data, Structure
from ..space import Declaration, Roles, Space
from .acquisition import acquire
from .burst import FilteredStep, TurboBurst, TurboGuess, TurboKernels
from .clusters import Clusters, find_clusters
from .detector import PROBES, Soft
from .factored import Factored, refuse
from .groups import CoupledError

_LARGE_CARRY, _LARGE_POINT = 64, 1200
_CENTRAL = 1e-4  # of the prior's spread
_MOST_ITERATIONS, _MOST_PASSES = 4, 6
# A step is linearised again if its update moves the rows by more, in mean square. In the early steps
# the estimates are still wide, and a wrong turn is hard to undo.
_EARLY_STEPS, _EARLY_MOVE, _LATER_MOVE = 5, 0.1, 1.0
_MOST_SURVEYS = 32
_SETTLED = 0.25  # the mean square by which a pass moves the states, in their standard deviations


def is_large(space: Space) -> bool:
    """Whether a step is too large for survivors that each solve it whole."""
    return space.size - len(space.kept) > _LARGE_CARRY or space.point_size > _LARGE_POINT


class _AllPropagated(Roles):
    """Lists no symbol, however few they are."""

    def count(self) -> Any:
        return math.inf if any(not v.static for v in self.enumerated) else super().count()


class Passes(NamedTuple):
    """A received burst: the last pass's start and steps, and the posterior's mean after it."""

    data: Data
    burst: TurboBurst
    stages: list[FilteredStep]
    origin: np.ndarray
    guesses: list[TurboGuess]
    change: float
    acquired: tuple[np.ndarray, TurboGuess]

    @property
    def is_settled(self) -> bool:
        return self.change <= 1


def filter_steps(
    burst: TurboBurst, origin: np.ndarray, first: TurboGuess
) -> Iterator[tuple[FilteredStep, Soft]]:
    """The first pass: each step given the data up to it."""
    last = burst.begin(origin)
    for time in range(burst.model.length):
        point = burst.point_after(last) if time else first.point
        predictions = burst.predict(time, last, point)
        priors = [each.prior for each in predictions]
        guess = burst.guess_of(point, priors, burst.undecided[time]) if time else first
        for iteration in range(1, 1 + _MOST_ITERATIONS):
            if burst.has_data(time):
                guess = burst.detect(time, guess)
            stage = burst.update(time, predictions, guess)
            most = _EARLY_MOVE if time < _EARLY_STEPS else _LATER_MOVE
            if iteration == _MOST_ITERATIONS or not stage.scores()[2].max() > most:
                break
            guess = burst.guess_of(burst.point_before(stage), stage.beliefs, guess.soft)
            predictions = burst.predict(time, last, guess.point) if time else predictions
        last = _finite(time, stage)  # pyright: ignore[reportPossiblyUnboundVariable]
        yield last, guess.soft


def _finite(time: int, stage: FilteredStep) -> FilteredStep:
    if not np.isfinite(stage.offset + sum(each.distance for each in stage.updates)):
        raise FilterError(
            f"The receiver diverged at step {time}; check that the noise level and the priors suit "
            "the scale of the samples."
        )
    return stage


def _smoothed(
    burst: TurboBurst, stages: list[FilteredStep], softs: list[Soft]
) -> tuple[np.ndarray, list[TurboGuess]]:
    origin, points, vectors = burst.draw_back(stages, PROBES, np.random.default_rng(0))
    each = zip(points, vectors, softs, strict=True)
    return origin[0], [TurboGuess(point[0], z[0], z[1:] - z[0], soft) for point, z, soft in each]


class TurboReceiver:
    """All that one program needs. New data of the same shape reuse it.

    Raises:
        ProgramError: If the program is not of its kind; also from `run`, which surveys the symbols.
    """

    is_block = True

    def __init__(self, structure: Structure) -> None:
        self.roles = _AllPropagated(structure)
        declaration = Declaration(self.roles)
        self.model = Factored(Space(declaration))
        self._compiled = TurboKernels(self.model)
        self._prepare = Compiled(lambda data: declaration.prepare(data, jnp.zeros(0)))
        self._surveyed: tuple[np.ndarray, object, Clusters] | None = None

    def _open(self, data: Data) -> tuple[TurboBurst, list[np.ndarray]]:
        """The burst with its structure, and a draw from its prior."""
        prepared, survey = self._prepare(data), self._compiled.survey
        draws = survey.draws(prepared, [1, 1, _CENTRAL, _CENTRAL])
        generic = draws[0]
        if survey.groups and not self.model.num_symbols:
            return TurboBurst(self._compiled, prepared, None), generic
        at = generic[1], generic[2], generic[3].reshape(-1, 2)
        rows = self._compiled.values(prepared, *([each] * self.model.length for each in at))[1]
        fullest = int(np.count_nonzero(rows, axis=1).argmax())
        if not survey.groups:
            survey.join(prepared, fullest, generic)
        if not self.model.num_symbols:
            return TurboBurst(self._compiled, prepared, None), generic

        def slope(draw: list[np.ndarray], tangents: np.ndarray) -> np.ndarray:
            return self.model.probe(prepared, fullest, draw, (0, 0, 0, tangents))[1][2]

        # The clusters are kept while the symbols reach the rows as before, whatever the noise level.
        mark, known = slope(draws[-1], generic[-1]), self._surveyed
        mark = mark / (np.abs(mark).max() or 1)
        if not (known and known[1] is survey.groups and np.allclose(known[0], mark, 0, 1e-3)):
            identity = np.eye(2 * self.model.num_symbols, dtype=bool)
            slopes = [slope(draw, identity) for draw in draws]
            known = mark, survey.groups, find_clusters(slopes[2:], slopes[:2], survey.groups)
        self._surveyed = known
        return TurboBurst(self._compiled, prepared, known[2]), generic

    def run(self, data: Data) -> Passes:
        for _ in range(_MOST_SURVEYS):
            burst, draw = self._open(data)
            try:
                return self._passes(data, burst, draw)
            except CoupledError as coupled:
                time, inputs = coupled.args
                inputs = [
                    each if np.ndim(each) else x for each, x in zip(inputs, draw, strict=True)
                ]
                self._compiled.survey.join(burst.prepared, time, inputs)
        raise refuse("it finds no groups that hold for the whole burst")

    def _refiltered(
        self,
        burst: TurboBurst,
        stages: list[FilteredStep],
        origin: np.ndarray,
        guesses: list[TurboGuess],
    ) -> list[FilteredStep]:
        at = zip(*((guess.point, guess.vector, guess.soft.mean) for guess in guesses), strict=True)
        values = zip(*self._compiled.values(burst.prepared, *at), strict=True)
        found = [burst.begin(origin)]
        for time, each in enumerate(zip(stages[1:], guesses, values, strict=True)):
            stage = burst.revise(time, found[-1], *each)
            found.append(_finite(time, burst.unbiased(time, stage, guesses[time])))
        return found

    def _passes(self, data: Data, burst: TurboBurst, draw: list[np.ndarray]) -> Passes:
        acquired = acquire(burst, draw)
        stages, softs = map(list, zip(*filter_steps(burst, *acquired), strict=True))
        stages = [burst.begin(acquired[0]), *stages]
        (origin, guesses), change = _smoothed(burst, stages, softs), np.inf
        for _ in range(1, _MOST_PASSES):
            before = (
                [burst.detect(*each) for each in enumerate(guesses)] if burst.clusters else guesses
            )
            stages = self._refiltered(burst, stages, origin, before)
            origin, guesses = _smoothed(burst, stages, [guess.soft for guess in before])
            change = np.mean(
                [
                    (new.vector - old.vector) ** 2 / (np.mean(new.doubts**2, axis=0) + 1e-30)
                    for new, old in zip(guesses, before, strict=True)
                ]
            )
            if change < _SETTLED:
                break
        return Passes(data, burst, stages, origin, guesses, float(change), acquired)

    def detect(self, data: Data, sites: dict[str, np.ndarray]) -> tuple[dict[str, Any], ...]:
        """`TurboBurst.decisions` of the detector alone, told each step's value of the carried `sites`."""
        model, parts = self.model, []
        for name, like in zip(model.sites, model.types, strict=True):
            values = np.ascontiguousarray(sites[name], np.result_type(like.dtype, float))  # pyright: ignore
            parts.append(values.reshape(model.length, -1).view(float))
        burst, doubts, softs = self._open(data)[0], np.zeros((PROBES, model.size)), []
        for time, vector in enumerate(np.hstack(parts).reshape(model.length, model.size)):
            guess = TurboGuess(vector, vector, doubts, burst.undecided[time])
            softs.append(burst.detect(time, guess).soft)
        return burst.decisions(softs)
