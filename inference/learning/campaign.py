"""Many bursts of one model: the prior of the sites that they share, and their evidences."""

import difflib
import threading
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np

from ..backend import to_numpy
from ..density import StaticCoordinates
from ..errors import ProgramError
from ..numerics import pack, real_size
from ..program import Structure, Variable, read
from ..progress import Progress
from .evidence import ExactEvidence, FilteredEvidence, Region, evidence_for
from .sharing import given_as_data

Arrays = dict[str, np.ndarray]
Spread = Callable[[Callable[[Any], Mapping[str, Any]], list[Any], Callable[[], Any]], list[Arrays]]
"""Gives `work(task)` for each task, wherever it runs them, and calls its last argument after each."""

_BATCH = 256  # points in a compiled call
_MOST_TASKS = 40


def shareable(structure: Structure) -> list[str]:
    return [site.name for site in structure.latent(static=True) if not site.discrete]


def _shared_sites(structure: Structure, names: Sequence[str] | None) -> list[Variable]:
    known = shareable(structure)
    choice = (
        f"shared may name {', '.join(map(repr, known))}."
        if known
        else ("the model has no continuous static site; draw one before the scan.")
    )
    if not names:
        raise ValueError(f"Say which sites all bursts have in common: {choice}")
    for name in (name for name in names if name not in known):
        if (site := structure.variables.get(name)) is None:
            close = difflib.get_close_matches(str(name), known, n=1)
            why = "does not exist under these settings" + "".join(f" (is it {x!r}?)" for x in close)
        else:
            why = f"is {site.kind}" if site.kind != "latent" else "is discrete"
            why = "changes from step to step" if site.kind == "latent" and not site.static else why
        raise ValueError(f"Site {name!r} {why}; {choice}")
    for name in names:
        for parent in structure.flow["density"][name].sources - {*names}:
            raise ValueError(f"The prior of {name!r} depends on site {parent!r}; share that too.")
    return [site for site in structure.latent(static=True) if site.name in names]


class Probe(NamedTuple):
    """What some bursts say of a centre, and of points on either side of it along each axis.

    Attributes:
        totals: Their log-evidences, (bursts, 1 + 2 axes): the centre's, those above, and those below.
        information: Σₜ sₜ sₜᵀ, where sₜ is half the rise of step t's term across each axis.
        misfits: For each burst, why it does not fit at the centre; or an empty string.
    """

    totals: np.ndarray
    information: np.ndarray
    misfits: np.ndarray


class _Worker:
    """Does the tasks of one campaign, in any process. It keeps what it has compiled, and no burst."""

    def __init__(self, model: Callable[..., Any], sites: list[Variable]) -> None:
        self.__setstate__((model, sites))

    def __getstate__(self) -> Any:
        return self._state

    def __setstate__(self, state: Any) -> None:
        self._state, self._given, self._lock = state, given_as_data(*state), threading.Lock()
        self._evidences: dict[Structure, ExactEvidence | FilteredEvidence] = {}

    def evidence(self, keywords: Mapping[str, Any], row: np.ndarray) -> tuple[Any, Any]:
        with self._lock:
            structure, data = read(self._given, {"keywords": keywords, "shared": row})
            if not data or data[-1] is not row:
                raise ProgramError("The model needs the concrete value of a shared site.")
            if structure not in self._evidences:
                self._evidences[structure] = evidence_for(structure)
        return self._evidences[structure], data

    def _one(self, kind: str, keywords: Any, seed: Any, rows: np.ndarray, *more: Any) -> Any:
        evidence, data = self.evidence(keywords, rows[0])
        if kind == "totals":
            return (evidence.totals(data, rows),)
        if kind == "weighed":
            return evidence.weighed(data, rows, *more, np.random.default_rng(seed))
        terms, misfit = evidence.terms(data, rows)
        with np.errstate(all="ignore"):
            scores = np.subtract(*np.split(terms[1:], 2)) / 2
            return terms.sum(axis=1), scores @ scores.T, misfit

    def __call__(self, task: Any) -> Arrays:
        kind, bursts, *rest = task
        found = zip(*(self._one(kind, *burst, *rest) for burst in bursts), strict=True)
        return {str(index): np.array(column) for index, column in enumerate(found)}


@lru_cache(maxsize=8)
def _worker_for(model: Callable[..., Any], structure: Structure, names: tuple[str, ...]) -> _Worker:
    return _Worker(model, [structure.variables[name] for name in names])


