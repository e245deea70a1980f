"""Runs a filter over a burst, and collects what each step reports."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from tqdm.auto import tqdm

from ._arguments import Data
from ._filter import Filter, FilterState, History, Settings, StepInfo
from ._packing import put
from ._program import Values

_PROGRESS_UPDATES = 20


class Record(NamedTuple):
    """What smoothing needs of every step. Weights and carries serve backward simulation only."""

    history: History
    log_weights: jax.Array | None
    carries: list[jax.Array] | None


class Pass(NamedTuple):
    """A pass over the data. `last` has the final particles' values and Kalman variances."""

    state: FilterState
    steps: StepInfo
    last: tuple[Values, Values]
    record: Record | None


def _one_step(engine: Filter, key: jax.Array, state: FilterState, record: bool) -> Pass:
    state, info, after, parents = engine.step(jax.random.fold_in(key, state.step + 1), state)
    symbols = {symbol.name for symbol in engine.plan.symbols}
    last = {name: value for name, value in after.values.items() if name not in symbols}
    spliced = (state.log_weights, state.particles.carry) if engine.plan.markov else (None, None)
    return Pass(
        state,
        info,
        (last, after.variances),
        Record(History(after.path, parents), *spliced) if record else None,
    )


def begin(settings: Settings, record: bool, key: jax.Array, data: Data) -> Pass:
    """The first state, with room for what the steps will report."""
    engine, length = Filter(settings, data), settings.plan.structure.length
    state = engine.init(jax.random.fold_in(key, 0))
    like = jax.eval_shape(lambda: _one_step(engine, key, state, record))

    def room(tree: Any, *leading: int) -> Any:
        return jax.tree.map(lambda leaf: jnp.zeros((*leading, *leaf.shape), leaf.dtype), tree)

    return Pass(state, room(like.steps, length), room(like.last), room(like.record, length))


def proceed(settings: Settings, key: jax.Array, data: Data, so_far: Pass, stop: Any) -> Pass:
    """Filters up to, and without, step `stop`."""
    engine = Filter(settings, data)

    def step(time: jax.Array, old: Pass) -> Pass:
        new = _one_step(engine, key, old.state, old.record is not None)
        return Pass(
            new.state, put(old.steps, time, new.steps), new.last, put(old.record, time, new.record)
        )

    return jax.lax.fori_loop(so_far.state.step, stop, step, so_far)


def filter_burst(settings: Settings, record: bool, key: jax.Array, data: Data) -> Pass:
    """A whole pass, as a pure function."""
    return proceed(
        settings, key, data, begin(settings, record, key, data), settings.plan.structure.length
    )


class Driver:
    """The compiled passes of one filter."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self._whole = jax.jit(
            lambda record, *rest: filter_burst(settings, record, *rest), static_argnums=0
        )
        self._begin = jax.jit(
            lambda record, *rest: begin(settings, record, *rest), static_argnums=0
        )
        self._proceed = jax.jit(lambda *rest: proceed(settings, *rest))

    def run(self, key: jax.Array, data: Data, record: bool = False, progress: bool = False) -> Pass:
        if not progress:
            return self._whole(record, key, data)
        length = self.settings.plan.structure.length
        with tqdm(total=length, desc="filtering", unit="step", leave=False) as bar:
            result = self._begin(record, key, data)
            for stop in np.unique(np.ceil(np.linspace(0, length, _PROGRESS_UPDATES + 1)[1:])):
                result = jax.block_until_ready(self._proceed(key, data, result, int(stop)))
                bar.update(int(stop) - bar.n)
        return result
