"""One burst as the passes see it: its linearisations, and the structure that was found in them."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ....backend import Compiled, tangent_map
from ....numerics import on_host
from ...reports import start_reports
from ...smoother import measured
from ...space import Memory, Prepared, Space, linearise_stage
from .chain import LinearMap, Message
from .clusters import Clusters, coupling, find_clusters
from .detector import BEAM, Factors, moments_of
from .groups import OBSERVATIONS, START, TRANSITION, Groups
from .solvers import Clustered, Dense, Expansion
from .stages import Stages, Where

BOUND = np.sqrt(3)
"""Of a uniform distribution of unit variance."""

RUNGS = 49
"""The start's points whose `predictions` are taken at once."""

_INSIDE = BOUND * (1 - 1e-6)
_CENTRAL = 1e-4  # of the prior's spread
# The real coordinates of the symbols that are solved whole: always, and if their clusters leak much.
_DENSE, _DENSE_IF_LEAKY, _LEAKY = 160, 1024, 0.05


_FAINT = 0.05  # of the noise's power


class TooLong(Exception):
    """The `rank` of the survey leaves out too much of a long site."""


class BlockSurvey:
    """What the bursts of one program share.

    Attributes:
        limits: How far each coordinate of the start's point may go either way.
    """

    def __init__(self, space: Space, rank: int) -> None:
        self.space, self.stages = space, Stages(space, rank)
        self.groups = Groups(self.stages)
        is_bounded = [space.roles.is_bounded(variable) for variable in space.owners]
        self.limits = np.where(is_bounded, _INSIDE, np.inf)
        self.start, self.start_rows = Compiled(self._start), Compiled(self._start_rows)
        self.predictions, self.start_draws = (
            Compiled(self._predictions),
            Compiled(self._start_draws),
        )
        self.start_reports = Compiled(
            lambda prepared, opening, belief: start_reports(
                space, prepared, space.opening(opening), belief
            )
        )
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
        space, outputs, static = (
            self.space,
            self.space.declaration.start.outputs,
            self.space.opening(opening),
        )

        def one(origin: jax.Array) -> Any:
            values = space.at_start(prepared, static, origin, outputs["values"] | outputs["shown"])
            return values, space.start(prepared, static, origin).state

        return jax.vmap(one)(origins)


