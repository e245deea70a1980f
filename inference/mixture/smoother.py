"""The iterated smoother along one history of the enumerated outcomes.

Each round linearises every step at the last one's result, and runs the Kalman smoother of
`numerics.smoothing`. That is Gauss-Newton on the whole burst (Bell, 1994, The iterated Kalman smoother
as a Gauss-Newton method).
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..backend import batched, times
from ..numerics import Belief, Conditional, LinearStep, kalman, select, smoothing, take
from ..program import Values
from .lattice import Histories
from .propagation import Alphabets, Beliefs, Factors, probes, refit, tilt
from .reports import SiteMoments, start_reports, step_reports
from .space import (
    Linearised,
    LinearSpace,
    Memory,
    Prepared,
    Space,
    Stage,
    drawn_within,
    is_bounded,
    is_circle,
    linear_coordinates,
    linearise_stage,
    truncated,
)
from .updating import repeat_until, scoring_residuals, zeros

_MOST_ROUNDS = 10
_SETTLED, _BLOCK_SETTLED = 1e-3, 3e-3  # the mean square by which a round moves the residuals


class HistoryPosterior(NamedTuple):
    """The Gaussian posterior along one history: the points of linearisation, and the conditionals there."""

    opening: Any
    choices: Any
    start: tuple[jax.Array, Conditional]
    steps: tuple[jax.Array, Conditional]
    pmfs: list[jax.Array]


class Account(NamedTuple):
    """What one history says.

    Attributes:
        reports: By site, with time first for those in the scan.
        equalized: By propagated site, what all else says of each symbol.
        bend: The mean square by which the residuals of a draw depart from their linearisation.
    """

    fit: HistoryPosterior
    reports: dict[str, SiteMoments]
    equalized: Values
    bend: jax.Array


def _clock(space: Space, length: Any) -> jax.Array:
    """The time of each step. Those of the padding repeat the last, and count for nothing."""
    return jnp.minimum(jnp.arange(space.capacity), length - 1)


def _unpadded(tree: Any, length: Any, filler: Any = None) -> Any:
    filler = zeros(tree) if filler is None else filler
    return select(jnp.arange(len(jax.tree.leaves(tree)[0])) < length, tree, filler)


def _over_steps(space: Space, function: Callable[..., Any], *arguments: Any) -> Any:
    """Blocks go one by one, so that each one's large matrices stay in the processor's cache."""
    if space.roles.propagated:
        return jax.lax.map(lambda each: function(*each), arguments)
    return batched(function, *[0] * len(arguments))(*arguments)


def _memories(
    space: Space, prepared: Prepared, first: Memory, choices: jax.Array, clock: jax.Array
) -> Memory:
    def step(memory: Memory, inputs: Any) -> tuple[Memory, Memory]:
        choice, time = inputs
        return space.step(
            prepared, memory, choice, time, jnp.zeros(space.point_size)
        ).memory, memory

    return jax.lax.scan(step, first, (choices, clock))[1]


def _bounded_in_block(space: Space) -> np.ndarray:
    return is_bounded(space) & bool(space.roles.propagated)


def _start_point(
    space: Space, origin: jax.Array, first: Conditional, normal: jax.Array
) -> jax.Array:
    if (bounded := _bounded_in_block(space)).any():
        return drawn_within(bounded, origin + first.shift, first.root, normal)
    return origin + first.deviation(jnp.zeros(0), normal)


def _refit_step(
    space: Space,
    prepared: Prepared,
    memory: Memory,
    choice: Any,
    time: Any,
    alphabets: Alphabets,
    factors: Factors,
    belief: Belief,
    jacobian: jax.Array,
) -> Beliefs:
    """A block's symbols under the smoothed `belief`, with the tilt that goes with it."""
    blocks = [belief.covariance[each[:, :, None], each[:, None]] for each in space.symbol_columns()]
    found = refit(space, alphabets, factors, belief.mean, blocks)
    signs = probes(space.point_size - space.size, time)
    sd = jnp.sqrt(jnp.append(jnp.ones(space.noise_size), factors.variance))
    # No factor can make a symbol as doubtful as it is midway between two points. The rest counts too.
    variance = jnp.pad(found.doubt, (space.size + space.noise_size, 0))
    covariance = belief.covariance + jnp.diag(
        jnp.maximum(variance - jnp.diag(belief.covariance), 0)
    )
    pulls = signs / sd @ covariance[space.size :] @ jacobian.T
    stage = partial(space.step, prepared, memory, choice, time)
    lean = tilt(space, stage, belief.mean, jnp.pad(signs * sd, ((0, 0), (space.size, 0))), pulls)
    return found._replace(factors=found.factors._replace(tilt=lean))


