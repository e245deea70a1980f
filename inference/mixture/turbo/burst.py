"""One burst as the passes see it: a step's linearisation and update, and the way back."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...backend import Compiled, Effort, once, tangent_map
from ..space import Prepared
from .clusters import Clusters
from .detector import PROBES, Detector, Soft, equalized, joint_probes, probes_of, soft_of
from .factored import Factored
from .groups import CoupledError, GroupFinder
from .tracker import NOTHING, Discount, GroupUpdate, LinearMap, Prediction, RootGaussian

_CERTAIN = 0.03  # the doubt of all a step's symbols, over the energy of one coordinate


class TurboGuess(NamedTuple):
    """Where a step is linearised, with draws of the vector's error there, (probes, size)."""

    point: np.ndarray
    vector: np.ndarray
    doubts: np.ndarray
    soft: Soft


class FilteredStep(NamedTuple):
    """A filtered step, or the start. The lists go by group.

    Attributes:
        counts: The observations of each group.
        offset: The part of the log-likelihood that is in no group's rows.
        bend: The mean square by which the rows at a draw depart from their linearisation.
    """

    updates: list[GroupUpdate]
    discounts: Any = None
    counts: Any = None
    offset: float = 0.0
    bend: float = 0.0

    @property
    def predictions(self) -> list[Prediction]:
        return [each.prediction for each in self.updates]

    @property
    def beliefs(self) -> list[RootGaussian]:
        return [each.belief for each in self.updates]

    def scores(self) -> np.ndarray:
        """`GroupUpdate.scores`, (3, groups), with the move as a mean square."""
        found = np.transpose([each.scores() for each in self.updates])
        found[2] /= np.maximum(self.counts, 1)
        return found


def _with_slopes(function: Callable[..., jax.Array], *arguments: Any) -> jax.Array:
    """The value at the last argument but one, above the JVPs with the seeds, which come last."""
    *fixed, at, seeds = arguments
    value, push = tangent_map(partial(function, *fixed), at)
    return jnp.vstack([value, once(jax.vmap(push)(seeds))])


def _observed(
    model: Factored, prepared: Prepared, time: Any, guess: Any, layout: Any, seeds: Any
) -> tuple[jax.Array, ...]:
    vector, doubts, mean, variance = guess

    def residual(symbols: Any, at: jax.Array) -> jax.Array:
        return model.rows(prepared, time, at, symbols).residual

    def interference(doubt: jax.Array, probe: jax.Array) -> Any:
        # Not at the guess itself: through a channel of zero, unknown symbols would seem harmless.
        return jax.jvp(lambda symbols: residual(symbols, vector + doubt), (mean,), (probe,))

    if layout is None:
        drawn, left = residual(mean, vector + doubts[0])[None], jnp.zeros(0)
    else:
        probes = probes_of(layout[0], layout[1], jnp.sqrt(variance))
        drawn, left = jax.vmap(interference)(doubts[np.arange(len(probes)) % PROBES], probes)
    rows = model.rows(prepared, time, vector, mean)
    table = jnp.vstack([_with_slopes(residual, mean, vector, seeds), drawn[0]])
    return table, left, rows.present, rows.offset


def _tilt(model: Factored, prepared: Prepared, time: Any, guess: Any, places: Any) -> jax.Array:
    """The slope of half the power that the doubt about the symbols and the vector leaves in the rows."""
    vector, doubts, mean, covariance = guess

    def residual(at: jax.Array, sent: jax.Array) -> jax.Array:
        return model.rows(prepared, time, at, sent).residual

    def power(at: jax.Array) -> jax.Array:
        by_symbols = jax.vmap(tangent_map(partial(residual, at), mean)[1])
        by_vector = jax.vmap(tangent_map(lambda x: residual(x, mean), at)[1])
        probes = joint_probes(places, covariance)
        return (jnp.sum(by_symbols(probes) ** 2) + jnp.sum(by_vector(doubts) ** 2) / PROBES) / 2

    return jax.grad(power)(vector)


