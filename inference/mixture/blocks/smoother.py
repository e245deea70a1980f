"""The smoother for blocks. Each round also refits the symbols' factors, under the smoothed Gaussian."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from ...numerics import Belief, Conditional
from ...program import Values
from ..lattice import Histories
from ..reports import SiteMoments, start_reports, step_reports
from ..smoother import MOST_ROUNDS, HistorySmoother, Round
from ..space import Linearised, Memory, Prepared, Space, linearise_stage
from .bounded import LinearSpace, drawn_within, is_bounded, linear_coordinates, truncated
from .propagation import Beliefs, Factors, probes, refit, tilt

_SETTLED = 3e-3  # the mean square by which a round moves the residuals


class BlockSmoother(HistorySmoother):
    """Uniform static sites are in `linear_coordinates` here."""

    def __init__(self, space: Space, prepared: Prepared, length: Any) -> None:
        self._bounded = is_bounded(space)
        space = LinearSpace(space.declaration) if self._bounded.any() else space
        super().__init__(space, prepared, length)

    def each_step(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Blocks go one by one, so that each one's large matrices stay in the processor's cache."""
        return jax.lax.map(lambda each: function(*each), arguments)

    def linearised(self, memory: Memory, choice: Any, time: Any, point: jax.Array) -> Linearised:
        stage = partial(self.space.step, self.prepared, memory, choice, time)
        return linearise_stage(stage, point, is_long=True)

    def noise_prior(self, factors: Factors) -> tuple[jax.Array, jax.Array, Any]:
        mean, precision, _ = super().noise_prior(None)
        precision = jnp.hstack([precision, 1 / factors.variance])
        return jnp.hstack([mean, factors.mean]), precision, self.unpadded(factors.tilt)

    def within_bounds(self, origin: jax.Array, first: Conditional) -> Conditional:
        if not self._bounded.any():
            return first
        mean, root = truncated(self._bounded, origin + first.shift, first.root)
        return first._replace(shift=mean - origin, root=root)

    def start_point(self, origin: jax.Array, first: Conditional, normal: jax.Array) -> jax.Array:
        if not self._bounded.any():
            return super().start_point(origin, first, normal)
        return drawn_within(self._bounded, origin + first.shift, first.root, normal)

    def is_settled(self, rounds: jax.Array, now: Round) -> jax.Array:
        return (rounds >= MOST_ROUNDS) | ~(now["change"] > _SETTLED)

    def _refit(self, step: Any, factors: Factors, belief: Belief, jacobian: jax.Array) -> Beliefs:
        """A block's symbols under the smoothed `belief`, with the tilt that goes with it."""
        space, time, covariance = self.space, step[2], belief.covariance
        blocks = [covariance[each[:, :, None], each[:, None]] for each in space.symbol_columns()]
        found = refit(space, space.alphabets(self.prepared, time), factors, belief.mean, blocks)
        signs = probes(space.point_size - space.size, time)
        sd = jnp.sqrt(jnp.append(jnp.ones(space.noise_size), factors.variance))
        # No factor can make a symbol as doubtful as it is midway between two points. The rest counts too.
        variance = jnp.pad(found.doubt, (space.size + space.noise_size, 0))
        covariance += jnp.diag(jnp.maximum(variance - jnp.diag(covariance), 0))
        pulls = signs / sd @ covariance[space.size :] @ jacobian.T
        pushes = jnp.pad(signs * sd, ((0, 0), (space.size, 0)))
        lean = tilt(space, partial(space.step, self.prepared, *step), belief.mean, pushes, pulls)
        return found._replace(factors=found.factors._replace(tilt=lean))

    def refitted(self, steps: Any, now: Round) -> Round:
        space, equalized = self.space, {}
        found = self.each_step(self._refit, steps, now["factors"], now["points"], now["rows"][1])
        for symbol, columns in zip(space.roles.propagated, space.symbol_columns(), strict=True):
            if columns.shape[1] == 2:
                parts = found.equalized[:, columns - space.size - space.noise_size]
                parts = parts.reshape(-1, *symbol.shape, 2)
                equalized[symbol.name] = jax.lax.complex(parts[..., 0], parts[..., 1])
        factors = self.unpadded(found.factors, now["factors"])
        return now | {"factors": factors, "pmfs": found.pmfs, "equalized": equalized}

    def _step_reports(
        self, given: Any, point: jax.Array, belief: Belief, pmfs: list[jax.Array]
    ) -> dict[str, SiteMoments]:
        """A block's sites as linearised at the `point` that gave `belief`.

        Its last round may still move far along a ridge, where errors cancel only under those Jacobians.
        """
        space, step = self.space, self.space.declaration.step
        (memory, choice, time), about = given, belief._replace(mean=point)
        found = step_reports(space, self.prepared, memory, choice, time, about, pmfs)
        wanted = {n: v for n, v in step.outputs["values"].items() if found[n].variance is not None}
        moves = jax.jvp(
            lambda at: step(self.prepared[1], space.given(memory, choice, time, at), wanted),
            (point,),
            (belief.mean - point,),
        )[1]
        return found | {n: found[n]._replace(mean=found[n].mean + x) for n, x in moves.items()}

    def reports(self, static: Values, steps: Any, found: Round) -> dict[str, SiteMoments]:
        about = found["conditionals"][1][0], found["points"], found["pmfs"]
        first = start_reports(self.space, self.prepared, static, found["origin"], self._bounded)
        return first | self.each_step(self._step_reports, steps, *about)

    def solved(self, opening: Any, origin: jax.Array, path: Histories, periods: Any) -> Any:
        if self._bounded.any():
            origin = linear_coordinates(self._bounded, origin)
            point = linear_coordinates(self._bounded[self.space.kept], path.point)
            path = path._replace(point=point)
        return super().solved(opening, origin, path, periods)
