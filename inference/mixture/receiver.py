"""The compiled passes for one program, and the order in which a burst goes through them."""

from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtri, softmax

from ..backend import Compiled, Effort
from ..errors import FilterError
from ..numerics import Belief, on_host, take
from ..program import Data, Structure, Values
from ..results import Moments, moments
from . import smoother
from .bank import Bank, begin, first_signatures, make_bank, probe
from .fitting import Rescaling, fit
from .lattice import Histories, Lattice, Segment, forward, trace_back, weigh_back
from .propagation import Factors
from .reports import SiteMoments
from .space import Declaration, Prepared, Roles, Space
from .survivors import SIGNATURE_SIZE, Survivors, run_segment

HISTORIES = 8
_LEAST_CAPACITY, _MOST_CAPACITY = 128, 512
_BATCH = 64
_FIRST_BLOCKS, _MOST_REFITS = 3, 5
_NOISIER = 1.3  # times the standard deviation
_WORTH_A_PASS = 0.25  # nats of evidence a block


class MixturePass(NamedTuple):
    """A filtered burst, with the mode and the sd of the fitted sites' noise."""

    data: Data
    bank: Bank
    start_points: np.ndarray
    lattice: Lattice
    fitted: Belief
    log_evidence: float

    @classmethod
    def of(
        cls, data: Data, bank: Bank, points: Any, lattice: Lattice, mode: Any, sd: Any, rest: float
    ) -> "MixturePass":
        """`rest` is the log-density of the data and the fitted sites' `mode`, less the lattice's."""
        log_evidence = lattice.log_evidence + rest + np.sum(np.log(sd * np.sqrt(2 * np.pi)))
        return cls(data, bank, points, lattice, Belief(mode, np.diag(sd**2)), float(log_evidence))  # pyright: ignore


def _by_weight(bank: Bank, lattice: Lattice) -> tuple[Bank, Bank]:
    """The starts in the order of their posterior weights; and the first, which have nearly all of it."""
    weights = weigh_back(lattice, softmax(lattice.last.log_weight))[1]
    order = np.argsort(-weights)
    count = 1 + np.sum(np.cumsum(weights[order]) < 0.9999 * weights.sum())
    return take(bank, order), take(bank, order[:count])


def require_explained(lattice: Lattice, first_step: int = 0) -> None:
    if not np.isfinite(lattice.log_evidence):
        step = first_step + np.argmin(np.isfinite(lattice.log_predictive))
        raise FilterError(
            f"No survivor can explain step {step}; look for an infinite or impossible sample, or a "
            "scale that is not positive."
        )