class Campaign:
    """`bursts` are the model's keywords for each. The shared sites have the first one's prior.

    Points are those of `coordinates`, with any leading axes.

    Attributes:
        prior_draws: Points, (256, coordinates).
        prior_sd: Of each coordinate, from its quartiles.
    """

    def __init__(
        self,
        model: Callable[..., Any],
        bursts: Sequence[dict[str, Any]],
        shared: Sequence[str] | None,
        spread: Spread,
        key: jax.Array,
    ) -> None:
        self.model, self.bursts, self._spread = model, bursts, spread
        self.structure, self.data = read(model, bursts[0])
        self.sites = _shared_sites(self.structure, shared)
        self._require_in_all()
        self.coordinates = own = StaticCoordinates(self.structure, self.sites)
        self.circles, self._worker = (
            own.circles,
            _worker_for(model, self.structure, tuple(v.name for v in self.sites)),
        )

        def place(point: jax.Array, data: Any) -> Any:
            run, log_prior = own.place(point, data)
            return pack(run.values[site.name] for site in self.sites), log_prior

        self._place = to_numpy(jax.vmap(place, (0, None)))
        self.points_of = to_numpy(jax.vmap(own.point_of, (0, None)))
        draw = to_numpy(
            lambda key, data: jax.vmap(own.from_prior, (0, None))(
                jax.random.split(key, _BATCH), data
            )
        )
        # An extreme draw can round to the edge of its support, which has no finite coordinate.
        self.prior_draws = np.nan_to_num(draw(key, self.data).astype(float), posinf=30, neginf=-30)
        self.prior_sd = np.subtract(*np.quantile(self.prior_draws, [0.75, 0.25], axis=0)) / 1.35
        self.evidence = self._worker.evidence(bursts[0], self.placed(self.prior_draws[:1])[0][0])[0]

    def _require_in_all(self) -> None:
        """Settings can take a site away. Those with the first burst's numbers and words cannot."""

        def plain(keywords: dict[str, Any]) -> list[Any]:
            return [x for x in keywords.values() if x is None or isinstance(x, int | str)]

        for index, keywords in enumerate(self.bursts):
            if plain(keywords) != plain(self.bursts[0]):
                own = read(self.model, keywords)[0].variables
                for site in self.sites:
                    if site.name not in own or own[site.name].shape != site.shape:
                        raise ValueError(f"Burst {index} lacks the first one's site {site.name!r}.")

    def placed(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sites' values, packed as real numbers; and the points' log prior."""
        flat = points.reshape(-1, points.shape[-1])
        batches = (np.arange(-(-len(flat) // _BATCH) * _BATCH) % len(flat)).reshape(-1, _BATCH)
        parts = zip(*(self._place(flat[each], self.data) for each in batches), strict=True)
        rows, priors = (np.concatenate(each)[: len(flat)] for each in parts)
        shape = points.shape[:-1]
        return rows.reshape(*shape, real_size(self.sites)), np.fmax(priors, -np.inf).reshape(shape)

    def _each(self, name: str, kind: str, chosen: Any, seed: int, *rest: Any) -> list[np.ndarray]:
        parts = np.array_split(chosen, min(len(chosen), _MOST_TASKS))
        tasks = [(kind, [(self.bursts[i], (seed, i)) for i in each], *rest) for each in parts]
        with Progress(name, len(tasks)) as stage:
            found = self._spread(self._worker, tasks, stage.update)
        return [np.concatenate([each[str(i)] for each in found]) for i in range(len(found[0]))]

    def log_densities(self, points: np.ndarray, chosen: Any) -> np.ndarray:
        """The quick log posterior, but for a constant, given the `chosen` bursts."""
        rows, log_prior = self.placed(points)
        totals = self._each("searching", "totals", chosen, 0, rows)[0]
        return np.fmax(totals.sum(axis=0) + log_prior, -np.inf)

    def probe(self, points: np.ndarray, chosen: Any) -> Probe:
        return Probe(*self._each("searching", "probe", chosen, 0, self.placed(points)[0]))

    def weighed(self, points: np.ndarray, region: Region, chosen: Any, random: Any) -> Any:
        """The fields of `BurstEvidence`, each with the `chosen` bursts first. `region` is of points too."""
        both = self.placed(np.vstack([region.centre, region.edges]))[0]
        rows = self.placed(points.reshape(-1, points.shape[-1]))[0]
        region, seed = Region(both[0], both[1:], region.num_bursts), int(random.integers(2**62))
        found, *rest = self._each("weighing", "weighed", chosen, seed, rows, region)
        return found.reshape(len(chosen), *points.shape[:-1]), *rest

    def compile_ahead(self, point: np.ndarray) -> None:
        self.weighed(point[None], Region(point, point[None][:0], 0), [0], np.random.default_rng(0))
