"""A posterior that a filter can be judged by."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np

from ...models.blocks import whole_number
from ..errors import FilterError, announce
from ..numerics import fold, host_random, real_columns, take
from ..program import Data, Structure, Variable, read
from ..progress import Progress
from .arviz import inference_data, mcse
from .display import Card
from .engine import Engine
from .export import Exported, observed_group, predictive_groups
from .face import Result, described_call
from .summaries import Moments, moments

_CHECKS = "R-hat", "ESS", "divergences"


@dataclass(frozen=True, repr=False)
class Mode:
    """The chains in one mode of a posterior.

    Attributes:
        draws: By site, (chains, draws, ...).
        diagnostics: Those of the chains, where they have any.
        probabilities: By discrete site, each chain's mean of the probabilities given the other
            sites, (chains, ..., outcomes). A site that is missing here has its draws counted.
        stats: What the sampler says of each draw, (chains, draws), under ArviZ's names.
    """

    draws: dict[str, np.ndarray]
    diagnostics: dict[str, float] = field(default_factory=dict)
    probabilities: dict[str, np.ndarray] = field(default_factory=dict)
    stats: dict[str, np.ndarray] = field(default_factory=dict)

    def __repr__(self) -> str:
        figures = (f"{name} {value:.4g}" for name, value in self.diagnostics.items())
        return f"Mode({'; '.join(filter(None, [', '.join(self.draws), ', '.join(figures)]))})"


@dataclass(frozen=True, repr=False)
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
    _call: str = ""
    _name: str = ""
    _burst: tuple[Structure, Data] | None = field(default=None, compare=False)
    # Where the chains lack some latent sites, what gives fewer draws of them all.
    _paths: Callable[[], Exported] | None = field(default=None, compare=False)

    def __getstate__(self) -> dict[str, Any]:
        """Without the program, which cannot be pickled."""
        return {name: x for name, x in vars(self).items() if name not in ("_burst", "_paths")}

    def _read(self) -> tuple[Structure, Data]:
        if self._burst is None:
            raise ValueError("This reference was stored without its model; run it again.")
        return self._burst

    _structure = property(lambda self: self._read()[0])  # pyright: ignore
    _data = property(lambda self: self._read()[1])  # pyright: ignore
    _variables = property(  # pyright: ignore
        lambda self: (self._burst[0].shown if self._burst else {}) | self.variables
    )  # pyright: ignore
    _method = property(lambda self: "exact" if self._name == "grid" else self._name)  # pyright: ignore

    @property
    def algorithm(self) -> str:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.method

    @property
    def plan(self) -> dict[str, str]:  # pyright: ignore[reportIncompatibleVariableOverride]
        drawn = self.modes[0].draws if self.modes else {}
        return {n: "drawn" for n, v in self.variables.items() if v.kind == "latent" and n in drawn}

    def _described_call(self) -> str:
        return self._call

    def _quick_moments(self) -> tuple[dict[str, Moments], dict[str, Any]]:
        if not self.modes:
            return {}, {}
        found, errors = self.smoothed(), {}
        for name, (mean, *_) in found.items():
            if (site := self.variables[name]).static and name in self.modes[0].draws:
                own = [fold(mode.draws[name] * 1.0, mean, site.period) for mode in self.modes]
                within = np.array([mcse(real_columns(each, 2)) for each in own])
                means = np.array([real_columns(each, 2).mean(axis=(0, 1)) for each in own])
                between = np.einsum("mi,mn,ni->i", means, self.weight_covariance, means)
                variances = self.weights**2 @ within**2 + np.maximum(between, 0)
                errors[name] = np.sqrt(variances.reshape(*site.shape, -1).sum(axis=-1))
        return found, errors

    def _card(self) -> Card:
        facts, rows, problems = super()._card()
        modes = [
            f"mode {index}, probability {weight:.2f}"
            + "".join(f", {n} {x:.4g}" for n, x in mode.diagnostics.items() if n in _CHECKS)
            for index, (weight, mode) in enumerate(zip(self.weights, self.modes, strict=False))
        ]
        return Card([*facts, *modes], rows, problems)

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

    def to_arviz(self, mode: int | None = None, *, prior: bool = False) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        """The chains, with the groups of any result's `to_arviz` but `filtered`.

        Args:
            mode: None mixes all modes by their weights, and `sample_stats` says whose each draw is.
                A number gives the chains of that mode alone; the first is the most probable.
            prior: Whether to add `prior` and `prior_predictive`.
        """
        self._usable()
        random = np.random.default_rng(0)
        found = self._mixed_chains(random) if mode is None else self._exported(mode)
        with Progress("exporting"):
            return inference_data(self._groups(found, random, True, prior))

    def _exported(self, mode: int) -> Exported:
        if mode not in range(-len(self.modes), len(self.modes)):
            raise IndexError(f"mode must be from 0 to {len(self.modes) - 1}, not {mode!r}.")
        found = Exported(
            *(jax.device_get(x) for x in (self.modes[mode].draws, self.modes[mode].stats))
        )
        return Exported(
            found.draws, found.stats | {"mode": np.full(found.shape, mode % len(self.modes))}
        )

    def _mixed_chains(self, random: np.random.Generator) -> Exported:
        """Chain c takes turns between chain c of every mode.

        A turn lasts so long that the number of turns is the effective size of the modes' weights. So
        ArviZ sees their Monte Carlo error too.
        """
        modes, weights = [self._exported(index) for index in range(len(self.modes))], self.weights
        count, sizes = modes[0].shape[0], np.array([each.shape[1] for each in modes])
        size = int(min(sizes.max(), np.min(sizes / np.maximum(weights, 1e-12))))
        total = count * size
        share = np.trace(self.weight_covariance) / max(weights @ (1 - weights), 1e-12)
        turns = np.arange(total) // int(np.clip(total * share, 1, size))
        order = np.argsort(random.permutation(total)[turns], kind="stable")
        owners = np.searchsorted(np.cumsum(weights), (order + 0.5) / total * weights.sum())
        chains = []
        for chain, own in enumerate(owners.reshape(count, size)):
            before = np.cumsum(own[:, None] == np.arange(len(modes)), axis=0) - 1
            picks = (np.cumsum(sizes) - sizes + before % sizes)[np.arange(size), own]
            joined = jax.tree.map(lambda *each: np.concatenate(each), *take(modes, chain))
            chains.append(take(joined, picks))
        return jax.tree.map(lambda *each: np.stack(each), *chains)

    def _chains(self, key: jax.Array, num_samples: int, num_chains: int | None) -> Exported:
        found = self._mixed_chains(host_random(key))
        kept = np.arange(num_samples) * math.prod(found.shape) // num_samples
        shape = (count := num_chains or found.shape[0]), num_samples // count
        kept = kept[: math.prod(shape)].reshape(shape)
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[kept], found)

    def _own_groups(self, found: Exported) -> dict[str, Any]:
        return {"observed_data": observed_group(self.variables, self.observed)}

    def _groups(
        self, found: Exported, random: np.random.Generator, predictive: bool, prior: bool
    ) -> dict[str, Any]:
        has_all = self._burst and all(site.name in found.draws for site in self._structure.latent())
        groups = super()._groups(found, random, predictive and bool(has_all), prior)
        if predictive and not has_all and self._paths:
            groups |= predictive_groups(self._structure, self._data, self._paths(), random)
        return groups

    def _joint_sample(self, key: jax.Array, count: int) -> dict[str, Any]:
        if self._paths is None:
            return self.sample(key, count)
        return Reference("", self.variables, modes=[Mode(self._paths().draws)]).sample(key, count)


class ReferenceEngine(Engine):
    """An engine whose result is a `Reference`. A subclass gives `_reference`."""

    def _reference(self, key: jax.Array, args: Any, kwargs: Any) -> Reference:
        raise NotImplementedError

    def run(self, key: jax.Array, /, *args: Any, **kwargs: Any) -> Reference:  # pyright: ignore[reportIncompatibleVariableOverride]
        """The reference for one burst. A failed check does not raise: it is the result's `problem`."""
        start, call = time.perf_counter(), described_call(self.model, kwargs, args)
        found = self._reference(key, args, kwargs)
        burst, seconds = read(self.model, kwargs, args), time.perf_counter() - start
        return replace(found, seconds=seconds, _call=call, _name=self.name, _burst=burst)

    def _solve(self, key: jax.Array, args: Any, kwargs: Any) -> Reference:
        found: Any = super()._solve(key, args, kwargs)
        found._usable()
        announce(found.problem and f"The reference may be wrong: {found.problem}.")
        return found
