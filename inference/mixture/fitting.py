"""Fits a few static sites to the evidence, which the filter gives without a gradient.

Along each axis in turn, a parabola through the three highest values gives the mode and the deviation.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

_FIRST_STEP, _FARTHEST = 1.5, 7.0  # in prior standard deviations
_REFINEMENTS = 4


def _along(value: Callable[[float], float], centre: float, step: float) -> tuple[float, float]:
    """The peak of a log-density of one variable, and the standard deviation there."""
    tried = {at: value(at) for at in (centre - step, centre, centre + step)}
    while (best := max(tried, key=tried.__getitem__)) in (min(tried), max(tried)):
        if abs(best) > _FARTHEST or not np.isfinite(tried[best]):
            return best, step
        further = best + (step if best == max(tried) else -step)
        tried[further], step = value(further), 1.5 * step
    peak, sd = best, step
    for _ in range(_REFINEMENTS):
        places = sorted(tried)
        middle = int(np.clip(np.argmax([tried[at] for at in places]), 1, len(places) - 2))
        near = np.array(places[middle - 1 : middle + 2])
        heights = np.array([tried[at] for at in near])
        bend, slope, _ = np.polyfit(near, np.maximum(heights - heights.max(), -1e6), 2)
        if not bend < 0:
            break
        peak, sd = float(np.clip(-slope / (2 * bend), near[0], near[2])), float((-2 * bend) ** -0.5)
        far = [side for side, at in ((-1, near[0]), (1, near[2])) if abs(at - peak) > 3 * sd]
        if not far:
            break
        tried |= {at: value(at) for at in (peak + 1.5 * side * sd for side in far)}
    # Where a lock is won or lost the evidence jumps, and a parabola says little.
    best = max(tried, key=tried.__getitem__)
    if value(peak) < tried[best] - 1:
        return best, max(min(sd, 1.5), abs(peak - best))
    return peak, min(sd, 1.5)


def fit(
    log_density: Callable[[np.ndarray], float], mode: np.ndarray, sd: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """From guesses, the mode, standard deviations and peak of a density no wider than a standard normal."""
    mode, sd, size = np.array(mode, float), np.array(sd, float), len(mode)
    known = cache(lambda point: log_density(np.array(point)))
    for axis in [*range(size)] * min(size, 2):
        mode[axis], sd[axis] = _along(
            lambda at, axis=axis: known((*mode[:axis], at, *mode[axis + 1 :])),
            mode[axis],
            _FIRST_STEP * sd[axis],
        )
    return mode, sd, known(tuple(mode))
