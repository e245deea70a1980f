"""What a grid needs of a program: its densities and sites at every point, for every step.

The unknown is one real number: a static site, or a state that is drawn anew in each step. Symbols
are summed out. The recursions over these tables know nothing of NumPyro.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import constraints
from numpyro.distributions.transforms import IdentityTransform, biject_to

from ..backend import Compiled, Effort, batched
from ..density import Kernel, Particle
from ..errors import FilterError, ProgramError
from ..numerics import take
from ..program import (
    Data,
    Dependence,
    Execution,
    Plan,
    Site,
    Structure,
    Values,
    Variable,
    count_configurations,
    peel,
)
from ..results import Moments, moments

_PREVIOUS = "/previous"
_ELEMENTS = 2**18
_DRAWS = 512


class Axis(NamedTuple):
    """A range of a site's coordinate. Unless it is `closed`, the site can lie outside it."""

    low: float
    high: float
    closed: bool

    def centres(self, cells: int, index: Any = None) -> np.ndarray:
        index = np.arange(cells) if index is None else index
        return self.low + (index + 0.5) * self.width(cells)

    def width(self, cells: int) -> float:
        return (self.high - self.low) / cells

    def widened(self) -> "Axis":
        half = (self.high - self.low) / 2
        return Axis(self.low - half, self.high + half, False)


class Summary(NamedTuple):
    """Moments by site, with time first; and (steps, 2), the squared residuals and their number."""

    sites: dict[str, Moments]
    misfit: Any


class Solution(NamedTuple):
    """A solver's answer. `grid` is what the same solver needs to filter or to draw."""

    log_evidence: float
    smoothed: Summary
    problem: str | None
    grid: Any


class TooSlow(FilterError):
    """The grid would need more work in a step than it was allowed."""


def check_peaks(peaks: np.ndarray, steps: np.ndarray) -> None:
    """Raises unless the largest log-density on the grid is finite at each of `steps`."""
    for index in np.flatnonzero(~np.isfinite(peaks))[:1]:
        cause = "zero on the whole grid" if peaks[index] == -np.inf else "undefined (NaN or +inf)"
        raise FilterError(f"The model's density is {cause} by step {steps[index]}.")


def _is_uniform(site: Variable) -> bool:
    return site.static and site.family == "Uniform"


def _find_sites(plan: Plan, flow: dict[str, Any]) -> tuple[Variable | None, Variable | None]:
    """The static site and the state; with both, the first is the state's value before step 0."""
    static, moving = plan.with_role("static"), plan.with_role("sampled")
    names = ", ".join(repr(variable.name) for variable in static + moving) or "none"
    scalar = all(v.shape == () and jnp.issubdtype(v.dtype, jnp.floating) for v in static + moving)
    if not scalar or max(len(static), len(moving)) != 1:
        raise ProgramError(
            "A grid needs one real scalar unknown besides symbols, static or a state, but this "
            f"model has {names}; use SMC or NUTS."
        )
    if not moving:
        return static[0], None
    state, steps = moving[0], [v.name for v in plan.variables.values() if not v.static]
    densities = {name: flow["density"][name].sources for name in steps if name in flow["density"]}
    in_steps = {source for leaf in flow["carry"] for source in leaf.sources}.union(
        *densities.values()
    )
    if static and static[0].name in in_steps:
        raise ProgramError(
            f"A grid has one axis, but the steps depend on both of {names}; use SMC or NUTS."
        )
    if any(_PREVIOUS in leaf.sources for leaf in flow["carry"]):
        raise ProgramError(
            f"The carry remembers more than the last value of {state.name!r}; for a grid, draw "
            "the state itself around its previous value, and carry that."
        )
    if densities[state.name] & {symbol.name for symbol in plan.symbols}:
        raise ProgramError(
            f"The distribution of {state.name!r} depends on a symbol; use SMC or NUTS."
        )
    for name, sources in densities.items():
        if name != state.name and _PREVIOUS in sources:
            raise ProgramError(
                f"Site {name!r} depends on the previous value of {state.name!r}, and a grid needs "
                "it to depend on the present one alone; use SMC or NUTS."
            )
    return (static[0] if static else None), state


