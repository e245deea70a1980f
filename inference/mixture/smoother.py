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
from .reports import SiteMoments, start_reports, step_reports
from .space import Linearised, Memory, Prepared, Space, is_circle, linearise_stage
from .updating import repeat_until, scoring_residuals, zeros

_MOST_ROUNDS = 10
_SETTLED = 1e-3  # the mean square by which a round moves the residuals

Round = dict[str, Any]


class HistoryPosterior(NamedTuple):
    """The Gaussian posterior along one history: the points of linearisation, and the conditionals there.

    Attributes:
        marginals: The beliefs about the start's point and each step's.
    """

    opening: Any
    choices: Any
    start: tuple[jax.Array, Conditional]
    steps: tuple[jax.Array, Conditional]
    marginals: Any


class Account(NamedTuple):
    """What one history says.

    Attributes:
        reports: By site, with time first for those in the scan.
        bend: The mean square by which the residuals of a draw depart from their linearisation.
    """

    fit: HistoryPosterior
    reports: dict[str, SiteMoments]
    bend: jax.Array


def measured(found: Linearised, variance: Any) -> tuple[jax.Array, jax.Array]:
    """The residuals, which have this `variance`, and their Jacobian; with those of any unknown scales."""
    error, jacobian = found.stage.rows.residual, found.residual
    if not len(found.log_scale):
        return error, jacobian
    more, jacobians = scoring_residuals(found, error**2 + variance)
    return jnp.append(error, more), jnp.vstack([jacobian, jacobians])


def _is_settled(rounds: jax.Array, now: Round) -> jax.Array:
    return (rounds >= _MOST_ROUNDS) | (rounds >= 2) & ~(now["change"] > _SETTLED)


