"""Fits a Gaussian to one mode of the whole burst, with the discrete sites summed out.

Each stage x (the start, or a step) gets a Gaussian factor in place of

    F(x) = log p(y | x) + log ψ(f(x)) − log ψ(f's linearisation at x),

where f gives the next state and ψ is the Gaussian likelihood of all later steps. The factor has the
gradient and the Hessian of F, averaged over the stage's smoothed Gaussian. At a fixed point that is the
best Gaussian in the variational sense (Opper and Archambeau, 2009, The variational Gaussian approximation
revisited). The averages are central differences along the Gaussian's axes.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import logsumexp

from ..backend import batched, times
from ..mixture import Memory, is_circle
from ..numerics import (
    Affine,
    Belief,
    LinearStep,
    Quadratic,
    bcjr,
    linearise,
    select,
    smoothing,
    whitener,
)
from .density import ExactDensity, Memories, bending_sites, branches, first_log_weights

_REACH = 3**0.5  # standard deviations; the averages are then exact for a quartic along each axis


class StageFit(NamedTuple):
    """One stage's smoothed belief, its factor, and the later stages' cost; both about their means."""

    belief: Belief
    factor: Quadratic
    future: Quadratic


class Guide(NamedTuple):
    """The start's fit, and each step's.

    Attributes:
        later: The log-likelihood of the later steps in each state of the trellis, (1 + steps, states).
    """

    start: StageFit
    steps: StageFit
    later: Any

    @classmethod
    def blank(cls, start: Belief, steps: Belief, size: int, states: int) -> "Guide":
        """At these beliefs, with no factors yet; `size` is the state's."""

        def fit(belief: Belief) -> StageFit:
            *leading, own = belief.mean.shape
            costs = (
                Quadratic(np.zeros((*leading, n, n)), np.zeros((*leading, n))) for n in (own, size)
            )
            return StageFit(belief, *costs)

        return cls(fit(start), fit(steps), np.zeros((1 + len(steps.mean), states)))


