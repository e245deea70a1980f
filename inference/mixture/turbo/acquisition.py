"""Finds the mode after the first step, with any data in it taken as noise.

Gauss-Newton starts from the prior's centre. If that leaves a group's observations unexplained, a
grid scores each static unknown that they are far from linear in, one at a time, with the rest of
the group integrated out. That is the bank of narrow Gaussians, at a cost that adds and not multiplies.
"""

import numpy as np
from scipy.special import chdtrc, ndtri

from .burst import FilteredStep, TurboBurst, TurboGuess

_MOST_ROUNDS, _SETTLED = 10, 1e-2
_RISK = 1e-2
_BEND = 0.3  # the second difference over the first, at one standard deviation
_MOST_SEARCHED, _SWEEPS = 16, 2
_LEVELS = (np.arange(16) + 0.5) / 16


def _first_update(burst: TurboBurst, start: FilteredStep) -> tuple[FilteredStep, np.ndarray]:
    point = burst.point_after(start)
    predictions = burst.predict(0, start, point)
    guess = burst.guess_of(point, [each.prior for each in predictions], burst.undecided[0])
    return burst.update(0, predictions, guess), point


def _climb(
    burst: TurboBurst, origin: np.ndarray, widths: np.ndarray | None
) -> tuple[FilteredStep, TurboGuess]:
    start = burst.begin(origin, widths)
    stage, point = _first_update(burst, start)
    predictions = (
        stage.predictions if widths is None else burst.predict(0, burst.begin(origin), point)
    )
    for _ in range(_MOST_ROUNDS):
        stage = burst.update(
            0, predictions, burst.guess_of(point, stage.beliefs, burst.undecided[0])
        )
        if not stage.scores()[2].max() > _SETTLED:
            break
    return stage, burst.guess_of(point, stage.beliefs, burst.undecided[0])


def _curved(burst: TurboBurst, draw: list[np.ndarray]) -> list[np.ndarray]:
    """For each group, the positions in the start's point that are worth a search."""
    model, (centre, point, vector, symbols) = burst.model, draw
    unit = np.zeros((max(len(g.origin) for g in burst.groups), len(centre)))
    for g in burst.groups:
        unit[np.arange(len(g.origin)), g.origin] = 1
    origins = np.vstack([centre * (1 - unit) + shift * unit for shift in (0, 1, -1)])
    states = model.probe(burst.prepared, 0, (origins, point, vector, symbols))[0][0]
    points = np.pad(states, ((0, 0), (0, model.space.noise_size)))
    vectors = model.probe(burst.prepared, 0, (centre, points, vector, symbols))[0][1]
    rows = model.probe(burst.prepared, 0, (centre, point, vectors, symbols))[0][2]
    (middle, up, down), found = np.split(rows, 3), []
    for g in burst.groups:
        bend, change = (
            np.linalg.norm(each[: len(g.origin), g.rows], axis=1)
            for each in (up + down - 2 * middle, up - down)
        )
        order = np.argsort(-bend)
        found.append(g.origin[order[(bend > 1 + _BEND * change)[order]][:_MOST_SEARCHED]])
    return found


def acquire(burst: TurboBurst, draw: list[np.ndarray]) -> tuple[np.ndarray, TurboGuess]:
    """Where to linearise the start, and the first step. `draw` is one from the prior."""
    origin = np.zeros(burst.model.space.start_size)
    stage, guess = _climb(burst, origin, None)
    (log_weights, power, _), count = stage.scores(), np.array(stage.counts)
    is_lost = (count > 0) & ~(chdtrc(count, power) > _RISK)
    if not len(origin) or not is_lost.any():
        return origin, guess
    curved = [
        each[: None if lost else 0]
        for each, lost in zip(_curved(burst, draw), is_lost, strict=True)
    ]
    if not any(map(len, curved)):
        return origin, guess

    # Every cell of the grid is as probable as any other.
    is_flat = np.isfinite(burst.model.limits)
    grid = np.where(is_flat, np.c_[np.sqrt(12) * (_LEVELS - 0.5)], np.c_[ndtri(_LEVELS)])
    widths, searched = np.ones(len(origin)), np.concatenate(curved)
    widths[searched] = np.sqrt(12) / len(_LEVELS) / 2
    for slot in [*range(max(map(len, curved)))] * _SWEEPS:
        which = [index for index, each in enumerate(curved) if slot < len(each)]
        places, scores = [curved[index][slot] for index in which], []
        for trial in grid:
            origin[places] = trial[places]
            scores.append(_first_update(burst, burst.begin(origin, widths))[0].scores()[0, which])
        origin[places] = grid[np.argmax(np.nan_to_num(scores, nan=-np.inf), axis=0), places]

    rival, other = _climb(burst, origin, widths)
    better = is_lost & ~(log_weights >= rival.scores()[0])
    size = burst.model.space.size
    for g, wins in zip(burst.groups, better, strict=True):
        origin[g.origin] *= wins
        if wins:
            point = np.append(g.state, size + g.noise)
            for ours, theirs, own in zip(
                guess[:3], other[:3], (point, g.vector, g.vector), strict=True
            ):
                ours[..., own] = theirs[..., own]
    return origin, guess
