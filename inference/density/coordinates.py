"""The continuous sites of a whole burst, as one unconstrained real vector.

The static sites come first, and then each step's. A site's support may depend on earlier sites, so
the program is run to find each bijection.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions.transforms import biject_to

from ..numerics import Belief, pack, split
from ..program import Execution, Plan, Values, Variable
from .kernel import Kernel
from .particle import Particle


def continuous_sites(plan: Plan) -> list[Variable]:
    return [v for v in plan.with_role("static") + plan.with_role("sampled") if not v.discrete]


def shifting_support(plan: Plan) -> str | None:
    """A continuous site whose support depends on a discrete one: no one vector describes it."""
    discrete = {variable.name for variable in plan.structure.latent() if variable.discrete}
    supports = plan.structure.flow["support"]
    names = (
        v.name
        for v in continuous_sites(plan)
        if any(b.sources & discrete for b in supports[v.name])
    )
    return next(names, None)


def unbounded_priors(plan: Plan) -> dict[str, Any]:
    """A phase that is uniform on its circle gets a wide Gaussian, which wraps to the same distribution.

    Otherwise a mode that lies across the ends of the interval would be cut in two.
    """
    return {
        v.name: dist.Normal(0, 0.75 * v.period).expand(v.shape).to_event(len(v.shape))
        for v in plan.with_role("static")
        if v.period
        and v.width
        and np.isclose(v.width / v.period, max(round(v.width / v.period), 1))
    }


class Coordinates:
    """Maps the sites' values to the vector, and back. Values of per-step sites have time first.

    Attributes:
        held: The discrete sites whose values are given beside the vector.
        steps: For each coordinate, 0 if its site is static, and else 1 + its step.
    """

    def __init__(self, plan: Plan, kernel: Kernel, held: list[Variable]) -> None:
        self.plan, self.kernel, self.held = plan, kernel, held
        self.times = jnp.arange(kernel.length)
        self._static = [v for v in continuous_sites(plan) if v.static]
        self._moving = [v for v in continuous_sites(plan) if not v.static]
        self._fillers = plan.structure.placeholders()

        blank = {
            v.name: jnp.broadcast_to(
                self._fillers[v.name], (() if v.static else self.times.shape) + v.shape
            )
            for v in self._static + self._moving + self.held
        }
        first, rest = jax.eval_shape(self._free_parts, blank)
        self._static_shapes, self._moving_shapes = (
            [p.shape for p in first],
            [p.shape[1:] for p in rest],
        )
        self.static_size, width = (
            sum(int(np.prod(s)) for s in shapes)
            for shapes in (self._static_shapes, self._moving_shapes)
        )
        self.steps = np.repeat(
            np.arange(1 + len(self.times)), [self.static_size] + [width] * len(self.times)
        )

    def first_columns(self) -> dict[str, np.ndarray]:
        """For each continuous site, the coordinates of the vector that hold its first value."""
        sizes = [int(np.prod(shape)) for shape in self._static_shapes + self._moving_shapes]
        columns = np.split(np.arange(sum(sizes)), np.cumsum(sizes, dtype=int))
        return {v.name: part for v, part in zip(self._static + self._moving, columns, strict=False)}

    def _by_step(self, values: Values) -> Values:
        names = [v.name for v in self._moving + self.held if not v.static]
        return {name: values[name] for name in names if name in values}

    def _walk(
        self,
        run: Callable[[Particle | None, Any, Any], tuple[Execution, Any]],
        first: Any,
        rest: Any,
    ) -> Any:
        """Collects what `run` makes of the static part and of each step, without any weighing."""
        start, head = run(None, 0, first)
        size = self.kernel.state_size
        belief = Belief(jnp.zeros(size), jnp.zeros((size, size)))
        particle = self.kernel.successor(start, belief)

        def step(particle: Particle, inputs: Any) -> tuple[Particle, Any]:
            part, output = run(particle, *inputs)
            return self.kernel.successor(part, belief), output

        supports = self.plan.structure.from_carry["support"]
        if any(bound.sources for v in self._moving for bound in supports[v.name]):
            return head, jax.lax.scan(step, particle, (self.times, rest))[1]
        return head, jax.vmap(lambda inputs: step(particle, inputs)[1])((self.times, rest))

    def _free_parts(self, values: Values) -> tuple[list[jax.Array], list[jax.Array]]:
        def run(particle: Particle | None, time: Any, given: Values) -> tuple[Execution, Any]:
            part = self.kernel.execute(
                particle, time, lambda name, _: given.get(name, self._fillers[name])
            )
            return part, [
                given[v.name]
                if v.wrapped
                else biject_to(part.sites[v.name].distribution.support).inv(given[v.name])
                for v in (self._static if particle is None else self._moving)
            ]

        return self._walk(run, values, self._by_step(values))

    def flatten(self, values: Values) -> jax.Array:
        first, rest = self._free_parts(values)
        return jnp.concatenate(
            [pack(first), jax.vmap(pack, axis_size=len(self.times))(rest).ravel()]
        )

    def constrain(self, vector: jax.Array, held: Values) -> tuple[Values, jax.Array]:
        """The sites that `vector` stands for, with `held`; and the log-Jacobian, (1 + steps,)."""

        def run(particle: Particle | None, time: Any, inputs: Any) -> tuple[Execution, Any]:
            sites = self._static if particle is None else self._moving
            free = {variable.name: part for variable, part in zip(sites, inputs[0], strict=True)}
            log_jacobians = [jnp.zeros(())]

            def choose(name: str, distribution: Any) -> jax.Array:
                if name not in free:
                    return inputs[1].get(name, self._fillers[name])
                if self.plan.variables[name].wrapped:
                    return (free[name] + jnp.pi) % (2 * jnp.pi) - jnp.pi
                transform = biject_to(distribution.support)
                value = transform(free[name])
                log_jacobians.append(jnp.sum(transform.log_abs_det_jacobian(free[name], value)))
                return value

            part = self.kernel.execute(particle, time, choose)
            return part, ({name: part.values[name] for name in free}, sum(log_jacobians))

        by_step = vector[self.static_size :].reshape(
            len(self.times), (len(vector) - self.static_size) // len(self.times)
        )
        first = split(vector, self._static_shapes), held
        (static, head), (moving, tail) = self._walk(
            run, first, (split(by_step, self._moving_shapes), self._by_step(held))
        )
        return held | static | moving, jnp.append(head, tail)