def _measured(found: Linearised, variance: Any) -> tuple[jax.Array, jax.Array]:
    """The residuals and their Jacobian, with those of any unknown scales. `doubt` is their variance."""
    error, jacobian = found.stage.rows.residual, found.residual
    if not len(found.log_scale):
        return error, jacobian
    more, jacobians = scoring_residuals(found, error**2 + variance)
    return jnp.append(error, more), jnp.vstack([jacobian, jacobians])


def _solve(
    space: Space,
    prepared: Prepared,
    start: Callable[[jax.Array], Stage],
    is_flat: Any,
    first_point: jax.Array,
    path: Histories,
    length: Any,
) -> dict[str, Any]:
    size, times_ = space.size, _clock(space, length)
    memories = _memories(space, prepared, start(first_point).memory, path.choice, times_)
    alphabets = jax.vmap(partial(space.alphabets, prepared))(times_)
    rows = space.declaration.step.outputs["rows"].residual.aval.size
    plain, each_step = jnp.zeros((space.capacity, space.noise_size)), partial(_over_steps, space)

    def linearised(memory: Memory, choice: Any, time: Any, point: jax.Array) -> Linearised:
        if space.roles.propagated:
            return linearise_stage(
                partial(space.step, prepared, memory, choice, time), point, is_long=True
            )
        return space.linearised(prepared, memory, choice, time, point)

    def one_round(last: dict[str, Any]) -> dict[str, Any]:
        origin, points, factors = last["origin"].mean, last["points"].mean, last["factors"]
        opening = linearise_stage(start, origin)
        found = _unpadded(each_step(linearised, memories, path.choice, times_, points), length)
        defects = jnp.vstack([opening.stage.state, found.stage.state])
        defects = defects - jnp.vstack([points[:, :size], defects[-1]])
        offsets = points[:, size:] - jnp.hstack([plain, factors.mean])
        precisions = jnp.hstack([plain + 1, 1 / factors.variance])
        tilts = None if factors.tilt is None else _unpadded(factors.tilt, length)
        measured: Any = found.stage.rows.residual, found.residual
        if found.log_scale.size:
            measured = each_step(_measured, found, last["doubt"])
        steps = LinearStep(
            measured[0], measured[1], defects[1:], found.state, offsets, precisions, tilts
        )
        # A uniform angle's prior is kept centred, so that it pulls nowhere.
        prior = jnp.where(is_flat, 0, origin), jnp.ones(len(origin))
        head = LinearStep(*_measured(opening, 0.0), defects[0], opening.state, *prior)
        first, conditionals = smoothing.backward(head, steps)
        if (bounded := _bounded_in_block(space)).any():
            mean, root = truncated(bounded, origin + first.shift, first.root)
            first = first._replace(shift=mean - origin, root=root)
        moved, moves = smoothing.marginals(head, steps, first, conditionals)
        beliefs = Belief(points + _unpadded(moves.mean, length), moves.covariance)
        jacobians = jnp.concatenate([found.residual, found.log_scale], axis=1)
        change = jnp.sum(each_step(times, jacobians, moves.mean) ** 2)
        result = {
            "origin": Belief(origin + moved.mean, moved.covariance),
            "points": beliefs,
            "factors": factors,
            "doubt": each_step(kalman.variances, found.residual, moves.covariance)
            if found.log_scale.size
            else last["doubt"],
            "change": change / (length * max(rows, 1)),
            "linear": (
                found.stage.rows,
                found.residual,
                head,
                steps._replace(error=None, jacobian=None),
            ),
            "conditionals": ((origin, first), (points, conditionals)),
            "memories": memories,
        }
        if space.roles.propagated:
            each = memories, path.choice, times_, alphabets, factors, beliefs, found.residual
            symbols = each_step(partial(_refit_step, space, prepared), *each)
            result |= {"factors": _unpadded(symbols.factors, length, factors), "symbols": symbols}
        return result

    def is_settled(index: jax.Array, now: Any) -> jax.Array:
        if space.roles.propagated:
            return (index >= _MOST_ROUNDS) | ~(now["change"] > _BLOCK_SETTLED)
        return (index >= _MOST_ROUNDS) | (index >= 2) & ~(now["change"] > _SETTLED)

    def unsure(mean: jax.Array) -> Belief:
        return Belief(mean, jnp.zeros(mean.shape + mean.shape[-1:]))

    begun = {"origin": unsure(first_point), "points": unsure(path.point), "factors": path.factors}
    return repeat_until(one_round, is_settled, begun | {"doubt": jnp.zeros((space.capacity, rows))})


