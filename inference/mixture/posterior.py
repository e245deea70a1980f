"""What the mixture knows at the end of a burst."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import chdtrc

from ...models.blocks import whole_number
from ..backend import one_blas_thread
from ..density import rotations_in
from ..errors import announce
from ..numerics import Belief, on_host, take
from ..program import Values, Variable
from ..results import Moments, Result, residual_problem
from .lattice import HISTORIES, Lattice, concatenated
from .receiver import MixturePass, MixtureReceiver
from .smoother import Account
from .symmetry import copies_at

_WINDOWS = (1, 8, 32, 128, 512)
_MISFIT_RISK, _MISFIT_RATIO = 1e-5, 1.3
_MISFIT, _PARTS = "the model does not fit", 4
_MOST_BEND = 0.3
_MOST_DROPPED, _NEGLIGIBLE = 0.05, 1e-4  # of the weight: in a burst, and in one step
_DRAWS, _MOST_DRAWN, _FIRST_STEPS = 8, 256, 16
_MOST_ERROR = 0.1  # of a smoothed mean from the choice of histories, in standard deviations


def _misfits(misfit: np.ndarray) -> list[tuple[int, int, float]]:
    """The first step, the length and the power ratio of the first failing window of each length.

    Several lengths are tried, as a slip shows in a short window and a wrong noise level in a long one.
    """
    totals, found = np.cumsum(np.vstack([[0, 0], misfit]), axis=0), []
    for window in sorted({min(each, len(misfit)) for each in (*_WINDOWS, len(misfit))}):
        power, count = (totals[window:] - totals[:-window]).T
        risk = np.where((power > _MISFIT_RATIO * count) & (count > 0.5), chdtrc(count, power), 1)
        failing = np.flatnonzero(risk < _MISFIT_RISK / len(risk))
        found += [(first, window, power[first] / count[first]) for first in failing[:1]]
    return found


def misfit_problem(misfit: np.ndarray) -> str | None:
    """From each step's squared standardised innovation, and its number of observations, (steps, 2)."""
    if not (found := _misfits(misfit)):
        return None
    seen = misfit[misfit[:, 1] > 0]
    power, count = np.transpose([part.sum(axis=0) for part in np.array_split(seen, _PARTS)])
    # A lock comes and goes, and a wrong noise level stays.
    if len(seen) >= _PARTS and np.all(power > np.sqrt(power.sum() / count.sum()) * count):
        return (
            f"{_MISFIT}: throughout the burst the innovations have "
            f"{power.sum() / count.sum():.3g} times the power that it expects, so the LLRs and the "
            "deviations are too sure; check the noise variance and the model"
        )
    first, window, ratio = min(found, key=lambda each: each[0] + each[1])
    where = f"at step {first}" if window == 1 else f"from step {first} to {first + window - 1}"
    return (
        f"{where} the innovations have {ratio:.3g} times the power that the model expects, so it has "
        "lost lock or the model does not fit there"
    )


def misfit_of(done: Any) -> str | None:
    """Of either receiver's pass. It goes group by group, as one that is lost would vanish among many."""
    return next(filter(None, map(misfit_problem, done.misfits)), None)


def _is_lasting(misfit: np.ndarray) -> bool:
    """Whether the fit fails without its one worst step too; a lone outlier is no loss of lock."""
    return bool(_misfits(np.delete(misfit, np.argmax(misfit[:, 0] - misfit[:, 1]), axis=0)))


def dropping_problem(dropped: np.ndarray, problem: str | None) -> tuple[float, str | None]:
    """The weight lost in all, from each step's; and `problem`, after a word of that if it counts."""
    total = float(1 - np.prod(1 - dropped, where=dropped > _NEGLIGIBLE))
    if total <= _MOST_DROPPED:
        return total, problem
    lost = (
        f"at its limit it dropped {total:.0%} of the probability, most near step "
        f"{dropped.argmax()}, and the truth may have been among that; raise num_survivors"
    )
    return total, f"{lost}. Also, {problem}" if problem else lost


def bend_problem(bend: Any) -> str | None:
    if bend <= _MOST_BEND:
        return None
    return (
        "the model is too far from Gaussian over this posterior's spread (a draw's residuals "
        f"are {bend**0.5:.2g} noise deviations off their linearisation), so the moments "
        "of its continuous sites may be wrong"
    )


