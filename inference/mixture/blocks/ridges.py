"""Widens a posterior along its curved ridges, as where a channel and a phase trade against each other.

A step's message has the curvature AᵀA of its rows f, which is flat along a ridge's tangent. But the prior
pulls on the ridge, and along the tangent that passes for knowledge. The exact one has another term:

    Σ_i ρ_i f_i″,   for the least residuals ρ that give the message's slope, −Aᵀρ.

That is the parameter-effects curvature of Bates and Watts (1980). It moves no mean and no decision, and so
is added only for the reports. A product that is formed in the carry gets no such term.
"""

import copy

import numpy as np

from .step import OBSERVATIONS, BlockBurst, Message
from .tracks import BlockTrack, Visit


def _messages(burst: BlockBurst, visit: Visit, vector: np.ndarray) -> list[Message]:
    groups, count = burst.groups, burst.stages.num_rows
    at = visit.where, *visit.guess[:2]
    slopes = groups.linearised(OBSERVATIONS, burst.stages.kernel("observations", *at))[1]
    messages = [x.about(vector[g.vector]) for x, g in zip(visit.messages, groups.each, strict=True)]
    residuals = np.zeros(count)
    for g, message, slope in zip(groups.each, messages, slopes, strict=True):
        own = g.rows[g.rows < count]
        gram = (slope := slope[:, : len(own)]) @ slope.T
        gram += np.diag(1e-9 * gram.diagonal() + 1e-6 / (visit.variances[g.vector[g.seen]] + 1e-30))
        residuals[own] = np.linalg.solve(gram, -message.slope[g.seen]) @ slope
    bends = burst.stages.kernel("bends", *at)(residuals, groups.seeds(OBSERVATIONS)[0])
    for index, g in enumerate(groups.each):
        curvature = messages[index].curvature.copy()
        curvature[np.ix_(g.seen, g.seen)] += bends[: len(g.seen), g.vector[g.seen]]
        messages[index] = messages[index]._replace(curvature=curvature)
    return messages


def with_ridges(burst: BlockBurst, track: BlockTrack) -> BlockTrack:
    """`track`, smoothed anew; or as it is, if it is at no peak of the exact curvature."""
    new, steps = copy.copy(track), zip(track.visits, track.path, strict=True)
    new.visits = [x._replace(messages=_messages(burst, x, vector)) for x, (_, vector) in steps]
    new.smooth(burst)
    roots = [x.root for x in new.origins] + [x.factor for step in new.noises for x in step]
    return new if all(np.isfinite(root).all() for root in roots) else track