def _bend(
    space: Space, prepared: Prepared, steps: Any, found: dict[str, Any], normals: jax.Array
) -> jax.Array:
    rows, jacobians, *linear = found["linear"]
    (origin, first), (points, conditionals) = found["conditionals"]
    moved = _start_point(space, origin, first, normals[: len(origin)]) - origin
    later = normals[len(origin) :].reshape(conditionals.shift.shape)
    deviations = smoothing.draw_path(linear[0], linear[1], moved, conditionals, later)

    def departure(
        step: Any, point: jax.Array, deviation: jax.Array, rows: Any, jacobian: Any
    ) -> Any:
        memory, choice, time = step
        drawn = space.step(prepared, memory, choice, time, point + deviation).rows
        rescaled = drawn.residual * jnp.exp(times(drawn.log_scale - rows.log_scale, rows.members))
        return rescaled - rows.residual - times(jacobian, deviation)

    error = _over_steps(space, departure, steps, points, deviations, rows, jacobians)
    error = _unpadded(error, steps[2][-1] + 1)
    return jnp.sum(error**2) / jnp.maximum(jnp.sum(rows.residual != 0), 1)


def _linear_reports(
    space: Space,
    prepared: Prepared,
    memory: Memory,
    choice: Any,
    time: Any,
    point: jax.Array,
    belief: Belief,
    pmfs: list[jax.Array],
) -> dict[str, SiteMoments]:
    """A block's sites as linearised at the `point` that gave `belief`.

    Its last round may still move far along a ridge, where errors cancel only under those Jacobians.
    """
    step, about = space.declaration.step, belief._replace(mean=point)
    found = step_reports(space, prepared, memory, choice, time, about, pmfs)
    wanted = {n: v for n, v in step.outputs["values"].items() if found[n].variance is not None}
    moves = jax.jvp(
        lambda at: step(prepared[1], space.given(memory, choice, time, at), wanted),
        (point,),
        (belief.mean - point,),
    )[1]
    return found | {n: found[n]._replace(mean=found[n].mean + move) for n, move in moves.items()}


