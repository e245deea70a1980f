"""One burst as the passes see it: its linearisations, and the structure that was found in them."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.sparse import csr_array

from ....numerics import on_host
from ...space import Memory, Prepared
from .chain import LinearMap, Message
from .clusters import Clusters, coupling, find_clusters
from .detector import BEAM, Factors, Soft, detect, detect_each, moments_of
from .elimination import Expansion
from .groups import OBSERVATIONS, START, TRANSITION
from .solvers import Clustered, Dense
from .stages import Where
from .survey import BOUND, INSIDE, RUNGS, BlockSurvey

_CENTRAL = 1e-4  # of the prior's spread
# The real coordinates of the symbols that are solved whole: always, and if their clusters leak much.
_DENSE, _DENSE_IF_LEAKY, _LEAKY = 160, 1024, 0.05
_SPARSE = 128  # the length of a point from which a lasting transition is worth a sparse matrix
_FAINT = 0.05  # of the noise's power


class TooLong(Exception):
    """The `rank` of the survey leaves out too much of a long site."""


class PriorDraw(NamedTuple):
    """A step at which to look at the model's structure, with the start's point and its own."""

    where: Where
    origin: np.ndarray
    point: np.ndarray
    vector: np.ndarray
    symbols: np.ndarray


class BlockBurst:
    """The steps of one burst, for one value of its fitted sites.

    Attributes:
        alphabets: Each step's points and log priors, by cluster.
        priors: The symbols' prior moments, by step.
        width: The real coordinates of a cluster.
        pilots: Their number in each step.
        heat: While it anneals, the least blur; the undecided symbols are then Gaussian, and not free.
    """

    heat, _is_open, _fullest, _mark = 0.0, False, 0, None

    def __init__(self, survey: BlockSurvey, prepared: Prepared, opening: Any) -> None:
        self.survey, self.prepared, self.length = survey, prepared, survey.space.length
        self.stages, self.groups = stages, groups = survey.stages, survey.groups
        stages.codes, times, every = {}, np.arange(self.length), np.arange(stages.num_symbols)
        points, log_prior = stages.kernel("alphabets")(prepared, times)
        self.energy = float(np.mean(points**2)) if points.size else 1.0
        self.is_data = moments_of(points, np.exp(log_prior)).variance.any(axis=-1)
        self.clusters = singles = Clusters(every[:, None], every, 0 * every)
        self.bases = {name: np.zeros((stages.rank, size)) for name, size in stages.long.items()}

        draw = self.draw(opening, 1.0)
        state = draw.point[: survey.space.size]
        rows, is_sent = stages.kernel("counts")(draw.where, state, draw.symbols, times)
        # A model may put its pilots in the place of symbols in any way.
        self.pilots = np.sum(~(self.is_data & is_sent), axis=1) * (rows > 0)
        self._fullest = int(rows.argmax())
        if (is_bounded := np.isfinite(survey.limits)).any():
            where, origin, *_, symbols = self.draw(opening, 1.0)
            origins = np.where(is_bounded, np.c_[np.linspace(-3, 3, RUNGS)] * BOUND, origin)
            self._is_open = np.isfinite(survey.predictions(where, opening, origins, symbols)).all()
        if stages.long:
            self._shorten(self.draw(opening, 1.0))
        if not groups.is_surveyed:
            self._find_groups(opening, self.draw(opening, 1.0))
        if stages.num_symbols:
            self.clusters = self._clusters(self.draw(opening, _CENTRAL), self.draw(opening, 1.0))

        most = _DENSE_IF_LEAKY if self.clusters.leakage > _LEAKY else _DENSE
        self.is_dense, members = 2 * len(every) <= most, self.clusters.members
        # The whole solve has all the coupling, and so only clusters that are quick to list add to it.
        is_quick = members.size == len(every) and log_prior.shape[-1] ** members.shape[1] <= BEAM
        if self.is_dense and not is_quick:
            self.clusters = singles._replace(leakage=1.0)
        points, log_prior = map(self.clusters.arranged, (points, log_prior))
        log_prior[:, self.clusters.members < 0] = -np.log(log_prior.shape[-1])
        self.alphabets = list(zip(points, log_prior, strict=True))
        moments = (x.reshape(self.length, -1) for x in moments_of(points, np.exp(log_prior)))
        self.priors, self.width = list(map(Factors, *moments)), 2 * self.clusters.members.shape[1]

    def draw(self, opening: Any, scale: float) -> PriorDraw:
        """With the prior's noise times `scale`, at the first step that has most samples."""
        stages, random = self.stages, np.random.default_rng(0)
        origin = self.within(scale * random.normal(size=len(self.survey.limits)))
        (state, *_), (_, memory) = self._start(opening, origin)(np.zeros((0, len(origin))))
        point = np.append(state, scale * random.normal(size=stages.point_size - len(state)))
        where = self.where(memory, 0, self._fullest)
        vector = stages.kernel("transition")(where, point, np.zeros((2, len(point))))[0][0]
        symbols = random.uniform(-1, 1, 2 * self.clusters.members.size)
        return PriorDraw(where, origin, point, vector, symbols)

    def power(self, opening: Any) -> float:
        """That of the samples, in units of the noise, and at least 2."""
        where, *_, vector, symbols = self.draw(opening, 0.0)
        rows = self.expansion(where, vector, 0 * symbols, 0 * symbols).rows
        return max(2.0, float(np.mean(rows.residual**2)))

    def rests(self, count: int, random: np.random.Generator) -> dict[str, np.ndarray]:
        """Draws of the long sites' noise."""
        return {name: random.normal(size=(count, size)) for name, size in self.stages.long.items()}

    def _shorten(self, draw: PriorDraw) -> None:
        """Keeps the directions of the long sites' noise that move the state, or the rows most.

        They come from subspace iteration (Halko, Martinsson and Tropp, 2011). The rest counts as blur.

        Raises:
            TooLong: If that is much.
        """
        reach = self.stages.kernel("reach", draw.where, draw.point, draw.symbols)
        draws = self.rests(self.stages.rank, np.random.default_rng(0))
        rows, state = np.mean(reach(np.ones(2), draws)[1], axis=1)
        weights = np.array([1, 100 * np.sqrt(rows / state) if rows * state else 1.0])
        for name in draws:
            alone = {other: x * (other == name) for other, x in draws.items()}
            for _ in range(3):
                alone[name] = self.bases[name] = np.linalg.qr(reach(weights, alone)[0][name].T)[0].T
        rests = {name: x - x @ self.bases[name].T @ self.bases[name] for name, x in draws.items()}
        left = np.mean(reach(np.ones(2), rests)[1], axis=1)
        if left[0] > _FAINT * self.stages.num_rows or left[1] > 1e-4 * state:
            raise TooLong
        self.bases = jax.device_put(self.bases)

    def _find_groups(self, opening: Any, draw: PriorDraw) -> None:
        groups, kernel = self.groups, self.stages.kernel
        groups.join(START, self._start(opening, draw.origin))
        groups.join(TRANSITION, kernel("transition", draw.where, draw.point))
        groups.join(OBSERVATIONS, kernel("observations", draw.where, draw.vector, draw.symbols))
        groups.is_surveyed = True

    def _clusters(self, central: PriorDraw, generic: PriorDraw) -> Clusters:
        """They are kept while the symbols reach the rows as before, whatever the noise level."""
        grams = [self.stages.kernel("gram", x.where, *x[3:]) for x in (central, generic)]
        mark, known = grams[1](generic.symbols[None]), self.survey.clusters
        mark = mark / (np.abs(mark).max() or 1)
        if not (known and np.allclose(known[0], mark, 0, 1e-3)):
            found = (coupling(gram, self.stages.num_symbols) for gram in grams)
            known = self.survey.clusters = mark, find_clusters(*found)
        return known[1]

    def within(self, values: np.ndarray, is_start: bool = True) -> np.ndarray:
        """The start's point, or else a point or a vector, moved to where the model has a value.

        That may be beyond a uniform site's bounds. To move it alone would undo what cancels its error.
        """
        limits, own = self.survey.limits, self.survey.space.bounded
        if self._is_open:
            return values
        if is_start:
            return np.clip(values, -limits, limits)
        (found := values.copy())[..., own] = np.clip(values[..., own], -INSIDE, INSIDE)
        return found

    def where(self, memory: Memory, choice: int, time: int) -> Where:
        step = np.int64(choice), np.int64(time)
        return Where(self.prepared, memory, *step, self.clusters.places, self.bases)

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
            flat = np.zeros((len(at),) * 2)
            messages.append(Message(at, float(level) * (not messages), 0 * at, flat))
        if self.survey.space.declaration.start.outputs["rows"].residual.aval.size:
            error, slope, rows = on_host(self.survey.start_rows(self.prepared, opening, origin))
            messages = [Message(origin, level - rows @ rows / 2, -error @ slope, slope.T @ slope)]
        return maps, messages, memory

    def transition(self, where: Where, point: np.ndarray) -> tuple[list[LinearMap], Memory]:
        """By group; and the next memory."""
        products = self.stages.kernel("transition", where, point := self.within(point, False))
        # Most transitions are linear and the same in every step, which a random product shows.
        # The noise has its own, as the rounding of the state's could hide it.
        is_state = np.arange(len(point)) < self.survey.space.size
        table, memory = products(self.groups.seeds(TRANSITION)[1] * [is_state, ~is_state])
        if not np.array_equal(mark := table[1:], self._mark):  # pyright: ignore
            self._mark, self._slopes = mark, self.groups.linearised(TRANSITION, products)[1]
        elif len(point) > _SPARSE and isinstance(self._slopes[0], np.ndarray):
            self._slopes = list(map(csr_array, self._slopes))
        pairs = zip(self.groups.each, self._slopes, strict=True)
        return [LinearMap(point[g.point], table[0, g.vector], x) for g, x in pairs], memory

    def solver(self, *at: Any) -> Dense:
        """For a step, a vector and symbols."""
        return (Dense if self.is_dense else Clustered)(self.stages, at, self.clusters)

    def expansion(
        self, where: Where, vector: np.ndarray, symbols: np.ndarray, doubt: np.ndarray
    ) -> Expansion:
        at = where, self.within(vector, False), symbols
        return Expansion(self.stages, self.groups, self.solver(*at), at, doubt)

    def detected(
        self, where: Where, factors: Factors, means: np.ndarray, covariances: np.ndarray
    ) -> Soft:
        """What the detector says of the symbols' Gaussian posterior, or of several with other `means`."""
        factors = Factors(*(x.reshape(-1, self.width) for x in factors))
        gaussian = means.reshape(*means.shape[:-1], -1, self.width), covariances
        function = detect if means.ndim == 1 else detect_each
        return self.stages.run(function, *self.alphabets[where.time], factors, *gaussian)

    def by_site(self, array: np.ndarray) -> dict[str, np.ndarray]:
        """(steps, the clusters' symbols, ...) as (steps, *the site's shape, ...)."""
        sites, array = self.survey.space.roles.propagated, array[:, self.clusters.places]
        parts = np.split(array, np.cumsum([math.prod(v.shape) for v in sites], dtype=int), axis=1)
        return {
            v.name: part.reshape(len(array), *v.shape, *array.shape[2:])
            for v, part in zip(sites, parts, strict=False)
        }
