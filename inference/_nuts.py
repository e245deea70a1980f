"""The NUTS reference: a search for modes, then chains in each, checked and weighed."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import softmax
from tqdm.auto import tqdm

from . import _arviz
from ._arguments import Data
from ._cache import Cache
from ._chains import Sampler
from ._circular import centre_of, fold, real_columns
from ._completion import complete
from ._hamiltonian import MAX_SIZE
from ._joint import continuous_sites, shifting_support
from ._packing import take
from ._plan import Plan
from ._reference import Mode, Reference
from ._search import POPULATIONS, Found, Search, SearchError
from ._structure import Structure, Variable
from ._symmetry import comparable_sites, symmetric_variables

_CHAINS = 4
_MAX_RHAT = 1.01
_MIN_ESS = 400
_MAX_MODES = 6
_NEGLIGIBLE = 0.01
# (multiple of the draws, acceptance rate): a mode that fails its checks gets a second attempt.
_ATTEMPTS = ((1, 0.85), (3, 0.97))

Draws = dict[str, np.ndarray]


def _problem(diagnostics: dict[str, float]) -> str | None:
    if not diagnostics["R-hat"] <= _MAX_RHAT:
        return f"R-hat is {diagnostics['R-hat']:.3f}, above {_MAX_RHAT}"
    if not diagnostics["ESS"] >= _MIN_ESS:
        return f"the effective sample size is {diagnostics['ESS']:.0f}, below {_MIN_ESS}"
    return (
        f"{diagnostics['divergences']:.0f} transitions diverged"
        if diagnostics["divergences"]
        else None
    )


class _Target:
    """The compiled reference for one plan."""

    def __init__(self, plan: Plan, full: Plan) -> None:
        self.plan, self.full, self.search = plan, full, Search(plan)
        self.sampler = Sampler(lambda vector, data: self.search.joint(data).log_density(vector, {}))
        self.values = jax.jit(
            jax.vmap(
                lambda vector, data: self.search.joint(data).constrain(vector, {})[0], (0, None)
            )
        )
        self.complete = jax.jit(lambda *rest: complete(plan, full, *rest)[0], static_argnums=3)
        layout = {}

        def survey(data: Data) -> None:
            joint = self.search.joint(data)
            layout.update(steps=joint.steps, held=joint.held, columns=joint.first_columns())

        jax.eval_shape(survey, plan.structure.arguments.data)
        self.steps, self.held, self.columns = layout["steps"], layout["held"], layout["columns"]

    def obstacle(self) -> str | None:
        if self.held:
            return f"discrete site {self.held[0].name!r} cannot be summed out, and NUTS cannot sample it"
        if name := shifting_support(self.plan):
            return f"the support of site {name!r} depends on a discrete site"
        if len(self.steps) > MAX_SIZE:
            return f"{len(self.steps)} unknowns exceed its limit of {MAX_SIZE}; compare a shorter range"
        return None

    def sites(self, key: jax.Array, data: Data, points: np.ndarray) -> Draws:
        """All sites for (..., size)."""
        leading, count = points.shape[:-1], int(np.prod(points.shape[:-1]))
        draws = self.complete(
            key, data, self.values(points.reshape(count, points.shape[-1]), data), count
        )
        return {
            name: np.asarray(part).reshape(leading + part.shape[1:]) for name, part in draws.items()
        }

    def variables(self, key: jax.Array, data: Data, found: Found) -> dict[str, Variable]:
        members = found.points.reshape(-1, found.points.shape[-1])

        def simulate(shifts: np.ndarray, kept: int) -> tuple[Draws, np.ndarray]:
            # As many points as in the search, so that nothing compiles again.
            points = members[0] + np.resize(shifts, members.shape)
            points, likelihood = self.search.renew(
                jnp.stack([key] * len(members)), points, data, kept
            )
            return self.sites(key, data, np.asarray(points)[: len(shifts)]), np.asarray(likelihood)

        return symmetric_variables(self.plan, self.steps, self.columns, simulate)


class _Explorer:
    """Runs chains from the members of the search that no mode found so far accounts for."""

    def __init__(
        self,
        target: _Target,
        key: jax.Array,
        data: Data,
        found: Found,
        num_draws: int,
        progress: bool,
    ) -> None:
        self.target, self.data, self.num_draws, self.progress = target, data, num_draws, progress
        self.keys = iter(jax.random.split(key, 8 * _MAX_MODES))
        self.variables = target.variables(next(self.keys), data, found)
        self.sites = [self.variables[site.name] for site in continuous_sites(target.plan)]
        self.points = found.points.reshape(-1, found.points.shape[-1])
        self.members: Draws = jax.device_get(target.values(self.points, data))
        # A population that missed the main mode has a low evidence, and so no say.
        self.trust = softmax(found.log_evidences)
        self.weights = np.repeat(self.trust, found.points.shape[1]) / found.points.shape[1]

    def _columns(self, draws: Draws, around: Draws, leading: int) -> np.ndarray:
        """The continuous sites side by side, with phases laid out around a mode's own."""
        columns = []
        for site in self.sites:
            values, own = draws[site.name], around[site.name]
            if site.period:
                values = fold(
                    values, centre_of(own.reshape(-1, *own.shape[2:]), site.period), site.period
                )
            columns.append(real_columns(values, leading))
        return np.concatenate(columns, axis=-1)

    def _covers(self, mode: Mode, draws: Draws, leading: int) -> np.ndarray:
        own, others = (
            self._columns(mode.draws, mode.draws, 2),
            self._columns(draws, mode.draws, leading),
        )
        low, high = own.min(axis=(0, 1)), own.max(axis=(0, 1))
        return np.all(np.abs(others - (low + high) / 2) <= 0.75 * (high - low), axis=-1)

    def _diagnose(self, draws: Draws, divergences: float, leaps: float) -> Mode:
        columns = self._columns(draws, draws, 2)
        rhat, ess = float(np.max(_arviz.rhat(columns))), float(np.min(_arviz.bulk_ess(columns)))
        sizes = {"chains": len(columns), "draws": columns.shape[1]}
        return Mode(
            draws,
            sizes
            | {"R-hat": rhat, "ESS": ess, "divergences": divergences, "leapfrog steps": leaps},
        )

    def _sample(self, starts: np.ndarray) -> Mode:
        target, mode = self.target, None
        factor = target.search.hamiltonian.metric(
            starts, {}, (self.data, 1.0 + target.plan.structure.length)
        )
        for multiple, rate in _ATTEMPTS:
            draws = multiple * self.num_draws
            with tqdm(
                total=Sampler.iterations(len(starts), draws),
                desc="NUTS",
                leave=False,
                disable=not self.progress,
            ) as bar:
                chains = target.sampler.run(
                    next(self.keys), self.data, starts, factor, draws, rate, bar.update
                )
            sites = target.sites(next(self.keys), self.data, chains.points)
            mode = self._diagnose(sites, int(chains.diverging.sum()), float(chains.leaps.mean()))
            if _problem(mode.diagnostics) is None:
                break
        assert mode is not None
        return mode

    def _neighbours(self, index: int, among: np.ndarray) -> np.ndarray:
        """Starts for one mode's chains: spread over the members that lie nearest to member `index`."""
        around = {name: values[None, among] for name, values in self.members.items()}
        columns = self._columns(self.members, around, 1)
        distances = np.sum(
            ((columns[among] - columns[index]) / (columns.std(axis=0) + 1e-300)) ** 2, axis=1
        )
        nearest = among[np.argsort(distances)]
        return self.points[nearest[np.linspace(0, len(nearest) // 12, _CHAINS).astype(int)]]

    def explore(self, random: np.random.Generator) -> tuple[list[Mode], np.ndarray, str | None]:
        """The modes, each member's mode or −1, and what went wrong, if anything."""
        modes, labels, stragglers = [], np.full(len(self.points), -1), 0
        while (rest := self.weights * (labels < 0)).sum() > _NEGLIGIBLE:
            if len(modes) == _MAX_MODES:
                return modes, labels, f"the posterior has more than {_MAX_MODES} modes"
            index = random.choice(len(rest), p=rest / rest.sum())
            mode = self._sample(self._neighbours(index, np.flatnonzero(labels < 0)))
            shared = any(self._covers(other, mode.draws, 2).mean() > 0.05 for other in modes)
            labels[(labels < 0) & self._covers(mode, self.members, 1)] = len(modes)
            if shared and labels[index] < 0:
                # The chains left at once: the member was a straggler, and no mode of its own.
                self.weights[index] = 0
                labels[labels == len(modes)] = -1
                stragglers += 1
                if stragglers <= 2:
                    continue
            modes.append(mode)
            if problem := _problem(mode.diagnostics) or (
                shared and "its chains pass between modes too rarely"
            ):
                return modes, labels, problem
        return modes, labels, None

    def weigh(self, labels: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The modes' probabilities, and their covariance from the spread between the populations."""
        shares = (labels.reshape(POPULATIONS, -1, 1) == np.arange(count)).mean(axis=1) + 1e-12
        shares /= shares.sum(axis=1, keepdims=True)
        weights = self.trust @ shares
        binomial = (np.diag(weights) - np.outer(weights, weights)) * POPULATIONS / len(labels)
        return weights, (np.cov(shares.T).reshape(count, count) + binomial) * np.sum(self.trust**2)


class NUTSReference:
    """The posterior of a program by NUTS, with symbols and a discrete chain summed out.

    Args:
        model: The program, as for `SMC`.
        num_draws: For each of the four chains in a mode.
        marginalize: Whether to integrate the linear-Gaussian sites out, which is quicker but
            shares the Kalman algebra with the filter. None does so only if NUTS fails without.
        progress_bar: Whether `run` shows progress.
    """

    def __init__(
        self,
        model: Callable[..., Any],
        *,
        num_draws: int = 1000,
        marginalize: bool | None = None,
        progress_bar: bool = False,
    ) -> None:
        if not isinstance(num_draws, int) or num_draws < 4:
            raise ValueError(f"num_draws must be a whole number of at least 4, not {num_draws!r}.")
        self._num_draws, self._marginalize, self._progress_bar = (
            num_draws,
            marginalize,
            progress_bar,
        )
        self._cache = Cache(model, self._build)

    def _build(self, structure: Structure) -> list[_Target]:
        full, marginal = Plan(structure, kalman=False), Plan(structure)
        if not marginal.linear or marginal.entangled or self._marginalize is False:
            return [_Target(full, full)]
        return [
            _Target(plan, full) for plan in ([marginal] if self._marginalize else [full, marginal])
        ]

    def run(self, key: jax.Array, /, *args: Any, **kwargs: Any) -> Reference:
        """The reference for one burst. A failed check does not raise: it is the result's `problem`."""
        start, reference = time.perf_counter(), None
        targets, data = self._cache.find(args, kwargs)
        for target in targets:
            reference = self._run(target, key, data)
            if reference.problem is None:
                break
        assert reference is not None
        return replace(reference, seconds=time.perf_counter() - start)

    def _run(self, target: _Target, key: jax.Array, data: Data) -> Reference:
        plan = target.plan
        reference = Reference(
            "NUTS, with the Kalman part integrated out" if plan.linear else "NUTS", plan.variables
        )
        if obstacle := target.obstacle():
            return replace(reference, problem=obstacle)
        search_key, chain_key, order_key = jax.random.split(key, 3)
        if len(target.steps) == 0:
            draws = target.sites(chain_key, data, np.zeros((_CHAINS, self._num_draws, 0)))
            reference = replace(
                reference, method="exact draws, as nothing is left for NUTS", modes=[Mode(draws)]
            )
        else:
            try:
                found = target.search.run(search_key, data, target.steps, self._progress_bar)
            except SearchError as error:
                return replace(reference, problem=str(error))
            explorer = _Explorer(
                target, chain_key, data, found, self._num_draws, self._progress_bar
            )
            modes, labels, problem = explorer.explore(
                np.random.default_rng(np.asarray(jax.random.bits(order_key, (4,))))
            )
            weights, covariance = explorer.weigh(labels, len(modes))
            order = np.argsort(-weights)
            reference = replace(
                reference,
                variables=explorer.variables,
                modes=[modes[index] for index in order],
                weights=weights[order],
                weight_covariance=covariance[np.ix_(order, order)],
                problem=problem,
            )
        observed = plan.structure.program(data).replay(key, take(reference.modes[0].draws, (0, 0)))[
            1
        ]
        return replace(
            reference,
            compared=comparable_sites(target.full, reference.variables),
            observed=jax.device_get(observed),
        )
