"""The mixture chunk by chunk, as a fixed-lag smoother with a state that can be saved.

The last `lag` steps of a chunk are not yet decided. Their samples are kept with the survivors from
before them, and go through the filter again at the head of the next chunk.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np

from ..backend import one_blas_thread
from ..numerics import Belief, kalman, take
from ..program import Data
from ..results import Moments, Stream
from .blocks import BlockPosterior, BlockReceiver, resumed_from, survivors_after
from .lattice import Starts, Survivors
from .posterior import MixturePosterior, checked
from .receiver import MixturePass, MixtureReceiver, SpaceReceiver, Unexplained
from .space import Declaration, Space, Stage


class _ResumedSpace(Space):
    """A space whose `opening` is a survivor's Gaussian and memory, and whose start's point is its noise."""

    def __init__(self, declaration: Declaration) -> None:
        super().__init__(declaration)
        self._whole = Space(declaration)
        self.turning, self.bending = self._whole.turning, self._whole.bending
        self.start_size, self.openings, self.kept = self.size, {}, np.arange(len(self.kept))
        self.curved = self.start_bending = np.zeros(0, int)
        plain = replace(
            next(iter(self.roles.variables.values())), gaussian=True, width=None, family=""
        )
        self.owners = [plain] * self.size

    def opening(self, index: Any) -> Any:
        return index

    def start(self, prepared: Any, opening: Any, point: jax.Array) -> Stage:
        state, memory = opening
        # What is observed before the scan was taken in by the first chunk.
        rows = self._whole.start(prepared, memory[0], jnp.zeros(self._whole.start_size)).rows
        return Stage(jax.tree.map(jnp.zeros_like, rows), kalman.draw(state, point), memory)

    def at_start(self, prepared: Any, opening: Any, point: jax.Array, wanted: Any) -> Any:
        whole, (_, state, memory) = self._whole, self.start(prepared, opening, point)
        static = jnp.zeros(whole.start_size).at[whole.kept].set(state[: len(whole.kept)])
        return whole.at_start(prepared, memory[0], static, wanted)


_later: WeakKeyDictionary[SpaceReceiver, SpaceReceiver] = WeakKeyDictionary()


def _later_receiver(first: Any) -> Any:
    if first not in _later:
        _later[first] = type(first)(_ResumedSpace(first.declaration), first.width)
    return _later[first]


def _resumed(
    first: MixtureReceiver, data: Data, survivors: Survivors, fitted: Belief, pause: int
) -> tuple[MixtureReceiver, MixturePass]:
    """A later chunk has the filter of the first, and a smoother that starts from `survivors`."""
    starts = Starts(survivors, survivors[1:], np.zeros_like(survivors.state.mean))
    lattice = first.filter(first.prepare(data, fitted.mean)[0], starts, pause)
    return _later_receiver(first), MixturePass(data, lattice, fitted, lattice.log_evidence)


@dataclass(frozen=True)
class Decided:
    """The steps that a stream has decided since it last answered.

    Attributes:
        first_step: The index of the first of them.
        smoothed: `Moments` by site, given all that has been fed. Those in the scan have these steps
            first. Of the static sites, only those that the steps read are there.
        problem: Why they cannot be trusted; None if they passed the checks.
    """

    first_step: int
    smoothed: dict[str, Moments]
    problem: str | None = None


def _going_on(posterior: MixturePosterior, pause: int) -> Survivors:
    """The survivors after `pause` steps; of symmetric copies, only the one that was reported."""
    if isinstance(posterior, BlockPosterior):
        return survivors_after(posterior, pause)
    lattice = posterior._pass.lattice
    weights = np.exp(lattice.paused.log_weight)
    if posterior._is_aligned:
        own, every = (
            x.weights[lattice.nodes_after(pause - 1)] for x in (lattice, posterior._every_copy)
        )
        weights *= own / np.where(every > 0, every, 1)
    order = np.argsort(-weights)[: np.count_nonzero(weights)]
    return take(lattice.paused, order)._replace(log_weight=np.log(weights[order] / weights.sum()))


class MixtureStream(Stream):
    """The `Stream` of `MixtureKalman`. Its `steps` are those that have been decided.

    Memory is bounded by the chunk and the lag. A "fitted" site keeps the value that the first
    chunk gave it, so make that one long.
    """

    _HEADER, _KIND, _VERSION = "mixture", "the saved state of a MixtureKalman stream", 2

    def __init__(
        self, model: Callable[..., Any], find: Callable[..., tuple[Any, Data]], lag: int
    ) -> None:
        super().__init__(model)
        self._find, self._lag = find, lag
        # Once a pilot or a choice has fixed the rotation, copies are slips, and must stay.
        self._may_be_blind = True
        # Each as a list of arrays: the survivors and the fitted sites; by leaf of the arguments,
        # the samples that are not yet decided; and by site, what is known of those so far.
        self._state: dict[str, list[np.ndarray]] = {}
        self._waiting: dict[str, list[np.ndarray]] = {}
        self._tail: dict[str, list[np.ndarray]] = {}

    def _joined(self, args: Any, kwargs: Any) -> tuple[Any, dict[str, np.ndarray]]:
        """The arguments with the waiting samples put before them, and those that run along the steps."""
        clock = self._clock()
        paths, form = jax.tree.flatten_with_path((args, kwargs))
        leaves = {jax.tree_util.keystr(path): leaf for path, leaf in paths}
        names = list(self._waiting)
        if not names:
            with_clock = args, kwargs | clock
            length = self._find(*with_clock)[0].structure.length
            names = [name for name, leaf in leaves.items() if np.shape(leaf)[:1] == (length,)]
        if not names or not set(names) <= set(leaves):
            raise ValueError(
                "Give every chunk the same arguments, with its samples along the first axis."
            )
        timed = {
            name: np.concatenate([*self._waiting.get(name, []), leaves[name]]) for name in names
        }
        args, kwargs = form.unflatten((leaves | timed).values())
        return (args, kwargs | clock), timed

    def _survivors(self, receiver: SpaceReceiver) -> Survivors:
        stored = self._state["survivors"]
        leaves, form = jax.tree.flatten(receiver.blank_survivors(len(stored[0])))
        is_alike = [leaf.shape for leaf in leaves] == [each.shape for each in stored]
        if self._plan != receiver.roles.summary or not is_alike:
            raise ValueError(
                "The stream's state is from another receiver: the model's sites must stay the same "
                "from chunk to chunk."
            )
        return take(form.unflatten(stored), np.isfinite(stored[0]))

    def _posterior(self, receiver: Any, data: Data, pause: int) -> MixturePosterior:
        is_block = isinstance(receiver, BlockReceiver)
        if not self._state and is_block:
            return BlockPosterior(receiver, data)
        if not self._state:
            return MixturePosterior(receiver, receiver.run(data, pause), self._may_be_blind)
        survivors, fitted = self._survivors(receiver), Belief(*self._state["fitted"])  # pyright: ignore
        if is_block:
            resumed = resumed_from(receiver.space, survivors)
            return BlockPosterior(_later_receiver(receiver), data, resumed, fitted)
        found = _resumed(receiver, data, survivors, fitted, pause)
        return MixturePosterior(*found, self._may_be_blind)

    def feed(self, *args: Any, **kwargs: Any) -> Decided:
        """Takes the next chunk; the arguments are the model's, for this chunk alone.

        Every array whose first axis is as long as the first chunk counts as samples by step. A model
        with the keyword `first_step` is given it. If the receiver fails, the stream stays as it was.
        """
        arguments, timed = self._joined(args, kwargs)
        receiver, data = self._find(*arguments)
        self._require_chunkable(receiver.structure, data)
        with jax.enable_x64(), one_blas_thread():
            pause = max(receiver.structure.length - self._lag, 0)
            try:
                posterior = self._posterior(receiver, data, pause)
            except Unexplained as error:
                raise Unexplained(self.steps + error.step) from None
        checked(posterior, self.steps)

        variables, smoothed = receiver.structure.variables, posterior.smoothed()
        static = {name: smoothed[name] for name in receiver.space.lasting_sites}
        moving = {name: each for name, each in smoothed.items() if not variables[name].static}
        if pause:
            self.log_evidence += posterior.log_evidence - float(
                posterior.log_predictive[pause:].sum()
            )
            self._plan, survivors = posterior.plan, _going_on(posterior, pause)
            self._may_be_blind = posterior._is_blind and not posterior._is_aligned
            self._state = {
                "survivors": jax.tree.leaves(survivors),
                "fitted": list(map(np.asarray, posterior._fitted)),
            }
        self._waiting = {name: [values[pause:]] for name, values in timed.items()}
        tail = static | take(moving, slice(pause, None))
        self._tail = {name: jax.tree.leaves(each) for name, each in tail.items()}
        self.steps += pause
        return Decided(self.steps - pause, static | take(moving, slice(pause)), posterior.problem)

    def undecided(self) -> Decided:
        """The last `lag` steps as they stand, for when no more will come. The stream is unchanged."""
        return Decided(self.steps, {name: Moments(*parts) for name, parts in self._tail.items()})

    def _stored(self) -> tuple[dict[str, Any], dict[str, Any]]:
        groups = {"state": self._state, "waiting": self._waiting, "tail": self._tail}
        counts = {kind: {k: len(v) for k, v in group.items()} for kind, group in groups.items()}
        arrays = [array for group in groups.values() for each in group.values() for array in each]
        return {"lag": self._lag, "arrays": counts, "may_be_blind": self._may_be_blind}, {
            f"arr_{i}": x for i, x in enumerate(arrays)
        }

    def _restore(self, header: dict[str, Any], arrays: dict[str, Any]) -> None:
        ordered = iter([arrays[f"arr_{index}"] for index in range(len(arrays))])
        self._state, self._waiting, self._tail = (
            {name: [next(ordered) for _ in range(count)] for name, count in group.items()}
            for group in header["arrays"].values()
        )
        self._lag, self._may_be_blind = (
            int(header["lag"]),
            header.get("may_be_blind", not self._state),
        )
        if header["format_version"] == 1 and self._state:
            # Its last two arrays served to find hypotheses that predict alike.
            del self._state["survivors"][-2:]
