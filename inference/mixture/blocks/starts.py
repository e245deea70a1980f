"""The Gaussians that stand in for the prior of the start's point.

At first a wide prior is a bank of tiles, each narrow enough to linearise over. How narrow is measured
on the declaration: each static unknown is moved either way by a ladder of distances, until the
predictions bend no more than a phasor does over a quarter of a radian. Once a mode is found the prior
is whole again, and expectation propagation keeps a uniform site within its bounds.
"""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import log_softmax, logsumexp, softmax

from ...numerics import Belief, on_host
from ..space import is_circle
from .step import BOUND, RUNGS, BlockBurst, Message, RootGaussian

_LADDER = 2 ** (-np.arange(RUNGS // 2) / 2)
_BEND = 0.15  # the second difference over the first
_UNSEEN = 0.2  # a second difference, in standard deviations of the noise
_REACH, _WIDENING = 3.0, 1.3  # the rounds linearise again until they stay put
_MOST_STARTS, _MOST_TILED = 128, 2
_CELLS, _FLATTEST = 128, 1e-2


class Prior(NamedTuple):
    """Independent Gaussians, times a weight."""

    mean: np.ndarray
    sd: np.ndarray
    log_weight: float = 0.0

    def of(self, places: np.ndarray) -> RootGaussian:
        return RootGaussian(self.mean[places], np.diag(self.sd[places]))

    def with_tile(self, place: int, tile: np.ndarray) -> "Prior":
        """`tile` is a row of `tilings`."""
        is_there = np.arange(len(self.mean)) == place
        mean, sd = (np.where(is_there, new, old) for new, old in zip(tile, self[:2], strict=False))
        return Prior(mean, sd, self.log_weight + tile[2])


def _widths(burst: BlockBurst, opening: Any) -> dict[int, float]:
    """For each position that may bend, the widest sd that passes. A large site is moved as one."""
    space, found = burst.survey.space, {}
    # Not the prior's mean: with taps of zero, nothing would turn with a phase.
    where, centre, *_, symbols = burst.draw(opening, 0.7)
    for name, places in itertools.groupby(space.curved, lambda place: space.owners[place].name):
        places = list(places)
        for own in [places] if len(places) > _MOST_TILED else np.c_[places]:
            origins = np.tile(centre, (RUNGS, 1))
            origins[:, own] = np.r_[0, _LADDER, -_LADDER][:, None] * (-1) ** np.arange(len(own))
            rows = np.asarray(burst.survey.predictions(where, opening, origins, symbols))
            middle, up, down = np.split(rows, [1, 1 + len(_LADDER)])
            bend, change = (np.linalg.norm(x, axis=1) for x in (up + down - 2 * middle, up - down))
            fails = ~(bend <= np.maximum(_BEND * change, _UNSEEN))
            width = np.min(_LADDER[fails] * _LADDER[1], initial=1) * _WIDENING
            if change.any() and (width < 0.8 or is_circle(space.roles.variables[name])):
                found |= dict.fromkeys(map(int, own), width)
    return found


def _tiles(burst: BlockBurst, opening: Any, place: int, width: float) -> np.ndarray:
    space, period = burst.survey.space, np.inf
    variable = space.owners[place]
    if variable.period:
        unit: Any = np.diag(np.arange(space.start_size) == place) * 1.0
        reports = burst.survey.start_reports(burst.prepared, opening, Belief(0 * unit[0], unit))
        period = variable.period / np.sqrt(on_host(reports[variable.name]).variance.max() + 1e-300)
    is_flat = variable.family == "Uniform"
    span = min(period, 2 * (BOUND if is_flat else _REACH))
    count = math.ceil(span / (2 * width))
    centres, spread = (np.arange(count) + 0.5 - count / 2) * span / count, 0.55 * span / count
    # One period stands for all, and so takes the weight of the others too.
    images = centres + (period * np.c_[-20:21] if period == span else np.zeros((1, 1)))
    weights = np.asarray(logsumexp(-(images**2) / (2 * max(1 - spread**2, 0.3)), axis=0))
    return np.stack([centres, np.full(count, spread), log_softmax(weights * (not is_flat))], axis=1)


def tilings(burst: BlockBurst, opening: Any) -> tuple[list[Prior], dict[int, np.ndarray]]:
    """The bank, which has every combination of tiles, widened alike if they would be too many.

    With many positions to tile it is the whole prior alone. Those are then given, each with its tiles
    as rows of mean, sd and log-weight, to be searched one by one.
    """
    space, widths = burst.survey.space, _widths(burst, opening)
    bank, most = [Prior(np.zeros(space.start_size), np.ones(space.start_size))], _MOST_STARTS
    while True:
        tiles = {place: _tiles(burst, opening, place, width) for place, width in widths.items()}
        if len(tiles) > _MOST_TILED:
            return bank, tiles
        if math.prod(map(len, tiles.values())) <= max(most // space.num_openings, 1):
            break
        widths = {place: 1.1 * width for place, width in widths.items()}
    for place, rows in tiles.items():
        bank = [prior.with_tile(place, row) for prior in bank for row in rows]
    return bank, {}


def within_bounds(belief: Belief, factor: Belief) -> tuple[np.ndarray, np.ndarray]:
    """Cells (coordinates, some) with their log-weights: each belief, with a uniform prior for its factor.

    Both arguments hold means and variances. The weights sum to the ratio of the two evidences.
    """
    (mean, variance), (centre, spread) = (np.array(each)[..., None] for each in (belief, factor))
    precision = np.maximum(1 / variance - 1 / spread, 1e-12)
    pull = mean / variance - centre / spread
    peak = np.clip(pull / precision, -BOUND, BOUND)
    # From a peak beyond the bound, the likelihood falls as an exponential.
    reach = 8 / (np.sqrt(precision) + np.abs(pull - precision * peak) / 2)
    low, high = (np.clip(peak + side * reach, -BOUND, BOUND) for side in (-1, 1))
    cells = low + (high - low) * (np.arange(_CELLS) + 0.5) / _CELLS
    logs = ((cells - centre) ** 2 / spread - (cells - mean) ** 2 / variance) / 2
    return cells, logs + np.log(np.sqrt(spread / variance) * (high - low) / _CELLS / (2 * BOUND))


def whole_prior(burst: BlockBurst, messages: list[Message], origin: np.ndarray) -> Prior:
    """For a mode near `origin`, where all the data say `messages` of each group's part of it."""
    space, groups = burst.survey.space, burst.groups
    # A uniform angle's prior is kept centred, so that it pulls nowhere.
    is_angle = np.array([is_circle(variable) for variable in space.owners], bool)
    mean, sd, ratios = origin * is_angle, np.ones(len(origin)), is_angle * np.log(np.pi / 6) / 2
    for g, message in zip(groups.each, messages, strict=True):
        own = np.isfinite(burst.survey.limits[g.origin])
        places = g.origin[own]
        if not len(places):
            continue
        # The others are integrated out once, which leaves a small message.
        rest = RootGaussian(mean[g.origin], np.eye(len(own))).given(message)[0]
        precision = np.linalg.inv(rest.root[own] @ rest.root[own].T)
        curvature = precision - np.eye(len(places))
        small = Message(0 * places, 0.0, precision @ rest.mean[own], curvature)
        for step in (1, 0.7, 0.7, 0.7, 0):
            belief = Prior(mean, sd).of(places).given(small)[0]
            marginal, factor = (belief.mean, belief.variances), (mean[places], sd[places] ** 2)
            cells, logs = within_bounds(Belief(*marginal), Belief(*factor))  # pyright: ignore
            weights, ratios[places] = softmax(logs, axis=1), logsumexp(logs, axis=1)
            centre = np.sum(weights * cells, axis=1)
            told = 1 / marginal[1] - 1 / factor[1]
            variance = np.sum(weights * (cells - centre[:, None]) ** 2, axis=1)
            new = np.maximum(1 / variance - told, _FLATTEST)
            pull = centre * (told + new) - marginal[0] / marginal[1] + factor[0] / factor[1]
            new = step * new + (1 - step) / factor[1]
            mean[places] = (step * pull + (1 - step) * factor[0] / factor[1]) / new
            sd[places] = new**-0.5
    return Prior(mean, sd, float(ratios.sum()))