class Tables:
    """The compiled tables of one program.

    All functions take coordinates: the site itself if it is a phase, is uniform or is unbounded,
    and otherwise its unconstrained form. `points` are those of `site`, (points,), and `firsts`
    those of the static site, which are the same unless there is a state.
    """

    def __init__(self, structure: Structure) -> None:
        self.plan, self.length = Plan(structure, kalman=False), structure.length
        previous = [Dependence.on(_PREVIOUS) if c.sources else c for c in structure.carry]
        flow = structure.push(Dependence.on, previous)
        self.static, self.state = _find_sites(self.plan, flow)
        site = self.state or self.static
        assert site is not None
        self.site, cells = site, self.plan.cell_shape
        self.outcomes = count_configurations(self.plan.symbols, jointly=not cells) * math.prod(
            cells
        )
        # Other sites are no function of a point of the grid; draws have them all.
        hidden = {symbol.name for symbol in self.plan.symbols}
        if self.state:
            hidden |= {_PREVIOUS, *([self.static.name] if self.static else [])}
        self.reported = [
            v for v in self.plan.reported if not flow["value"][v.name].sources & hidden
        ]
        self.terms, self.summarise = (
            Compiled(x, Effort.LOOP) for x in (self._terms, self._summarise)
        )
        self.curvatures, self.distributions = map(Compiled, (self._curvatures, self._distributions))
        self.transition, self.reach = map(Compiled, (self._transition, self._reach))
        self.start_moments = Compiled(self._start_moments)
        self.values = jax.jit(self._values, static_argnums=0)
        self._extent = jax.jit(self._prior_extent, static_argnums=0)

    def _first_distribution(self, kernel: Kernel, site: Variable) -> Any:
        blank = self.plan.structure.placeholders()
        particle = None if site.static else kernel.follow(None, 0, blank)
        return (
            kernel.execute(particle, 0, lambda name, _: blank[name]).sites[site.name].distribution
        )

    def _transform(self, kernel: Kernel, site: Variable) -> Any:
        support = peel(self._first_distribution(kernel, site))[0].support
        moves = any(bound.sources for bound in self.plan.structure.flow["support"][site.name])
        on_circle = site.wrapped or (site.period and not site.static)
        if moves or on_circle or _is_uniform(site):
            support = constraints.real
        return IdentityTransform() if support is constraints.real else biject_to(support)

    def _values(self, name: str, points: jax.Array, data: Data) -> jax.Array:
        return self._transform(Kernel(self.plan, data), self.plan.variables[name])(points)

    def _start_moments(
        self, firsts: jax.Array, weights: jax.Array, data: Data
    ) -> dict[str, Moments]:
        """Of the static site that starts the state, with a first axis of length one."""
        if (site := self.static) is None:
            return {}
        return {
            site.name: take(moments(site, weights, self._values(site.name, firsts, data)), None)
        }

    def _prior_extent(self, name: str, data: Data) -> tuple[Any, Any, bool]:
        kernel, site = Kernel(self.plan, data), self.plan.variables[name]
        if _is_uniform(site):
            distribution = peel(self._first_distribution(kernel, site))[0]
            return distribution.low, distribution.high, True

        def step(particle: Particle | None, inputs: Any) -> tuple[Particle, Values]:
            time, key = inputs
            order = list(self.plan.variables)
            run = kernel.execute(
                particle,
                time,
                lambda name, distribution: distribution.sample(
                    jax.random.fold_in(key, order.index(name))
                ),
            )
            return kernel.successor(run, kernel.prior_belief(particle)), run.values

        def path(key: jax.Array) -> jax.Array:
            keys = jax.random.split(key, self.length + 1)
            particle, values = step(None, (0, keys[0]))
            if not site.static:
                values = jax.lax.scan(step, particle, (jnp.arange(self.length), keys[1:]))[1]
            return values[name]

        draws = jax.vmap(path)(jax.random.split(jax.random.key(0), _DRAWS))
        draws = self._transform(kernel, site).inv(draws)
        return draws.min(), draws.max(), False

    def axis(self, site: Variable, data: Data) -> Axis:
        """The circle, the support, or twice the range of draws from the prior."""
        if site.period and (site.wrapped or not site.static):
            return Axis(-site.period / 2, site.period / 2, True)
        low, high, closed = jax.device_get(self._extent(site.name, data))
        axis = Axis(float(low), float(high), bool(closed))
        if not np.isfinite(axis.high - axis.low) or axis.high <= axis.low:
            raise FilterError(
                f"Draws of {site.name!r} from its prior are not finite, or all equal."
            )
        return axis if axis.closed else axis.widened()

    def _over_steps(
        self,
        kernel: Kernel,
        points: jax.Array,
        firsts: jax.Array,
        visit: Callable[[Particle, Any, Values], Any],
        reduce: Callable[[Any, Any], Any] = lambda result, _: result,
        extra: Any = None,
    ) -> Any:
        """`visit` at every step and point, then `reduce` with that step's row of `extra`.

        A point stands for the state both before and in the step, as no density depends on both.
        """
        static, given = (
            {site.name: self._transform(kernel, site)(at)} if site else {}
            for site, at in ((self.static, firsts), (self.state, points))
        )
        start = jax.vmap(lambda own: kernel.follow(None, 0, own), axis_size=len(points))(static)

        def across(function: Callable[..., Any], carry: Any, time: Any) -> Any:
            def one(particle: Particle, own: Values) -> Any:
                return function(particle, time, own)

            # A static site's terms are differentiated, which those of `batched` cannot be.
            mapped = batched(one, 0, 0) if self.state else jax.vmap(one, axis_size=len(points))
            return mapped(start._replace(carry=carry), given)

        # Only the carry is sequential; the densities then run for many steps at once.
        times = jnp.arange(self.length)
        carries = jax.lax.scan(
            lambda carry, time: (across(kernel.follow, carry, time).carry, carry),
            start.carry,
            times,
        )[1]

        def step(inputs: Any) -> Any:
            return reduce(across(visit, *inputs[:2]), inputs[2])

        batch = max(_ELEMENTS // (len(points) * self.outcomes), 1)
        if batch >= self.length:
            return jax.vmap(step)((carries, times, extra))
        return jax.lax.map(step, (carries, times, extra), batch_size=batch)

    def _terms(self, points: jax.Array, firsts: jax.Array, data: Data) -> jax.Array:
        """(1 + steps, points): the log-density of the static part, then each log-likelihood."""
        kernel = Kernel(self.plan, data)

        def head(point: jax.Array) -> jax.Array:
            static, log_jacobian = {}, 0
            if self.static:
                transform = self._transform(kernel, self.static)
                static = {self.static.name: transform(point)}
                log_jacobian = transform.log_abs_det_jacobian(point, transform(point))
            weights = kernel.weigh(None, 0, static)
            return weights.log_prior + weights.log_likelihood + log_jacobian

        steps = self._over_steps(
            kernel, points, firsts, lambda *at: kernel.weigh(*at).log_likelihood
        )
        return jnp.vstack([jax.vmap(head)(firsts), steps])

    def _curvatures(self, points: jax.Array, data: Data) -> jax.Array:
        """For a static site, the most that each of `terms` bends down at any of `points`."""

        def slope(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
            return lambda at: jax.jvp(function, (at,), (jnp.ones_like(at),))[1]

        bends = -slope(slope(lambda at: self._terms(at, at, data)))(points)
        return jnp.max(jnp.where(jnp.isfinite(bends), bends, 0), axis=1, initial=0)

    def _summarise(
        self, points: jax.Array, firsts: jax.Array, weights: jax.Array, data: Data
    ) -> Summary:
        """What is known of each step, where the grid has `weights`, (steps, points)."""
        kernel = Kernel(self.plan, data)
        unused = take(self.plan.configurations, 0)

        def visit(particle: Particle, time: Any, given: Values) -> tuple[Values, Values, jax.Array]:
            outcome = kernel.condition(particle, time, unused | given)
            summed = kernel.weigh(particle, time, given)
            misfit = jnp.stack([summed.misfit, outcome.observations])
            return outcome.values, kernel.symbol_probabilities(summed.table), misfit

        def reduce(found: tuple[Values, Values, jax.Array], weights: jax.Array) -> Summary:
            sites = {
                v.name: moments(v, weights, found[0][v.name], None, found[1].get(v.name))
                for v in self.reported + self.plan.symbols
            }
            return Summary(sites, weights @ jnp.where(weights[:, None] > 0, found[2], 0))

        return self._over_steps(kernel, points, firsts, visit, reduce, weights)

    def _distributions(self, points: jax.Array, firsts: jax.Array, data: Data) -> Any:
        """The state's distribution, with parameters by step and by previous point."""
        kernel = Kernel(self.plan, data)
        unused = take(self.plan.configurations, 0)

        def visit(particle: Particle, time: Any, given: Values) -> Any:
            run: Execution = kernel.execute(particle, time, lambda name, _: (unused | given)[name])
            return run.sites[self.site.name].distribution

        return self._over_steps(kernel, points, firsts, visit)

    def _reach(self, distributions: Any, data: Data) -> tuple[jax.Array, jax.Array, jax.Array]:
        """For each of `pmfs`, two coordinates with all its mass between them, and its spread."""
        draws = jax.vmap(lambda distribution: distribution.sample(jax.random.key(0), (_DRAWS,)))(
            distributions
        )
        draws = self._transform(Kernel(self.plan, data), self.site).inv(draws)
        low, high = draws.min(axis=1), draws.max(axis=1)
        # Not the standard deviation, which a heavy tail would decide.
        quartiles = jnp.quantile(draws, jnp.array([0.25, 0.75]), axis=1)
        return 3 * low - 2 * high, 3 * high - 2 * low, (quartiles[1] - quartiles[0]) / 1.349

    def _transition(self, distributions: Any, points: jax.Array, data: Data) -> jax.Array:
        """The log-density of each of `points` under each of `pmfs`, (distributions, points)."""
        transform = self._transform(Kernel(self.plan, data), self.site)

        def density(distribution: Any, point: jax.Array) -> jax.Array:
            value = transform(point)
            site = Site(self.site.name, distribution, value, False)
            return site.log_prob() + transform.log_abs_det_jacobian(point, value)

        return jax.vmap(jax.vmap(density, (None, 0)), (0, None))(distributions, points)