class HistorySmoother:
    """For a burst of `length` steps. The steps of the padding repeat the last, and count for nothing."""

    def __init__(self, space: Space, prepared: Prepared, length: Any) -> None:
        self.space, self.prepared, self.length = space, prepared, length
        self.clock = jnp.minimum(jnp.arange(space.capacity), length - 1)

    def unpadded(self, tree: Any, filler: Any = None) -> Any:
        filler = zeros(tree) if filler is None else filler
        return select(jnp.arange(self.space.capacity) < self.length, tree, filler)

    def each_step(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return batched(function, *[0] * len(arguments))(*arguments)

    def reports(self, static: Values, steps: Any, found: Round) -> dict[str, SiteMoments]:
        each = self.each_step(
            partial(step_reports, self.space, self.prepared), *steps, found["points"]
        )
        return start_reports(self.space, self.prepared, static, found["origin"]) | each

    def _memories(self, first: Memory, choices: jax.Array) -> Memory:
        def step(memory: Memory, inputs: Any) -> tuple[Memory, Memory]:
            (choice, time), point = inputs, jnp.zeros(self.space.point_size)
            return self.space.step(self.prepared, memory, choice, time, point).memory, memory

        return jax.lax.scan(step, first, (choices, self.clock))[1]

    def _round(self, static: Values, steps: Any, periods: jax.Array, last: Round) -> Round:
        space, size = self.space, self.space.size
        origin, points = last["origin"].mean, last["points"].mean
        opening = linearise_stage(partial(space.start, self.prepared, static), origin)
        found = self.unpadded(
            self.each_step(partial(space.linearised, self.prepared), *steps, points)
        )
        defects = jnp.vstack([opening.stage.state, found.stage.state])
        defects = defects - jnp.vstack([points[:, :size], defects[-1]])
        if space.turning:
            # The filter has merged hypotheses that were whole turns apart.
            turns = periods * jnp.round(defects / jnp.where(periods > 0, periods, 1)).at[0].set(0)
            total = jax.lax.scan(lambda sum_, row: (sum_ + row, sum_ + row), turns[0], turns[:-1])[
                1
            ]
            defects, points = defects - turns, points.at[:, :size].add(total)
        errors: Any = found.stage.rows.residual, found.residual
        if found.log_scale.size:
            errors = self.each_step(measured, found, last["variance"])
        noise = points[:, size:]
        linear = LinearStep(
            errors[0], errors[1], defects[1:], found.state, noise, jnp.ones_like(noise)
        )
        # A uniform angle's prior is kept centred, so that it pulls nowhere.
        is_flat = np.array([is_circle(variable) for variable in space.owners], bool)
        prior = jnp.where(is_flat, 0, origin), jnp.ones(len(origin))
        head = LinearStep(*measured(opening, 0.0), defects[0], opening.state, *prior)
        first, conditionals = smoothing.backward(head, linear)
        moved, moves = smoothing.marginals(head, linear, first, conditionals)
        jacobians = jnp.concatenate([found.residual, found.log_scale], axis=1)
        change = jnp.sum(self.each_step(times, jacobians, moves.mean) ** 2)
        now = last | {
            "origin": Belief(origin + moved.mean, moved.covariance),
            "points": Belief(points + self.unpadded(moves.mean), moves.covariance),
            "change": change / (self.length * max(found.residual.shape[1], 1)),
            "rows": (found.stage.rows, found.residual),
            "linear": (head, linear._replace(error=None, jacobian=None)),
            "conditionals": ((origin, first), (points, conditionals)),
        }
        if found.log_scale.size:
            now["variance"] = self.each_step(kalman.variances, found.residual, moves.covariance)
        return now

    def _bend(self, steps: Any, found: Round, normals: jax.Array) -> jax.Array:
        (origin, first), (points, conditionals) = found["conditionals"]
        head, linear = found["linear"]
        moved = first.deviation(jnp.zeros(0), normals[: len(origin)])
        later = normals[len(origin) :].reshape(conditionals.shift.shape)
        deviations = smoothing.draw_path(head, linear, moved, conditionals, later)

        def departure(step: Any, point: Any, deviation: Any, rows: Any, jacobian: Any) -> Any:
            drawn = self.space.step(
                self.prepared, step[0], step[1], step[2], point + deviation
            ).rows
            scales = jnp.exp(times(drawn.log_scale - rows.log_scale, rows.members))
            return drawn.residual * scales - rows.residual - times(jacobian, deviation)

        error = self.unpadded(self.each_step(departure, steps, points, deviations, *found["rows"]))
        return jnp.sum(error**2) / jnp.maximum(jnp.sum(found["rows"][0].residual != 0), 1)

    def solved(self, opening: Any, origin: jax.Array, path: Histories, periods: Any) -> Any:
        """The start's static outcomes, each step's memory, choice and time, and the last round."""
        space, static = self.space, self.space.opening(opening)
        places = np.arange(space.start_size)
        places[space.kept] = space.start_size + np.arange(len(space.kept))
        origin = jnp.append(origin, path.point[0])[places]
        memories = self._memories(space.start(self.prepared, static, origin).memory, path.choice)
        steps = memories, path.choice, self.clock

        def exactly(mean: jax.Array) -> Belief:
            return Belief(mean, jnp.zeros(mean.shape + mean.shape[-1:]))

        rows = space.declaration.step.outputs["rows"].residual.aval.size
        begun: Round = {"origin": exactly(origin), "points": exactly(path.point)}
        begun["variance"] = jnp.zeros((space.capacity, rows))
        one_round = partial(self._round, static, steps, periods)
        return static, steps, repeat_until(one_round, _is_settled, begun)

    def smooth(
        self, periods: Any, opening: Any, origin: jax.Array, path: Histories, normals: jax.Array
    ) -> Account:
        """The account of one history, from the start's point `origin` with the static outcome `opening`."""
        static, steps, found = self.solved(opening, origin, path, periods)
        # The lattice knows the enumerated sites better than a few histories do.
        known = {site.name for site in self.space.roles.enumerated if not site.static}
        reports = {n: x for n, x in self.reports(static, steps, found).items() if n not in known}
        first, later = found["conditionals"]
        marginals = found["origin"], found["points"]
        fit = HistoryPosterior(opening, path.choice, first, later, marginals)
        return Account(fit, reports, self._bend(steps, found, normals))

    def draw(self, fit: HistoryPosterior, key: jax.Array) -> Values:
        """One joint draw. The program itself is run, with each step's noise steered by its conditional."""
        space, prepared = self.space, self.prepared
        start, step, static = (
            space.declaration.start,
            space.declaration.step,
            space.opening(fit.opening),
        )
        (origin, first), (points, conditionals) = fit.start, fit.steps
        keys = jax.random.split(key, 2)
        origin = origin + first.deviation(jnp.zeros(0), jax.random.normal(keys[0], origin.shape))
        wanted = start.outputs["values"], start.outputs["shown"]
        values, shown = space.at_start(prepared, static, origin, wanted)

        def one(last: Any, inputs: Any) -> tuple[Any, Values]:
            (state, memory), (time, choice, normal) = last, inputs
            apart = state - points[time, : space.size]
            point = points[time] + take(conditionals, time).deviation(apart, normal)
            wanted = step.outputs["values"], step.outputs["shown"]
            values, shown = step(prepared[1], space.given(memory, choice, time, point), wanted)
            return tuple(space.step(prepared, memory, choice, time, point)[1:]), values | shown

        inputs = (
            self.clock,
            fit.choices,
            jax.random.normal(keys[1], conditionals.shift.shape),
        )
        first = tuple(space.start(prepared, static, origin)[1:])
        return values | shown | jax.lax.scan(one, first, inputs)[1]
