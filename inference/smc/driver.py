"""Runs a filter over a burst, and collects what each step reports.

One compiled loop serves every purpose. It takes a window of the burst and stops where it is told,
so other lengths, streams, progress bars and the smoother's record all share it.
"""

from collections.abc import Hashable, Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..backend import Compiled, Effort, padded_length
from ..density import Advance
from ..numerics import as_real, put, real_size
from ..program import Data, Values, Window, windows_of
from ..progress import Progress
from ..results import quantiles
from .filter import Filter, FilterConfig, StepInfo
from .tempering import History
from .updates import FilterState

_PROGRESS_UPDATES = 20
# Beyond so many, room for steps that never come costs too much memory.
_MANY_PARTICLES = 8192
# A window has at most so many steps, and its inputs and reports about so many numbers.
_WINDOW_STEPS, _WINDOW_NUMBERS = 1024, 2**16
# Likewise for the record that one call can return.
_RECORD_STEPS, _RECORD_NUMBERS = 16, 2**16


class Record(NamedTuple):
    """What smoothing needs of every step. Weights and carries serve backward simulation only."""

    history: History
    log_weights: jax.Array | None
    carries: list[jax.Array] | None


class FilterPass(NamedTuple):
    """A pass over the data. `last` has the final particles' values and Kalman variances."""

    state: FilterState
    steps: StepInfo
    last: tuple[Values, Values]
    record: Record | None
    log_start: jax.Array

    def log_evidence(self) -> float:
        """Summed in float64, which a long pass needs whatever its own precision."""
        return float(self.log_start) + float(
            np.sum(np.asarray(self.steps.log_predictive), dtype=float)
        )


def first_state(settings: FilterConfig, key: jax.Array, data: Data | Window) -> FilterState:
    """The state from which `proceed` starts."""
    return Filter(settings, data).init(jax.random.fold_in(key, 0))


def proceed(
    settings: FilterConfig,
    key: jax.Array,
    data: Data | Window,
    state: FilterState,
    stop: Any,
    first_step: Any = 0,
    recorded: int = 0,
) -> FilterPass:
    """Filters from `state` up to, and without, step `stop`. It is pure.

    The reports start with the first of these steps, and zeros fill the rest of the window or burst.

    Args:
        first_step: How many steps came before this burst.
        recorded: The rows of the record. Any further steps overwrite the last row.
    """
    engine, plan = Filter(settings, data, first_step), settings.plan
    symbols = {symbol.name for symbol in plan.symbols}

    def keep(new: FilterState, info: StepInfo, after: Advance, parents: jax.Array) -> Any:
        last = {name: value for name, value in after.values.items() if name not in symbols}
        spliced = (new.log_weights, new.particles.carry) if plan.markov else (None, None)
        record = Record(History(after.path, parents), *spliced) if recorded else None
        return new, info, (last, after.variances), record

    @jax.jit  # so that it is traced once, for its shapes and for the loop
    def one_step(old: FilterState) -> Any:
        return engine.partial_step(jax.random.fold_in(key, first_step + old.step + 1), old, keep)

    def step(time: jax.Array, old: FilterPass) -> FilterPass:
        new, info, last, record = one_step(old.state)
        row = time - state.step
        record = put(old.record, jnp.minimum(row, recorded - 1), record)
        return FilterPass(new, put(old.steps, row, info), last, record, old.log_start)

    def blank(tree: Any, *leading: int) -> Any:
        return jax.tree.map(lambda leaf: jnp.zeros((*leading, *leaf.shape), leaf.dtype), tree)

    _, info, last, record = jax.eval_shape(one_step, state)
    blanks = blank(info, engine.kernel.capacity), blank(last), blank(record, recorded)
    return jax.lax.fori_loop(state.step, stop, step, FilterPass(state, *blanks, state.log_evidence))


def _rows(tree: Any, count: int) -> Any:
    """Copies, so that the rest of the window is freed."""
    return jax.tree.map(lambda leaf: np.asarray(leaf)[:count].copy(), tree)


def _joined(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *trees)


