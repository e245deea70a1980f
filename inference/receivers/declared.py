"""The receivers that any program gets from its declaration alone."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache, cached_property, lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers

from ...models import Constellation
from ..errors import ProgramError, collected_problems, in_burst
from ..guided import NUM_PARTICLES
from ..program import Structure, read, unedited
from ..results import (
    Engine,
    Moments,
    Result,
    burst_of,
    described_call,
    equalized_of,
    moments,
    solve,
    with_particles,
)
from ..smc import SMC
from .choice import BestOf, Ladder, shared_grid, shared_guided, shared_mixture
from .corrected import Corrected, correcting
from .link import link_of
from .outputs import main_source, outputs
from .system import Arrays, Bursts, Received, Receiver, Settings, System

METHODS = ("best", "smc", "mixture-kalman", "guided", "exact")


def _summaries(posterior: Result, key: jax.Array, structure: Structure) -> dict[str, Moments]:
    """Smoothed moments of every site. A grid has some of them only through its draws."""
    found = posterior.smoothed(key)
    missing = [v for v in structure.shown.values() if v.kind != "observed" and v.name not in found]
    if missing:
        draws, even = posterior.sample(key), jnp.full(1000, 1e-3)
        if lacking := [v.name for v in missing if v.name not in draws]:
            raise ValueError(f"{posterior.algorithm} gives no posterior of site {lacking[0]!r}.")
        found |= {v.name: jax.device_get(moments(v, even, draws[v.name])) for v in missing}
    return found


def _continuous(posterior: Result) -> list[str]:
    sites = burst_of(posterior)[0].shown.values()
    return [v.name for v in sites if v.kind != "observed" and v.outcomes is None]


def _errors(arrays: Arrays, posterior: Result) -> Arrays:
    """The Monte Carlo error of each mean among the `arrays`, or NaN; and whether they are approximate."""
    known = {name: each.mean for name, each in (posterior.errors or {}).items()}
    known["log_evidence"] = getattr(posterior, "log_evidence_error", np.nan)
    return {
        f"{name}_mcse": np.asarray(known.get(name, np.full(np.shape(arrays[name]), np.nan)))
        for name in (*_continuous(posterior), "log_evidence")
        if name in arrays
    } | {"approximate": np.asarray(posterior.approximate)}


@lru_cache(maxsize=32)
def _told(model: Callable[..., Any]) -> Callable[..., Any]:
    def told(true_sites: dict[str, Any], **keywords: Any) -> None:
        handlers.condition(model, data=true_sites)(**keywords)

    return told


class DeclaredSystem(System):
    """A system whose receivers read the declaration, and so follow any change to it.

    Attributes:
        num_survivors: Of `mixture-kalman`.
        smc_takes_over: Whether `best` turns to the particle filter where the mixture fails its check.
        keeps_labels: Whether the outputs and the truth have the sites of the symbols' labels too.
    """

    # Any of these may refuse a given model, or take minutes.
    only_by_name = ("smc", "mixture-kalman", "guided", "exact", "genie")
    num_survivors = 32
    smc_takes_over = True
    keeps_labels = False

    @cached_property
    def methods(self) -> Mapping[str, Receiver]:  # pyright: ignore[reportIncompatibleVariableOverride]
        return {method: partial(self.receive, method) for method in METHODS}

    @cached_property
    def genies(self) -> Mapping[str, Any]:  # pyright: ignore[reportIncompatibleVariableOverride]
        return {"genie": self.with_true_sites}

    def keywords(self, received: np.ndarray, settings: Settings) -> Settings:
        """All that the receivers give to the model."""
        return self.fill_in(received, settings) | {"received": received}

    def engine(self, method: str, num_particles: int | None) -> Engine:
        """The engine behind one of `METHODS`."""
        if method == "exact":
            return shared_grid(self.model, False)
        if method == "mixture-kalman":
            return shared_mixture(self.model, self.num_survivors)
        if method == "guided":
            return shared_guided(self.model, num_particles or NUM_PARTICLES, self.num_survivors)
        smc = self.filter("smc", num_particles)
        if method == "smc":
            return smc
        return BestOf(
            Ladder.of(self.model, self.num_survivors, smc if self.smc_takes_over else None)
        )

    def arrays(self, posterior: Result, key: jax.Array, keywords: Settings) -> Arrays:
        """Every site's smoothed moments, and for a `data_symbol` the decisions."""
        # A correction comes later, when the model or the samples may have been changed.
        is_late = isinstance(posterior, Corrected)
        structure, data = burst_of(posterior) if is_late else read(self.model, keywords)
        found, link = _summaries(posterior, key, structure), link_of(structure)
        arrays, known, equalized = {"log_evidence": np.asarray(posterior.log_evidence)}, {}, {}
        if link.alphabets:
            sites = {name: summary.mean for name, summary in found.items()}
            for site in structure.latent():
                if site.outcomes is not None:
                    sites[site.name] = site.outcomes[found[site.name].probabilities.argmax(-1)]
            known, equalized = link.equalize(data, sites)
            for name, values in equalized_of(posterior).items():
                equalized[name] = np.where(np.isnan(values), known.get(name, np.nan), values)
            arrays["ambiguous"] = np.asarray(bool(posterior.ambiguous))
        # A site after the scan may be called `symbols`, and must not take the place of the decisions.
        derived = outputs({name: found.pop(name) for name in structure.derived}, {}, {}, {})
        return (
            derived
            | arrays
            | outputs(found, link.alphabets, known, equalized, False, self.keeps_labels)
        )

    def receive(self, method: str | Engine, bursts: Bursts) -> Received:
        count, solved, quick = bursts.num_particles, [], []
        engine = (
            self.engine(method, count) if isinstance(method, str) else with_particles(method, count)
        )
        with unedited():
            for index, (key, received, settings) in enumerate(bursts):
                filter_key, smoother_key = jax.random.split(key)
                keywords = self.keywords(received, settings)
                with in_burst(index):
                    posterior = solve(engine, filter_key, **keywords)
                posterior = correcting(posterior) if method == "best" else posterior
                solved.append((posterior, smoother_key, keywords))
                first = posterior.quick if isinstance(posterior, Corrected) else posterior
                quick.append((self.arrays(first, smoother_key, keywords), first))
        if not any(isinstance(each[0], Corrected) for each in solved):
            return self._received(solved, quick, quick[0][1].errors is not None)

        @cache
        def corrected() -> Received:
            later = []
            for index, ((posterior, *rest), first) in enumerate(zip(solved, quick, strict=True)):
                with in_burst(index):
                    is_new = isinstance(posterior, Corrected) and not posterior.approximate
                with collected_problems():  # They were announced the first time.
                    later.append((self.arrays(posterior, *rest) if is_new else first[0], posterior))
            found = self._received(solved, later, True)
            return replace(found, arrays=result.arrays | {n: found.arrays[n] for n in names})

        result, sites = self._received(solved, quick, True), _continuous(quick[0][1])
        names = {name + end for name in (*sites, "log_evidence") for end in ("", "_sd", "_mcse")}
        names = {n for n in result.arrays if n in names or n.endswith(("approximate", "equalized"))}
        return replace(result, correction=(names, corrected))

    def _received(self, solved: list[Any], found: list[Any], has_errors: bool) -> Received:
        results, notes = [], []
        for (whole, _, keywords), (arrays, posterior) in zip(solved, found, strict=True):
            results.append(((_errors(arrays, posterior) if has_errors else {}) | arrays, whole))
            notes.append(f"{posterior.algorithm}\n{described_call(self.model, keywords)}")
        return Received.stack(results, notes)

    def with_true_sites(self, bursts: Bursts, truth: Arrays) -> Received:
        """The decisions of a receiver that is told the true value of every continuous site."""
        return self.told(bursts, truth, lambda engine: engine)

    def told(self, bursts: Bursts, truth: Arrays, around: Callable[[Engine], Engine]) -> Received:
        """`with_true_sites`, by what `around` makes of its engine."""
        genie, results = DeclaredSystem(), []
        genie.model, genie.keeps_labels = _told(self.model), self.keeps_labels
        genie.num_particles = self.num_particles
        with unedited(), collected_problems():
            # True values are no receiver's estimates, and their fit says nothing of one.
            for index, (key, received, settings) in enumerate(bursts):
                keywords = self.fill_in(received, settings) | {"received": received}
                latent = read(self.model, keywords)[0].latent()
                keywords["true_sites"] = {
                    v.name: truth[v.name][index] for v in latent if not v.discrete
                }
                try:
                    posterior = solve(around(genie.engine("mixture-kalman", None)), key, **keywords)
                except ProgramError:
                    smc = genie.engine("smc", bursts.num_particles)
                    posterior = solve(around(smc), key, **keywords)
                results.append((genie.arrays(posterior, key, keywords), None))
        return Received.stack(results)

    def filter(self, method: str, num_particles: int | None) -> SMC:
        return super().filter("best" if method == "smc" else method, num_particles)

    def sources(self, settings: Settings) -> tuple[Any, Any]:
        """The link of a burst that is to be simulated, and its data; None if the engine cannot read it."""
        try:
            structure, data = read(self.model, settings | {"received": None})
        except ProgramError:
            return None, None
        return link_of(structure), data

    def alphabet(self, settings: Settings) -> Constellation | None:
        link = self.sources(settings)[0]
        main = main_source(link.alphabets) if link else None
        return link.alphabets[main] if main else super().alphabet(settings)

    def truth(self, sites: Arrays, settings: Settings) -> Arrays:
        link, data = self.sources(settings)
        if (main := main_source(link.alphabets) if link else None) is None:
            return sites
        known = link.known(data, sites)[main]
        symbols = np.where(np.isnan(known), link.alphabets[main].points[sites[main]], known)
        kept = {n: v for n, v in sites.items() if self.keeps_labels or n not in link.alphabets}
        return {"symbols": symbols} | kept

    def data_mask(self, bursts: Bursts, truth: Arrays) -> np.ndarray:
        masks = []
        with unedited():
            for index, (_, received, settings) in enumerate(bursts):
                structure, data = read(self.model, settings | {"received": received})
                link = link_of(structure)
                if (main := main_source(link.alphabets)) is None:
                    return super().data_mask(bursts, truth)
                sites = {name: values[index] for name, values in truth.items()}
                masks.append(np.isnan(link.known(data, sites)[main]))
        return np.stack(masks)
