"""What the guided filter knows of a burst, and how well it knows it.

Island j has the weight wⱼ and the estimate mⱼ. The result is m = Σ wⱼ mⱼ, and its Monte Carlo variance
is that of the sum of the terms wⱼ (mⱼ − m), taken within each mode's islands.
"""

from typing import Any

import jax
import numpy as np
from scipy.special import logsumexp, softmax

from ...models.blocks import whole_number
from ..backend import one_blas_thread
from ..errors import FilterError
from ..mixture import MixturePosterior, SiteMoments, discrete_moments, doubt_of_modes, filtered_pass
from ..numerics import fold, host_random, on_host, pareto_k, take
from ..program import Values
from ..results import Moments, Result
from .filter import WeightedPaths
from .islands import ISLANDS, Islands
from .modes import MOST_GUIDES

_MOST_ISLANDS = ISLANDS + 2 * MOST_GUIDES
_MOST_BATCHES, _HEAVIEST_DRAW = 4, 0.015
# Beyond these the errors themselves cannot be trusted: Pareto's k̂ (Vehtari and others, 2024), the nats of
# the evidence, the standard deviations of a site's mean, and the weight of modes without a guide.
_HEAVIEST_TAIL, _MOST_NATS, _MOST_ERROR, _MOST_UNCOVERED = 0.7, 0.5, 0.4, 0.01


def _error(terms: np.ndarray, modes: np.ndarray) -> np.ndarray:
    """The standard deviation of the sum of the islands' `terms`."""
    groups = (terms[modes == mode] for mode in np.unique(modes))
    return np.sqrt(sum(len(group) * np.var(group, axis=0, ddof=1) for group in groups))