class Driver:
    """The passes of one filter over bursts of one length.

    Args:
        owner: Stands for the `SMC`, all of whose drivers share their compiled code.
    """

    def __init__(self, settings: FilterConfig, owner: Hashable) -> None:
        self.settings, self._length = settings, settings.plan.structure.length
        treatment = (plan := settings.plan).summary, plan.reported, plan.summed, plan.apart
        sizes = bool(plan.trellis), settings.num_particles, settings.moves, self._size
        name = owner, windows_of(plan.structure).identity, repr(treatment), sizes
        effort = Effort.LOOP if settings.moves else Effort.KERNEL
        self._start, self._proceed = (
            Compiled(partial(each, settings), effort, (each, name))
            for each in (first_state, proceed)
        )

    @cached_property
    def _size(self) -> int:
        """The steps in a window. Moves reread the past, so theirs must hold the whole burst."""
        plan = self.settings.plan
        if self.settings.moves:
            return padded_length(self._length, self.settings.num_particles > _MANY_PARTICLES)
        reported = sum(real_size([v]) * (2 + np.size(v.outcomes)) for v in plan.reported)  # pyright: ignore
        numbers = 1 + reported + windows_of(plan.structure).row_size
        return int(np.clip(_WINDOW_NUMBERS // numbers, 1, _WINDOW_STEPS))

    @cached_property
    def _recorded(self) -> int:
        plan = self.settings.plan
        if self.settings.moves or not plan.stored:
            return 0
        numbers = self.settings.num_particles * (2 + real_size(plan.stored))
        return int(np.clip(_RECORD_NUMBERS // numbers, 1, _RECORD_STEPS))

    def _windows(self, data: Data) -> list[Window]:
        return list(windows_of(self.settings.plan.structure).cut(data, self._size))

    def blank_state(self, key: jax.Array, data: Data) -> FilterState:
        """Zeros in the form of a state."""
        state = self._start(key, self._windows(data)[0])
        return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), state)

    def _stretches(self, windows: list[Window], most: int) -> Iterator[tuple[Window, int, int]]:
        for window in windows:
            end = min(int(window.times[-1]) + 1, self._length)
            for start in range(int(window.times[0]), end, most):
                yield window, start, min(start + most, end)

    def run(
        self,
        key: jax.Array,
        data: Data,
        record: bool = False,
        progress: bool = False,
        state: FilterState | None = None,
        first_step: int = 0,
    ) -> FilterPass:
        """A pass from the start, or from the `state` that `first_step` earlier steps have left."""
        key, windows, whole = jnp.asarray(key), self._windows(data), jnp.result_type(int).type
        if state is None:
            state = self._start(key, windows[0])
        assert state is not None
        is_slow = progress or self.settings.moves
        most = -(-self._length // _PROGRESS_UPDATES) if is_slow else self._size
        most = self._recorded if record and self._recorded else most
        log_start, steps, records, last = state.log_evidence, [], [], ({}, {})
        with Progress("filtering", self._length, progress) as shown:
            for window, start, stop in self._stretches(windows, most):
                ends = whole(stop), whole(first_step)
                part = self._proceed(key, window, state, *ends, recorded=self._recorded)
                state, last = part.state, part.last
                steps.append(_rows(part.steps, stop - start))
                records.append(_rows(part.record, stop - start) if record else None)
                shown.update(stop - start)
        assert state is not None
        if state.past is not None:
            history = _rows(state.past.history, self._length)
            state = state._replace(past=state.past._replace(history=history))
        return FilterPass(state, _joined(steps), last, _joined(records), log_start)


@partial(jax.jit, static_argnums=(0, 1))
def watched_pass(
    settings: FilterConfig, names: tuple[str, ...], key: jax.Array, data: Data
) -> tuple[dict[str, jax.Array], jax.Array]:
    """The pass that `key` gave: quantiles by site, (steps, levels, real numbers), and the parents."""
    engine = Filter(settings, data)

    def step(state: Any, time: jax.Array) -> tuple[Any, Any]:
        own_key = jax.random.fold_in(key, time + 1)
        state, _, after, parents = engine.step(own_key, state)
        found = {}
        for index, name in enumerate(names):
            values = as_real(after.values[name] * 1.0)
            if name in after.variances:  # A Kalman particle is a Gaussian.
                noise = jax.random.normal(jax.random.fold_in(key, 2**31 - 2 - index), values.shape)
                values += jnp.sqrt(after.variances[name]) * noise
            found[name] = quantiles(engine.plan.variables[name], jnp.exp(state.log_weights), values)
        return state, (found, parents)

    times = jnp.arange(settings.plan.structure.length)
    return jax.lax.scan(step, first_state(settings, key, data), times)[1]
