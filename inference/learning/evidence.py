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
_NOISE, _MOST_CALLS = (
    0.7,
    16,
)  # the variance that the paths may add to a log-weight, over all bursts
_OUT_OF_REACH = 0.5  # nats below the mixture's evidence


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


class Region(NamedTuple):
    """Where some values of θ lie.

    Attributes:
        edges: A few far ones, and then their opposites.
        num_bursts: Those that are weighed. With none, nothing is checked, so that all gets compiled.
    """

    centre: np.ndarray
    edges: np.ndarray
    num_bursts: int


class BurstEvidence(NamedTuple):
    """A burst's log-evidence at each θ.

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

    def weighed(self, data: Data, rows: np.ndarray, *_: Any) -> BurstEvidence:
        return BurstEvidence(self.totals(data, rows))


class FilteredEvidence:
    """As `ExactEvidence`, from the mixture and the guided filter."""

    algorithm = "the guided filter"

    def __init__(self, structure: Structure) -> None:
        receiver: Any = receiver_for(structure)
        self._receiver = receiver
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
                steps = done.log_predictive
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

    def _calls(self, ratios: Any, data: Data, region: Region, rows: np.ndarray, random: Any) -> int:
        """How many each batch needs; none if the guide does not reach to the edges.

        That is so where θ shifts a whole path, as a CFO does. The paths' own spread does not show it.
        """
        trial = ratios(
            _TRIALS,
            random,
            np.resize(np.vstack([region.edges, rows]), (_GUIDED_BATCH, len(region.centre))),
        )
        if count := len(region.edges):
            quick = self.totals(data, np.vstack([region.centre, region.edges]))
            gaps = (
                np.logaddexp.reduce(trial[:count], axis=1) - np.log(_TRIALS) - quick[1:] + quick[0]
            )
            # The mixture's own error is opporegion at opporegion edges.
            if np.any(np.add(*np.split(gaps, 2)) / 2 < -_OUT_OF_REACH):
                return 0
        variance = np.nan_to_num(np.median(np.var(trial[count:], axis=1, ddof=1)), nan=np.inf)
        return math.ceil(np.clip(variance * region.num_bursts / _NOISE, 1, _MOST_CALLS))

    def _corrected(
        self, data: Data, region: Region, rows: np.ndarray, random: Any
    ) -> BurstEvidence:
        islands = self._islands(data, region.centre, random, region.num_bursts > 0)
        near = Nearby(islands, random)
        if not np.isfinite(near.log_evidence):
            raise FilterError("No guided particle can explain the samples.")
        ratios = partial(self._ratios, near, data, region.centre)
        is_alike = islands.has_trellis_of([*data[:-1], rows[0]])
        if not (calls := is_alike and self._calls(ratios, data, region, rows, random)):
            return BurstEvidence(np.array([self._afresh(data, row, random) for row in rows]))
        found = _in_batches(partial(ratios, calls, random), rows, _GUIDED_BATCH)
        found = np.logaddexp.reduce(found, axis=1) - np.log(calls)
        return BurstEvidence(near.log_evidence + found, near.variance)

    def weighed(self, data: Data, rows: np.ndarray, region: Region, random: Any) -> BurstEvidence:
        try:
            with jax.enable_x64(), one_blas_thread(), np.errstate(invalid="ignore"):
                return self._corrected(data, region, rows, random)
        except (ProgramError, FilterError) as error:
            return BurstEvidence(
                self.totals(data, rows), 0.0, str(error).partition(";")[0].rstrip(".")
            )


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