class BlockBurst:
    """The steps of one burst, for one value of its fitted sites.

    Attributes:
        alphabets: Each step's points and log priors, by cluster.
        priors: The symbols' prior moments, by step.
        width: The real coordinates of a cluster.
        pilots: Their number in each step.
        heat: While it anneals, the least blur; the undecided symbols are then Gaussian, and not free.
    """

    heat, _is_open = 0.0, False

    def __init__(self, survey: BlockSurvey, prepared: Prepared, opening: Any) -> None:
        self.survey, self.prepared, self.length = survey, prepared, survey.space.length
        self.stages, self.groups = stages, groups = survey.stages, survey.groups
        self._fullest, stages.codes = None, {}
        points, log_prior = stages.kernel("alphabets")(prepared, np.arange(self.length))
        self.energy = float(np.mean(points**2)) if points.size else 1.0
        self.is_data = moments_of(points, np.exp(log_prior)).variance.any(axis=-1)
        self.pilots, every = np.zeros(self.length, int), np.arange(stages.num_symbols)
        self.clusters = Clusters(every[:, None], every, 0 * every)
        self.bases = {name: np.zeros((stages.rank, size)) for name, size in stages.long.items()}
        if (is_bounded := np.isfinite(survey.limits)).any():
            where, origin, *_, symbols = self.generic(opening, 1.0)
            origins = np.where(is_bounded, np.c_[np.linspace(-3, 3, RUNGS)] * BOUND, origin)
            self._is_open = np.isfinite(survey.predictions(where, opening, origins, symbols)).all()
        if stages.long:
            self._shorten(opening)
        if not groups.is_surveyed or stages.num_symbols:
            self._survey(opening)
        most = _DENSE_IF_LEAKY if self.clusters.leakage > _LEAKY else _DENSE
        self.is_dense, members = 2 * len(every) <= most, self.clusters.members
        # The whole solve has all the coupling, and so only clusters that are quick to list add to it.
        if self.is_dense and (
            members.size > len(every) or log_prior.shape[-1] ** members.shape[1] > BEAM
        ):
            self.clusters = Clusters(every[:, None], every, 0 * every, 1.0)
        points, log_prior = map(self.clusters.arranged, (points, log_prior))
        log_prior[:, self.clusters.members < 0] = -np.log(log_prior.shape[-1])
        self.alphabets = list(zip(points, log_prior, strict=True))
        moments = (x.reshape(self.length, -1) for x in moments_of(points, np.exp(log_prior)))
        self.priors, self.width = list(map(Factors, *moments)), 2 * self.clusters.members.shape[1]

    def generic(self, opening: Any, scale: float) -> tuple[Where, np.ndarray, Any, Any, Any]:
        """A draw from the prior, with its noise times `scale`, at the first step that has most samples.

        It gives the step, the start's point, the point, the vector and the symbols.
        """
        stages, random = self.stages, np.random.default_rng(0)
        origin = self.within(scale * random.normal(size=len(self.survey.limits)))
        (state, *_), (_, memory) = self._start(opening, origin)(np.zeros((0, len(origin))))
        point = np.append(state, scale * random.normal(size=stages.point_size - len(state)))
        where, symbols = (
            self.where(memory, 0, 0),
            random.uniform(-1, 1, 2 * self.clusters.members.size),
        )
        if self._fullest is None:
            rows, is_sent = stages.kernel("counts")(where, state, symbols, np.arange(self.length))
            # A model may put its pilots in the place of symbols in any way.
            self._fullest, self.pilots = (
                rows.argmax(),
                np.sum(~(self.is_data & is_sent), axis=1) * (rows > 0),
            )
        where = where._replace(time=np.int64(self._fullest))
        vector = stages.kernel("transition")(where, point, np.zeros((0, len(point))))[0][0]
        return where, origin, point, vector, symbols

    def power(self, opening: Any) -> float:
        """That of the samples, in units of the noise, and at least 2."""
        where, *_, vector, symbols = self.generic(opening, 0.0)
        return max(
            2.0,
            float(
                np.mean(self.expansion(where, vector, 0 * symbols, 0 * symbols).rows.residual ** 2)
            ),
        )

    def rests(self, count: int, random: np.random.Generator) -> dict[str, np.ndarray]:
        """Draws of the long sites' noise."""
        return {name: random.normal(size=(count, size)) for name, size in self.stages.long.items()}

    def _shorten(self, opening: Any) -> None:
        """Keeps the directions of the long sites' noise that move the state, or the rows most.

        They come from subspace iteration (Halko, Martinsson and Tropp, 2011). The rest counts as blur.

        Raises:
            TooLong: If that is much.
        """
        (where, _, point, _, symbols), random = self.generic(opening, 1.0), np.random.default_rng(0)
        reach, rank = partial(self.stages.kernel("reach"), where, point, symbols), self.stages.rank
        draws = self.rests(rank, random)
        rows, state = np.mean(reach(np.ones(2), draws)[1], axis=1)
        weights = np.array([1, 100 * np.sqrt(rows / state) if rows * state else 1])
        for name in draws:
            alone = {other: x * (other == name) for other, x in draws.items()}
            for _ in range(3):
                alone[name] = self.bases[name] = np.linalg.qr(reach(weights, alone)[0][name].T)[0].T
        rests = {name: x - x @ self.bases[name].T @ self.bases[name] for name, x in draws.items()}
        left = np.mean(reach(np.ones(2), rests)[1], axis=1)
        if left[0] > _FAINT * self.stages.num_rows or left[1] > 1e-4 * state:
            raise TooLong
        self.bases = jax.device_put(self.bases)

    def _survey(self, opening: Any) -> None:
        stages, groups, count = self.stages, self.groups, self.stages.num_symbols
        where, origin, point, vector, symbols = generic = self.generic(opening, 1.0)
        if not groups.is_surveyed:
            groups.join(START, self._start(opening, origin))
            groups.join(TRANSITION, partial(stages.kernel("transition"), where, point))
            groups.join(
                OBSERVATIONS, partial(stages.kernel("observations"), where, vector, symbols)
            )
            groups.is_surveyed = True
        if not count:
            return

        def gram(draw: Any, rows: np.ndarray) -> np.ndarray:
            return stages.kernel("gram")(draw[0], *draw[3:], rows)

        # The clusters are kept while the symbols reach the rows as before, whatever the noise level.
        central, known = self.generic(opening, _CENTRAL), self.survey.clusters
        mark = gram(generic, symbols[None])
        mark = mark / (np.abs(mark).max() or 1)
        if not (known and np.allclose(known[0], mark, 0, 1e-3)):
            found = (coupling(partial(gram, draw), count) for draw in (central, generic))
            known = self.survey.clusters = mark, find_clusters(*found)
        self.clusters = known[1]

    def within(self, values: np.ndarray, is_start: bool = True) -> np.ndarray:
        """The start's point, or else a point or a vector, moved to where the model has a value.

        That may be beyond a uniform site's bounds. To move it alone would undo what cancels its error.
        """
        limits, own = self.survey.limits, self.survey.space.bounded
        if self._is_open:
            return values
        if is_start:
            return np.clip(values, -limits, limits)
        (found := values.copy())[..., own] = np.clip(values[..., own], -_INSIDE, _INSIDE)
        return found

    def where(self, memory: Memory, choice: int, time: int) -> Where:
        return Where(
            self.prepared,
            memory,
            np.int64(choice),
            np.int64(time),
            self.clusters.places,
            self.bases,
        )

    def _start(self, opening: Any, origin: np.ndarray) -> Any:
        return lambda seeds: on_host(self.survey.start(self.prepared, opening, origin, seeds))

    def start(
        self, opening: Any, origin: np.ndarray
    ) -> tuple[list[LinearMap], list[Message], Memory]:
        """By group the map to the first state, and what is observed before the scan; and the memory."""
        origin, maps, messages = self.within(origin), [], []
        value, slopes, (level, memory) = self.groups.linearised(START, self._start(opening, origin))
        for g, slope in zip(self.groups.each, slopes, strict=True):
            maps.append(LinearMap(at := origin[g.origin], value[g.state], slope))
            messages.append(
                Message(at, float(level) * (not messages), 0 * at, np.zeros((len(at),) * 2))
            )
        if self.survey.space.declaration.start.outputs["rows"].residual.aval.size:
            error, slope, rows = on_host(self.survey.start_rows(self.prepared, opening, origin))
            messages = [Message(origin, level - rows @ rows / 2, -error @ slope, slope.T @ slope)]
        return maps, messages, memory

    def transition(self, where: Where, point: np.ndarray) -> tuple[list[LinearMap], Memory]:
        """By group; and the next memory."""
        products = partial(
            self.stages.kernel("transition"), where, point := self.within(point, False)
        )
        value, slopes, memory = self.groups.linearised(TRANSITION, products)
        pairs = zip(self.groups.each, slopes, strict=True)
        return [LinearMap(point[g.point], value[g.vector], slope) for g, slope in pairs], memory

    def expansion(
        self, where: Where, vector: np.ndarray, symbols: np.ndarray, doubt: np.ndarray
    ) -> Expansion:
        solver = partial(Dense if self.is_dense else Clustered, self.stages, clusters=self.clusters)
        return Expansion(
            self.stages, self.groups, solver, (where, self.within(vector, False), symbols), doubt
        )

    def by_site(self, array: np.ndarray) -> dict[str, np.ndarray]:
        """(steps, the clusters' symbols, ...) as (steps, *the site's shape, ...)."""
        sites, array = self.survey.space.roles.propagated, array[:, self.clusters.places]
        parts = np.split(array, np.cumsum([math.prod(v.shape) for v in sites], dtype=int), axis=1)
        return {
            v.name: part.reshape(len(array), *v.shape, *array.shape[2:])
            for v, part in zip(sites, parts, strict=False)
        }