def smooth(
    space: Space,
    prepared: Prepared,
    opening: Any,
    first_point: jax.Array,
    path: Histories,
    normals: jax.Array,
    length: Any,
) -> Account:
    """The account of one history, from the start `first_point` with the static outcome `opening`."""
    static, bounded = space.opening(opening), _bounded_in_block(space)
    if bounded.any():
        space, first_point = (
            LinearSpace(space.declaration),
            linear_coordinates(bounded, first_point),
        )
        path = path._replace(point=linear_coordinates(bounded[space.kept], path.point))
    places = np.arange(space.start_size)
    places[space.kept] = space.start_size + np.arange(len(space.kept))
    first_point = jnp.append(first_point, path.point[0])[places]
    is_flat = np.array([is_circle(variable) for variable in space.owners], bool)
    found = _solve(
        space, prepared, partial(space.start, prepared, static), is_flat, first_point, path, length
    )
    pmfs = found["symbols"].pmfs if space.roles.propagated else []
    each = found["memories"], path.choice, _clock(space, length)
    reports = start_reports(space, prepared, static, found["origin"], bounded)
    if space.roles.propagated:
        about = found["conditionals"][1][0], found["points"], pmfs
        reports |= _over_steps(space, partial(_linear_reports, space, prepared), *each, *about)
    else:
        reports |= _over_steps(
            space, partial(step_reports, space, prepared), *each, found["points"]
        )
    # The lattice knows these better than a few histories do.
    for site in space.roles.enumerated:
        if not site.static:
            del reports[site.name]
    first, cleaned = space.size + space.noise_size, {}
    for symbol, columns in zip(space.roles.propagated, space.symbol_columns(), strict=True):
        if columns.shape[1] == 2:
            parts = found["symbols"].equalized[:, columns - first].reshape(-1, *symbol.shape, 2)
            cleaned[symbol.name] = jax.lax.complex(parts[..., 0], parts[..., 1])
    fit = HistoryPosterior(
        opening, path.choice, found["conditionals"][0], found["conditionals"][1], pmfs
    )
    return Account(fit, reports, cleaned, _bend(space, prepared, each, found, normals))


def draw(
    space: Space, prepared: Prepared, fit: HistoryPosterior, key: jax.Array, length: Any
) -> Values:
    """One joint draw. The program itself is run, with each step's noise steered by its conditional."""
    space = LinearSpace(space.declaration) if _bounded_in_block(space).any() else space
    start, step = space.declaration.start, space.declaration.step
    static, (origin, first), (points, conditionals) = (
        space.opening(fit.opening),
        fit.start,
        fit.steps,
    )
    keys = jax.random.split(key, 2 + len(fit.pmfs))
    origin = _start_point(space, origin, first, jax.random.normal(keys[0], origin.shape))
    values, shown = space.at_start(
        prepared, static, origin, (start.outputs["values"], start.outputs["shown"])
    )
    labels = [
        jax.random.categorical(k, jnp.log(pmf)) for k, pmf in zip(keys[2:], fit.pmfs, strict=True)
    ]

    def one(last: Any, inputs: Any) -> tuple[Any, Values]:
        (state, memory), (time, choice, normal, labels) = last, inputs
        point = points[time] + take(conditionals, time).deviation(
            state - points[time, : space.size], normal
        )
        sent = [
            alphabet[jnp.arange(len(label)), label].ravel()
            for (alphabet, _), label in zip(space.alphabets(prepared, time), labels, strict=True)
        ]
        point = jnp.concatenate([point[: space.size + space.noise_size], *sent])
        wanted = step.outputs["values"], step.outputs["shown"]
        values, shown = step(prepared[1], space.given(memory, choice, time, point), wanted)
        for symbol, label in zip(space.roles.propagated, labels, strict=True):
            values[symbol.name] = jnp.asarray(symbol.outcomes, symbol.dtype)[label].reshape(
                symbol.shape
            )
        return tuple(space.step(prepared, memory, choice, time, point)[1:]), values | shown

    normals = jax.random.normal(keys[1], conditionals.shift.shape)
    inputs = _clock(space, length), fit.choices, normals, labels
    return (
        values
        | shown
        | jax.lax.scan(one, tuple(space.start(prepared, static, origin)[1:]), inputs)[1]
    )
