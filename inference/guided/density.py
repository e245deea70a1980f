"""A program's exact density, as a function of the mixture's vectors.

The continuous unknowns are the start's point and each step's. The discrete ones form a trellis, whose
states are the mixture's exact memories. A branch is one of those with one outcome of a step.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from ..backend import Compiled, times
from ..density import MAX_BRANCHES, MAX_STATES, distinct
from ..errors import ProgramError
from ..mixture import Memory, Prepared, Space, Stage, is_circle
from ..numerics import bcjr, on_host, take

_MOST_DRAWN_FIRST = 6  # as for the mixture's fitted sites


class Memories(NamedTuple):
    """The trellis of one burst. Its first states are the outcomes of the static discrete sites.

    Attributes:
        entering: The states before each step, (steps, states, ...). Spare ones repeat others.
        successors: The state that each branch leads to, (steps, states, outcomes).
    """

    entering: Memory
    successors: Any


def refusal(reason: str) -> ProgramError:
    return ProgramError(f"GuidedSMC cannot take this model, as {reason}; use SMC.")


def check(space: Space) -> None:
    """Raises `ProgramError` unless the discrete sites can be summed out of a path of the continuous ones."""
    roles, start, step = space.roles, space.declaration.start, space.declaration.step
    for site in roles.propagated:
        raise refusal(f"site {site.name!r} has too many joint outcomes to sum")
    for site in roles.summed:
        raise refusal(f"site {site.name!r} sets a spread anew in each step")
    carry, (static, own, leaves, _) = roles.structure.carry, step.inputs
    discrete, fitted = ({v.name for v in group} for group in (roles.enumerated, roles.fitted))
    inputs = {start.inputs[name]: name for name in space.openings}
    inputs |= {(static | own)[name]: name for name in discrete}
    for index in space.exact:
        for name in carry[index].sources & fitted:
            raise refusal(f"site {name!r} both sets a spread and enters the carry by itself")
        inputs |= {leaves[index]: min(carry[index].sources)} if carry[index].sources else {}
    for part in (start, step):
        for each in part.reads([part.outputs["carry"][i] for i in space.carried]) & inputs.keys():
            raise refusal(f"the discrete site {inputs[each]!r} steers a continuous state")


def bending_sites(space: Space) -> np.ndarray:
    """The positions in the start's point of the few static sites that bend the steps' transitions.

    A CFO that turns a fading gain is one. No one Gaussian fits it together with the states.
    """
    roles, structure = space.roles, space.roles.structure
    bent = [structure.carry[index] for index in space.carried]
    bent += [
        structure.flow["residual"][v.name] for v in roles.tracked if v.gaussian and not v.static
    ]
    names = set().union(*(each.nonlinear for each in bent))
    found = [
        i for i in space.kept if space.owners[i].name in names and not is_circle(space.owners[i])
    ]
    return np.array(found if len(found) + roles.fitted_size <= _MOST_DRAWN_FIRST else [], int)


def _log_weight(stage: Stage, excess: list[jax.Array]) -> jax.Array:
    rows = stage.rows
    residual = rows.residual
    if len(rows.log_scale):  # The mixture's residuals have no slope in their scale.
        residual *= jnp.exp(times(stop_gradient(rows.log_scale) - rows.log_scale, rows.members))
    total = rows.offset - times(residual, residual) / 2 + sum(excess)
    return jnp.where(total > bcjr.FLOOR, total, bcjr.FLOOR)


class ExactDensity:
    """For one burst, and one value of the fitted sites. Its weights leave out the standard normal prior."""

    def __init__(self, space: Space, prepared: Prepared) -> None:
        self.space, self.prepared = space, prepared

    def first_weight(self, opening: Any, point: jax.Array) -> jax.Array:
        space, static = self.space, self.space.opening(opening)
        excess = space.declaration.start.outputs["excess"]
        stage = space.start(self.prepared, static, point)
        return _log_weight(stage, space.at_start(self.prepared, static, point, excess))

    def first_state(self, point: jax.Array) -> jax.Array:
        return self.space.start(self.prepared, self.space.opening(0), point).state

    def at_step(self, memory: Memory, choice: Any, time: Any, point: Any, wanted: Any) -> Any:
        """The variables `wanted` of the step's jaxpr."""
        given = self.space.given(memory, choice, time, point)
        return self.space.declaration.step(self.prepared[1], given, wanted)

    def weight(self, time: Any, point: jax.Array, branch: tuple[Memory, Any]) -> jax.Array:
        excess = self.space.declaration.step.outputs["excess"]
        stage = self.space.step(self.prepared, *branch, time, point)
        return _log_weight(stage, self.at_step(*branch, time, point, excess))

    def state(self, entering: Memory, time: Any, point: jax.Array) -> jax.Array:
        """The next one, which is the same on every branch."""
        return self.space.step(self.prepared, take(entering, 0), 0, time, point).state


def branches(entering: Memory, shape: tuple[int, ...]) -> tuple[Memory, Any]:
    """The memory and the outcome of each of a step's branches, of which there are `shape`."""
    states, choices = np.divmod(np.arange(shape[0] * shape[1]), shape[1])
    return take(entering, states), jnp.asarray(choices)


def first_log_weights(density: ExactDensity, count: int, point: jax.Array) -> jax.Array:
    """Of the trellis's `count` first states."""
    openings = density.space.num_openings
    found = jax.vmap(density.first_weight, (0, None))(jnp.arange(openings), point)
    return jnp.pad(found, (0, count - openings), constant_values=bcjr.FLOOR)


def _openings(space: Space, prepared: Prepared) -> Memory:
    def one(opening: jax.Array) -> Memory:
        return space.start(prepared, space.opening(opening), jnp.zeros(space.start_size)).memory

    return jax.vmap(one)(jnp.arange(space.num_openings))


def _following(space: Space, prepared: Prepared, states: Memory, time: Any) -> Memory:
    def one(memory: Memory, choice: jax.Array) -> Memory:
        return space.step(prepared, memory, choice, time, jnp.zeros(space.point_size)).memory

    return jax.vmap(one)(*branches(states, (len(jax.tree.leaves(states)[0]), space.num_choices)))


def surveyor(space: Space) -> Callable[[Prepared], Memories]:
    """Finds a burst's trellis, by running every branch and merging equal results."""
    first, following = (Compiled(partial(each, space)) for each in (_openings, _following))
    width, blank = space.num_choices, space.blank_memory(1)
    most = min(MAX_STATES, MAX_BRANCHES // width)

    def filled(tree: Any, size: int) -> Any:
        return jax.tree.map(lambda leaf: leaf[np.arange(size) % len(leaf)], tree)

    def survey(prepared: Prepared) -> Memories:
        if not jax.tree.leaves(blank):
            return Memories(blank, np.zeros((space.capacity, 1, width), np.int32))
        states, count, size, steps = on_host(first(prepared)), space.num_openings, 1, []
        for time in range(space.length):
            if (size := max(size, count)) > most:
                raise refusal(f"its discrete sites leave over {most} different memories")
            room = 4 ** (((size - 1).bit_length() + 1) // 2)
            found = on_host(following(prepared, filled(states, room), np.int64(time)))
            founders, successors = distinct(found, count * width)
            steps.append((states, successors.reshape(count, width).astype(np.int32)))
            states, count = take(found, founders), len(founders)
        size = max(size, count)
        staying = np.repeat(np.arange(count, dtype=np.int32)[:, None], width, axis=1)
        steps += [(states, staying)] * (space.capacity - space.length)
        return Memories(*jax.tree.map(lambda *x: np.stack(x), *filled(steps, size)))

    return survey
