"""The mixture chunk by chunk, as a fixed-lag smoother with a state that can be saved.

The last `lag` steps of a chunk are not yet decided. Their samples are kept with the survivors from
before them, and go through the filter again at the head of the next chunk.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np

from ..numerics import Belief, kalman, take
from ..program import Data, Values
from ..results import Moments, Stream
from .bank import Bank
from .lattice import forward, logsumexp, weigh_back
from .posterior import MixturePosterior, checked
from .receiver import MixturePass, MixtureReceiver, require_explained
from .space import Declaration, Space, Stage
from .survivors import Survivors


class _ResumedSpace(Space):
    """A space whose start is one of the survivors that `prepared` ends with, and its point their noise."""

    def __init__(self, declaration: Declaration) -> None:
        super().__init__(declaration)
        self._whole = Space(declaration)
        self.start_size, self.openings, self.kept = self.size, {}, np.arange(len(self.kept))
        plain = replace(next(iter(self.roles.variables.values())), gaussian=True, width=None)
        self.owners = [plain] * self.size

    def opening(self, index: Any) -> Values:
        return {"": index}

    def start(self, prepared: Any, opening: Values, point: jax.Array) -> Stage:
        state, memory = take((prepared[2].state, prepared[2].memory), opening[""])
        # What is observed before the scan was taken in by the first chunk.
        rows = self._whole.start(prepared, memory[0], jnp.zeros(self._whole.start_size)).rows
        return Stage(jax.tree.map(jnp.zeros_like, rows), kalman.draw(state, point), memory)

    def at_start(self, prepared: Any, opening: Values, point: jax.Array, wanted: Any) -> Any:
        whole, (_, state, memory) = self._whole, self.start(prepared, opening, point)
        static = jnp.zeros(whole.start_size).at[whole.kept].set(state[: len(whole.kept)])
        return whole.at_start(prepared, memory[0], static, wanted)


class _Resumed(MixtureReceiver):
    """The receiver for the later chunks. The data of its passes end with the survivors before them."""

    def __init__(self, first: MixtureReceiver) -> None:
        super().__init__(_ResumedSpace(first.declaration), first.width)
        self._plain = first._plain

    def prepared(self, done: MixturePass, fitted: np.ndarray) -> Any:
        return *self._prepare(done.data[:-1], fitted)[0], done.data[-1]

    def resume(self, data: Data, starts: Survivors, fitted: Belief, pause: int) -> MixturePass:
        run = partial(self._plain[1], self._prepare(data, fitted.mean)[0])
        sizes = self.width, self.capacity, self.structure.length
        lattice = forward(run, starts, *sizes, self.is_block, pause, resumes=True)
        points = np.zeros((self.width, self.space.size))
        bank = Bank(points, points + 1, np.arange(self.width), starts.log_weight)
        return MixturePass([*data, starts], bank, points, lattice, fitted, lattice.log_evidence)


_later: WeakKeyDictionary[MixtureReceiver, _Resumed] = WeakKeyDictionary()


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
    """The best survivors after `pause` steps; of symmetric copies, only the one that was reported."""
    lattice, width = posterior._pass.lattice, posterior._receiver.width
    log_weight = lattice.paused.log_weight
    if posterior._aligned:
        later = [segment for segment in lattice.segments if segment.first >= pause]
        rest = lattice._replace(segments=later, num_starts=len(log_weight))
        weights = weigh_back(rest, posterior._final)[1] if later else posterior._final
        log_weight = np.where(weights > 0, log_weight, -np.inf)
    order = np.argsort(-log_weight)[:width]
    return take(lattice.paused, order)._replace(
        log_weight=log_weight[order] - logsumexp(log_weight[order])
    )


class MixtureStream(Stream):
    """The `Stream` of `MixtureKalman`. Its `steps` are those that have been decided.

    Memory is bounded by the chunk and the lag. A "fitted" site keeps the value that the first
    chunk gave it, so make that one long.
    """

    _HEADER, _KIND = "mixture", "the saved state of a MixtureKalman stream"

    def __init__(
        self, model: Callable[..., Any], find: Callable[..., tuple[MixtureReceiver, Data]], lag: int
    ) -> None:
        super().__init__(model)
        self._find, self._lag = find, lag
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

    def _survivors(self, receiver: MixtureReceiver) -> Survivors:
        blank = receiver.blank_survivors()
        leaves, form = jax.tree.flatten(blank._replace(noise=None))
        shapes = [leaf.shape for leaf in leaves]
        if self._plan != receiver.roles.summary or shapes != [
            x.shape for x in self._state["survivors"]
        ]:
            raise ValueError(
                "The stream's state is from another receiver: the model's sites and the number of "
                "survivors must stay the same from chunk to chunk."
            )
        return form.unflatten(self._state["survivors"])._replace(noise=blank.noise)

    def feed(self, *args: Any, **kwargs: Any) -> Decided:
        """Takes the next chunk; the arguments are the model's, for this chunk alone.

        Every array whose first axis is as long as the first chunk counts as samples by step. A model
        with the keyword `first_step` is given it. If the receiver fails, the stream stays as it was.
        """
        arguments, timed = self._joined(args, kwargs)
        receiver, data = self._find(*arguments)
        self._require_chunkable(receiver.structure, data)
        with jax.enable_x64():
            pause = max(receiver.structure.length - self._lag, 0)
            if self._state:
                starts = self._survivors(receiver)
                receiver = _later.get(receiver) or _later.setdefault(receiver, _Resumed(receiver))
                done = receiver.resume(data, starts, Belief(*self._state["fitted"]), pause)  # pyright: ignore
                require_explained(done.lattice, self.steps)
            else:
                done = receiver.run(data, pause)
            posterior = checked(MixturePosterior(receiver, done), self.steps)

        variables, smoothed = receiver.structure.variables, posterior.smoothed()
        static = {name: smoothed[name] for name in receiver.space.lasting_sites}
        moving = {name: each for name, each in smoothed.items() if not variables[name].static}
        if pause:
            self.log_evidence += done.log_evidence - float(
                done.lattice.log_predictive[pause:].sum()
            )
            self._plan, survivors = posterior.plan, _going_on(posterior, pause)
            self._state = {
                "survivors": jax.tree.leaves(survivors._replace(noise=None)),
                "fitted": list(map(np.asarray, done.fitted)),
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
        return {"lag": self._lag, "arrays": counts}, {f"arr_{i}": x for i, x in enumerate(arrays)}

    def _restore(self, header: dict[str, Any], arrays: dict[str, Any]) -> None:
        ordered = iter([arrays[f"arr_{index}"] for index in range(len(arrays))])
        self._state, self._waiting, self._tail = (
            {name: [next(ordered) for _ in range(count)] for name, count in group.items()}
            for group in header["arrays"].values()
        )
        self._lag = int(header["lag"])
