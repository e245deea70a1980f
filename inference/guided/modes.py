"""Gives each mode that the mixture found a guide of its own.

Histories are drawn from the mixture's lattice. One that no guide covers starts a new fit, which is kept
unless it ends at an earlier guide. Each guide then answers for the paths that are nearest to it. Those
cells part all paths between them, so their evidences add up, however the guides overlap.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..density import rotations_in
from ..mixture import Sketch, Space, is_circle
from ..numerics import Belief, on_host
from .density import Memories
from .filter import Cell
from .guide import Guide, variances_of

MOST_GUIDES = 16

_MOST_FITS, _MOST_ROUNDS = 2 * MOST_GUIDES, 12
_SHARE, _SETTLED = 0.7, 0.01
# In a guide's standard deviations, at the step where it is greatest: the distance of a history that it
# covers, and of a second fit of the same mode.
_COVERED, _SAME = 4.0, 2.0

Refit = Callable[[Guide, tuple[Any, Any], Any, Any], tuple[Guide, Any]]


@dataclass
class GuidedMode:
    """A guide, with the mixture's weight for it; and whether it is of the symmetric copy to be reported.

    Attributes:
        rough: The mixture's variances of the start's point, given the history that began the fit.
        proposal: The `Belief` from which the sites that are drawn first come.
    """

    guide: Guide
    weight: float
    is_shown: bool
    rough: Any
    cell: Any = None
    proposal: Any = None


def _fitted(refit: Refit, space: Space, memories: Memories, sketch: Sketch) -> Guide | None:
    """None if no round gives a proper Gaussian."""
    states, successors = np.full(space.capacity, sketch.opening), memories.successors
    for time in range(space.length - 1 if successors.shape[1] > 1 else 0):
        states[time + 1] = successors[time, states[time], sketch.choices[time]]
    history = np.int64(sketch.opening), states * space.num_choices + sketch.choices
    guides = [Guide.blank(sketch.start, sketch.steps, space.size, successors.shape[1])]

    def attempt(share: float) -> tuple[Guide, float]:
        shares = np.array([share, caution])
        new, change = on_host(refit(guides[-1], history, np.bool_(len(guides) == 1), shares))
        return new, change + 0 * new.start.belief.mean.sum()

    caution, last = 1.0, np.inf
    for _ in range(_MOST_ROUNDS):
        new, change = attempt(caution * (_SHARE if guides[1:] else 1))
        if np.isfinite(change):
            guides.append(new)
            if len(guides) > 3 and change < _SETTLED * caution**2:
                return new
            # A site that multiplies a state can make full steps swing ever wider.
            is_swinging = len(guides) > 3 and change > max(last, _SETTLED)
            caution, last = caution / (2 if is_swinging else 1), change
        else:
            # The last round may have gone where the transitions make its own factors improper.
            guides, caution = guides[:-1] or guides, caution / 2
    while guides[1:] and not np.isfinite(attempt(0.0)[1]):
        guides.pop()
    return guides[-1] if guides[1:] else None


class _Rows:
    """A path as one row: the start's point, and then each step's."""

    def __init__(self, space: Space, periods: np.ndarray) -> None:
        self.space, self.widths = space, np.full(space.start_size, np.inf)
        self.repeats = np.zeros(space.start_size, bool)
        for index, site in enumerate(space.owners):
            if is_circle(site) and site.period and site.width:
                turn = site.period * rotations_in(site.period)
                self.widths[index] = 12**0.5 * min(turn / site.width, 1)
                self.repeats[index] = turn < 1.01 * site.width
        self.repeats[space.kept] |= periods[: len(space.kept)] > 0
        steps = np.tile(np.pad(periods, (0, space.noise_size)), space.capacity)
        self.periods = np.append(np.where(self.repeats, self.widths, 0), steps)
        self.is_real = np.arange(len(self.periods)) < (
            space.start_size + space.length * space.point_size
        )

    def row(self, start: Belief, steps: Belief) -> tuple[np.ndarray, np.ndarray]:
        """The means and the precisions."""
        variances = np.append(variances_of(start), variances_of(steps))
        return np.append(start.mean, steps.mean), self.is_real / (abs(variances) + 1e-20)

    def of(self, guide: Guide) -> tuple[np.ndarray, np.ndarray]:
        return self.row(guide.start.belief, guide.steps.belief)

    def nearest(
        self, modes: list[GuidedMode], means: np.ndarray, reach: float
    ) -> GuidedMode | None:
        distances = []
        for mode in modes:
            own, precisions = self.of(mode.guide)
            apart = means - own
            apart -= self.periods * np.round(apart / np.where(self.periods > 0, self.periods, 1))
            distances.append(np.max(apart**2 * precisions, initial=0))
        return modes[np.argmin(distances)] if min(distances, default=np.inf) < reach**2 else None

    def give_cells(self, modes: list[GuidedMode]) -> None:
        rows = [self.of(mode.guide) for mode in modes]
        means = np.zeros((MOST_GUIDES, len(self.periods)))
        means[: len(modes)] = [each[0] for each in rows]
        for index, mode in enumerate(modes):
            # Any window of one period serves for a uniform angle. Guides may have their own only if the
            # cells repeat with it; else two would count one mode twice.
            centre = np.where(self.repeats, *(m.guide.start.belief.mean for m in (mode, modes[0])))
            counts = np.int64(index), np.int64(len(modes))
            mode.cell = Cell(*counts, means, rows[0][1], self.periods, centre, self.widths)


def find_modes(
    refit: Refit, space: Space, memories: Memories, periods: np.ndarray, sketches: list[Sketch]
) -> tuple[list[GuidedMode], float]:
    """The modes, and the weight of the histories that none of them answers for."""
    layout, modes, left, fits = _Rows(space, periods), list[GuidedMode](), 0.0, 0
    for sketch in sketches:
        mode = layout.nearest(modes, layout.row(sketch.start, sketch.steps)[0], _COVERED)
        if mode is None and len(modes) < MOST_GUIDES and fits < _MOST_FITS:
            guide, fits = _fitted(refit, space, memories, sketch), fits + 1
            if guide and not (mode := layout.nearest(modes, layout.of(guide)[0], _SAME)):
                mode = GuidedMode(guide, 0.0, sketch.is_shown, variances_of(sketch.start))
                modes.append(mode)
        if mode is None:
            left += sketch.weight
        elif mode.is_shown == sketch.is_shown:
            mode.weight += sketch.weight
    if modes:
        layout.give_cells(modes)
    return modes, left
