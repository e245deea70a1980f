"""The starts: a wide prior as a bank of Gaussians, each narrow enough to linearise over.

How narrow is measured on the declaration: each static unknown is moved either way by a ladder of
distances, until the first predictions bend no more than a phasor does over a quarter of a radian.
"""

import itertools
import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import log_softmax, logsumexp, ndtri

from ...backend import batched
from ...numerics import Belief, pack
from ...program import Variable
from ..lattice import Starts, Survivors
from ..space import Linearised, Prepared, Space, is_circle, linearise_stage
from ..updating import iterated_update

_LADDER = 2 ** (-np.arange(24) / 2)
_BEND = 0.15  # the second difference over the first
_UNSEEN = 0.2  # a second difference, in standard deviations of the noise
_SCALE_CHANGE = 0.6  # in the logarithm of a standard deviation
_REACH = 3.0
_WIDENING = 1.3  # a block's rounds linearise again until they stay put
_MOST_STARTS = 128


class Bank(NamedTuple):
    """The starts along the first axis: Gaussians over the start's point, and static outcomes."""

    mean: np.ndarray
    sd: np.ndarray
    opening: np.ndarray
    log_weight: np.ndarray


def probe(space: Space, prepared: Prepared, length: Any) -> tuple[jax.Array, jax.Array]:
    """For each position that may be tiled, the widest sd that passes, and its site's slope in it."""
    random, curved = np.random.default_rng(0), space.curved
    if not len(curved):
        return jnp.zeros(0), jnp.zeros(0)
    opening, identity = space.opening(0), np.eye(space.start_size)[curved]
    # Not the prior's mean: with taps of zero, nothing would turn with a phase.
    centres = 0.7 * random.normal(size=space.start_size) * (1 - identity)
    start = space.start(prepared, opening, jnp.zeros(space.start_size))
    blank = jnp.zeros(space.point_size)
    present = batched(
        lambda time: space.step(prepared, start.memory, 0, time, blank).rows.residual, 0
    )(jnp.minimum(jnp.arange(space.capacity), length - 1))
    count = min(1 if present.shape[1] >= 16 else 4, space.length)
    times = jnp.minimum(jnp.argmax(present.any(axis=1)), length - count) + jnp.arange(count)
    choices = random.integers(space.num_choices, size=count)
    symbols = random.choice([-0.7, 0.7], (count, space.point_size - space.size - space.noise_size))

    def predictions(point: Any) -> tuple[jax.Array, ...]:
        def step(last: tuple, inputs: tuple) -> tuple:
            (state, memory), (time, choice, sent) = last, inputs
            point = jnp.concatenate([state, jnp.zeros(space.noise_size), sent])
            rows, *leaving = space.step(prepared, memory, choice, time, point)
            return tuple(leaving), (rows.residual, rows.log_scale, rows.log_scale @ rows.members)

        _, *first = space.start(prepared, opening, point)
        return jax.lax.scan(step, tuple(first), (times, choices, symbols))[1]

    shifts = np.concatenate([[0], _LADDER, -_LADDER])[:, None]
    points = centres[:, None] + shifts * identity[:, None]
    residual, log_scale, by_row = (
        each.reshape(*points.shape[:2], *each.shape[1:])
        for each in jax.vmap(predictions)(points.reshape(-1, space.start_size))
    )
    # In units of the noise at the centre, so that an unknown scale does not count as a bend.
    residual = (residual * jnp.exp(by_row - by_row[:, :1])).reshape(*points.shape[:2], -1)
    middle, up, down = jnp.split(residual, [1, 1 + len(_LADDER)], axis=1)
    bend, change = (jnp.linalg.norm(x, axis=-1) for x in (up + down - 2 * middle, up - down))
    scaled = jnp.abs(log_scale - log_scale[:, :1]).max(axis=(2, 3), initial=0)[
        :, 1 : 1 + len(_LADDER)
    ]
    fails = ~(bend <= jnp.maximum(_BEND * change, _UNSEEN)) | (scaled > _SCALE_CHANGE)
    widths = jnp.min(jnp.where(fails, _LADDER * _LADDER[1], 1), axis=1)

    wanted = [space.declaration.start.outputs["values"][name] for name in space.static_names]
    slope = jax.jacfwd(lambda at: pack(space.at_start(prepared, opening, at, wanted)))
    return widths, jnp.diag(slope(jnp.zeros(space.start_size)))[curved]


def _components(variable: Variable, width: float, slope: float) -> np.ndarray:
    """Rows of mean, sd and log-weight that tile one coordinate's prior."""
    period = variable.period / abs(slope) if variable.period and slope else np.inf
    if variable.family == "Uniform" and not is_circle(variable) and width <= 0.8:
        count = math.ceil(1.25 / width - 0.1)
        centres = ndtri((np.arange(count) + 0.5) / count)
        spreads = np.minimum(0.55 / count * np.sqrt(2 * np.pi) * np.exp(centres**2 / 2), 1)
        return np.stack([centres, spreads, np.full(count, -np.log(count))], axis=1)
    if width > 0.8 and not is_circle(variable):
        return np.array([[0.0, 1, 0]])
    span = min(period, 2 * _REACH)
    count = math.ceil(span / (2 * width))
    centres, spread = (np.arange(count) + 0.5 - count / 2) * span / count, 0.55 * span / count
    # One period stands for all, and so takes the weight of the others too.
    images = centres + (
        period * np.arange(-20, 21)[:, None] if period == span else np.zeros((1, 1))
    )
    weights = logsumexp(-(images**2) / (2 * max(1 - spread**2, 0.3)), axis=0)
    weights = np.zeros(count) if is_circle(variable) else weights
    return np.stack([centres, np.full(count, spread), log_softmax(np.asarray(weights))], axis=1)


def make_bank(space: Space, widths: np.ndarray, slopes: np.ndarray) -> Bank:
    """Every combination of the coordinates' components, widened alike if they would be too many."""
    owners, curved, widths = space.owners, space.curved, widths * _WIDENING
    most = max(_MOST_STARTS // space.num_openings, 1)
    while True:
        parts = [
            _components(owners[position], float(width), float(slope))
            for position, width, slope in zip(curved, widths, slopes, strict=True)
        ]
        if math.prod(map(len, parts)) <= most:
            break
        widths = widths * 1.1
    table = np.array(list(itertools.product(*parts))).reshape(math.prod(map(len, parts)), -1, 3)
    table = np.tile(table, (space.num_openings, 1, 1))
    mean, sd = np.zeros((len(table), len(owners))), np.ones((len(table), len(owners)))
    mean[:, curved], sd[:, curved] = table[..., 0], table[..., 1]
    openings = np.arange(len(table)) * space.num_openings // len(table)
    return Bank(mean, sd, openings, table[..., 2].sum(axis=1))


def begin(space: Space, prepared: Prepared, bank: Bank) -> Starts:
    """The starts as survivors, with any observation before the scan taken in."""

    def linearised(opening: jax.Array, point: jax.Array) -> Linearised:
        return linearise_stage(partial(space.start, prepared, space.opening(opening)), point)

    rounds = 4 if space.declaration.start.outputs["rows"].residual.aval.size else 1
    prior = Belief(bank.mean, bank.sd[:, None] ** 2 * np.eye(space.start_size))  # pyright: ignore
    update = iterated_update(linearised, bank.opening, prior, rounds)[0]
    log_weight = jnp.nan_to_num(bank.log_weight + update.log_weight, nan=-np.inf, neginf=-np.inf)
    return Starts(Survivors(log_weight, update.state, update.memory), bank.opening, update.point)  # pyright: ignore
