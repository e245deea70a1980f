"""A posterior that a filter can be judged by."""

import time
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np

from ...models.blocks import whole_number
from ..errors import FilterError, announce
from ..numerics import fold, host_random, take
from ..program import Variable
from .arviz import draws_dataset, inference_data
from .engine import Engine
from .face import Result, described_call
from .summaries import Moments, moments


@dataclass(frozen=True)
class Mode:
    """The chains in one mode of a posterior.

    Attributes:
        draws: By site, (chains, draws, ...).
        diagnostics: Those of the chains, where they have any.
        probabilities: By discrete site, each chain's mean of the probabilities given the other
            sites, (chains, ..., outcomes). A site that is missing here has its draws counted.
    """

    draws: dict[str, np.ndarray]
    diagnostics: dict[str, float] = field(default_factory=dict)
    probabilities: dict[str, np.ndarray] = field(default_factory=dict)


@dataclass(frozen=True)
class Reference(Result):
    """What a reference's `run` returns. It has no evidence, and no filtered moments.

    Attributes:
        method: A few words on how it was made.
        variables: The program's sites, with the periods that the posterior really has.
        compared: The names of the sites that a filter should be judged on.
        observed: The observations by site.
        modes: Draws from each mode.
        weights: The modes' probabilities, (modes,).
        weight_covariance: Their Monte Carlo covariance, (modes, modes).
        problem: Why it cannot be trusted; None if it can.
        seconds: The time that it took, compilation included.
        ambiguous: The discrete sites that turn with a phase whose period is cut, as the symbols
            of a blind link do. Each chain has them in a rotation of its own.
    """

    method: str
    variables: dict[str, Variable]
    compared: list[str] = field(default_factory=list)
    observed: dict[str, np.ndarray] = field(default_factory=dict)
    modes: list[Mode] = field(default_factory=list)
    weights: np.ndarray = field(default_factory=lambda: np.ones(1))
    weight_covariance: np.ndarray = field(default_factory=lambda: np.zeros((1, 1)))
    problem: str | None = None
    seconds: float = 0.0
    ambiguous: list[str] = field(default_factory=list)
    _call: str = field(default="", repr=False)

    @property
    def algorithm(self) -> str:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.method

    @property
    def plan(self) -> dict[str, str]:  # pyright: ignore[reportIncompatibleVariableOverride]
        drawn = self.modes[0].draws if self.modes else {}
        return {n: "drawn" for n, v in self.variables.items() if v.kind == "latent" and n in drawn}

    def explain(self) -> str:
        """How it was made, the model with its settings, and the sites that it has draws of."""
        return "\n".join([self.method, self._call, self._details()])

    def _usable(self) -> "Reference":
        """Without the chains that have the symbols in another rotation than the first."""
        if not self.modes:
            raise FilterError(f"The reference has no draws: {self.problem}.")
        chains = slice(1 if self.ambiguous else None)
        modes = [Mode(take(m.draws, chains), {}, take(m.probabilities, chains)) for m in self.modes]
        return replace(self, modes=modes)

    def sample(self, key: jax.Array, num_samples: int = 1000) -> dict[str, Any]:
        """Joint draws from the chains, with the modes by their weights, as `MCMC.get_samples()`.

        They repeat if there are too few. Where sites are `ambiguous`, one chain of a mode gives them.
        """
        count, random = whole_number("num_samples", num_samples, 1), host_random(key)
        counts, parts = np.cumsum(self.weights) * count + random.random(), []
        shares = np.diff(np.minimum(counts.astype(int), count), prepend=0)
        for mode, share in zip(self._usable().modes, shares, strict=True):
            pooled = {name: each.reshape(-1, *each.shape[2:]) for name, each in mode.draws.items()}
            size = len(next(iter(pooled.values())))
            parts.append(take(pooled, np.resize(random.permutation(size), share)))
        return take(jax.tree.map(lambda *x: np.concatenate(x), *parts), random.permutation(count))

    def smoothed(self, key: jax.Array | None = None, num_samples: int = 1000) -> dict[str, Moments]:
        """`Moments` by site given all the data, from every draw; the arguments are not used."""
        usable, found = self._usable(), {}
        exact = {name: each.mean(axis=0)[None] for name, each in usable.probabilities.items()}
        for name, site in self.variables.items():
            if name in exact:
                found[name] = moments(site, np.ones(1), None, None, exact[name])
            elif name in self.modes[0].draws:
                parts = [m.draws[name].reshape(-1, *m.draws[name].shape[2:]) for m in usable.modes]
                sizes = np.array(list(map(len, parts)))
                values, weights = np.concatenate(parts), np.repeat(self.weights / sizes, sizes)
                # Chains may lie whole periods apart.
                values = fold(values, values[0], site.period) if site.period else values
                found[name] = moments(site, weights, values)
        return jax.device_get(found)

    def _sample_last(self, key: jax.Array, count: int) -> dict[str, Any]:
        sites = {n: x for n, x in self.sample(key, count).items() if n in self.variables}
        return {n: x if self.variables[n].static else x[:, -1] for n, x in sites.items()}

    @property
    def probabilities(self) -> dict[str, np.ndarray]:
        """The posterior of each discrete site with finitely many outcomes, by chain.

        The shape is (chains, ..., outcomes), with the steps after the chains for a site in the scan.
        Modes count with their weights, whose error is not in the spread between the chains.
        """

        def own(mode: Mode, site: Variable) -> np.ndarray:
            if site.name in mode.probabilities:
                return mode.probabilities[site.name]
            return np.mean(mode.draws[site.name][..., None] == site.outcomes, axis=1)

        known = {name for mode in self.modes for name in (*mode.draws, *mode.probabilities)}
        return {
            name: np.tensordot(self.weights, [own(mode, site) for mode in self.modes], 1)
            for name, site in self.variables.items()
            if site.outcomes is not None and name in known
        }

    def mixed(self, name: str) -> np.ndarray:
        """Draws of one site, (draws, ...), with the modes in proportion to their weights."""
        pooled = [mode.draws[name].reshape(-1, *mode.draws[name].shape[2:]) for mode in self.modes]
        total = min(map(len, pooled))
        counts = np.maximum(np.round(total * self.weights), 1).astype(int)
        return np.concatenate(
            [draws[np.arange(n) * len(draws) // n] for draws, n in zip(pooled, counts, strict=True)]
        )

    def to_arviz(self, mode: int = 0) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        """The chains of one mode; the first is the most probable."""
        return inference_data({"posterior": draws_dataset(self.variables, self.modes[mode].draws)})

    def _datasets(self, key: jax.Array | None = None, num_samples: int = 1000) -> dict[str, Any]:
        draws = self.sample(self._default_key() if key is None else key, num_samples)
        return {"posterior": draws_dataset(self.variables, take(draws, None))}


class ReferenceEngine(Engine):
    """An engine whose result is a `Reference`. A subclass gives `_reference`."""

    def _reference(self, key: jax.Array, args: Any, kwargs: Any) -> Reference:
        raise NotImplementedError

    def run(self, key: jax.Array, /, *args: Any, **kwargs: Any) -> Reference:  # pyright: ignore[reportIncompatibleVariableOverride]
        """The reference for one burst. A failed check does not raise: it is the result's `problem`."""
        start, call = time.perf_counter(), described_call(self.model, kwargs, args)
        found = self._reference(key, args, kwargs)
        return replace(found, seconds=time.perf_counter() - start, _call=call)

    def _solve(self, key: jax.Array, args: Any, kwargs: Any) -> Reference:
        found: Any = super()._solve(key, args, kwargs)
        found._usable()
        announce(found.problem and f"The reference may be wrong: {found.problem}.")
        return found
