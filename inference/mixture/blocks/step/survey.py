"""What the bursts of one program share: its compiled stages, its start, and its groups."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ....backend import Compiled, tangent_map
from ...reports import start_reports
from ...smoother import measured
from ...space import Prepared, Space, linearise_stage
from .clusters import Clusters
from .groups import Groups
from .stages import Stages, Where

BOUND = np.sqrt(3)
"""Of a uniform distribution of unit variance."""

INSIDE = BOUND * (1 - 1e-6)

RUNGS = 49
"""The start's points whose `predictions` are taken at once."""


class BlockSurvey:
    """For long sites of one `rank`.

    Attributes:
        limits: How far each coordinate of the start's point may go either way.
        clusters: Those of the last burst, after a product that tells whether they hold for another.
    """

    def __init__(self, space: Space, rank: int) -> None:
        self.space, self.stages = space, Stages(space, rank)
        self.groups = Groups(self.stages)
        is_bounded = [space.roles.is_bounded(variable) for variable in space.owners]
        self.limits = np.where(is_bounded, INSIDE, np.inf)
        self.start, self.start_rows = Compiled(self._start), Compiled(self._start_rows)
        self.predictions = Compiled(self._predictions)
        self.start_draws = Compiled(self._start_draws)
        self.start_reports = Compiled(self._start_reports)
        self.clusters: tuple[np.ndarray, Clusters] | None = None

    def _start(self, prepared: Prepared, opening: Any, origin: Any, seeds: Any) -> Any:
        def state(at: jax.Array) -> Any:
            stage = self.space.start(prepared, self.space.opening(opening), at)
            return stage.state, (stage.rows.offset, stage.memory)

        value, push, rest = tangent_map(state, origin, has_aux=True)
        return jnp.vstack([value, jax.vmap(push)(seeds)]), rest

    def _start_rows(self, prepared: Prepared, opening: Any, origin: Any) -> Any:
        start = partial(self.space.start, prepared, self.space.opening(opening))
        found = linearise_stage(start, origin, is_long=True)
        return *measured(found, 0.0), found.stage.rows.residual

    def _start_reports(self, prepared: Prepared, opening: Any, belief: Any) -> Any:
        return start_reports(self.space, prepared, self.space.opening(opening), belief)

    def _predictions(self, where: Where, opening: Any, origins: Any, symbols: Any) -> jax.Array:
        """A step's residuals, were it the first, for each of the start's points."""

        def one(origin: jax.Array) -> tuple[jax.Array, jax.Array]:
            state = self.space.start(where.prepared, self.space.opening(opening), origin).state
            rows = self.stages.rows_after(where, state, symbols)
            return rows.residual, rows.log_scale @ rows.members

        residuals, scales = jax.vmap(one)(origins)
        # In units of one noise level, so that an unknown one does not count as a bend.
        return residuals * jnp.exp(scales - scales[0])

    def _start_draws(self, prepared: Prepared, opening: Any, origins: Any) -> Any:
        """The static sites and the first state, for each of the start's points."""
        space, outputs = self.space, self.space.declaration.start.outputs
        static = space.opening(opening)

        def one(origin: jax.Array) -> Any:
            values = space.at_start(prepared, static, origin, outputs["values"] | outputs["shown"])
            return values, space.start(prepared, static, origin).state

        return jax.vmap(one)(origins)
