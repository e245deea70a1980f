"""The moments and the draws of the sites, under one track."""

from functools import partial
from typing import Any

import jax
import numpy as np
from scipy.linalg import block_diag
from scipy.special import ndtr, softmax

from ...numerics import Belief, on_host, real_shape, take
from ...program import Values
from ...results import Moments
from ..lattice import concatenated
from .starts import within_bounds
from .step import BlockBurst, Elimination, Factors, RootGaussian, draw, root_of
from .tracks import BlockTrack, Visit

DRAWS = 64

_MOST_ERRORS = 128  # tangents of the symbols or a long site; more share them, with random signs


def _spread(mean: np.ndarray, variance: Any) -> Moments:
    """`variance` is by real part."""
    variance = np.zeros(mean.shape) if variance is None else variance
    return Moments(mean, np.sqrt(np.maximum(variance.reshape(*mean.shape, -1).sum(axis=-1), 0)))


def whole(beliefs: list[RootGaussian], places: list[np.ndarray]) -> RootGaussian:
    order = np.argsort(np.concatenate(places))
    means, roots = zip(*beliefs, strict=True)
    return RootGaussian(np.concatenate(means)[order], np.asarray(block_diag(*roots))[order])


def _static_moments(burst: BlockBurst, opening: Any, origin: RootGaussian) -> dict[str, Moments]:
    belief = Belief(burst.within(origin.mean), origin.root @ origin.root.T)  # pyright: ignore
    found = on_host(burst.survey.start_reports(burst.prepared, opening, belief))
    return {name: _spread(*each[:2]) for name, each in found.items()}


def _origin_of(burst: BlockBurst, track: BlockTrack) -> RootGaussian:
    return whole(track.origins, [g.origin for g in burst.groups.each])


def _step_moments(burst: BlockBurst, visit: Visit, point: RootGaussian) -> dict[str, Moments]:
    """To first order, and with the symbols' doubt as independent of the rest."""
    nothing = np.zeros(0)
    symbols, doubt = map(np.ravel, (nothing, nothing) if visit.soft is None else visit.soft.moments)
    random, size, every = np.random.default_rng(0), len(point.mean), np.arange(len(symbols))
    count, more = min(len(symbols), _MOST_ERRORS), _MOST_ERRORS * bool(burst.stages.long)
    moves, errors = (np.zeros((size + count + more, n)) for n in (size, len(symbols)))
    moves[:size] = root_of(point.root @ point.root.T).T
    errors[size + every % max(count, 1), every] = random.choice([-1, 1], len(every)) * doubt**0.5
    rests, before = burst.rests(more, random), ((size + count, 0), (0, 0))
    rests = {name: np.pad(np.sign(x) / more**0.5, before) for name, x in rests.items()}
    at = visit.where, burst.within(point.mean, False), symbols
    values, variances = burst.stages.kernel("moments")(*at, moves, errors, rests)
    return {name: Moments(value * 1.0, np.sqrt(variances[name])) for name, value in values.items()}


def stacked(steps: list[Any], axis: int = 0) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves, axis), *steps)


def smoothed(burst: BlockBurst, track: BlockTrack) -> dict[str, Moments]:
    points = (whole(each, [g.point for g in burst.groups.each]) for each in track.points())
    steps = stacked(list(map(partial(_step_moments, burst), track.visits, points)))
    return _static_moments(burst, track.opening, _origin_of(burst, track)) | steps


def filtered(burst: BlockBurst, track: BlockTrack) -> dict[str, Moments]:
    """At its last step, in a space that keeps every static site."""
    visit, kept = track.visits[-1], len(burst.survey.space.kept)
    each = zip(visit.before, visit.onto_point(None), strict=True)
    beliefs = [x.with_noise(len(told.at) - len(x.mean)).given(told)[0] for x, told in each]
    point = whole(beliefs, [g.point for g in burst.groups.each])
    static = _static_moments(burst, track.opening, RootGaussian(*(x[:kept] for x in point)))
    return static | _step_moments(burst, visit, point)


def carried(burst: BlockBurst, track: BlockTrack) -> dict[str, Moments]:
    """Of the sites that a vector holds, as the last pass left them."""
    means = np.array([vector for _, vector in track.path])
    variances, found = np.array([visit.variances for visit in track.visits]), {}
    for name, (places, like) in burst.stages.sites.items():
        mean = means[:, places].reshape(-1, *real_shape(like))
        mean = mean @ [1, 1j] if like.dtype.kind == "c" else mean
        found[name] = _spread(mean, variances[:, places])
    return found