def _segment_capacity(space: Space) -> int:
    """Longer segments take fewer calls, but each lane of the opening has all their records to clear."""
    wanted = (
        _LEAST_CAPACITY
        if space.roles.propagated
        else np.clip(space.capacity // 4, _LEAST_CAPACITY, _MOST_CAPACITY)
    )
    return min(int(wanted), space.capacity)


class MixtureReceiver:
    """All that one structure needs. New data of the same shape reuse it."""

    def __init__(self, space: Space, width: int) -> None:
        self.space, self.width, self.declaration = space, width, space.declaration
        self.roles, self.structure = space.roles, (structure := space.roles.structure)
        self.capacity, self.is_block = _segment_capacity(space), bool(self.roles.propagated)
        self._length, self._is_compiling = np.array(structure.length), False
        self._prepare = Compiled(self._prepared)
        self._probe = self._compiled(space, "probe", partial(probe, space))
        self._plain = self._filter(space, report=False)
        self._smooth = self._compiled(space, "smooth", self._smooth_each)
        self._draw = self._compiled(space, "draw", self._draw_each, in_pieces=True)
        self.summarise = self._compiled(space, "summarise", self._summarise)
        self._summarise_steps = self._compiled(space, "filtered", jax.vmap(self._summarise))

    @classmethod
    def of(cls, structure: Structure, width: int) -> "MixtureReceiver":
        return cls(Space(Declaration(Roles(structure))), width)

    def prepared(self, done: MixturePass, fitted: np.ndarray) -> Prepared:
        return self._prepare(done.data, fitted)[0]

    def _prepared(self, data: Data, fitted: jax.Array) -> tuple[Prepared, jax.Array]:
        prepared = self.declaration.prepare(data, fitted)
        return self.space.padded(prepared), self.declaration.fitted_log_prior(prepared)

    def _compiled(
        self, space: Space, name: str, function: Any, in_pieces: bool = False
    ) -> Compiled:
        """Shared with every receiver whose step is the same, whatever the length of its burst."""
        effort = Effort.QUICK if self.is_block else Effort.LOOP if in_pieces else Effort.KERNEL
        return Compiled(
            function, effort, space.digest and f"{space.digest} {name} {space.capacity}"
        )

    def _each_history(self, function: Any, prepared: Prepared, *histories: Any) -> Any:
        # Without fitted sites all histories have the same prepared arrays, and share them.
        if self.roles.fitted:
            return jax.lax.map(lambda each: function(*each), (prepared, *histories))
        return jax.lax.map(lambda each: function(prepared, *each), histories)

    def _smooth_each(self, prepared: Prepared, length: Any, *histories: Any) -> smoother.Account:
        one = partial(smoother.smooth, self.space, length=length)
        return self._each_history(one, prepared, *histories)

    def _draw_each(self, prepared: Prepared, length: Any, *histories: Any) -> Values:
        one = jax.vmap(partial(smoother.draw, self.space, length=length), (None, None, 0))
        return self._each_history(one, prepared, *histories)

    def draw(self, prepared: Prepared, fits: smoother.HistoryPosterior, keys: np.ndarray) -> Values:
        """By site, (histories, draws, ...), for `keys` (histories, draws, 2)."""
        return self.unpadded(self._draw(prepared, self._length, fits, keys), axis=2)

    def unpadded(self, by_site: dict[str, Any], axis: int = 0) -> dict[str, Any]:
        """On the host, and with the burst's own steps along `axis` of the sites in the scan."""
        steps = (slice(None),) * axis + (slice(self.structure.length),)
        return {
            name: each if self.structure.variables[name].static else take(each, steps)
            for name, each in on_host(by_site).items()
        }

    def _filter(self, space: Space, report: bool) -> tuple[Any, Any]:
        segment = partial(run_segment, space, self.capacity, report)
        return (
            self._compiled(space, "begin", partial(begin, space)),
            self._compiled(space, f"segment {self.capacity} {report}", segment),
        )

    @cached_property
    def _reporting(self) -> tuple[Any, Any]:
        return self._filter(Space(self.declaration, whole=True), report=True)

    def forward(
        self,
        data: Data,
        fitted: np.ndarray,
        bank: Bank,
        report: bool = False,
        pause: int = 0,
        steps: int = 0,
    ) -> tuple[Lattice, np.ndarray, float]:
        """One pass, perhaps over the first `steps`; the starts' points; and the log prior of `fitted`."""
        start, segment = self._reporting if report else self._plain
        (prepared, log_prior), count = self._prepare(data, fitted), len(bank.mean)
        # The bank's size depends on the data, so it goes in batches of one size.
        size = max(_BATCH // max(self.space.start_size // 16, 1) ** 2, 1)
        places = np.minimum(np.arange(-(-count // size) * size), count - 1).reshape(-1, size)
        inputs = bank, first_signatures(count)
        parts = on_host([start(prepared, *take(inputs, each)) for each in places])
        starts, points = jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)
        length = steps or self.structure.length
        lattice = forward(
            partial(segment, prepared),
            starts,
            self.width,
            self.capacity,
            length,
            self.is_block,
            pause,
        )
        return lattice, points, float(log_prior)

    def blank_survivors(self) -> Survivors:
        """Zeros in the shapes of one lane, with standard noise."""
        width, size = self.width, self.space.size
        state = Belief(np.zeros((width, size)), np.zeros((width, size, size)))  # pyright: ignore
        marks = np.zeros((width, SIGNATURE_SIZE)), np.zeros(width, np.uint32)
        noise = np.zeros((width, 1, self.space.noise_size)) + np.array([[0], [1]])
        return Survivors(np.zeros(width), state, self.space.blank_memory(width), *marks, noise)

    def _compile_ahead(self, prepared: Prepared) -> None:
        """The two largest passes compile on another core while the rest are traced."""
        if self._is_compiling:
            return
        self._is_compiling, space = True, self.space
        self._plain[1].start_compiling(prepared, self.blank_survivors(), 0, 0)
        count, steps = 1 if self.is_block else HISTORIES, space.capacity
        if self.roles.fitted:
            prepared = jax.tree.map(lambda leaf: np.stack([leaf] * count), prepared)

        def blank(*shape: int, kind: type = float) -> Any:
            return np.zeros((count, *shape), kind)

        own = space.point_size - space.size
        symbols = blank(steps, own - space.noise_size)
        factors = Factors(symbols, symbols, blank(steps, space.size) if self.is_block else None)
        paths = Histories(blank(steps, kind=int), blank(steps, space.point_size), factors)
        starts = blank(kind=int), blank(space.start_size)
        normals = blank(space.start_size + steps * own)
        self._smooth.start_compiling(prepared, self._length, *starts, paths, normals)

    def _log_joint(self, data: Data, bank: Bank, fitted: np.ndarray) -> float:
        lattice, _, log_prior = self.forward(data, fitted, bank)
        return float(np.nan_to_num(lattice.log_evidence + log_prior, nan=-np.inf, neginf=-np.inf))

    @cached_property
    def _rescaling(self) -> Rescaling:
        return Rescaling(self.space, partial(self._compiled, self.space))

    def _rescaled_joint(self, data: Data, log_ratio: Any, fitted: np.ndarray) -> float:
        prepared, log_prior = self._prepare(data, fitted)
        return log_ratio(prepared)[0] + float(log_prior)

    def _rescaled(self, data: Data, bank: Bank, pause: int) -> MixturePass | None:
        """`run` in about two passes; None if the fitted sites do more than scale noise, or do not settle."""
        mode, sd = np.zeros(self.roles.fitted_size), np.ones(self.roles.fitted_size)
        steps, whole = min(_FIRST_BLOCKS, self.structure.length), bank
        for _ in range(_MOST_REFITS):
            lattice, points, log_prior = self.forward(data, mode, bank, pause=pause, steps=steps)
            if not np.isfinite(lattice.log_evidence):
                return None
            best = np.argmax(lattice.last.log_weight, keepdims=True)
            path, start = take(trace_back(lattice, best, np.zeros((steps, 1))), 0)
            near = [self._prepare(data, mode + shift)[0] for shift in (0, np.cos(range(len(mode))))]
            log_ratio = self._rescaling.log_ratio(
                near[0], near[1], bank.opening[start], points[start], path
            )
            if log_ratio is None:
                return None

            mode, sd, peak = fit(partial(self._rescaled_joint, data, log_ratio), mode, sd)
            if steps == self.structure.length and peak - log_prior < _WORTH_A_PASS * (steps + 1):
                return MixturePass.of(data, bank, points, lattice, mode, sd, peak)
            # A pass that expected too little noise may have missed the right start.
            is_noisier = log_ratio(self._prepare(data, mode)[0])[1] > _NOISIER
            bank, steps = (
                whole if is_noisier else _by_weight(bank, lattice)[1],
                self.structure.length,
            )
        return None

    def run(self, data: Data, pause: int = 0) -> MixturePass:
        """Fits the fitted sites, and filters the burst."""
        size = self.roles.fitted_size
        prepared = self._prepare(data, np.zeros(size))[0]
        self._compile_ahead(prepared)
        bank = make_bank(self.space, *on_host(self._probe(prepared, self._length)))
        if size and self.is_block and (done := self._rescaled(data, bank, pause)):
            return done
        mode, sd = np.zeros(size), np.ones(size)
        lattice, points, log_prior = self.forward(data, mode, bank, pause=pause)
        if size and np.isfinite(lattice.log_evidence):
            # The search takes several passes, so they begin only where the first found weight.
            ranked, bank = _by_weight(bank, lattice)
            few = take(ranked, slice(max(self.width // 2, 1)))
            mode, sd, _ = fit(partial(self._log_joint, data, few), mode, sd)
            lattice, points, log_prior = self.forward(data, mode, bank, pause=pause)
        require_explained(lattice)
        return MixturePass.of(data, bank, points, lattice, mode, sd, log_prior)

    def fitted_moments(self, done: MixturePass) -> dict[str, Moments]:
        """By quadrature, where the histories are too few to show the spread."""
        space, (nodes, weights) = self.space, np.polynomial.hermite_e.hermegauss(3)
        wanted = {
            v.name: self.declaration.start.outputs["values"][v.name] for v in self.roles.fitted
        }
        places = done.fitted.mean + nodes[:, None] * np.sqrt(np.diag(done.fitted.covariance))
        values = [space.declaration.start(self.prepared(done, at)[0], {}, wanted) for at in places]
        found = {}
        for name in wanted:
            each = np.array([value[name] for value in values])
            mean: Any = np.average(each, 0, weights)
            sd: Any = np.sqrt(np.average(np.abs(each - mean) ** 2, 0, weights))
            found[name] = Moments(mean, sd)
        return found

    def filtered(self, segment: Segment) -> tuple[dict[str, Moments], np.ndarray]:
        """The moments, and the outcomes' probabilities, after each step of a reporting segment."""
        shares = softmax(segment.log_weights(), axis=0)
        weights, reports = jax.tree.map(
            lambda *leaves: np.concatenate(leaves, axis=1)[: segment.length],
            *on_host([lane.reports[:2] for lane in segment.lanes]),
        )
        weights = np.nan_to_num(weights) * np.repeat(shares.T, self.width, axis=1)
        # The heaviest of many lanes stand for all, and the steps are padded: one shape is compiled.
        steps = np.minimum(np.arange(self.capacity), segment.length - 1)[:, None]
        heaviest = np.argsort(-weights[steps[:, 0]], axis=1)[:, : 16 * self.width]
        padding = (0, 0), (0, 16 * self.width - heaviest.shape[1] if len(segment.lanes) > 1 else 0)
        weights = np.pad(weights[steps, heaviest], padding)
        reports = take(reports, (steps, np.pad(heaviest, padding, "edge")))
        found = self._summarise_steps(weights / weights.sum(axis=1, keepdims=True), reports)
        pmfs = np.nan_to_num(
            [np.asarray(lane.reports[2])[: segment.length] for lane in segment.lanes]
        )
        return take(on_host(found), slice(segment.length)), np.einsum("lt,ltc->tc", shares, pmfs)

    def accounts(
        self, done: MixturePass, places: np.ndarray, random: np.random.Generator
    ) -> tuple[list[smoother.Account], list[Prepared]]:
        """Smooths a history that ends at each of `places`, in batches. Their chances are stratified."""
        count, length, capacity = len(places), self.structure.length, self.space.capacity
        strata = random.permuted(np.tile(np.arange(count), (length, 1)), axis=1)
        levels = (strata + random.uniform(size=(length, 1))) / count
        spreads = ndtri((np.arange(count) + 0.5) / count)
        spreads = random.permuted(
            np.tile(spreads / (spreads.std() or 1), (self.roles.fitted_size, 1)), axis=1
        )
        fitted = done.fitted.mean + spreads.T * np.sqrt(np.diag(done.fitted.covariance))
        found, prepared = [], []
        for batch in np.arange(count).reshape(-1, 1 if self.is_block else HISTORIES):
            paths, starts = trace_back(done.lattice, places[batch], levels[:, batch])
            paths = take(paths, (slice(None), np.minimum(np.arange(capacity), length - 1)))
            each = [self.prepared(done, at) for at in fitted[batch][: None if fitted.size else 1]]
            prepared.append(jax.tree.map(lambda *x: np.stack(x), *each) if fitted.size else each[0])
            normals = random.normal(
                size=(
                    len(batch),
                    self.space.start_size + capacity * (self.space.point_size - self.space.size),
                )
            )
            found.append(
                self._smooth(
                    prepared[-1],
                    self._length,
                    done.bank.opening[starts],
                    done.start_points[starts],
                    paths,
                    normals,
                )
            )
        return found, prepared

    def _summarise(self, weights: jax.Array, reports: dict[str, SiteMoments]) -> dict[str, Moments]:
        """Moments over hypotheses, which lie along the first axis."""
        found, best = {}, jnp.argmax(weights)
        for name, (mean, variance, probabilities) in reports.items():
            variable = self.structure.variables[name]
            if period := variable.period:
                # Histories may be whole turns apart, and the result should keep to one branch.
                mean = mean - period * jnp.round((mean - mean[best]) / period)
            mean = mean if variable.outcomes is not None else mean * 1.0
            found[name] = moments(variable, weights, mean, variance, probabilities)
        return found
