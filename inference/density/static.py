"""Some static sites as one real vector without bounds, the point, in which samplers move."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions.transforms import biject_to

from ..numerics import pack, split
from ..program import Data, Execution, Structure, Values, Variable, peel


def circle_of(site: Variable) -> float:
    """The length of the circle that a site lives on, or 0."""
    if site.wrapped:
        return 2 * np.pi
    turns = site.width / site.period if site.width and site.period else 0
    return site.width or 0 if round(turns) and np.isclose(turns, round(turns)) else 0


def constrained(site: Variable, distribution: Any, free: jax.Array) -> tuple[jax.Array, Any]:
    """The value that a site's part of the point stands for, and the log-Jacobian."""
    if circle := circle_of(site):
        low = -np.pi if site.wrapped else peel(distribution)[0].low
        return low + (free - low) % circle, 0.0
    transform = biject_to(distribution.support)
    value = jnp.asarray(transform(free))
    return value, jnp.sum(transform.log_abs_det_jacobian(free, value))


class StaticCoordinates:
    """For the `sites`, whose priors must depend on no other latent site.

    Attributes:
        shapes: Of each site's part of the point.
        circles: For each coordinate, the length of its circle; 0 for one on a line.
    """

    def __init__(self, structure: Structure, sites: list[Variable]) -> None:
        self.structure, self.sites = structure, sites
        parts = jax.eval_shape(self._parts, structure.placeholders(True), structure.arguments.data)
        self.shapes = [part.shape for part in parts]
        self.circles = np.repeat(
            list(map(circle_of, sites)), [math.prod(shape) for shape in self.shapes]
        )

    def _start(self, own: Any, data: Data) -> Execution:
        others, names = self.structure.placeholders(True), {site.name for site in self.sites}
        return self.structure.program(data).start(
            lambda name, distribution: own(name, distribution) if name in names else others[name]
        )

    def _parts(self, values: Values, data: Data) -> list[jax.Array]:
        run = self._start(lambda name, _: values[name], data)
        return [
            values[v.name]
            if circle_of(v)
            else biject_to(run.sites[v.name].distribution.support).inv(values[v.name])
            for v in self.sites
        ]

    def point_of(self, values: Values, data: Data) -> jax.Array:
        return pack(self._parts(values, data))

    def from_prior(self, key: jax.Array, data: Data) -> jax.Array:
        keys = iter(jax.random.split(key, len(self.sites)))
        return self.point_of(self._start(lambda _, law: law.sample(next(keys)), data).values, data)

    def place(self, point: jax.Array, data: Data) -> tuple[Execution, jax.Array]:
        """The code before the scan, run at `point`; and the point's log prior."""
        free = dict(zip((v.name for v in self.sites), split(point, self.shapes), strict=True))
        terms = []

        def choose(name: str, distribution: Any) -> jax.Array:
            value, log_jacobian = constrained(
                self.structure.variables[name], distribution, free[name]
            )
            terms.append(log_jacobian)
            return value

        run = self._start(choose, data)
        return run, sum(terms, jnp.zeros(())) + sum(
            run.sites[name].log_prob().sum() for name in free
        )
