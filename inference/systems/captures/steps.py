"""The steps that the mixture takes through a capture, which are far fewer than its symbols.

Near a burst's edge or a retune, and wherever the survey is in doubt, each symbol is a step. Where
it is locked, its decisions take the modulation off half a cell, whose mean is then one step.
"""

from typing import NamedTuple

import numpy as np

from ....models import Constellation
from ....models.systems import Pooling
from ...receivers import Settings
from .survey import CELL, Survey

POOL = CELL // 2
WINDOW = 1024
"""The steps of one run of the mixture, so that one length is compiled."""
_DROPOUT = 0.4  # of the power that the survey expects


class Steps(NamedTuple):
    """The first symbol of each step, and the number that it covers."""

    first: np.ndarray
    span: np.ndarray

    @property
    def middle(self) -> np.ndarray:
        return self.first + (self.span - 1) / 2

    @property
    def afresh(self) -> np.ndarray:
        """True where symbols were left out before a step."""
        return np.append(True, np.diff(self.first) > self.span[:-1])

    def part(self, start: int, stop: int) -> "Steps":
        return Steps(self.first[start:stop], self.span[start:stop])


def plan_steps(received: np.ndarray, survey: Survey) -> Steps:
    count = len(received) // POOL
    parts = received[: count * POOL].view(float).reshape(count, 2 * POOL)
    cells = np.arange(count) // 2
    # A missing sample makes the power NaN, and so keeps its neighbours single too.
    is_whole = np.einsum("ij,ij->i", parts, parts) > _DROPOUT * POOL * survey.amplitude[cells] ** 2
    pooled = np.repeat(np.append(survey.locked[cells] & is_whole, False), POOL)[: len(received)]
    starts = np.repeat(survey.active, CELL)[: len(received)] & ~pooled
    starts[::POOL] |= pooled[::POOL]
    first = np.flatnonzero(starts)
    return Steps(first, np.where(pooled[first], POOL, 1))


def model_keywords(
    received: np.ndarray, survey: Survey, steps: Steps, alphabet: Constellation, length: int
) -> Settings:
    """What `bursty_carrier` needs for `steps`, padded to `length` with missing samples."""
    cells, pooled = steps.first // CELL, steps.span > 1
    samples, scatter_db = received[steps.first], np.full(len(cells), np.nan)
    places, own = steps.first[pooled, None] + np.arange(POOL), cells[pooled, None]
    times = places - (own * CELL + (CELL - 1) / 2)
    phase = survey.phase[own] + 2 * np.pi * survey.frequency[own] * times
    derotated = received[places] * np.exp(-1j * phase)
    decided = alphabet.points[alphabet.nearest(derotated / survey.amplitude[own])]
    plain = derotated * alphabet.points[0] / decided
    samples[pooled] = plain.mean(axis=1) * np.exp(1j * phase.mean(axis=1))
    scatter = np.var(plain, axis=1, ddof=1) + 1e-12 * survey.amplitude[cells[pooled]] ** 2
    scatter_db[pooled] = 10 * np.log10(scatter)

    def padded(values: np.ndarray, filler: float | None = None) -> np.ndarray:
        return np.append(values, np.full(length - len(values), filler or values[-1]))

    afresh = np.pad(steps.afresh, (0, length - len(cells)))
    return {
        "received": padded(samples, np.nan),
        "amplitude": padded(survey.amplitude[cells]),
        "noise_level": padded(survey.noise_level[cells]),
        "expected_cfo": padded(survey.frequency[cells]),
        "pooling": Pooling(padded(steps.span, 1.0), padded(scatter_db, np.nan), afresh),
    }
