"""What the mixture knows at the end of a burst."""

import math
from functools import cached_property
from typing import Any

import jax
import numpy as np
from scipy.special import chdtrc, softmax

from ...models.blocks import whole_number
from ..errors import announce
from ..numerics import on_host, take
from ..program import Values, Variable
from ..results import Moments, Result, residual_problem
from .lattice import Lattice, trace_back, weigh_back
from .receiver import HISTORIES, MixturePass, MixtureReceiver

_WINDOWS = (1, 8, 32, 128, 512)
_MISFIT_RISK, _MISFIT_RATIO = 1e-5, 1.3
_MOST_BEND = 0.3
_MOST_PRUNED = 0.1
_CROWDED = 0.25
_NEGLIGIBLE = 1e-3
_SHORTEST_BLIND = 16  # steps; fewer may be a relabelling of each other by chance
_MOST_BATCHES, _DRAWS = 32, 8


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


def _is_lasting(misfit: np.ndarray) -> bool:
    """Whether the fit fails without its one worst step too; a lone outlier is no loss of lock."""
    return bool(_misfits(np.delete(misfit, np.argmax(misfit[:, 0] - misfit[:, 1]), axis=0)))


def misfit_problem(misfit: np.ndarray) -> str | None:
    if not (found := _misfits(misfit)):
        return None
    first, window, ratio = min(found, key=lambda each: each[0] + each[1])
    where = f"at step {first}" if window == 1 else f"from step {first} to {first + window - 1}"
    return (
        f"{where} the innovations have {ratio:.3g} times the power that the model expects, so it has "
        "lost lock or the model does not fit"
    )


def bend_problem(bend: Any) -> str | None:
    if bend <= _MOST_BEND:
        return None
    return (
        "the model is too far from Gaussian over this posterior's spread (a draw's residuals "
        f"are {bend**0.5:.2g} noise deviations off their linearisation), so the moments "
        "of its continuous sites may be wrong"
    )


def _marginal(variable: Variable, table: np.ndarray, pmf: np.ndarray) -> Moments:
    """A discrete site's moments, from the `pmf` (..., choices) of the rows of its `table`."""
    outcomes = np.asarray(variable.outcomes)
    pmf = np.tensordot(pmf, table[..., None] == outcomes, 1)
    mean = pmf @ outcomes
    return Moments(mean, np.sqrt(np.sum(pmf * (outcomes - mean[..., None]) ** 2, axis=-1)), pmf)


