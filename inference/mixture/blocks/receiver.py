"""Runs the filter for blocks over a burst, from a bank of starts."""

from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import numpy as np

from ...backend import Effort
from ...numerics import on_host, take
from ...program import Data
from ..fitting import fit
from ..lattice import HISTORIES, Histories, Lattice, Starts, concatenated
from ..receiver import MixturePass, MixtureReceiver, Unexplained
from ..space import Prepared, Space
from .bank import Bank, begin, make_bank, probe
from .filter import advance, extend
from .propagation import Factors
from .rescaling import Rescaling
from .smoother import BlockSmoother

_BATCH = 64
_FIRST_BLOCKS, _MOST_REFITS = 3, 5
_NOISIER = 1.3  # times the standard deviation
_WORTH_A_PASS = 0.25  # nats of evidence a block
_NEGLIGIBLE = 1e-3


def _by_weight(bank: Bank, lattice: Lattice) -> tuple[Bank, Bank]:
    """The starts in the order of their posterior weights; and the first, which have nearly all of it."""
    weights = lattice.weights[lattice.nodes_after(-1)]
    order = np.argsort(-weights)
    count = 1 + np.sum(np.cumsum(weights[order]) < 0.9999 * weights.sum())
    return take(bank, order), take(bank, order[:count])