def _origins(
    burst: BlockBurst, track: BlockTrack, count: int, random: np.random.Generator
) -> np.ndarray:
    """Draws of the start's point. A uniform site has its marginal between its bounds, and the rest follow."""
    mean, root = belief = _origin_of(burst, track)
    points = mean + random.normal(size=(count, len(mean))) @ root.T
    own = np.isfinite(burst.survey.limits)
    factor = Belief(track.prior.mean[own], track.prior.sd[own] ** 2)  # pyright: ignore
    cells, logs = within_bounds(Belief(mean[own], belief.variances[own]), factor)  # pyright: ignore
    weights, moves = softmax(logs, axis=1), -points[:, own]
    for i, levels in enumerate(ndtr((points - mean)[:, own] / belief.variances[own] ** 0.5).T):
        moves[:, i] += np.interp(levels, np.cumsum(weights[i]) - weights[i] / 2, cells[i])
    return points + np.linalg.solve(root[own] @ root[own].T, moves.T).T @ root[own] @ root.T


def _batched(function: Any, *rows: Any) -> Any:
    parts = [function(*take(rows, slice(i, i + DRAWS))) for i in range(0, len(rows[0]), DRAWS)]
    return concatenated(on_host(parts))


def _labels(
    burst: BlockBurst, visit: Visit, vectors: np.ndarray, random: np.random.Generator
) -> Any:
    """Draws of the symbols, (draws, clusters, largest), given those of the vector."""
    found = burst.expansion(visit.where, *visit.guess[:2], 0 * visit.guess.symbols)
    own = Elimination(found, *visit.guess[2:4], burst.energy, burst.stages.echo)
    time, covariances = visit.where.time, own.covariances(burst.width)
    fixed = *burst.alphabets[time], Factors(*(x.reshape(-1, burst.width) for x in own.factors))
    means = own.symbols(vectors).reshape(len(vectors), -1, burst.width)
    levels = random.uniform(size=means.shape[:2])
    chosen = _batched(lambda x, y: draw(*fixed, x, covariances, y), means, levels)
    # A pilot's label is anything that its prior allows.
    edges = np.exp(fixed[1]).cumsum(axis=-1)[..., :-1]
    free = np.sum(random.uniform(size=(*chosen.shape, 1)) > edges, axis=-1)
    return np.where(burst.clusters.arranged(burst.is_data[[time]]), chosen, free)


def draws(burst: BlockBurst, track: BlockTrack, count: int, random: np.random.Generator) -> Values:
    """Joint draws, a multiple of `DRAWS`. The program itself is run, with each step's noise steered.

    The symbols are drawn cluster by cluster, given the draw of the step's vector.
    """
    groups, survey, steps, labels = burst.groups, burst.survey, [], []
    origins = _origins(burst, track, count, random)
    static, states = _batched(partial(survey.start_draws, burst.prepared, track.opening), origins)
    for time, (visit, noises) in enumerate(zip(track.visits, track.noises, strict=True)):
        parts, sent = [], np.zeros((count, 0))
        for g, noise in zip(groups.each, noises, strict=True):
            own, normals = states[:, g.state], random.normal(size=(count, len(noise.factor)))
            parts.append(np.hstack([own, noise(own, normals)]))
        if visit.soft is not None:
            vectors = groups.joined([f(x) for f, x in zip(visit.transitions, parts, strict=True)])
            chosen, points = _labels(burst, visit, vectors, random), burst.alphabets[time][0][None]
            sent = np.take_along_axis(points, chosen[..., None, None], 3).reshape(count, -1)
            labels.append(burst.by_site(chosen.reshape(count, -1)))
        points = burst.within(groups.joined(parts, "point"), False)
        replay = burst.stages.kernel("replayed", visit.where)
        values, states = _batched(replay, points, sent, burst.rests(count, random))
        steps.append(values)
    found = static | stacked(steps, axis=1)
    for site in survey.space.roles.propagated:
        own = np.stack([each[site.name] for each in labels], axis=1)
        found[site.name] = np.asarray(site.outcomes, site.dtype).take(own, mode="clip")
    return found