def _is_permutation(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two histories differ in most steps, and by a fixed relabelling."""
    pairs = np.zeros((1 + first.max(), 1 + second.max()))
    np.add.at(pairs, (first, second), 1)
    return np.mean(first == second) < 0.5 and pairs.max(axis=1).sum() > 0.8 * len(first)


class MixturePosterior(Result):
    """The result of `MixtureKalman.run`.

    Attributes:
        plan: For each latent site "gaussian", "fitted", "survivors", "quadrature" or "propagated".
        log_evidence: log p(all the data).
        log_predictive: log p(step t | the steps before), (steps,), at the fitted sites' mode.
        problem: Why the approximation cannot be trusted; None if it passed its checks.
    """

    is_random = False

    def __init__(self, receiver: MixtureReceiver, done: MixturePass) -> None:
        self._receiver, self._pass = receiver, done
        self._structure, self._data = receiver.structure, done.data
        self.plan, self.log_evidence = receiver.roles.summary, done.log_evidence
        self.log_predictive = done.lattice.log_predictive
        self._final, self._aligned = softmax(done.lattice.last.log_weight), False
        self._steps, self._starts = weigh_back(done.lattice, self._final)
        self._align()
        self._smooth()
        self.ambiguous = self._aligned or receiver.roles.is_blind
        self.algorithm = f"mixture-kalman with {receiver.width} survivors"
        self.algorithm += " and expectation propagation" * receiver.is_block
        misfit = self._steps.misfit
        self.problem = misfit_problem(misfit)
        self._lost = self.problem is not None and (len(misfit) == 1 or _is_lasting(misfit))
        if not self._lost and (pruned := np.mean(self._steps.pruned)) > _MOST_PRUNED:
            self.problem = (
                f"its survivors leave out {pruned:.0%} of the probability in an average step"
            )
        self.problem = self.problem or bend_problem(self._bend)

    def __repr__(self) -> str:
        return f"MixturePosterior(log_evidence={self.log_evidence:.2f}, problem={self.problem!r})"

    def _details(self) -> str:
        copies = "; one of the posterior's symmetric copies" * self._aligned
        return f"{super()._details()}\n{self._pass.lattice.num_starts} starts{copies}"

    def _equalized(self) -> dict[str, np.ndarray]:
        return self._soft_symbols

    def _pmfs(self, steps: np.ndarray, starts: np.ndarray) -> dict[str, Moments]:
        space, openings = self._receiver.space, self._pass.bank.opening
        static = np.bincount(openings, starts, space.num_openings) / starts.sum()
        return {
            v.name: _marginal(v, space.openings[v.name], static)
            if v.static
            else _marginal(v, space.choices[v.name], steps)
            for v in space.roles.enumerated
            if not v.static or v.name in space.openings
        }

    def _is_undecided(self, steps: Any) -> np.ndarray:
        """The steps with samples at which the distribution of some symbol is flat."""
        pmfs = self._pmfs(steps.pmf, self._starts)
        flat = [
            np.ptp(each.probabilities, axis=-1).reshape(len(steps.pmf), -1).min(axis=1)
            for name, each in pmfs.items()
            if not self._structure.variables[name].static
        ]
        return (np.min(flat, axis=0) < 1e-3) & (steps.misfit[:, 1] > 0)

    def _align(self) -> None:
        """Keeps one copy of a posterior that a blind model leaves symmetric under the constellation."""
        lattice, pmf = self._pass.lattice, self._steps.pmf
        if len(pmf) < _SHORTEST_BLIND or np.mean(pmf.max(axis=1) > 0.8) > 0.5:
            return
        places = np.argsort(-self._final)[: np.count_nonzero(self._final)]
        padded = np.resize(places, (math.ceil(len(places) / HISTORIES), HISTORIES))
        greedy = np.zeros((len(pmf), HISTORIES))
        paths = np.concatenate([trace_back(lattice, each, greedy)[0].choice for each in padded])
        copies = [_is_permutation(paths[0], path) for path in paths[: len(places)]]
        # A true symmetry leaves a copy as probable as the best.
        if not np.any(self._final[places[copies]] > self._final.max() / 2):
            return
        final = self._final.copy()
        final[places[copies]] = 0
        steps, starts = weigh_back(lattice, final / final.sum())
        # The site under a pilot has a flat distribution. With a pilot the copies are rivals, and must stay.
        if not self._is_undecided(steps).any():
            self._final, self._steps, self._starts = final / final.sum(), steps, starts
            self._aligned = True

    def _smooth(self) -> None:
        final = self._final
        if self._receiver.is_block:
            places = np.argsort(-final)[: min(np.sum(final > _NEGLIGIBLE), HISTORIES)]
            weights = final[places]
        else:
            # By the root of its weight, so that a rival of a per cent or two is among them.
            chances = np.sqrt(final) / np.sqrt(final).sum()
            places = np.searchsorted(np.cumsum(chances), (np.arange(HISTORIES) + 0.5) / HISTORIES)
            weights = final[places] / chances[places]
        accounts = self._receiver.accounts(self._pass, places, np.random.default_rng(0))[0]
        parts = on_host([account._replace(fit=None) for account in accounts])
        whole = jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
        self._bend = float(np.average(whole.bend, weights=weights))
        self._soft_symbols = self._receiver.unpadded(
            {name: np.average(each, 0, weights) for name, each in whole.equalized.items()}
        )
        padding = np.minimum(np.arange(HISTORIES), len(places) - 1)
        weights = np.pad(weights / weights.sum(), (0, HISTORIES - len(places)))
        found = self._receiver.summarise(weights, take(whole.reports, padding))
        found = self._receiver.unpadded(found)
        found |= self._pmfs(self._steps.pmf, self._starts)
        if self._receiver.is_block and self._receiver.roles.fitted:
            found |= self._receiver.fitted_moments(self._pass)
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
        count = HISTORIES * min(
            math.ceil(num_samples / HISTORIES), 1 if receiver.is_block else _MOST_BATCHES
        )
        places = np.searchsorted(
            np.cumsum(self._final), (np.arange(count) + random.uniform()) / count
        )
        places, parts = random.permutation(np.minimum(places, len(self._final) - 1)), []
        with jax.enable_x64():
            for account, prepared in zip(
                *receiver.accounts(self._pass, places, random), strict=True
            ):
                size, repeats = len(account.bend), math.ceil(num_samples / count / _DRAWS)
                keys = random.integers(2**32, size=(repeats, size, _DRAWS, 2), dtype=np.uint32)
                drawn = [receiver.draw(prepared, account.fit, each) for each in keys]
                parts.append(jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=1), *drawn))
        order = random.permutation(num_samples)
        whole = jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
        return {name: each[order % count, order // count] for name, each in whole.items()}

    @cached_property
    def filtered(self) -> dict[str, Moments]:  # pyright: ignore[reportIncompatibleVariableOverride]
        """`Moments` by site, with time first; step t is given the data up to t.

        They take a pass of their own, when first asked for. A fitted site stays at its mode.
        """
        receiver, done = self._receiver, self._pass
        with jax.enable_x64():
            lattice: Lattice = receiver.forward(
                done.data, np.asarray(done.fitted.mean), done.bank, report=True
            )[0]
            parts = [receiver.filtered(segment) for segment in lattice.segments]
        found, pmf = jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
        for site in receiver.roles.enumerated:
            if not site.static:
                found[site.name] = _marginal(site, receiver.space.choices[site.name], pmf)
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
    elif not posterior._receiver.is_block:
        announce(residual_problem(*posterior._steps.misfit.sum(axis=0)))
    return posterior


def has_lost_lock(posterior: MixturePosterior) -> bool:
    """Whether the samples do not fit for long, which spoils the symbols."""
    return posterior._lost


def is_crowded(posterior: MixturePosterior) -> bool:
    """Whether so much was pruned, beside the doubt that is left, that more survivors would err less."""
    steps = posterior._steps
    # Outcomes that do the same, as under a pilot, share the top equally and leave no doubt.
    top = np.isclose(steps.pmf, steps.pmf.max(axis=1, keepdims=True), rtol=1e-9)
    doubt = np.mean(np.sum(steps.pmf * ~top, axis=1))
    return bool(np.mean(steps.pruned) > np.clip(_CROWDED * doubt, 1e-4, _MOST_PRUNED))