class GuidedBurst:
    """A burst of `length` steps. Those of the padding repeat the last, and count for nothing."""

    def __init__(self, density: ExactDensity, memories: Memories, length: Any) -> None:
        self.density, self.space, self.memories = density, density.space, memories
        self.is_real = jnp.arange(self.space.capacity) < length
        self.clock = jnp.minimum(jnp.arange(self.space.capacity), length - 1)
        self.bending = bending_sites(self.space)
        self.shape = memories.successors.shape[1:]

    def unpadded(self, tree: Any) -> Any:
        return select(self.is_real, tree, jax.tree.map(jnp.zeros_like, tree))

    def each_step(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """`function(memories, time, *arguments)`, for all steps."""
        every = self.memories.entering, self.clock, *arguments
        return batched(function, *[0] * len(every))(*every)

    def table(self, entering: Memory, time: Any, point: jax.Array) -> jax.Array:
        """The log-weights of a step's branches, (states, outcomes)."""
        weight = partial(self.density.weight, time, point)
        return jax.vmap(weight)(branches(entering, self.shape)).reshape(self.shape)

    def slopes(self, biases: jax.Array, points: jax.Array) -> jax.Array:
        """The gradient of each step's cost, with `biases` on its branches."""

        def step(entering: Memory, time: Any, bias: jax.Array, point: jax.Array) -> jax.Array:
            return -jax.jacfwd(lambda at: logsumexp(self.table(entering, time, at) + bias))(point)

        return self.each_step(step, biases, points)

    def transitions(self, origin: jax.Array, points: jax.Array) -> tuple[Affine, Affine]:
        """From the start's point to the first state, and from each step's to the next, linearised."""

        def step(entering: Memory, time: Any, point: jax.Array) -> Affine:
            return linearise(lambda at: (self.density.state(entering, time, at), None), point)[0]

        first = linearise(lambda at: (self.density.first_state(at), None), origin)[0]
        return first, self.each_step(step, points)

    def linear(self, maps: tuple[Affine, Affine], factors: Any) -> tuple[LinearStep, LinearStep]:
        """The linear-Gaussian model that has these `transitions` and factors."""
        (first, steps), size = maps, self.space.size
        following = jnp.vstack([steps.point[:, :size], steps.value[-1]])

        def stage(onward: Affine, state: Any, offset: Any, factor: Quadratic) -> LinearStep:
            rows = jnp.zeros(onward.point.shape[:-1] + (0,) + onward.point.shape[-1:])
            parts = rows[..., 0:0].sum(-1), rows, onward.value - state, onward.jacobian, offset
            return LinearStep(*parts, jnp.ones_like(offset), factor)

        # A uniform angle's prior is kept centred, so that it pulls nowhere.
        is_flat = np.array([is_circle(variable) for variable in self.space.owners], bool)
        head = stage(first, following[0], jnp.where(is_flat, 0, first.point), factors[0])
        rest = stage(steps, following[1:], steps.point[:, size:], factors[1])
        return head, self.unpadded(rest)._replace(precision=rest.precision)

    def messages(self, guide: Guide) -> tuple[jax.Array, jax.Array, jax.Array]:
        """What all other stages say of each first state, and of each step's branches; and `later`."""
        successors, states = self.memories.successors, self.shape[0]
        if states == 1:
            return jnp.zeros(1), jnp.zeros(successors.shape), guide.later
        first = first_log_weights(self.density, states, guide.start.belief.mean)
        tables = self.unpadded(self.each_step(self.table, guide.steps.belief.mean))
        before = bcjr.forward(first, tables, successors)[0]
        later = bcjr.backward(tables, successors)
        after = jax.vmap(lambda weights, ends: weights[ends])(later[1:], successors)
        return later[0], before[..., None] + after, later


def in_chunks(tree: Any, size: int) -> Any:
    return jax.tree.map(lambda leaf: leaf.reshape(len(leaf) // size, size, *leaf.shape[1:]), tree)


def _averaged(function: Callable[[jax.Array], jax.Array], belief: Belief) -> Quadratic:
    """The cost with the mean gradient and Hessian of −`function`."""
    mean, covariance = belief
    if not (size := len(mean)):
        return Quadratic(covariance, mean)
    # One part of a point may follow from the others, or be known.
    covariance += jnp.diag(1e-4 * jnp.diag(covariance) + 1e-20)
    root = whitener(covariance)
    axes = times(root, covariance)
    nodes = mean + _REACH * jnp.vstack([jnp.zeros(size), axes, -axes])
    slopes = -jax.vmap(jax.jacfwd(function))(nodes)
    centre, up, down = slopes[0], slopes[1 : 1 + size], slopes[1 + size :]
    curvature = times(root.T, up - down) / (2 * _REACH)
    gradient = centre + times(jnp.ones(size), up + down - 2 * centre) / (2 * _REACH**2)
    found = Quadratic((curvature + curvature.T) / 2, gradient)
    return select(jnp.isfinite(curvature.sum()), found, jax.tree.map(jnp.zeros_like, found))


def refit(
    burst: GuidedBurst, guide: Guide, history: tuple[Any, Any], is_given: Any, shares: Any
) -> tuple[Guide, jax.Array]:
    """One round, and the mean square by which it would move the steps, in their standard deviations.

    Args:
        history: A first state and each step's branch. If it `is_given`, the others are left out, which
            makes the factors concave while the beliefs are still rough.
        shares: That of the new factors, beside the old ones; and that of the move which is made.
    """
    density, size, (start, steps, _) = burst.density, burst.space.size, guide
    (opening, biases, later), (share, stride) = burst.messages(guide), shares

    def biased(bias: jax.Array, chosen: Any) -> jax.Array:
        is_chosen = jnp.arange(bias.size).reshape(bias.shape) == chosen
        return jnp.where(is_given, jnp.where(is_chosen, 0, bcjr.FLOOR), bias)

    def factor(
        weight: Any, onward: Any, linear: Affine, following: Any, fit: StageFit
    ) -> Quadratic:
        def with_bend(point: jax.Array) -> jax.Array:
            true, taken = (fit.future(each(point) - following) for each in (onward, linear))
            return weight(point) - true + taken

        # With sites that bend them, the transitions are linearised anew for each draw of those.
        return _averaged(weight if len(burst.bending) else with_bend, fit.belief)

    def first_weight(point: jax.Array) -> jax.Array:
        weights = first_log_weights(density, len(opening), point)
        return logsumexp(weights + biased(opening, history[0]))

    def step(entering: Memory, time: Any, bias: Any, chosen: Any, *rest: Any) -> Quadratic:
        bias = biased(bias, chosen)

        def weight(point: jax.Array) -> jax.Array:
            return logsumexp(burst.table(entering, time, point) + bias)

        return factor(weight, partial(density.state, entering, time), *rest)

    maps = burst.transitions(start.belief.mean, steps.belief.mean)
    following = jnp.vstack([steps.belief.mean[:, :size], maps[1].value[-1]])
    every = burst.memories.entering, burst.clock, biases, history[1], maps[1], following[1:], steps
    # The steps are fitted side by side, as many as leave the memory small.
    chunks = in_chunks(every, 128 if burst.space.point_size**2 * biases[0].size < 2**12 else 8)
    found = jax.lax.map(lambda chunk: batched(step, *[0] * len(chunk))(*chunk), chunks)
    factors = (
        factor(first_weight, density.first_state, maps[0], following[0], start),
        jax.tree.map(lambda new, old: new.reshape(old.shape), found, steps.factor),
    )
    factors = jax.tree.map(
        lambda new, old: old + share * (new - old), factors, (start.factor, steps.factor)
    )
    linear = burst.linear(maps, factors)
    (first, ahead), (conditionals, futures) = smoothing.look_ahead(*linear)
    moved, moves = smoothing.marginals(*linear, first, conditionals)
    squares = burst.unpadded(moves.mean**2 / (variances_of(moves) + 1e-30))
    moved, moves = (each._replace(mean=stride * each.mean) for each in (moved, moves))
    onward = jnp.pad(moves.mean[:, :size], ((0, 1), (0, 0)))

    def recentred(
        mean: Any, move: Belief, factor: Quadratic, future: Quadratic, next_: Any
    ) -> StageFit:
        belief = Belief(mean + move.mean, move.covariance)
        return StageFit(belief, factor.about(move.mean), future.about(next_))

    start = recentred(start.belief.mean, moved, factors[0], ahead, onward[0])
    each = steps.belief.mean, moves, factors[1], futures, onward[1:]
    steps = select(burst.is_real, batched(recentred, 0, 0, 0, 0, 0)(*each), steps)
    return Guide(start, steps, later), squares.sum(axis=0).max(initial=0) / burst.is_real.sum()


def variances_of(belief: Belief) -> Any:
    return belief.covariance.diagonal(0, -2, -1)
