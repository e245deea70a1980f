"""The evidence of blocks for other values of the fitted sites, without another pass.

A pass over blocks is costly. Where the sites only scale the steps' noise, as a linewidth does, one
pass's linearisation holds for all their values, and the search needs only a linear Kalman filter.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.linalg import cholesky, solve_triangular

from ...numerics import pack
from ..lattice import Histories
from ..space import Linearised, Memory, Prepared, Space, linearise_stage

_ROUNDING = 1e-4  # the model may be in float32


class _LinearStage(NamedTuple):
    """The start or a step: its rows and its next state are value + slope · (its point).

    `mean` and `sd` are those of the point after the state.
    """

    value: np.ndarray
    slope: np.ndarray
    rows: int
    mean: np.ndarray
    sd: np.ndarray

    @classmethod
    def of(cls, found: Linearised, at: np.ndarray, mean: Any, variance: Any) -> "_LinearStage":
        rows, slope = found.stage.rows.residual, np.vstack([found.residual, found.state])
        value = np.append(rows, found.stage.state) - slope @ at
        return cls(value, slope, len(rows), mean, np.sqrt(variance))


def _log_evidence(stages: list[_LinearStage], scales: list[np.ndarray]) -> float:
    """Up to a constant, with the first of each stage's `sd` times its `scales`."""
    state, covariance, total = np.zeros(0), np.zeros((0, 0)), 0.0
    for (value, slope, rows, mean, sd), scale in zip(stages, scales, strict=True):
        by_state, by_rest = np.hsplit(slope, [len(state)])
        by_rest = by_rest * np.append(sd[: len(scale)] * scale, sd[len(scale) :])
        joint = by_state @ covariance @ by_state.T + by_rest @ by_rest.T
        value = value + slope @ np.append(state, mean)
        try:
            root = cholesky(joint[:rows, :rows] + np.eye(rows), lower=True)
        except ValueError:
            return -np.inf
        white = np.column_stack([value[:rows], joint[:rows, rows:]])
        white = solve_triangular(root, white, lower=True, check_finite=False) if rows else white
        error, gain = white[:, 0], white[:, 1:]
        state, covariance = value[rows:] - error @ gain, joint[rows:, rows:] - gain.T @ gain
        covariance = (covariance + covariance.T) / 2
        total -= error @ error / 2 + np.log(root.diagonal()).sum()
    return float(total)


def _start(space: Space, prepared: Prepared, opening: Any, origin: jax.Array) -> Linearised:
    return linearise_stage(partial(space.start, prepared, space.opening(opening)), origin)


def _step(space: Space, prepared: Prepared, *step: Any) -> Linearised:
    return linearise_stage(partial(space.step, prepared, *step[:-1]), step[-1], is_long=True)


def _marks(
    space: Space, prepared: Prepared, memory: Memory, choice: Any, time: Any, point: jax.Array
) -> tuple[list[jax.Array], jax.Array]:
    """Of a step without noise: what no scale may change, and two projections of its slope in the noise."""

    def parts(at: jax.Array) -> jax.Array:
        rows, state, _ = space.step(prepared, memory, choice, time, at)
        return pack([rows.residual, rows.offset, state])

    is_noise = np.isin(np.arange(len(point)) - space.size, np.arange(space.noise_size))
    value, pull = jax.vjp(parts, point * ~is_noise)
    slopes = jax.vmap(pull)(np.random.default_rng(0).normal(size=(2, len(value))))[0]
    alphabets = jax.tree.leaves(space.alphabets(prepared, time))
    return [value, slopes * ~is_noise, *alphabets], slopes[:, is_noise]


def _agree(first: Any, second: Any) -> bool:
    def agree(one: np.ndarray, other: np.ndarray) -> bool:
        tolerance = _ROUNDING * np.abs(other[np.isfinite(other)]).max(initial=0)
        return np.allclose(one, other, rtol=0, atol=tolerance)

    return all(map(agree, *map(jax.tree.leaves, jax.device_get((first, second)))))


class Rescaling:
    """The evidence of blocks along one history, for other values of the fitted sites.

    Args:
        compiled: Compiles a function, given a name for it.
    """

    def __init__(self, space: Space, compiled: Callable[[str, Any], Any]) -> None:
        self._space = space
        self._start, self._step, self._marks = (
            compiled(f"rescaling {each.__name__}", partial(each, space))
            for each in (_start, _step, _marks)
        )

    def log_ratio(
        self, prepared: Prepared, other: Prepared, opening: Any, origin: np.ndarray, path: Histories
    ) -> Callable[[Prepared], tuple[float, float]] | None:
        """From what is prepared for any values to their log-evidence less that of `prepared`, and the
        most by which they scale any noise.

        The symbols keep the factors of `path`. It is None if `other` values do more than scale noise.
        """
        origin, nought = origin.copy(), np.zeros(self._space.noise_size)
        origin[self._space.kept] = path.point[0, : len(self._space.kept)]
        found = jax.device_get(self._start(prepared, opening, origin))
        if not _agree(self._start(other, opening, origin), found):
            return None
        stages, steps = [_LinearStage.of(found, origin, 0 * origin, np.ones(len(origin)))], []
        for time, each in enumerate(zip(path.choice, path.point, *path.factors[:2], strict=True)):
            choice, point, mean, variance = each
            steps.append((found.stage.memory, choice, time, point))
            found = jax.device_get(self._step(prepared, *steps[-1]))
            prior = np.append(nought, mean), np.append(nought + 1, variance)
            stages.append(_LinearStage.of(found, point, *prior))

        def marks(prepared: Prepared) -> tuple[Any, np.ndarray]:
            rest, slopes = zip(*[self._marks(prepared, *step) for step in steps], strict=True)
            return rest, np.array(slopes)

        def scales(slopes: np.ndarray) -> np.ndarray:
            ours, theirs = (np.linalg.norm(each, axis=1) for each in (slopes, own[1]))
            return np.divide(ours, theirs, out=np.ones_like(ours), where=theirs > 0)

        own, (rest, slopes) = marks(prepared), marks(other)
        if not _agree((rest, slopes), (own[0], own[1] * scales(slopes)[:, None])):
            return None
        level = _log_evidence(stages, [nought[:0]] * len(stages))

        def compared(new: Prepared) -> tuple[float, float]:
            if np.all((factors := scales(marks(new)[1])) == 1):
                return 0.0, 1.0
            return _log_evidence(stages, [nought[:0], *factors]) - level, factors.max()

        return compared
