"""One burst's evidence p(y | θ), as a function of the shared sites θ.

It is exact if a Kalman filter or a sum removes all the burst's own unknowns. Otherwise the mixture gives
it quickly, and the guided filter corrects that. One guide, fitted at a centre θ₀, serves all θ near it: a
few of its paths give p(y | θ) / p(y | θ₀) without bias. Their error shrinks with θ − θ₀. The posterior
narrows as bursts are added, so the error of the product does not grow, and the time is linear.
"""

import math
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..backend import Compiled, Effort, one_blas_thread
from ..density import Joint
from ..errors import FilterError, ProgramError
from ..guided import NUM_PARTICLES, Islands, Nearby, check
from ..mixture import MixturePosterior, doubt_of_modes, misfit_of, receiver_for
from ..program import Data, Plan, Structure

_EXACT_BATCH, _GUIDED_BATCH, _TRIALS = (
    64,
    16,
    4,
)  # values of θ in a call; calls that measure its noise
# The variance that the paths may add to the log-weight of a θ, over all bursts. Where that of one call is
# beyond the second, the guide does not reach that far.
_NOISE, _OUT_OF_REACH, _MOST_CALLS = 0.7, 2.0, 16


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

    def _islands(
        self, data: Data, row: np.ndarray, random: Any, is_checked: bool = True
    ) -> Islands:
        """Raises with the reason why there is no guide."""
        check(self._receiver.space)
        quick = MixturePosterior(self._receiver, self._receiver.run([*data[:-1], row]))
        if is_checked and doubt_of_modes(quick):
            raise FilterError("The mixture fails its check.")
        islands = Islands(quick, NUM_PARTICLES, math.inf, random)
        if is_checked and islands.uncovered > 0.01:
            raise FilterError("There are more modes than guides.")
        return islands

    def _ratios(
        self, near: Nearby, data: Data, centre: Any, count: int, random: Any, rows: Any
    ) -> Any:
        """From `count` calls, (rows, calls)."""

        def prepare(fitted: np.ndarray) -> Any:
            return self._prepare(data, fitted, np.vstack([centre, rows]))

        return np.transpose([near.log_ratios(prepare, random) for _ in range(count)])

    def _afresh(self, data: Data, row: np.ndarray, random: np.random.Generator) -> float:
        """Under a guide of its own. A θ that has none is far out, and gets the mixture's value."""
        try:
            return Nearby(self._islands(data, row, random), random).log_evidence
        except FilterError:
            return self.totals(data, row[None])[0]

    def _corrected(
        self, data: Data, centre: Any, rows: np.ndarray, count: int, random: np.random.Generator
    ) -> Weighed:
        islands, variance = self._islands(data, centre, random, count > 0), np.inf
        near = Nearby(islands, random)
        if not np.isfinite(near.log_evidence):
            raise FilterError("No guided particle can explain the samples.")
        flat, ratios = rows.reshape(-1, rows.shape[-1]), partial(self._ratios, near, data, centre)
        if islands.has_trellis_of([*data[:-1], flat[0]]):
            trial = ratios(_TRIALS, random, np.resize(flat, (_GUIDED_BATCH, flat.shape[1])))
            variance = np.median(np.var(trial, axis=1, ddof=1))
        if not variance < _OUT_OF_REACH:
            return Weighed(np.array([[self._afresh(data, x, random) for x in y] for y in rows]))
        calls = math.ceil(np.clip(variance * count / _NOISE, 1, _MOST_CALLS))
        found = _in_batches(partial(ratios, calls, random), flat, _GUIDED_BATCH)
        found = np.logaddexp.reduce(found, axis=1).reshape(rows.shape[:2]) - np.log(calls)
        return Weighed(near.log_evidence + found, near.variance)

    def weighed(
        self, data: Data, centre: Any, rows: np.ndarray, count: int, random: np.random.Generator
    ) -> Weighed:
        """For the `rows` (islands, draws, real numbers) around `centre`, as one of `count` bursts.

        With a `count` of zero nothing is checked, so that everything gets compiled.
        """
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
