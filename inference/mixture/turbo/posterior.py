"""What the turbo receiver knows at the end of a burst."""

from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import jax
import numpy as np

from ....models.blocks import whole_number
from ...backend import one_blas_thread
from ...numerics import real_shape, split
from ...program import Values
from ...results import Moments
from ..posterior import MixturePosterior, bend_problem, misfit_problem
from .burst import FilteredStep
from .detector import Soft
from .receiver import Passes, TurboReceiver, filter_steps

_DRAWS = 64
_HELD = WeakKeyDictionary["TurboPosterior", Passes]()


def _moments(mean: np.ndarray, variance: np.ndarray) -> Moments:
    """`variance` is by real part."""
    return Moments(
        mean, np.sqrt(np.maximum(variance.sum(-1) if np.iscomplexobj(mean) else variance, 0))
    )


def _stacked(steps: list[dict[str, Moments]]) -> dict[str, Moments]:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *steps)


class TurboPosterior(MixturePosterior):
    """The result of `MixtureKalman.run` for a large step: one Gaussian, and a distribution for each symbol.

    With data symbols, `log_evidence` is an approximation from below. `filtered` has no static site.

    Attributes:
        probabilities: By site, the distribution of each symbol, (steps, ..., outcomes).
        equalized: By site, each symbol's linear estimate, pilots too; NaN if nothing tells of it.
    """

    def __init__(self, receiver: TurboReceiver, done: Passes) -> None:
        self._receiver, self.ambiguous = receiver, receiver.roles.is_blind  # pyright: ignore
        self.algorithm = "mixture-kalman with its turbo receiver"
        self._hold(done)
        self._structure, self._data = receiver.roles.structure, done.data
        self.plan, burst, steps = receiver.roles.summary, done.burst, done.stages[1:]
        softs, scores = [each.soft for each in done.guesses], np.array([s.scores() for s in steps])
        rests = [step.offset + soft.log_ratio for step, soft in zip(steps, softs, strict=True)]
        self.log_predictive = scores[:, 0].sum(axis=1) + rests
        self.num_survivors, self.dropped_weight = np.ones(len(steps), int), 0.0
        self.log_evidence = float(self.log_predictive.sum())
        self.probabilities, self.equalized = burst.decisions(softs)
        is_data = burst.by_site(np.array([soft.variance.any(axis=1) for soft in burst.undecided]))
        self._soft_symbols = {n: np.where(is_data[n], x, np.nan) for n, x in self.equalized.items()}

        # Group by group, since one that has lost lock would be lost among many.
        misfits = np.array([scores[:, 1], [each.counts for each in steps]]).T
        self.problem = next(filter(None, map(misfit_problem, misfits)), None)
        self._lost, self._doubt = self.problem is not None, self.problem
        self.problem = self.problem or bend_problem(np.mean([each.bend for each in steps]))
        if self.problem is None and not done.is_settled:
            self.problem = "its estimates still move by more than their spread from pass to pass"

    def _hold(self, done: Passes) -> Passes:
        _HELD.clear()
        _HELD[self] = done
        return done

    @property
    def _done(self) -> Passes:
        """The passes take up to 100 MB, too much for each burst of a batch, so older ones run again."""
        if (done := _HELD.get(self)) is not None:
            return done
        with jax.enable_x64(), one_blas_thread():
            return self._hold(self._receiver.run(self._data))  # pyright: ignore

    def _details(self) -> str:
        groups, clusters = self._done.burst.groups, self._done.burst.clusters
        found = f"{len(groups)} groups of at most {max(len(g.vector) for g in groups)} unknowns"
        if clusters is not None:
            found += ", {} clusters of at most {} symbols".format(*clusters.members.shape)
        return f"{super(MixturePosterior, self)._details()}\nturbo receiver: {found}"

    def _covariances(self, with_noise: bool) -> list[list[np.ndarray]]:
        """By group, for the start and each step: of the vector before it, and perhaps its noise.

        One more entry has that of the last vector.
        """
        stages = self._done.stages
        found = [[belief.covariance for belief in stages[-1].beliefs]]
        for stage in stages[::-1]:
            found.append(
                [
                    each.covariance_before(later[: (n := len(each.prior.mean)), :n], with_noise)
                    for each, later in zip(stage.predictions, found[-1], strict=True)
                ]
            )
        return found[::-1]

    def carried(self) -> dict[str, Moments]:
        """`smoothed` for the sites that the step carries on. These take far less work than all."""
        burst, model = self._done.burst, self._receiver.model
        with one_blas_thread():
            steps = self._covariances(False)[2:]
        variances = np.array([burst.joined([x.diagonal() for x in each]) for each in steps])
        means = np.array([guess.vector for guess in self._done.guesses])
        kept, shapes = len(model.space.kept), list(map(real_shape, model.types))
        parts = (split(each[:, kept:], shapes) for each in (means, variances))  # pyright: ignore
        return {
            name: _moments(mean @ [1, 1j] if like.dtype.kind == "c" else mean, variance)  # pyright: ignore
            for name, like, mean, variance in zip(model.sites, model.types, *parts, strict=True)
            if name is not None
        }

    def _to_first_order(
        self, found: Any, places: list[Any], blocks: list[Any]
    ) -> dict[str, Moments]:
        """From values and their slopes, for a covariance that has these blocks, or diagonal ones."""
        values, slopes = jax.device_get(found)
        result = {}
        for name, slope in slopes.items():
            parts = [slope[..., each] for each in places]
            variance = sum(
                np.sum((x @ block if block.ndim == 2 else x * block) * x, axis=-1)
                for x, block in zip(parts, blocks, strict=True)
            )
            result[name] = _moments(values[name], np.asarray(variance))
        return result

    def _step(self, time: int, point: Any, soft: Soft, covariances: Any) -> dict[str, Moments]:
        burst, model = self._done.burst, self._receiver.model
        places, blocks = [slice(model.point_size, None)], [soft.variance.ravel()]
        for g, covariance in zip(burst.groups, covariances, strict=True):
            own = np.r_[: len(g.state), len(covariance) - len(g.noise) : len(covariance)]
            places.append(np.append(g.state, model.space.size + g.noise))  # pyright: ignore
            blocks.append(covariance[np.ix_(own, own)])
        at = np.append(point, soft.mean)
        found = self._to_first_order(model.step_slopes(burst.prepared, time, at), places, blocks)
        pmfs = burst.pmfs(soft.pmf[None]) if burst.clusters else {}
        for site in self._receiver.roles.propagated:
            pmf, outcomes = pmfs[site.name][0], np.asarray(site.outcomes)
            mean = pmf @ outcomes
            variance = np.sum(pmf * (outcomes - mean[..., None]) ** 2, axis=-1)
            found[site.name] = Moments(mean, np.sqrt(variance), pmf)
        return found

    def _in_order(self, found: dict[str, Any]) -> dict[str, Any]:
        return {name: found[name] for name in self._structure.variables if name in found}

    @cached_property
    def _smoothed(self) -> dict[str, Moments]:  # pyright: ignore[reportIncompatibleVariableOverride]
        burst, model = self._done.burst, self._receiver.model
        with jax.enable_x64(), one_blas_thread():
            start, *steps, _ = self._covariances(True)
            each = enumerate(zip(self._done.guesses, steps, strict=True))
            found = _stacked([self._step(t, g.point, g.soft, blocks) for t, (g, blocks) in each])
            slopes = model.start_slopes(burst.prepared, self._done.origin)
            found |= self._to_first_order(slopes, [g.origin for g in burst.groups], start)
        return self._in_order(found)

    @cached_property
    def filtered(self) -> dict[str, Moments]:  # pyright: ignore[reportIncompatibleVariableOverride]
        """`Moments` of the step's sites, with time first; step t is given the data up to t."""
        burst = self._done.burst

        def report(time: int, stage: FilteredStep, soft: Soft) -> dict[str, Moments]:
            pairs = zip(stage.predictions, stage.beliefs, strict=True)
            blocks = [each.covariance_before(belief.covariance, True) for each, belief in pairs]
            return self._step(time, burst.point_before(stage), soft, blocks)

        with jax.enable_x64(), one_blas_thread():
            steps = enumerate(filter_steps(burst, *self._done.acquired))
            return self._in_order(_stacked([report(time, *step) for time, step in steps]))

    def sample(self, key: jax.Array, num_samples: int = 1000) -> Values:
        """Draws given all the data, shaped as `MCMC.get_samples()`. Each symbol is drawn on its own."""
        num_samples, burst, parts = whole_number("num_samples", num_samples), self._done.burst, []
        random = np.random.default_rng(np.asarray(jax.random.bits(key, (4,), "uint32")))
        pmfs = np.array([guess.soft.pmf for guess in self._done.guesses])
        with jax.enable_x64(), one_blas_thread():
            for _ in range(0, num_samples, _DRAWS):
                origin, points, _ = burst.draw_back(self._done.stages, _DRAWS, random)
                levels = random.uniform(size=(_DRAWS, *pmfs.shape[:-1], 1))
                labels = np.sum(levels > pmfs.cumsum(axis=-1)[..., :-1], axis=-1)
                sent = np.take_along_axis(burst.points[None], labels[..., None, None], 3)[..., 0, :]
                inputs = origin[1:], np.stack(points, axis=1)[1:], sent
                drawn = jax.device_get(self._receiver.model.replay(burst.prepared, *inputs))
                by_site = burst.by_site(labels.reshape(_DRAWS * len(pmfs), pmfs.shape[1]))
                for site in self._receiver.roles.propagated:
                    own = by_site[site.name].reshape(_DRAWS, len(pmfs), *site.shape)
                    drawn[site.name] = np.asarray(site.outcomes, site.dtype).take(own, mode="clip")
                parts.append(drawn)
        draws = jax.tree.map(lambda *x: np.concatenate(x)[:num_samples], *parts)
        return self._with_derived(self._in_order(draws))
