"""What the block receiver knows at the end of a burst."""

from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import jax
import numpy as np
from scipy.special import softmax

from ....models.blocks import whole_number
from ...backend import one_blas_thread
from ...numerics import Belief
from ...program import Values
from ...results import Moments
from ..posterior import (
    MixturePosterior,
    bend_problem,
    discrete_moments,
    dropping_problem,
    misfit_of,
)
from . import reports
from .passes import forward
from .receiver import BlockReceiver, Given, Passes
from .ridges import with_ridges
from .step import BlockBurst, RootGaussian, Rounds, Soft, equalized
from .tracks import BlockTrack

_HELD = WeakKeyDictionary["BlockPosterior", Passes]()


def decisions(
    burst: BlockBurst, softs: list[Any]
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """By site the symbols' distributions, and for complex ones their equalised values."""
    space, softs = burst.survey.space, [soft for soft in softs if isinstance(soft, Soft)]
    if not softs:
        return {}, {}
    pmfs = burst.by_site(np.array([soft.pmf.reshape(-1, soft.pmf.shape[-1]) for soft in softs]))
    values = burst.by_site(np.array([equalized(soft, 2 * burst.energy) for soft in softs]))
    pairs = zip(values.items(), space.symbol_columns(), strict=True)
    pmfs = {v.name: pmfs[v.name][..., : np.size(v.outcomes)] for v in space.roles.propagated}  # pyright: ignore
    return pmfs, dict(item for item, columns in pairs if columns.shape[1] == 2)


def detected(receiver: BlockReceiver, data: Any, sites: dict[str, np.ndarray]) -> Any:
    """`decisions` of the detector alone, told each step's value of the `sites` that the rows read."""
    burst, softs = receiver.burst(data, np.zeros(0)), []
    vectors = np.zeros((burst.length, burst.stages.size))
    memory = burst.draw(np.int64(0), 0).where.memory
    for name, (places, like) in burst.stages.sites.items():
        values = np.ascontiguousarray(sites[name], np.result_type(like.dtype, float))
        vectors[:, places] = values.reshape(burst.length, -1).view(float)
    for time, vector in enumerate(vectors):
        parts = (vector[g.vector] for g in burst.groups.each)
        known = [RootGaussian(part, np.zeros((len(part), 0))) for part in parts]
        rounds = Rounds(burst, burst.where(memory, 0, time), known, None)
        softs.append(rounds.decided(rounds.solve(rounds.undecided(known))).soft)
    return decisions(burst, softs)


class BlockPosterior(MixturePosterior):
    """The result of `MixtureKalman.run` for blocks: a few Gaussians, each with the symbols' distributions.

    Attributes:
        probabilities: By site, the distribution of each symbol, (steps, ..., outcomes).
        equalized: By site, each symbol's linear estimate, pilots too; NaN if nothing tells of it.
    """

    _is_blind = _is_aligned = False  # pyright: ignore

    def __init__(
        self, receiver: BlockReceiver, data: Any, given: Given = (), fitted: Belief | None = None
    ) -> None:
        self._blocks, self._arguments = receiver, (data, given, fitted)
        self._structure, self._data, self.algorithm = receiver.structure, data, receiver.algorithm
        self.plan, self.ambiguous = receiver.roles.summary, receiver.roles.is_blind
        burst, tracks = (done := self.passes).burst, done.tracks
        self.log_evidence, self.log_predictive = done.log_evidence, done.log_predictive
        self.num_survivors, self._fitted, self._occam = done.counts, done.fitted, done.occam
        each = [decisions(burst, [x.soft for x in track.visits]) for track in tracks]
        mixed = jax.tree.map(lambda *x: np.average(x, 0, done.weights), *each)
        self.probabilities, self.equalized = mixed
        is_data = burst.by_site(burst.clusters.arranged(burst.is_data).reshape(burst.length, -1))
        self._soft_symbols = {n: np.where(is_data[n], x, np.nan) for n, x in self.equalized.items()}
        self._only_start = [tracks[0].start(burst)] if len(tracks) == 1 else []

        self.problem = misfit_of(done)
        self._lost = self.problem is not None
        self.dropped_weight, self.problem = dropping_problem(done.dropped, self.problem)
        blurs = [visit.guess.blur for visit in done.tracks[0].visits]
        self._doubt, self.problem = self.problem, self.problem or bend_problem(np.mean(blurs) - 1)
        if self.problem is None and done.change > 1:
            self.problem = "its estimates still move by more than their spread from pass to pass"

    @property
    def passes(self) -> Passes:
        """The passes take up to 100 MB, too much for each burst of a batch, so older ones run again."""
        if (done := _HELD.get(self)) is None:
            _HELD.clear()
            with jax.enable_x64(), one_blas_thread():
                done = _HELD[self] = self._blocks.run(*self._arguments)
        return done

    def repeated(self, data: Any) -> "BlockPosterior":
        """For `data` with other priors. It keeps the fitted sites, and a start that is beyond doubt."""
        given = () if self.problem or self.ambiguous else self._only_start
        with jax.enable_x64(), one_blas_thread():
            found = BlockPosterior(self._blocks, data, given, self._fitted)
        found.log_evidence, found._occam = found.log_evidence + self._occam, self._occam
        found.algorithm = self.algorithm
        return found

    def _equalized(self) -> dict[str, np.ndarray]:
        return self._soft_symbols

    def _details(self) -> str:
        burst = self.passes.burst
        groups = burst.groups.each
        found = "1 group of" if len(groups) == 1 else f"{len(groups)} groups of at most"
        found += f" {max(len(g.vector) for g in groups)} unknowns"
        if self.probabilities:
            found += ", {} clusters of at most {} symbols".format(*burst.clusters.members.shape)
            found += ", solved whole" if burst.is_dense else ", solved apart"
        return f"{super()._details()}\nblock receiver: {found}"

    def _mixed(self, weights: np.ndarray, each: list[dict[str, Moments]]) -> dict[str, Moments]:
        found = {}
        for name in each[0]:
            means, sds = (np.array([one[name][part] for one in each]) for part in (0, 1))
            if period := self._structure.variables[name].period:
                means = means - period * np.round((means - means[0]) / period)
            mean = np.tensordot(weights, means, 1)
            variance = np.tensordot(weights, sds**2 + abs(means - mean) ** 2, 1)
            found[name] = Moments(mean, np.sqrt(variance))
        return found

    def _discrete(
        self, tracks: list[BlockTrack], pmfs: dict[str, Any], steps: Any
    ) -> dict[str, Moments]:
        space, weights = self._blocks.space, softmax([track.log_weight for track in tracks])
        tables = {v.name: (None, pmfs[v.name]) for v in space.roles.propagated}
        choices = np.tensordot(weights, [track.choices[steps] for track in tracks], 1)
        in_step = [v.name for v in space.roles.enumerated if not v.static]
        tables |= {name: (space.choices[name], choices) for name in in_step}
        for name, table in space.openings.items():
            tables[name] = table, np.bincount([x.opening for x in tracks], weights, len(table))
        sites = self._structure.variables
        return {name: discrete_moments(sites[name], *each) for name, each in tables.items()}

    def _in_order(self, found: dict[str, Any]) -> dict[str, Any]:
        return {name: found[name] for name in self._structure.variables if name in found}

    def carried(self) -> dict[str, Moments]:
        """The moments of the sites that the step carries on or reads, with no widening along ridges.

        They take far less work than `smoothed`.
        """
        done = self.passes
        return self._mixed(done.weights, [reports.carried(done.burst, x) for x in done.tracks])

    @cached_property
    def _smoothed(self) -> dict[str, Moments]:  # pyright: ignore[reportIncompatibleVariableOverride]
        done = self.passes
        with jax.enable_x64(), one_blas_thread():
            each = [reports.smoothed(done.burst, with_ridges(done.burst, x)) for x in done.tracks]
            found = self._mixed(done.weights, each)
            found |= self._blocks.smoothed_fitted(self._data, self._fitted)
        return self._in_order(found | self._discrete(done.tracks, self.probabilities, slice(None)))

    def _filtered_steps(self) -> list[dict[str, Moments]]:
        receiver, found = self._blocks.whole, []
        burst = receiver.burst(self._data, np.asarray(self._fitted.mean))
        for tracks, _ in forward(burst, receiver.starts(burst), receiver.width):
            weights = softmax([track.log_weight for track in tracks])
            each = [reports.filtered(burst, track) for track in tracks]
            pmfs = decisions(burst, [track.visits[-1].soft for track in tracks])[0]
            pmfs = {name: np.tensordot(weights, pmf, 1) for name, pmf in pmfs.items()}
            found.append(self._mixed(weights, each) | self._discrete(tracks, pmfs, -1))
        return found

    @cached_property
    def filtered(self) -> dict[str, Moments]:  # pyright: ignore[reportIncompatibleVariableOverride]
        """`Moments` by site, with time first; step t is given the data up to t.

        They take a pass of their own, when first asked for. A fitted site stays at its mode.
        """
        with jax.enable_x64(), one_blas_thread():
            fitted = self._blocks.smoothed_fitted(self._data, self._fitted)
            steps = self._blocks.whole.regrouping(self._filtered_steps)
        return self._in_order(reports.stacked([step | fitted for step in steps]))

    def _filtered_quantiles(self, names: list[str]) -> dict[str, np.ndarray]:
        return {}

    def sample(self, key: jax.Array, num_samples: int = 1000) -> Values:
        """Joint draws given all the data, shaped as `MCMC.get_samples()`."""
        num_samples, done, parts = whole_number("num_samples", num_samples), self.passes, []
        random = np.random.default_rng(np.asarray(jax.random.bits(key, (4,), "uint32")))
        with jax.enable_x64(), one_blas_thread():
            counts = random.multinomial(num_samples, done.weights)
            for track, count in zip(done.tracks, counts, strict=True):
                if count:
                    track = with_ridges(done.burst, track)
                    found = reports.draws(done.burst, track, count + -count % reports.DRAWS, random)
                    parts.append({name: each[:count] for name, each in found.items()})
            order = random.permutation(num_samples)
            drawn = jax.tree.map(lambda *x: np.concatenate(x)[order], *parts)
            drawn |= self._blocks.fitted_draws(self._data, self._fitted, num_samples, random)
        return self._with_derived(self._in_order(drawn))
