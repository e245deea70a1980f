"""The posterior of the sites that many bursts share."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from scipy.special import logsumexp, softmax

from ...models.blocks import whole_number
from ..density import predictor_of
from ..errors import FilterError
from ..numerics import effective_share, fold, host_key, host_random, pareto_k, take, unpack
from ..program import Values, Variable, read
from ..results import Card, Exported, Moments, Result, dataset, dimensions, moments
from .campaign import Campaign
from .evidence import ExactEvidence
from .screening import screened
from .search import find_peaks
from .sharing import fixed_at, under_gaussian
from .weighing import ISLANDS, recentred, weigh

# Beyond these the errors cannot be trusted: Pareto's k̂, and a mean's error in standard deviations.
_HEAVIEST_TAIL, _FEWEST_EFFECTIVE, _MOST_ERROR = 0.7, 100, 0.2
_MOST_NAMED, _REPLICATES = 5, 13


def _listed(bursts: Any) -> str:
    names = [str(each) for each in bursts]
    more = f" and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)
    return f"burst{'s' * (len(names) > 1)} {', '.join(names[:_MOST_NAMED])}{more}"


class SharedPosterior(Result):
    """The result of `fit`. Its sites are the shared ones.

    Attributes:
        bursts: The indices of those that it rests on.
        misfits: By index, why a burst does not fit with the rest.
        log_evidence: log p(those bursts), with the shared sites averaged out.
        log_evidence_error: Its Monte Carlo standard error.
        errors: By site, the Monte Carlo standard errors of the moments.
        effective_size: That of the weighted draws.
        pareto_k: The shape of their weights' tail. Above 0.7 they are too uneven to be trusted.
        approximate: Whether some burst has only the mixture's evidence.
        problem: Any misfit, and why the result cannot be trusted; None if no check found a reason.
    """

    _method = "fit"

    def __init__(
        self,
        campaign: Campaign,
        key: jax.Array,
        settings: Mapping[str, Any],
        num_draws: int | None,
        keep_misfits: bool,
    ) -> None:
        self._campaign, self._settings, random = campaign, settings, host_random(key)
        self._structure, self._data, self.filtered = campaign.structure, campaign.data, {}
        peaks, self._has_more_peaks = find_peaks(campaign, host_key(random))
        peaks[0], self.bursts, self.misfits = screened(
            campaign, peaks[0], not keep_misfits and len(peaks) == 1
        )
        is_exact, self._num_peaks = isinstance(campaign.evidence, ExactEvidence), len(peaks)
        wanted = num_draws or (8 if is_exact else 1) * 64 * max(8, len(campaign.circles))
        count = 2 ** max(math.ceil(math.log2(wanted / ISLANDS)), 3)
        peaks = peaks if is_exact else [recentred(campaign, self.bursts, x, random) for x in peaks]
        parts = [weigh(campaign, self.bursts, peaks, i, count, random) for i in range(len(peaks))]
        self._points, log_weights, self._by_burst = (
            np.concatenate(each, axis=1) for each in zip(*(part[:3] for part in parts), strict=True)
        )
        if not np.isfinite(log_weights.max()):
            raise FilterError("No draw of the shared sites can explain all the bursts.")
        self._weights, self._doubts = softmax(log_weights), parts[0].doubts
        self.log_evidence = float(np.logaddexp.reduce(log_weights, None) - np.log(ISLANDS * count))
        spread = ISLANDS * np.var(self._weights.sum(axis=1), ddof=1)
        self.log_evidence_error = float(np.sqrt(spread + parts[0].variance))
        self.effective_size = effective_share(log_weights.ravel()) * log_weights.size
        self.pareto_k = pareto_k(max(parts, key=lambda x: logsumexp(x.log_weights)).log_weights)  # pyright: ignore
        self.approximate = bool(np.any(self._doubts != ""))
        evidence = "the mixture" if np.all(self._doubts != "") else campaign.evidence.algorithm
        self.algorithm = (
            f"fit of {len(self.bursts)} burst{'s' * (len(self.bursts) > 1)}, by {evidence}"
        )
        self.plan = {
            site.name: "shared" if site in campaign.sites else "each burst's own"
            for site in self._structure.latent()
        }
        self._summarise()
        self.problem = " ".join(filter(None, [self._misfit(), self._doubt()])) or None

    def _summarise(self) -> None:
        sites, weights = self._campaign.sites, self._weights
        rows = self._campaign.placed(self._points)[0].reshape(weights.size, -1)

        @jax.jit
        def summarised(rows: Any, weights: Any) -> Any:
            values = jax.vmap(lambda row: unpack(row, sites))(rows)
            return values, [
                moments(site, weights, x) for site, x in zip(sites, values, strict=True)
            ]

        self._values, self._smoothed, self.errors = {}, {}, {}
        for site, values, own in zip(
            sites, *jax.device_get(summarised(rows, weights.ravel())), strict=True
        ):
            apart = (fold(values, own.mean, site.period) - own.mean).reshape(*weights.shape, -1)
            apart = np.where(weights[..., None] > 0, apart, 0)
            parts = apart, (abs(apart) ** 2 - own.sd.ravel() ** 2) / (2 * own.sd.ravel() + 1e-300)
            terms = (np.einsum("in,ink->ik", weights, each) for each in parts)
            errors = (np.sqrt(ISLANDS * np.var(each, axis=0, ddof=1)) for each in terms)
            self._values[site.name], self._smoothed[site.name] = values, own
            self.errors[site.name] = Moments(*(each.reshape(site.shape) for each in errors))

    def _misfit(self) -> str | None:
        if not self.misfits:
            return None
        (first, why), count = next(iter(self.misfits.items())), len(self._campaign.bursts)
        fate = "The fit leaves out" if len(self.bursts) < count else "The fit may be dragged by"
        named = f"{_listed(self.misfits)} of {count}"
        return f"{fate} {named}, which the model does not fit; in burst {first}, {why}."

    def _doubt(self) -> str | None:
        errors = ((self.errors or {})[name].mean / own.sd for name, own in self._smoothed.items())
        if self._has_more_peaks:
            why = f"the posterior may have more peaks than the {self._num_peaks} that were found"
        elif not self.pareto_k <= _HEAVIEST_TAIL or self.effective_size < _FEWEST_EFFECTIVE:
            why = (
                f"its weights are uneven, with a Pareto k̂ of {self.pareto_k:.2f} and an effective "
                f"size of {self.effective_size:.0f}; raise num_draws, and declare any hierarchy among "
                "the shared sites as a scale times standard normal sites"
            )
        elif not all(np.all(each < _MOST_ERROR) for each in errors):
            why = "its islands disagree; raise num_draws"
        elif self.approximate:
            doubted = self.bursts[self._doubts != ""]
            why = (
                f"the evidence of {_listed(doubted)} is not corrected. {max(self._doubts, key=len)}"
            )
        else:
            return None
        return f"The fit may be wrong: {why}."

    @property
    def _variables(self) -> dict[str, Variable]:
        return {site.name: site for site in self._campaign.sites}

    def _card(self) -> Card:
        facts, rows, problems = super()._card()
        weights = f"{self.effective_size:.0f} effective draws, Pareto k̂ {self.pareto_k:.2f}"
        return Card([*facts, weights], rows, problems)

    def smoothed(self, key: jax.Array | None = None, num_samples: int = 1000) -> dict[str, Moments]:
        """`Moments` of the shared sites, from the weighted draws; the arguments are not used."""
        return dict(self._smoothed)

    @staticmethod
    def _resampled(weights: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
        """In order, so that ArviZ sees the repeats."""
        totals = np.cumsum(weights)
        return np.searchsorted(totals, (np.arange(count) + random.uniform()) / count * totals[-1])

    def sample(self, key: jax.Array, num_samples: int = 1000) -> Values:
        """Draws of the shared sites, (draws, ...). They are resampled, so some repeat."""
        count, random = whole_number("num_samples", num_samples), host_random(key)
        return take(self._values, random.permutation(self._resampled(self._weights, count, random)))

    def forecast(self, *args: Any, **kwargs: Any) -> Values:
        """Refused: run an engine on `model()` with one burst, and forecast from its result."""
        raise ValueError(
            "A fit has no states; run an engine on its model(), and forecast from that."
        )

    def model(self, fixed: bool = False) -> Callable[..., Any]:
        """The model with what has been learned, for `estimate` and `sweep` on new bursts.

        The settings that all bursts had become its defaults.

        Args:
            fixed: Whether the shared sites are constants, at their means. Otherwise their prior is the
                Gaussian that fits this posterior where they have no bounds, and each is a function of a
                new site `<name>_noise`.
        """
        campaign, flow = self._campaign, self._structure.flow
        if self._num_peaks > 1:
            raise ValueError(f"The posterior has {self._num_peaks} peaks; narrow the prior to one.")
        if fixed:
            means = [self._smoothed[site.name].mean for site in campaign.sites]
            return fixed_at(campaign.model, self._settings, campaign.sites, means)
        # The mixture can fit only a few sites that set a state's spread, so those read no other's noise.
        states = (flow["peak"].get(v.name) for v in self._structure.latent(static=False))
        setters = set().union(*(each.sources for each in states if each))
        shapes = campaign.coordinates.shapes
        order = sorted(range(len(shapes)), key=lambda i: campaign.sites[i].name not in setters)
        columns = np.split(np.arange(len(campaign.circles)), np.cumsum([*map(math.prod, shapes)]))
        weights = self._weights.ravel()
        points = self._points.reshape(len(weights), -1)[:, np.hstack([columns[i] for i in order])]
        return under_gaussian(
            campaign.model,
            self._settings,
            [campaign.sites[i] for i in order],
            [shapes[i] for i in order],
            weights @ points,
            np.atleast_2d(np.cov(points.T, aweights=weights)),
        )

    def _chains(self, key: jax.Array, num_samples: int, num_chains: int | None) -> Exported:
        count = whole_number("num_chains", ISLANDS if num_chains is None else num_chains)
        if ISLANDS % count:
            raise ValueError(f"A fit has {ISLANDS} islands, so num_chains must divide that.")
        random, size = host_random(key), -(-whole_number("num_samples", num_samples) // count)
        # Sobol' points follow each other too evenly for ArviZ's autocorrelations.
        groups = random.permuted(np.arange(self._weights.size).reshape(count, -1), axis=1)
        picks = np.stack([x[self._resampled(self._weights.flat[x], size, random)] for x in groups])
        return Exported(take(self._values, picks), {"weighted_draw": picks})

    def _own_groups(self, found: Exported) -> dict[str, Any]:
        terms = self._by_burst.reshape(-1, len(self.bursts))[found.stats["weighted_draw"]]
        group = dataset({"bursts": (["chain", "draw", "burst"], terms.astype(float))})
        return {"log_likelihood": group.assign_coords(burst=self.bursts)}

    def _groups(
        self, found: Exported, random: np.random.Generator, predictive: bool, prior: bool
    ) -> dict[str, Any]:
        """A replicate is a new burst: its own unknowns come from their priors."""
        groups, campaign = super()._groups(found, random, False, prior), self._campaign
        bursts = [read(campaign.model, campaign.bursts[index]) for index in self.bursts]
        if not predictive or any(structure is not bursts[0][0] for structure, _ in bursts):
            return groups
        kept = np.linspace(0, found.shape[1] - 1, min(_REPLICATES, found.shape[1])).astype(int)
        shape, shown = (found.shape[0], len(kept)), bursts[0][0].shown
        draws = {name: x[:, kept].reshape(-1, *x.shape[2:]) for name, x in found.draws.items()}
        parts = [
            (
                predictor_of(structure).replicates(random, data, draws, math.prod(shape))[1],
                predictor_of(structure).observed(data),
            )
            for structure, data in bursts
        ]
        new, seen = (
            {n: np.stack([x[n] for x in each]) for n in each[0]}
            for each in zip(*parts, strict=True)
        )
        new = {n: np.moveaxis(x, 0, 1).reshape(*shape, *seen[n].shape) for n, x in new.items()}
        axes = {n: ["burst", *dimensions(n, shown.get(n), x.ndim - 1)] for n, x in seen.items()}
        for name, group, first in (
            ("posterior_predictive", new, ["chain", "draw"]),
            ("observed_data", seen, []),
        ):
            arrays = dataset({n: (first + axes[n], x) for n, x in group.items()})
            groups[name] = arrays.assign_coords(burst=self.bursts)
        return groups