class GuidedPosterior(Result):
    """The result of `GuidedSMC.run`.

    Attributes:
        plan: For each latent site "guided", "summed", or "drawn first" if it sets a variance or bends
            a transition.
        log_evidence: log p(all the data). Its exponential is unbiased.
        log_evidence_error: Its Monte Carlo standard error.
        errors: By site, the Monte Carlo standard errors of the `smoothed` moments.
        pareto_k: The shape of the weights' tail. Above 0.7 they are too uneven to be trusted.
        num_modes: Those that have a guide; a blind link's symmetric copies count too.
        problem: Why the result cannot be trusted; None if it passed its checks.
        filtered, log_predictive: The mixture's, and so approximate.
    """

    def __init__(
        self, quick: MixturePosterior, key: jax.Array, num_particles: int, most_work: float
    ) -> None:
        self._quick, random = quick, host_random(key)
        self._islands = islands = Islands(quick, num_particles, most_work, random)
        self._structure, self._data = islands.receiver.structure, filtered_pass(quick)[1].data
        roles = {"gaussian": "guided", "survivors": "summed", "fitted": "drawn first"}
        self.plan = {name: roles[role] for name, role in quick.plan.items()}
        self.plan |= {
            islands.space.owners[place].name: roles["fitted"] for place in islands.bending
        }
        self.ambiguous, self.log_predictive = quick.ambiguous, quick.log_predictive
        self.num_modes, counts = len(islands.modes), islands.counts()
        self.algorithm = f"guided with {num_particles} particles"

        log_weights, found, self._resamplings = [], [], []
        for mode, count in zip(islands.modes, counts, strict=True):
            for paths in islands.run(mode, count, random):
                log_weights.append(paths.log_weights)
                found += [self._moments(paths)] if mode.is_shown else []
                self._resamplings.append(paths.resamplings)
        totals: Any = logsumexp(log_weights, axis=1)
        modes = np.repeat(range(len(counts)), counts)
        if not np.isfinite(totals[: len(found)].max()):
            raise FilterError("No particle of GuidedSMC can explain the samples; use SMC.")
        self.log_evidence = float(np.logaddexp.reduce(totals))
        self.log_evidence_error = float(_error(softmax(totals), modes))
        heaviest = np.bincount(modes, softmax(totals)).argmax()
        self.pareto_k = pareto_k(np.array(log_weights)[modes == heaviest])
        self._pool(found, softmax(totals[: len(found)]), modes[: len(found)])
        self.problem = self._problem()

    def _summarised(self, weights: np.ndarray, reports: dict[str, SiteMoments]) -> Any:
        """Padded to one number of them, so that it compiles once."""
        size = max(self._islands.size * self._islands.filters, _MOST_ISLANDS)
        reports = take(reports, np.minimum(np.arange(size), len(weights) - 1))
        return on_host(
            self._islands.receiver.summarise(np.pad(weights, (0, size - len(weights))), reports)
        )

    def _moments(self, paths: WeightedPaths) -> dict[str, Moments]:
        space = self._islands.space
        summed = {v.name: v for v in space.roles.enumerated}
        reports = {
            name: self._report(name, Moments(values, np.zeros(values.shape)), is_drawn=True)
            for name, values in paths.values.items()
            if name not in summed
        }
        found = self._summarised(softmax(np.maximum(paths.log_weights, -1e300)), reports)
        for name, site in summed.items():
            tables, pmf = (
                (space.openings, paths.openings) if site.static else (space.choices, paths.outcomes)
            )
            found[name] = discrete_moments(site, tables[name], pmf)
        return found

    def _report(self, name: str, own: Moments, is_drawn: bool = False) -> SiteMoments:
        mean, sd, pmf = own
        if (outcomes := self._structure.variables[name].outcomes) is not None:
            return SiteMoments(
                mean * 1.0, None, (mean[..., None] == outcomes) * 1.0 if is_drawn else pmf
            )
        return SiteMoments(mean * 1.0, sd[..., None] ** 2 if np.iscomplexobj(mean) else sd**2)

    def _pool(self, found: list[dict[str, Moments]], weights: Any, modes: np.ndarray) -> None:
        receiver, variables = self._islands.receiver, self._structure.variables
        stacked = jax.tree.map(lambda *each: np.stack(each), *found)
        summed = {v.name for v in receiver.roles.enumerated}
        pooled = self._summarised(
            weights, {n: self._report(n, x) for n, x in stacked.items() if n not in summed}
        )
        for name in summed:
            pmf = np.tensordot(weights, stacked[name].probabilities, 1)
            pooled[name] = discrete_moments(variables[name], None, pmf)

        def error(deviations: Any) -> np.ndarray:
            terms = np.where(weights > 0, deviations.T, 0) * weights
            return _error(terms.T, modes)

        errors = {}
        for name, (mean, sd, pmf) in pooled.items():
            own = stacked[name]
            apart = fold(own.mean, mean, variables[name].period) - mean
            spread = (own.sd**2 + abs(apart) ** 2 - sd**2) / np.where(sd > 0, 2 * sd, np.inf)
            more = None if pmf is None else error(own.probabilities - pmf)
            errors[name] = Moments(error(apart), error(spread), more)
        self._smoothed, self._errors = (
            {name: each[name] for name in variables if name in each}
            for each in map(receiver.unpadded, (pooled, errors))
        )
        self.errors = self._errors
        for name, (mean, *rest) in self._smoothed.items():  # on the mixture's branch
            near = self._quick.smoothed()[name].mean
            self._smoothed[name] = Moments(fold(mean, near, variables[name].period), *rest)

    def _problem(self) -> str | None:
        if doubt := doubt_of_modes(self._quick):
            return f"the mixture that guides it fails its check: {doubt}"
        if self._islands.uncovered > _MOST_UNCOVERED:
            return f"the posterior has more modes than its {self.num_modes} guides can cover"
        if name := self._islands.too_narrow():
            return f"the posterior of site {name!r} lies along a curve that no Gaussian follows"
        if not self.pareto_k <= _HEAVIEST_TAIL:
            return f"its guide is poor, as the weights have a Pareto k̂ of {self.pareto_k:.2f}"
        if not self.log_evidence_error <= _MOST_NATS:
            return "its islands disagree on the evidence"
        for site in self._islands.space.roles.structure.latent():
            error, sd = self._errors[site.name].mean, self._smoothed[site.name].sd
            if not site.discrete and not np.sum(error**2) <= _MOST_ERROR**2 * np.sum(sd**2):
                return f"its islands disagree on site {site.name!r}"
        return None

    def _details(self) -> str:
        return (
            f"{super()._details()}\n{self.num_modes} guided mode{'s' * (self.num_modes > 1)}, "
            f"{np.mean(self._resamplings):.1f} resamplings in a filter, Pareto k̂ {self.pareto_k:.2f}"
        )

    @property
    def filtered(self) -> dict[str, Moments]:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self._quick.filtered

    def _filtered_quantiles(self, names: list[str]) -> dict[str, np.ndarray]:
        return self._quick._filtered_quantiles(names)

    def _by_step(self) -> dict[str, np.ndarray]:
        return {"log_predictive": self.log_predictive}

    def smoothed(self, key: jax.Array | None = None, num_samples: int = 1000) -> dict[str, Moments]:
        """`Moments` by site given all the data, from the run's own particles; the arguments are not used."""
        return dict(self._smoothed)

    def sample(self, key: jax.Array, num_samples: int = 1000) -> Values:
        """Joint draws given all the data, shaped as `MCMC.get_samples()`.

        They are resampled from at least as many new particles, under the same guides. So some repeat.
        """
        count, random = whole_number("num_samples", num_samples), host_random(key)
        islands, parts = self._islands, []
        repeats = -(-count // (ISLANDS * islands.size * islands.filters))
        with jax.enable_x64(), one_blas_thread():
            # Else one heavy particle shows in a histogram as a mode of its own.
            for _ in range(_MOST_BATCHES):
                for mode, own in zip(islands.modes, islands.counts(), strict=True):
                    for paths in islands.run(mode, repeats * own, random) if mode.is_shown else ():
                        parts.append((paths.log_weights, paths.values | paths.shown))
                if softmax([each[0] for each in parts]).max() < _HEAVIEST_DRAW + 1 / count:
                    break
        log_weights, values = jax.tree.map(lambda *each: np.concatenate(each), *parts)
        totals = np.cumsum(softmax(log_weights))
        places = np.searchsorted(totals, (np.arange(count) + random.uniform()) / count * totals[-1])
        draws = islands.receiver.unpadded(take(values, random.permutation(places)), axis=1)
        return self._with_derived(draws)