def _values(model: Factored, prepared: Prepared, time: Any, point: Any, *at: Any) -> Any:
    return model.transition(prepared, time, point), model.rows(prepared, time, *at).residual


class TurboKernels:
    """What all bursts of one program share."""

    def __init__(self, model: Factored) -> None:
        self.model, self.survey, self.detector = model, GroupFinder(model), Detector(model)
        self.start = Compiled(partial(_with_slopes, model.start))
        self.transition = Compiled(partial(_with_slopes, model.transition), Effort.LOOP)
        self.observed = Compiled(partial(_observed, model), Effort.LOOP)
        self.tilt = Compiled(partial(_tilt, model), Effort.LOOP)
        self._values = Compiled(jax.vmap(partial(_values, model), (None, 0, 0, 0, 0)))
        self.alphabets = Compiled(model.alphabets)

    def values(self, prepared: Prepared, *at: Any) -> tuple[np.ndarray, ...]:
        """The transition and the rows of every step, at these points, vectors and symbols."""
        return jax.device_get(
            self._values(prepared, np.arange(self.model.length), *map(np.array, at))
        )


class TurboBurst:
    """The steps of one burst.

    Attributes:
        points: Those of each symbol, (steps, symbols, outcomes, 2).
        undecided: For each step, what is known of its symbols before any detection.
    """

    def __init__(
        self, compiled: TurboKernels, prepared: Prepared, clusters: Clusters | None
    ) -> None:
        self.model, self.prepared, self.clusters = compiled.model, prepared, clusters
        self._compiled, self.groups = compiled, compiled.survey.groups
        self._blocks, nothing = compiled.survey.blocks, np.zeros((0, 2))
        self.undecided = [Soft(nothing, nothing, nothing)] * self.model.length
        self.points = np.zeros((self.model.length, 0, 2, 2))
        self._layout = clusters and jax.device_put(clusters[:3])
        if clusters is not None:
            self._alphabets = compiled.alphabets(prepared)
            self.points, log_prior = jax.device_get(self._alphabets)
            self.undecided = list(map(soft_of, self.points, np.exp(log_prior)))
        self._normals = np.random.default_rng(0).normal(size=(PROBES, self.model.size))

    def joined(self, parts: list[np.ndarray], kind: str = "vector") -> np.ndarray:
        """The groups' parts (..., own size) of a vector, or of another of their positions, as one."""
        places = [getattr(group, kind) for group in self.groups]
        whole = np.empty((*parts[0].shape[:-1], sum(map(len, places))))
        for each, part in zip(places, parts, strict=True):
            whole[..., each] = part[..., : len(each)]
        return whole

    def by_site(self, array: np.ndarray) -> dict[str, np.ndarray]:
        """(steps, symbols, ...) as (steps, *the site's shape, ...)."""
        sites = self.model.space.roles.propagated
        parts = np.split(array, np.cumsum([math.prod(v.shape) for v in sites], dtype=int), axis=1)
        return {
            v.name: part.reshape(len(array), *v.shape, *array.shape[2:])
            for v, part in zip(sites, parts, strict=False)
        }

    def pmfs(self, pmf: np.ndarray) -> dict[str, np.ndarray]:
        """`by_site`, with each site's own number of outcomes."""
        sites, found = self.model.space.roles.propagated, self.by_site(pmf)
        return {v.name: found[v.name][..., : np.size(v.outcomes)] for v in sites}  # pyright: ignore

    def decisions(self, softs: list[Soft]) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        """By site the symbols' distributions, and for complex ones their equalised values."""
        if self.clusters is None:
            return {}, {}
        energy = float(np.mean(np.sum(self.points**2, axis=-1)))
        values = self.by_site(np.array([equalized(self.clusters, each, energy) for each in softs]))
        pairs = zip(values.items(), self.model.space.symbol_columns(), strict=True)
        pmfs = self.pmfs(np.array([each.pmf for each in softs]))
        return pmfs, dict(item for item, columns in pairs if columns.shape[1] == 2)

    def _linear(
        self, part: int, time: int, at: Any, table: np.ndarray, sent: Any = 0
    ) -> list[LinearMap]:
        """By group, for the start (0), the transition (1) or the rows (2), from `_with_slopes`."""
        blocks = self._blocks[part]
        if (slopes := blocks.slopes(table[1:])) is None:
            raise CoupledError(time, [*(at if each == part else 0 for each in range(3)), sent])
        each = zip(blocks.inputs, blocks.outputs, slopes, strict=True)
        return [LinearMap(at[inputs], table[0, outputs], slope) for inputs, outputs, slope in each]

    def begin(self, origin: np.ndarray, widths: np.ndarray | None = None) -> FilteredStep:
        """The start, linearised at `origin`. Where `widths` is below 1, so narrow a prior lies there."""
        origin, updates = np.clip(origin, -self.model.limits, self.model.limits), []
        table = np.asarray(self._compiled.start(self.prepared, origin, self._blocks[0].seeds))
        widths = np.ones(len(origin)) if widths is None else widths
        for g, (at, value, slope) in zip(
            self.groups, self._linear(0, 0, origin, table), strict=True
        ):
            own = widths[g.origin]
            found = Prediction.of(
                NOTHING, LinearMap(at * (own == 1), value, slope * own[:, None]), 0
            )
            updates.append(GroupUpdate(found, found.transition, found.transition, found.prior, 0.0))
        return FilteredStep(updates)

    def predict(self, time: int, last: FilteredStep, point: np.ndarray) -> list[Prediction]:
        table = self._compiled.transition(self.prepared, time, point, self._blocks[1].seeds)
        linear, sizes = (
            self._linear(1, time, point, np.asarray(table)),
            (len(g.state) for g in self.groups),
        )
        return list(map(Prediction.of, last.beliefs, linear, sizes))

    def point_after(self, last: FilteredStep) -> np.ndarray:
        """The mean of the next step's point."""
        state = self.joined([belief.mean for belief in last.beliefs], "state")
        return np.append(state, np.zeros(self.model.space.noise_size))

    def guess_of(self, point: np.ndarray, beliefs: list[RootGaussian], soft: Soft) -> TurboGuess:
        pairs = zip(self.groups, beliefs, strict=True)
        doubts = self.joined([self._normals[:, g.vector] @ belief.root.T for g, belief in pairs])
        return TurboGuess(point, self.joined([belief.mean for belief in beliefs]), doubts, soft)

    def detect(self, time: int, guess: TurboGuess) -> TurboGuess:
        fixed = self.prepared, self._alphabets, self._layout, time
        return guess._replace(soft=self._compiled.detector(*fixed, *guess[1:]))

    def has_data(self, time: int) -> bool:
        return bool(self.undecided[time].variance.any())

    def update(self, time: int, predictions: list[Prediction], guess: TurboGuess) -> FilteredStep:
        """Takes the symbols at their means, and their variances as noise."""
        at, layout = (*guess[1:3], *guess.soft[:2]), self._layout and self._layout[:2]
        found = self._compiled.observed(self.prepared, time, at, layout, self._blocks[2].seeds)
        table, probes, present, offset = map(np.asarray, found)
        linear = self._linear(2, time, guess.vector, table[:-1], guess.soft.mean.ravel())
        updates, discounts, bend, rest = [], [], 0.0, table[0] @ table[0]
        for index, (g, rows) in enumerate(zip(self.groups, linear, strict=True)):
            discount = Discount(np.zeros((0, 0)), np.zeros(0))
            if self.clusters is not None:
                discount = Discount.of(self.clusters.bases[index], probes[:, g.rows])
            white = LinearMap(rows.at, discount(rows.value), discount(rows.slope))
            updates.append(GroupUpdate.of(predictions[index], rows, white))
            discounts.append(discount)
            bend += np.sum((table[-1, g.rows] - rows(rows.at + guess.doubts[0, g.vector])) ** 2)
            rest -= rows.value @ rows.value
        counts, observed = [present[g.rows].sum() for g in self.groups], np.count_nonzero(table[0])
        return FilteredStep(
            updates, discounts, counts, float(offset - rest / 2), bend / max(observed, 1)
        )

    def revise(
        self, time: int, last: FilteredStep, old: FilteredStep, guess: TurboGuess, values: Any
    ) -> FilteredStep:
        """A step anew, with the slopes and covariances of the `old` one as far as they still hold.

        `values` are those of the transition and the rows at `guess`.
        """
        steps, rows = [], []
        for g, inputs, each in zip(self.groups, self._blocks[1].inputs, old.updates, strict=True):
            steps.append(
                each.prediction.transition._replace(
                    at=guess.point[inputs], value=values[0][g.vector]
                )
            )
            rows.append(each.rows._replace(at=guess.vector[g.vector], value=values[1][g.rows]))
        is_alike = all(
            belief.is_as_wide(each.last)
            and each.transition.holds(new.at, new.value, 1 / each.prior.variances)
            for belief, each, new in zip(last.beliefs, old.predictions, steps, strict=True)
        )
        if is_alike:
            means = (belief.mean for belief in last.beliefs)
            predictions = list(map(Prediction.shifted, old.predictions, means, steps))
        else:
            predictions = self.predict(time, last, guess.point)
        if not all(
            each.rows.holds(new.at, new.value) for each, new in zip(old.updates, rows, strict=True)
        ):
            return self.update(time, predictions, guess)
        updates = [
            (each.shifted if is_alike else GroupUpdate.of)(
                prediction, new, LinearMap(new.at, discount(new.value), each.white.slope)
            )
            for each, prediction, new, discount in zip(
                old.updates, predictions, rows, old.discounts, strict=True
            )
        ]
        return old._replace(updates=updates, bend=0.0)

    def unbiased(self, time: int, stage: FilteredStep, guess: TurboGuess) -> FilteredStep:
        """Soft symbols are smaller than those sent, so as plain data they would inflate a gain.

        A gain that multiplies other unknowns is inflated too. Both fade at an SNR that leaves no doubt.
        """
        soft = guess.soft
        if self.clusters is None or np.sum(soft.variance) < _CERTAIN * np.mean(soft.mean**2):
            return stage
        at = guess.vector, guess.doubts, soft.mean, soft.covariance
        tilt = np.asarray(self._compiled.tilt(self.prepared, time, at, self.clusters.places))
        pairs = zip(stage.updates, self.groups, strict=True)
        return stage._replace(updates=[each.leaning(tilt[g.vector]) for each, g in pairs])

    def point_before(self, stage: FilteredStep) -> np.ndarray:
        """The mean of a step's point, given the data up to and with that step."""
        parts = [
            each.back(belief.mean[None], np.zeros((1, each.num_normals)))
            for each, belief in zip(stage.predictions, stage.beliefs, strict=True)
        ]
        return self._point(parts)[0]

    def _point(self, parts: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
        states, noises = map(list, zip(*parts, strict=True))
        return np.hstack([self.joined(states, "state"), self.joined(noises, "noise")])

    def draw_back(
        self, stages: list[FilteredStep], count: int, random: np.random.Generator
    ) -> tuple[np.ndarray, list[np.ndarray], list[np.ndarray]]:
        """The start's point, and each step's point and vector, given all the data.

        Along the first axis is the mean, and then `count` joint draws.
        """

        def normals(size: int) -> np.ndarray:
            return np.vstack([np.zeros(size), random.standard_normal((count, size))])

        def back(
            stage: FilteredStep, later: list[np.ndarray]
        ) -> list[tuple[np.ndarray, np.ndarray]]:
            return [
                each.back(part, normals(each.num_normals))
                for each, part in zip(stage.predictions, later, strict=True)
            ]

        later = [mean + normals(len(mean)) @ root.T for mean, root in stages[-1].beliefs]
        points, vectors = [], []
        for stage in stages[:0:-1]:
            parts = back(stage, later)
            vectors.append(self.joined(later))
            points.append(self._point(parts))
            later = [part[0] for part in parts]
        origin = self.joined([part[1] for part in back(stages[0], later)], "origin")
        return origin, points[::-1], vectors[::-1]
