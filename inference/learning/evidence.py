"""One burst's evidence p(y | θ), as a function of the shared sites θ.

It is exact if a Kalman filter or a sum removes all the burst's own unknowns. Otherwise the mixture gives
it quickly, and the guided filter corrects that. One guide, fitted at a centre θ₀, serves all θ near it,
with the same random numbers:

    log p(y | θ) ≈ log Z̄(θ₀) + log Ẑ(θ) − log Ẑ(θ₀).

The error of that difference shrinks with θ − θ₀. The posterior narrows as bursts are added, so the error
of their sum does not grow (Durbin and Koopman, 1997, Monte Carlo maximum likelihood estimation for
non-Gaussian state space models).
"""

import math
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import logsumexp

from ..backend import Compiled, Effort, one_blas_thread
from ..density import Joint
from ..errors import FilterError, ProgramError
from ..guided import Islands, check
from ..mixture import MixturePosterior, doubt_of_modes, misfit_of, receiver_for
from ..program import Data, Plan, Structure

_EXACT_BATCH, _GUIDED_BATCH = 64, 13  # values of θ in a call; 65 are a power of two and the centre
# The variance that the filters may add to the log-weight of a θ, over all bursts. Beyond a burst's own
# limit, the guide does not reach that far, and more filters under it would not help.
_NOISE, _OUT_OF_REACH, _MOST_FILTERS = 0.5, 0.5, 16


def exact_plan(structure: Structure) -> Plan | None:
    """The plan that samples nothing, if there is one."""
    plan = Plan(structure, chains=True)
    return None if plan.stored or plan.with_role("static") else plan


def exact_terms(plan: Plan, data: Data) -> jax.Array:
    """log p(what precedes the scan), and log p(step t | the steps before); (1 + steps,)."""
    return jnp.add(*Joint(plan, data).terms(jnp.zeros(0), {}))