def discrete_moments(variable: Variable, table: Any, pmf: np.ndarray) -> Moments:
    """From the `pmf` (..., choices) of the rows of a site's `table`; without one, of its outcomes."""
    outcomes = np.asarray(variable.outcomes)
    pmf = pmf if table is None else np.tensordot(pmf, table[..., None] == outcomes, 1)
    mean = pmf @ outcomes
    return Moments(mean, np.sqrt(np.sum(pmf * (outcomes - mean[..., None]) ** 2, axis=-1)), pmf)


class MixturePosterior(Result):
    """The result of `MixtureKalman.run`.

    Attributes:
        plan: For each latent site "gaussian", "fitted", "survivors", "quadrature" or "propagated".
        log_evidence: log p(all the data).
        log_predictive: log p(step t | the steps before), (steps,), at the fitted sites' mode.
        num_survivors: After each step, (steps,).
        dropped_weight: The probability that the true history was among those that the limit dropped.
        problem: Why the approximation cannot be trusted; None if it passed its checks.
    """

    approximate, is_random, _residuals = True, False, (0.0, 0.0)

    def __init__(
        self, receiver: MixtureReceiver, done: MixturePass, may_be_blind: bool = True
    ) -> None:
        self._receiver, self._pass, steps = receiver, done, done.lattice.steps
        self._structure, self._data, self._fitted = receiver.structure, done.data, done.fitted
        self.plan, self.log_evidence = receiver.roles.summary, done.log_evidence
        self.log_predictive, self.num_survivors = steps.log_predictive, steps.num_nodes
        self.algorithm = receiver.algorithm
        self._every_copy, edges = done.lattice, done.lattice.edge_weights()
        self._pmf, self._misfit = done.lattice.outcomes(edges), done.lattice.misfit(edges)
        self._align(may_be_blind)
        self._smooth()
        self.ambiguous = self._is_aligned or receiver.roles.is_blind
        self.problem = misfit_problem(self._misfit)
        self._residuals = self._misfit.sum(axis=0)
        self._lost = bool(self.problem) and (len(self._misfit) == 1 or _is_lasting(self._misfit))
        self.dropped_weight, self.problem = dropping_problem(
            steps.dropped.sum(axis=1), self.problem
        )
        self._doubt = self.problem
        self.problem = self.problem or bend_problem(self._bend)

    @property
    def _is_aligned(self) -> bool:
        return self._pass.lattice is not self._every_copy

    def _details(self) -> str:
        counts, copies = self.num_survivors, "; one of the posterior's symmetric copies"
        return (
            f"{super()._details()}\n{np.median(counts):.0f} survivors as a rule and {counts.max()} at "
            f"most, with {self.dropped_weight:.1%} of the weight dropped{copies * self._is_aligned}"
        )

    def _pmfs(self) -> dict[str, Moments]:
        space, lattice = self._receiver.space, self._pass.lattice
        sites = [v for v in space.roles.enumerated if not v.static]
        found = {v.name: discrete_moments(v, space.choices[v.name], self._pmf) for v in sites}
        for name, table in space.openings.items():
            pmf = np.bincount(
                lattice.starts.opening, lattice.weights[lattice.nodes_after(-1)], len(table)
            )
            found[name] = discrete_moments(self._structure.variables[name], table, pmf / pmf.sum())
        return found

    def _looks_blind(self, is_seen: np.ndarray) -> bool:
        """Whether no symbol is known, and in the first steps every likeliest outcome has its equal.

        A pilot or a prior would break that tie. Later, the filter's own errors may.
        """
        lattice, space = self._pass.lattice, self._receiver.space
        alike = lattice.steps.stands_for[is_seen]
        tables = [space.choices[v.name] for v in space.roles.enumerated if not v.static]
        if not tables or alike.shape[1] < 2:
            return False
        first = np.sort(lattice.outcomes(lattice.edges.weight)[is_seen][:_FIRST_STEPS], axis=1)
        # Where one of a step's symbols is a pilot, every outcome stands for one with its first value.
        columns = np.hstack([table.reshape(len(table), -1) for table in tables])
        is_known = np.all(columns[alike] == columns[0], axis=1).any()
        return not is_known and bool(np.all(first[:, -2] > first[:, -1] / 2))

    def _align(self, may_be_blind: bool) -> None:
        """Keeps the one copy of a blind link's posterior under which the symbols are surest."""
        is_seen, lattice = self._misfit[:, 1] > 0, self._pass.lattice
        sites = self._structure.variables.values()
        order = max(rotations_in(v.period) for v in sites if not v.static)
        self._is_blind = order > 1 or may_be_blind and self._looks_blind(is_seen)

        def sureness(pmf: np.ndarray) -> float:
            return pmf.max(axis=1)[is_seen].mean()

        for one in copies_at(lattice, is_seen, order) if self._is_blind else ():
            pmf = one.outcomes(one.edge_weights())
            if not self._is_aligned or sureness(pmf) > sureness(self._pmf):
                self._pass, self._pmf = self._pass._replace(lattice=one), pmf
            if sureness(pmf) > 0.9:
                return

    def _histories(self, count: int, random: np.random.Generator) -> tuple[Account, np.ndarray]:
        """The accounts of up to `count` histories, and their weights, which sum to `count`."""
        places, weights = self._receiver.representatives(self._pass.lattice, count)
        accounts = self._receiver.accounts(self._pass, places, random)[0]
        whole = concatenated(on_host([account._replace(fit=None) for account in accounts]))
        return whole, weights * count / weights.sum()

    def _summarised(self, whole: Account, weights: np.ndarray, size: int) -> dict[str, Moments]:
        """Padded to `size` histories, so that few numbers of them are compiled."""
        reports = take(whole.reports, np.minimum(np.arange(size), len(weights) - 1))
        weights = np.pad(weights / weights.sum(), (0, size - len(weights)))
        return self._receiver.unpadded(self._receiver.summarise(weights, reports))

    def _smooth(self) -> None:
        receiver, random = self._receiver, np.random.default_rng(0)
        whole, weights = first = self._histories(HISTORIES, random)
        found = self._summarised(whole, weights, HISTORIES)
        # The share of a site's variance that lies between the histories tells how many are needed.
        variances = {v.name: whole.reports[v.name].variance for v in receiver.roles.tracked}
        within = receiver.unpadded({n: np.average(x, 0, weights) for n, x in variances.items()})
        totals = {name: found[name].sd.reshape(-1, 1) ** 2 + 1e-300 for name in within}
        shares = [
            (x.reshape(len(totals[n]), -1) / totals[n]).sum(1).mean() for n, x in within.items()
        ]
        needed = np.ceil((1 - min(shares, default=1)) / _MOST_ERROR**2 / HISTORIES) * HISTORIES
        if (more := min(needed, receiver.most_smoothed) - HISTORIES) > 0:
            whole, weights = concatenated([first, self._histories(int(more), random)])
            found = self._summarised(whole, weights, receiver.most_smoothed)
        self._bend = float(np.average(whole.bend, weights=weights))
        found |= self._pmfs() | receiver.smoothed_fitted(self._data, self._pass.fitted)
        self._smoothed = {name: found[name] for name in self._structure.variables if name in found}

    def smoothed(self, key: jax.Array | None = None, num_samples: int = 1000) -> dict[str, Moments]:
        """`Moments` by site given all the data. Nothing is drawn, so the arguments are not used."""
        return dict(self._smoothed)

    def sample(self, key: jax.Array, num_samples: int = 1000) -> Values:
        """Joint draws given all the data, shaped as `MCMC.get_samples()`.

        They share at most 256 histories of the discrete sites.
        """
        num_samples, receiver = whole_number("num_samples", num_samples), self._receiver
        random = np.random.default_rng(np.asarray(jax.random.bits(key, (4,), "uint32")))
        final = self._pass.lattice.final
        count = min(HISTORIES * math.ceil(num_samples / HISTORIES), _MOST_DRAWN)
        places = np.searchsorted(np.cumsum(final), (np.arange(count) + random.uniform()) / count)
        places, parts = random.permutation(np.minimum(places, np.flatnonzero(final)[-1])), []
        with jax.enable_x64(), one_blas_thread():
            for account, prepared in zip(
                *receiver.accounts(self._pass, places, random), strict=True
            ):
                size, repeats = len(account.bend), math.ceil(num_samples / count / _DRAWS)
                keys = random.integers(2**32, size=(repeats, size, _DRAWS, 2), dtype=np.uint32)
                drawn = [receiver.draw(prepared, account.fit, each) for each in keys]
                parts.append(jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=1), *drawn))
        order = random.permutation(num_samples)
        whole = concatenated(parts)
        return self._with_derived(take(whole, (order % count, order // count)))

    def _filtered_by(self, receiver: MixtureReceiver) -> Lattice:
        with jax.enable_x64(), one_blas_thread():
            prepared = receiver.prepare(self._data, np.asarray(self._pass.fitted.mean))[0]
            return receiver.filter(prepared, receiver.starts(prepared))

    def _filtered_quantiles(self, names: list[str]) -> dict[str, np.ndarray]:
        reports = self._filtered_by(self._receiver.with_quantiles).steps.reports
        sites = (self._structure.variables[name] for name in names if name in reports)
        return {v.name: reports[v.name].probabilities for v in sites if v.outcomes is None}

    @cached_property
    def filtered(self) -> dict[str, Moments]:  # pyright: ignore[reportIncompatibleVariableOverride]
        """`Moments` by site, with time first; step t is given the data up to t.

        They take a pass of their own, when first asked for. A fitted site stays at its mode.
        """
        lattice = self._filtered_by(receiver := self._receiver.whole)
        found, pmf = dict(lattice.steps.reports), lattice.outcomes(lattice.edges.weight)
        for site in receiver.roles.enumerated:
            if not site.static:
                found[site.name] = discrete_moments(site, receiver.space.choices[site.name], pmf)
        for site in receiver.roles.fitted:
            mean, sd, _ = self._smoothed[site.name]
            found[site.name] = Moments(
                *(np.repeat(x[None], len(self.log_predictive), 0) for x in (mean, sd))
            )
        return {name: found[name] for name in self._structure.variables if name in found}

    def _by_step(self) -> dict[str, np.ndarray]:
        return {"log_predictive": self.log_predictive}


def checked(posterior: MixturePosterior, first_step: int = 0) -> MixturePosterior:
    """Warns of a result's problem."""
    if posterior.problem:
        chunk = f" in the chunk that begins at step {first_step}" * bool(first_step)
        message = f"MixtureKalman may be wrong{chunk}: {posterior.problem}."
        announce(message)
    else:
        announce(residual_problem(*posterior._residuals))
    return posterior


def has_lost_lock(posterior: MixturePosterior) -> bool:
    """Whether the samples do not fit for long, which spoils the symbols."""
    return posterior._lost


def doubt_of_modes(posterior: MixturePosterior) -> str | None:
    """Its problem, unless that is only in the shape of modes that it has found."""
    return posterior._doubt


def is_misfit(posterior: MixturePosterior) -> bool:
    """Whether they fit nowhere, as under a wrong noise level."""
    return (posterior.problem or "").startswith(_MISFIT)


class Sketch(NamedTuple):
    """One history of the discrete sites, with the smoothed beliefs about the start's point and each step's.

    Attributes:
        is_shown: Whether it is of the symmetric copy that the result reports.
    """

    weight: float
    is_shown: bool
    opening: int
    choices: np.ndarray
    start: Belief
    steps: Belief


def filtered_pass(posterior: MixturePosterior) -> tuple[MixtureReceiver, MixturePass]:
    return posterior._receiver, posterior._pass


def sketches(posterior: MixturePosterior, count: int) -> list[Sketch]:
    """`count` of the reported copy, and twice as many of all copies if there are others; heaviest first."""
    (receiver, done), found, random = filtered_pass(posterior), [], np.random.default_rng(0)
    done = done._replace(fitted=done.fitted._replace(covariance=0 * done.fitted.covariance))
    for times, lattice in enumerate(dict.fromkeys([done.lattice, posterior._every_copy]), start=1):
        places, weights = receiver.representatives(lattice, times * count)
        accounts = receiver.accounts(done._replace(lattice=lattice), places, random)[0]
        fits = concatenated(on_host([(*x.fit[:2], *x.fit.marginals) for x in accounts]))
        order = np.argsort(-lattice.final[places], kind="stable")
        found += [Sketch(weights[i] / weights.sum(), times == 1, *take(fits, i)) for i in order]
    return found
