"""What the results of all algorithms have in common."""

import math
import reprlib
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ...models.blocks import whole_number
from ..density import forecast, predictor_of
from ..errors import collected_problems
from ..numerics import host_key, host_random, take
from ..program import Data, Structure, Values, Variable
from ..progress import Progress, counted
from . import export, plots, tables
from .arviz import inference_data
from .display import Card, Carded, rounded
from .export import Exported
from .summaries import Moments, gaussian_quantiles

if TYPE_CHECKING:
    import pandas as pd

# ArviZ sees the differences between runs only above the noise of its autocorrelations. On 1,000 draws, its
# MCSE can be 2.2 times too small with four runs, and 1.85 times with eight.
_RUNS = 8


class Result(Carded):
    """The posterior of one burst.

    An algorithm gives its own `sample` and `smoothed`. The methods with an underscore are for the
    functions below, through which the rest of carrierzoo reaches them.

    Attributes:
        algorithm: What ran, in a few words.
        plan: For each latent site, how it was treated.
        log_evidence: log p(all the data); NaN if the algorithm gives none.
        filtered: `Moments` by site, with time first; step t is given the data up to t.
        errors: By site, the Monte Carlo errors of the smoothed `Moments`; None if they are not known.
        problem: Why the result cannot be trusted; None if no check found a reason.
        approximate: Whether it has an error that no more particles or draws would remove.
        is_random: Whether another key would give another result.
        ambiguous: True if the symbols are known only up to a rotation of their constellation, and
            the result has one of those rotations.
    """

    algorithm: str
    plan: Any
    log_evidence: float = math.nan
    filtered: Any
    errors: dict[str, Moments] | None = None
    problem: str | None = None
    approximate = False
    is_random = True
    ambiguous: Any = False
    _method = ""  # its name, where that is not the first word of `algorithm`
    _structure: Structure
    _data: Data

    def explain(self) -> str:
        """The algorithm that ran, the model with its settings, and how each site was treated."""
        return "\n".join([self.algorithm, self._described_call(), self._details()])

    def _described_call(self) -> str:
        args, kwargs = self._structure.arguments.filled(self._data)
        return described_call(self._structure.model, kwargs, args)

    def _details(self) -> str:
        width = max(map(len, self.plan), default=0)
        return "\n".join(f"{name:<{width}}  {role}" for name, role in self.plan.items())

    def sample(self, key: jax.Array, num_samples: int = 1000) -> Values:
        """Joint draws of the latent and deterministic sites, given all the data.

        They are shaped as `MCMC.get_samples()`: (draws, ...), or (draws, steps, ...) in the scan.
        """
        raise NotImplementedError

    def smoothed(self, key: jax.Array, num_samples: int = 1000) -> dict[str, Moments]:
        """`Moments` by site given all the data, with time first for the sites in the scan."""
        raise NotImplementedError

    def forecast(
        self, key: jax.Array, steps: int, num_samples: int = 1000, **settings: Any
    ) -> Values:
        """Joint draws of the states and the samples of the next `steps` steps, (draws, steps, ...).

        Args:
            settings: Those of the model that change with the length, as pilots do, for the longer burst.
        """
        steps, draws = whole_number("steps", steps, 1), self._joint_sample(key, num_samples)
        random = host_random(jax.random.fold_in(key, 1))
        with Progress("forecasting"):
            return forecast(self._structure, self._data, draws, random, steps, settings)

    def summary(self) -> "pd.DataFrame":
        """A table of the static sites: mean, standard deviation, quantiles and Monte Carlo error.

        The error is NaN where the algorithm has none, or does not know it. `attrs` has any `problem`.
        """
        table = tables.static_table(self._variables, *self._quick_moments(), self._shown_draws)
        table.attrs.update(self._facts())
        return table

    def plot(
        self, *sites: str, truth: Any = None, ax: Any = None, filtered: bool = True
    ) -> np.ndarray:
        """Draws a static site's density, and a state's median with its 90 % bands over time.

        Args:
            sites: Names such as "cfo" or "taps[2]". Without any, the continuous sites.
            truth: Values by site, such as a simulated burst's `truth`.
            ax: Matplotlib's axes, one for each real number that is drawn. None makes a figure.
            filtered: Whether to shade each state's filtering distribution too, which takes another pass.

        Returns:
            The axes. `carrierzoo.plot` lays several results over each other.
        """
        return plots.draw([self._drawn(None, sites if filtered else None)], sites, truth, ax)

    def to_arviz(
        self,
        key: jax.Array | None = None,
        num_samples: int = 1000,
        *,
        num_chains: int | None = None,
        prior: bool = False,
    ) -> Any:
        """An `InferenceData` on ArviZ 0.23, and a `DataTree` on ArviZ 1.

        The groups are `posterior`, `sample_stats`, `log_likelihood`, `posterior_predictive`,
        `observed_data` and `filtered`. Dimensions are `time`, the plates' names, and `part` for the two
        parts of a complex site. The attributes have any `problem`, and whether it is `approximate`.

        Args:
            num_samples: The draws of all chains together.
            num_chains: By default eight for a particle filter, each from a run of its own, so that ArviZ's
                ESS, MCSE and R-hat show the particles' error. Other results have one.
            prior: Whether to add `prior` and `prior_predictive`.
        """
        return inference_data(self._datasets(key, num_samples, num_chains, prior=prior))

    @property
    def _variables(self) -> Mapping[str, Variable]:
        return self._structure.shown

    def _joint_sample(self, key: jax.Array, count: int) -> Values:
        """As `sample`, with every latent site."""
        return self.sample(key, count)

    def _with_derived(self, draws: Values) -> Values:
        """With the deterministic sites after the scan, for draws that were made step by step."""
        if not (structure := self._structure).derived:
            return draws
        latent = {
            site.name: np.asarray(draws[site.name], site.dtype) for site in structure.latent()
        }
        count, random = len(next(iter(draws.values()))), np.random.default_rng(0)
        found = predictor_of(structure).replicates(random, self._data, latent, count)[0]
        return draws | {name: found[name] for name in structure.derived}

    def _quick_moments(self) -> tuple[Mapping[str, Moments], Mapping[str, Any]]:
        """Those that need no further work, right at least at the last step; and their means' errors."""
        errors = {name: each.mean for name, each in (self.errors or {}).items()}
        return self.smoothed(self._default_key()), errors

    def _card(self) -> Card:
        facts = [f"{type(self).__name__}: {self.algorithm}", self._described_call()]
        if not math.isnan(self.log_evidence):
            error = getattr(self, "log_evidence_error", math.nan)
            own = f" ± {error:.2g}" * (not math.isnan(error))
            facts.append(f"log-evidence {rounded(self.log_evidence, 0.1)}{own}")
        if self.approximate:
            facts.append("This is an approximation, whose error is not known.")
        rows = tables.site_rows(self._variables, *self._quick_moments())
        return Card(facts, rows, [self.problem] if self.problem else [])

    def _facts(self) -> dict[str, Any]:
        """What travels with an export. netCDF has neither None nor truth values."""
        facts = {"algorithm": self.algorithm, "approximate": int(self.approximate)}
        return facts | ({"problem": str(self.problem)} if self.problem else {})

    @cached_property
    def _shown_draws(self) -> dict[str, Any]:
        with Progress("drawing"):
            return jax.device_get(self.sample(self._default_key()))

    def _filtered_quantiles(self, names: list[str]) -> dict[str, np.ndarray]:
        """Of those sites that it has them for, at `LEVELS`: (steps, levels, real numbers)."""
        return {}

    def _drawn(self, label: str | None, filtered: Sequence[str] | None) -> plots.Drawn:
        method, variables, bands = self._method or self.algorithm.split()[0], self._variables, {}
        names = (
            [] if filtered is None else plots.chosen_sites(variables, self._shown_draws, filtered)
        )
        if states := [name for name in names if not variables[name].static]:
            with Progress("filtering again"):
                bands = {n: ("filtered", x) for n, x in self._filtered_quantiles(states).items()}
                for name in set(states) - set(bands):
                    if summary := getattr(self, "filtered", {}).get(name):
                        bands[name] = "filtered, as a Gaussian", gaussian_quantiles(summary)
        method = method.strip(",;").lower()
        label = label or method + ", smoothed" * bool(bands)
        return plots.Drawn(label, method, variables, self._shown_draws, bands)

    @property
    def _has_runs(self) -> bool:
        """Whether the draws of one call of `sample` share the error of some particles."""
        return self.is_random

    def _again(self, key: jax.Array) -> "Result":
        """A result whose draws share no Monte Carlo error with this one's."""
        return self

    def _chains(self, key: jax.Array, num_samples: int, num_chains: int | None) -> Exported:
        count = whole_number(
            "num_chains", default_chains(self) if num_chains is None else num_chains
        )
        size, random = -(-whole_number("num_samples", num_samples) // count), host_random(key)
        if not self._has_runs:
            draws = jax.device_get(self.sample(key, count * size))
            chains = {n: x.reshape(count, size, *x.shape[1:]) for n, x in draws.items()}
            return Exported(chains, {"log_evidence": np.full((count, size), self.log_evidence)})
        parts = []
        for index in counted(range(count), "independent runs"):
            with collected_problems() as problems:
                run = self._again(host_key(random)) if index else self
                draws = jax.device_get(run.sample(host_key(random), size))
            stats = {"log_evidence": run.log_evidence, "warned": bool(problems or run.problem)}
            parts.append(Exported(draws, {name: np.full(size, x) for name, x in stats.items()}))
        return jax.tree.map(lambda *each: np.stack(each), *parts)

    def _default_key(self) -> jax.Array:
        return jax.random.key(0)

    def _by_step(self) -> dict[str, np.ndarray]:
        """The algorithm's own diagnostics, each (steps,)."""
        return {}

    def _equalized(self) -> dict[str, np.ndarray]:
        """By symbol site, what all else says of each symbol, if the algorithm has that; NaN if not."""
        return {}

    def _draw(self, key: jax.Array, count: int) -> tuple[Values, Values]:
        found = {} if self.is_random and self.errors is None else self.smoothed(key)
        discrete = {n: x.probabilities for n, x in found.items() if x.probabilities is not None}
        return self.sample(key, count), discrete

    def _sample_last(self, key: jax.Array, count: int) -> Values:
        variables, draws = self._structure.variables, self.sample(key, count)
        return {
            name: values if variables[name].static else values[:, -1]
            for name, values in draws.items()
            if name in variables
        }

    def _datasets(
        self,
        key: jax.Array | None = None,
        num_samples: int = 1000,
        num_chains: int | None = None,
        predictive: bool = True,
        prior: bool = False,
    ) -> dict[str, Any]:
        key = self._default_key() if key is None else key
        with Progress("exporting"):
            found = self._chains(key, num_samples, num_chains)
            return self._groups(found, host_random(jax.random.fold_in(key, 1)), predictive, prior)

    def _own_groups(self, found: Exported) -> dict[str, Any]:
        program = self._structure.program(self._data)
        observed = program.replay(jax.random.key(0), take(found.draws, (0, 0)))[1]
        return {
            "filtered": export.filtered_group(self._variables, self.filtered, self._by_step()),
            "observed_data": export.observed_group(self._variables, observed),
        }

    def _groups(
        self, found: Exported, random: np.random.Generator, predictive: bool, prior: bool
    ) -> dict[str, Any]:
        groups = export.posterior_groups(self._variables, found) | self._own_groups(found)
        if predictive:
            groups |= export.predictive_groups(self._structure, self._data, found, random)
        if prior:
            groups |= export.prior_groups(
                self._structure, self._data, math.prod(found.shape), random
            )
        groups["posterior"].attrs.update(
            self._facts(),
            log_evidence=self.log_evidence,
            inference_library="carrierzoo",
            format_version=1,
        )
        return groups


def drawn(result: Result, label: str | None, filtered: Sequence[str] | None = None) -> plots.Drawn:
    """For `plots.draw`; with the filtering distributions of the sites `filtered`, unless that is None."""
    return result._drawn(label, filtered)


def sample_last(result: Result, key: jax.Array, count: int) -> Values:
    """Draws of each site alone from the last step's filtering distribution, untouched by smoothing."""
    return result._sample_last(key, count)


def datasets(
    result: Result, num_chains: int | None, predictive: bool, prior: bool
) -> dict[str, Any]:
    """The groups of `to_arviz` as xarray datasets, so that several bursts can be joined."""
    return result._datasets(None, 1000, num_chains, predictive, prior)


def default_chains(result: Result) -> int:
    return _RUNS if result._has_runs else 1


def draws_with_probabilities(result: Result, key: jax.Array, count: int) -> tuple[Values, Values]:
    """Joint draws; and the probabilities of the discrete sites for which counting those is not needed."""
    return jax.device_get(result._draw(key, count))


def burst_of(result: Result) -> tuple[Structure, Data]:
    return result._structure, result._data


def equalized_of(result: Result) -> dict[str, np.ndarray]:
    return result._equalized()


def described_call(model: Any, keywords: Mapping[str, Any], args: Sequence[Any] = ()) -> str:
    """A line such as `on link(received=(200,) array, noise_variance=0.1)`."""

    def shown(value: Any) -> str:
        if isinstance(value, np.ndarray | np.generic | jax.Array):
            return f"{value.shape} array" if value.ndim else shown(value.item())
        if isinstance(value, float | complex):
            return f"{value:.4g}"
        return getattr(value, "__name__", None) or reprlib.repr(value)

    parts = [*map(shown, args), *(f"{name}={shown(value)}" for name, value in keywords.items())]
    return f"on {getattr(model, '__name__', type(model).__name__)}({', '.join(parts)})"
