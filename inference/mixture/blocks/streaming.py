"""Tracks as the survivors that a stream stores, and back.

A stored survivor has a uniform site by its normal quantile, and a track by its value.
"""

from typing import Any

import numpy as np
from scipy.special import log_softmax, ndtr, ndtri

from ...numerics import Belief, take
from ..lattice import Survivors, concatenated
from ..space import Space
from .posterior import BlockPosterior
from .receiver import Given
from .reports import whole
from .starts import Prior
from .step import BOUND


def _converted(space: Space, state: Any, to_values: bool) -> Belief:
    """To first order at the mean, so that one way undoes the other."""
    own = space.bounded
    mean, scale = np.array(state.mean), np.ones(state.mean.shape)
    levels = np.clip(mean[:, own] / BOUND + 1, 1e-6, 2 - 1e-6) / 2
    normal = mean[:, own] if to_values else ndtri(levels)
    mean[:, own] = BOUND * (2 * ndtr(normal) - 1) if to_values else normal
    slope = BOUND * np.sqrt(2 / np.pi) * np.exp(-(normal**2) / 2)
    scale[:, own] = slope if to_values else 1 / slope
    return Belief(mean, state.covariance * scale[:, None] * scale[..., None])  # pyright: ignore


def survivors_after(posterior: BlockPosterior, steps: int) -> Survivors:
    """Each track as it stood after so many `steps`."""
    done, parts = posterior.passes, []
    for track in done.tracks:
        later, state, memory = track.visits[steps:], track.state, track.memory
        if later:
            state, memory = later[0].before, later[0].where.memory
        mean, root = whole(state, [g.state for g in done.burst.groups.each])
        log_weight = np.array(track.log_weight - sum(visit.log_predictive for visit in later))
        parts.append(take(Survivors(log_weight, Belief(mean, root @ root.T), memory), None))  # pyright: ignore
    log_weight, state, memory = concatenated(parts)
    state = _converted(done.burst.survey.space, state, False)
    return Survivors(log_softmax(log_weight), state, memory)


def resumed_from(space: Space, survivors: Survivors) -> Given:
    openings = _converted(space, survivors.state, True), survivors.memory
    prior = Prior(np.zeros(space.size), np.ones(space.size))
    return [(take(openings, i), prior, float(x)) for i, x in enumerate(survivors.log_weight)]