def _in_batches(function: Any, rows: np.ndarray, size: int) -> np.ndarray:
    batches = np.minimum(np.arange(-(-len(rows) // size) * size), len(rows) - 1).reshape(-1, size)
    return np.concatenate([np.asarray(function(rows[each]), float) for each in batches])[
        : len(rows)
    ]


class Weighed(NamedTuple):
    """A burst's log-evidence at each θ, (islands, draws).

    Attributes:
        variance: That of the error which they all share.
        doubt: Why they are only the mixture's; empty if they are exact, or corrected.
    """

    log_evidence: np.ndarray
    variance: float = 0.0
    doubt: str = ""


class ExactEvidence:
    """The last of a burst's `data` is θ. `rows` are values for it, (count, real numbers)."""

    algorithm = "an exact filter"

    def __init__(self, plan: Plan) -> None:
        def terms(data: Data, rows: jax.Array) -> jax.Array:
            return jax.vmap(lambda row: exact_terms(plan, [*data[:-1], row]))(rows)

        self._terms = Compiled(terms, Effort.LOOP)

    def terms(self, data: Data, rows: np.ndarray) -> tuple[np.ndarray, str]:
        """As `exact_terms`, for each row; and why the samples do not fit the first, if that is known."""
        return _in_batches(partial(self._terms, data), rows, _EXACT_BATCH), ""

    def totals(self, data: Data, rows: np.ndarray) -> np.ndarray:
        return _in_batches(lambda some: self.terms(data, some)[0].sum(axis=1), rows, _EXACT_BATCH)

    def weighed(self, data: Data, centre: Any, rows: np.ndarray, *_: Any) -> Weighed:
        return Weighed(np.stack([self.totals(data, each) for each in rows]))


class FilteredEvidence:
    """As `ExactEvidence`, from the mixture and the guided filter."""

    algorithm = "the guided filter"

    def __init__(self, structure: Structure) -> None:
        self._receiver = receiver = receiver_for(structure)
        # Longer bursts resample, which ends the sharing of random numbers.
        self._num_particles = 128 if structure.length <= 512 else 256
        self._prepare = Compiled(
            lambda data, fitted, rows: jax.vmap(
                lambda row: receiver.prepared([*data[:-1], row], fitted)
            )(rows)
        )

    def terms(self, data: Data, rows: np.ndarray) -> tuple[np.ndarray, str]:
        found, misfit = np.full((len(rows), 1 + self._receiver.structure.length), -np.inf), ""
        for index, row in enumerate(rows):
            with jax.enable_x64(), one_blas_thread(), suppress(FilterError):
                done = self._receiver.run([*data[:-1], row])
                steps = done.lattice.steps.log_predictive
                found[index] = np.append(done.log_evidence - steps.sum(), steps)
                misfit = misfit if index else misfit_of(done) or ""
        return found, misfit

    def totals(self, data: Data, rows: np.ndarray) -> np.ndarray:
        return self.terms(data, rows)[0].sum(axis=1)

    def _islands(self, data: Data, row: np.ndarray, random: np.random.Generator) -> Islands:
        """Raises with the reason why there is no guide."""
        check(self._receiver.space)
        quick = MixturePosterior(self._receiver, self._receiver.run([*data[:-1], row]))
        if doubt_of_modes(quick):
            raise FilterError("The mixture fails its check.")
        islands = Islands(quick, self._num_particles, math.inf, random)
        if islands.uncovered > 0.01:
            raise FilterError("There are more modes than guides.")
        return islands

    def _near(self, islands: Islands, data: Data, rows: np.ndarray, seeds: Any) -> np.ndarray:
        """The mean of one filter for each of the `seeds`, which all `rows` share."""

        def batch(filters: list[Any], some: np.ndarray) -> np.ndarray:
            return islands.log_evidences(lambda at: self._prepare(data, at, some), filters)

        noises = (islands.noise(np.random.default_rng(seed)) for seed in seeds)
        runs = [_in_batches(partial(batch, each), rows, _GUIDED_BATCH) for each in noises]
        return np.logaddexp.reduce(runs, axis=0) - np.log(len(runs))

    def _afresh(self, data: Data, row: np.ndarray, random: np.random.Generator) -> float:
        """Under a guide of its own. A θ that has none is far out, and gets the mixture's value."""
        try:
            islands = self._islands(data, row, random)
        except FilterError:
            return self.totals(data, row[None])[0]
        return islands.log_evidence(random)

    def _corrected(
        self, data: Data, centre: Any, rows: np.ndarray, count: int, random: np.random.Generator
    ) -> Weighed:
        islands, variance = self._islands(data, centre, random), np.inf
        rows = np.concatenate([np.broadcast_to(centre, rows[:, :1].shape), rows], axis=1)
        if islands.has_trellis_of([*data[:-1], rows[0, 1]]):
            trials = (rows[0, :_GUIDED_BATCH], random.integers(2**62, size=(2, 1)))
            apart = np.subtract(*(self._near(islands, data, trials[0], x) for x in trials[1]))
            variance = np.mean((apart[1:] - apart[0]) ** 2) / 2
        if not variance < _OUT_OF_REACH:
            return Weighed(np.array([[self._afresh(data, x, random) for x in y[1:]] for y in rows]))
        size = min(math.ceil(variance * count / _NOISE + 1e-9), _MOST_FILTERS)
        found = np.stack(
            [self._near(islands, data, x, random.integers(2**62, size=size)) for x in rows]
        )
        level: Any = logsumexp(found[:, 0]) - np.log(len(rows))
        error = np.var(np.exp(found[:, 0] - level), ddof=1) / len(rows)
        return Weighed(level + found[:, 1:] - found[:, :1], error)

    def weighed(
        self, data: Data, centre: Any, rows: np.ndarray, count: int, random: np.random.Generator
    ) -> Weighed:
        """For the `rows` (islands, draws, real numbers) around `centre`, as one of `count` bursts."""
        try:
            with jax.enable_x64(), one_blas_thread(), np.errstate(invalid="ignore"):
                return self._corrected(data, centre, rows, count, random)
        except (ProgramError, FilterError) as error:
            doubt = str(error).partition(";")[0].rstrip(".")
            return Weighed(np.stack([self.totals(data, each) for each in rows]), 0.0, doubt)


def evidence_for(structure: Structure) -> ExactEvidence | FilteredEvidence:
    if plan := exact_plan(structure):
        return ExactEvidence(plan)
    try:
        return FilteredEvidence(structure)
    except ProgramError as error:
        cause = str(error).partition(";")[0]
        raise ProgramError(
            f"fit has no quick evidence: {cause}. For one series, use PMMH."
        ) from None
