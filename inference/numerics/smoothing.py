"""The Kalman smoother, as a backward information filter and a forward pass.

Each step has the point d = (state, noise), as a deviation from where it was linearised, with

    error + jacobian · d ~ N(0, I),   noise ~ N(−offset, 1 / precision),
    next state = defect + transition · d.

Going backwards, the later steps' cost is a quadratic in the state. Minimising over a step's noise
gives the cost one step earlier, and the distribution of that noise given the state and all the data.
Going forwards then only adds covariances, so a wide prior or a deterministic transition costs no
digits. This is the Riccati recursion of Mayne (1966), A solution of the smoothing problem for linear
dynamic systems, Automatica 4.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..backend import times
from .kalman import Belief, carry_over
from .linearising import Affine
from .matrices import whitener


class Quadratic(NamedTuple):
    """The cost dᵀ curvature d / 2 + gradientᵀ d, which is a Gaussian factor's negative logarithm."""

    curvature: Any
    gradient: Any

    def __call__(self, deviation: jax.Array) -> jax.Array:
        return times(self.gradient + times(self.curvature, deviation) / 2, deviation)

    def about(self, deviation: jax.Array) -> "Quadratic":
        """The same but for a constant, with its origin moved there."""
        return Quadratic(self.curvature, self.gradient + times(self.curvature, deviation))


class LinearStep(NamedTuple):
    """The terms of the equations above.

    Attributes:
        factor: A further cost in the point.
    """

    error: jax.Array
    jacobian: jax.Array
    defect: jax.Array
    transition: jax.Array
    offset: jax.Array
    precision: jax.Array
    factor: Quadratic | None = None


class Conditional(NamedTuple):
    """The backward conditional of a step: noise = shift + gain · state + rootᵀ · (standard normal)."""

    shift: jax.Array
    gain: jax.Array
    root: jax.Array

    def deviation(self, state: jax.Array, normal: jax.Array | None = None) -> jax.Array:
        noise = self.shift + times(self.gain, state)
        return jnp.append(state, noise if normal is None else noise + times(self.root.T, normal))


def _eliminate(future: Quadratic, step: LinearStep) -> tuple[Quadratic, Any]:
    """From the cost in the next state to that in this one; with the conditional, and `future` again."""
    curvature, gradient = future
    error, jacobian, defect, transition, offset, precision, factor = step
    size = transition.shape[1] - len(precision)
    gradient = times(jacobian.T, error) + times(transition.T, gradient + times(curvature, defect))
    curvature = times(jacobian.T, jacobian) + times(times(transition.T, curvature), transition)
    if factor is not None:
        curvature, gradient = curvature + factor.curvature, gradient + factor.gradient
    root = whitener(curvature[size:, size:] + jnp.diag(precision))
    cross = times(root, curvature[size:, :size])
    pull = times(root, gradient[size:] + precision * offset)
    curvature = curvature[:size, :size] - times(cross.T, cross)
    gradient = gradient[:size] - times(cross.T, pull)
    conditional = Conditional(-times(root.T, pull), -times(root.T, cross), root)
    return Quadratic((curvature + curvature.T) / 2, gradient), (conditional, future)


def look_ahead(first: LinearStep, steps: LinearStep) -> tuple[Any, Any]:
    """As `backward`, each with the cost of all later steps in the state that it leaves."""
    size = len(first.defect)
    nothing = Quadratic(jnp.zeros((size, size)), jnp.zeros(size))
    future, found = jax.lax.scan(_eliminate, nothing, steps, reverse=True)
    return _eliminate(future, first)[1], found


def backward(first: LinearStep, steps: LinearStep) -> tuple[Conditional, Conditional]:
    """The conditionals of `first`, which has no incoming state, and of `steps`, with time first."""
    opening, later = look_ahead(first, steps)
    return opening[0], later[0]


def _carry_forward(state: Belief, inputs: tuple[Conditional, LinearStep]) -> tuple[Belief, Belief]:
    conditional, step = inputs
    cross = times(conditional.gain, state.covariance)
    own = times(cross, conditional.gain.T) + times(conditional.root.T, conditional.root)
    covariance = jnp.vstack([jnp.hstack([state.covariance, cross.T]), jnp.hstack([cross, own])])
    point = Belief(conditional.deviation(state.mean), covariance)
    onward = Affine(step.defect + times(step.transition, point.mean), step.transition, point.mean)
    return carry_over(onward, point), point


def marginals(
    first: LinearStep, steps: LinearStep, start: Conditional, conditionals: Conditional
) -> tuple[Belief, Belief]:
    """The posterior of the first point's deviation, and of each step's."""
    state, belief = _carry_forward(Belief(jnp.zeros(0), jnp.zeros((0, 0))), (start, first))
    return belief, jax.lax.scan(_carry_forward, state, (conditionals, steps))[1]


def draw_path(
    first: LinearStep, steps: LinearStep, start: jax.Array, conditionals: Conditional, normals: Any
) -> jax.Array:
    """Each step's deviation in one joint draw, from that of the first point and `normals` (steps, noise)."""

    def one(state: jax.Array, inputs: Any) -> tuple[jax.Array, jax.Array]:
        conditional, step, normal = inputs
        deviation = conditional.deviation(state, normal)
        return step.defect + times(step.transition, deviation), deviation

    state = first.defect + times(first.transition, start)
    return jax.lax.scan(one, state, (conditionals, steps, normals))[1]