class BlockReceiver(MixtureReceiver):
    """It halves the bank's hypotheses with each block, down to `width`."""

    algorithm = "mixture-kalman with expectation propagation"
    smoother, effort = BlockSmoother, Effort.QUICK
    batch, most_drawn = 1, HISTORIES

    def __init__(self, space: Space, width: int, gives_quantiles: bool = False) -> None:
        super().__init__(space, width, gives_quantiles)
        self._probe, self._begin, self._extend = (
            self.compiled(each.__name__, partial(each, space)) for each in (probe, begin, extend)
        )
        self._is_compiling = False

    def _bank(self, prepared: Prepared) -> Bank:
        return make_bank(self.space, *on_host(self._probe(prepared, self.length)))

    def starts(self, prepared: Prepared, bank: Bank | None = None) -> Starts:
        bank = self._bank(prepared) if bank is None else bank
        # The bank's size depends on the data, so it goes in batches of one size.
        count, size = len(bank.mean), max(_BATCH // max(self.space.start_size // 16, 1) ** 2, 1)
        places = np.minimum(np.arange(-(-count // size) * size), count - 1).reshape(-1, size)
        parts = on_host([self._begin(prepared, take(bank, each)) for each in places])
        return take(concatenated(parts), slice(count))

    def filter(self, prepared: Prepared, starts: Starts, pause: int = 0, steps: int = 0) -> Lattice:
        """Over the first `steps` alone, unless that is 0."""
        paused = last = starts.survivors
        if not np.isfinite(last.log_weight.max()):
            raise Unexplained(0)
        step, pages = (
            partial(advance, partial(self._extend, prepared), self.summarise, self.width),
            [],
        )
        for time in range(steps or self.structure.length):
            limit = max(len(starts.point) >> time, self.width)
            last, *page = step(limit, last, time)
            pages, paused = [*pages, page], last if time + 1 == pause else paused
        return Lattice(starts, pages, last, paused, np.zeros(self.space.size))

    def _pass(
        self, data: Data, fitted: np.ndarray, bank: Bank, *rest: int
    ) -> tuple[Lattice, float]:
        """With the log prior of `fitted`."""
        prepared, log_prior = self.prepare(data, fitted)
        return self.filter(prepared, self.starts(prepared, bank), *rest), float(log_prior)

    def _compile_ahead(self, prepared: Prepared) -> None:
        """The two largest passes compile on another core while the rest are traced."""
        if self._is_compiling:
            return
        self._is_compiling, space, steps = True, self.space, self.space.capacity
        self._extend.start_compiling(prepared, self.blank_survivors(self.width), np.int64(0))
        prepared = take(prepared, None) if self.roles.fitted else prepared
        own, starts = (
            space.point_size - space.size,
            (np.zeros(1, int), np.zeros((1, space.start_size))),
        )
        symbols = np.zeros((1, steps, own - space.noise_size))
        factors = Factors(symbols, symbols, np.zeros((1, steps, space.size)))  # pyright: ignore
        paths = Histories(
            np.zeros((1, steps), int), np.zeros((1, steps, space.point_size)), factors
        )
        normals, periods = np.zeros((1, space.start_size + steps * own)), np.zeros(space.size)
        self.smooth.start_compiling(prepared, self.length, periods, *starts, paths, normals)

    def _log_joint(self, data: Data, bank: Bank, fitted: np.ndarray) -> float:
        with suppress(Unexplained):
            lattice, log_prior = self._pass(data, fitted, bank)
            return float(
                np.nan_to_num(lattice.log_evidence + log_prior, nan=-np.inf, neginf=-np.inf)
            )
        return -np.inf

    @cached_property
    def _rescaling(self) -> Rescaling:
        return Rescaling(self.space, self.compiled)

    def _rescaled_joint(self, data: Data, log_ratio: Any, fitted: np.ndarray) -> float:
        prepared, log_prior = self.prepare(data, fitted)
        return log_ratio(prepared)[0] + float(log_prior)

    def _rescaled(self, data: Data, bank: Bank, pause: int) -> MixturePass | None:
        """`run` in about two passes; None if the fitted sites do more than scale noise, or do not settle."""
        mode, sd = np.zeros(self.roles.fitted_size), np.ones(self.roles.fitted_size)
        length = self.structure.length
        steps, whole = min(_FIRST_BLOCKS, length), bank
        for _ in range(_MOST_REFITS):
            lattice, log_prior = self._pass(data, mode, bank, pause, steps)
            best = np.argmax(lattice.final, keepdims=True)
            path, start = take(lattice.trace_back(best, np.ones((steps, 1))), 0)
            own, other = [
                self.prepare(data, mode + shift)[0] for shift in (0, np.cos(range(len(mode))))
            ]
            opening, origin = take(lattice.starts[1:], start)
            log_ratio = self._rescaling.log_ratio(own, other, opening, origin, path)
            if log_ratio is None:
                return None

            mode, sd, peak = fit(partial(self._rescaled_joint, data, log_ratio), mode, sd)
            if steps == length and peak - log_prior < _WORTH_A_PASS * (steps + 1):
                return MixturePass.of(data, lattice, mode, sd, peak)
            # A pass that expected too little noise may have missed the right start.
            is_noisier = log_ratio(self.prepare(data, mode)[0])[1] > _NOISIER
            bank, steps = whole if is_noisier else _by_weight(bank, lattice)[1], length
        return None

    def run(self, data: Data, pause: int = 0) -> MixturePass:
        mode, sd = np.zeros(self.roles.fitted_size), np.ones(self.roles.fitted_size)
        prepared = self.prepare(data, mode)[0]
        self._compile_ahead(prepared)
        bank = self._bank(prepared)
        with suppress(Unexplained):
            if len(mode) and (done := self._rescaled(data, bank, pause)):
                return done
        lattice, log_prior = self._pass(data, mode, bank, pause)
        if len(mode):
            # The search takes several passes, so they begin only where the first found weight.
            ranked, bank = _by_weight(bank, lattice)
            few = take(ranked, slice(max(self.width // 2, 1)))
            mode, sd, _ = fit(partial(self._log_joint, data, few), mode, sd)
            lattice, log_prior = self._pass(data, mode, bank, pause)
        return MixturePass.of(data, lattice, mode, sd, log_prior)

    def representatives(self, lattice: Lattice, count: int) -> tuple[np.ndarray, np.ndarray]:
        places = np.argsort(-lattice.final)[: min(np.sum(lattice.final > _NEGLIGIBLE), count)]
        return places, lattice.final[places]
