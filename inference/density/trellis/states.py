"""Finds the states that a program's discrete sites can leave behind, step by step.

The program is run from every state with every outcome, and equal results are merged. So a delay
line, a Markov state and an encoder all give their trellis, and a pilot narrows it as it should.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...backend import to_numpy
from ...numerics import real_columns, take
from ...program import Data, Plan, Values, Variable, configurations, count_configurations
from ..joint import Joint
from ..kernel import Kernel
from ..particle import Particle

MAX_STATES = 256
MAX_BRANCHES = 4096


def unsummed(plan: Plan) -> list[Variable]:
    """The discrete sites that do not sum out step by step, the static ones first."""
    return [v for v in plan.with_role("static") + plan.with_role("sampled") if v.discrete]


class Memory(NamedTuple):
    """A state: the discrete static sites, and by position the leaves of the carry that hold any."""

    static: Values
    carry: dict[int, jax.Array]


class Trellis(NamedTuple):
    """A branch is a state with one outcome of a step's discrete sites. Spare states repeat others.

    Attributes:
        successors: The state that each branch leads to, (steps, states, outcomes).
        founders: For each next state, the index of one branch that leads there, (steps, states).
        memories: Those that enter each step, (steps, states, ...); None if they depend on
            continuous sites too.
    """

    successors: Any
    founders: Any
    memories: Memory | None


class Branching:
    """Runs a program along branches. The part of a particle outside its memory is common to all."""

    def __init__(self, kernel: Kernel) -> None:
        self.kernel, sites = kernel, unsummed(kernel.plan)
        static, moving = ([v for v in sites if v.static == own] for own in (True, False))
        self.starts, self.outcomes = (configurations(each, True) for each in (static, moving))
        self.num_starts, self.width = (
            count_configurations(each, True) for each in (static, moving)
        )
        names, carry = {site.name for site in sites}, kernel.structure.carry
        self._holding = [index for index, leaf in enumerate(carry) if leaf.sources & names]
        self.constant = all(carry[index].sources <= names for index in self._holding)

    def _memory(self, particle: Particle) -> Memory:
        static = {name: particle.static[name] for name in self.starts}
        return Memory(static, {index: particle.carry[index] for index in self._holding})

    @staticmethod
    def recall(particle: Particle, memory: Memory) -> Particle:
        carry = [memory.carry.get(index, leaf) for index, leaf in enumerate(particle.carry)]
        return particle._replace(static=particle.static | memory.static, carry=carry)

    def start(self, values: Values, count: int) -> tuple[Particle, Memory, Any]:
        """The first particle, `count` memories, and the static part's weights in each."""

        def one(start: Values) -> tuple[Memory, Any]:
            particle, weights = self.kernel.visit(None, 0, values | start)
            return self._memory(particle), weights

        starts = take(self.starts, np.arange(count) % self.num_starts)
        particle = self.kernel.follow(None, 0, values | take(self.starts, 0))
        return particle, *jax.vmap(one, axis_size=count)(starts)

    def follow(self, particle: Particle, time: Any, given: Values) -> Particle:
        """The common part after a step."""
        return self.kernel.follow(particle, time, given | take(self.outcomes, 0))

    def remember(
        self, particle: Particle, memories: Memory, time: Any, given: Values, branches: Any
    ) -> Memory:
        """The memories that `branches` lead to."""

        def one(memory: Memory, outcome: Values) -> Memory:
            before = self.recall(particle, memory)
            return self._memory(self.kernel.follow(before, time, given | outcome))

        outcomes = take(jax.tree.map(jnp.asarray, self.outcomes), branches % self.width)
        states = take(memories, branches // self.width)
        return jax.vmap(one, axis_size=len(branches))(states, outcomes)

    def weigh(self, particle: Particle, memories: Memory, time: Any, given: Values) -> Any:
        """`Weights` with the leading axes (states, outcomes)."""

        def from_state(memory: Memory) -> Any:
            before = self.recall(particle, memory)
            return jax.vmap(
                lambda outcome: self.kernel.weigh(before, time, given | outcome),
                axis_size=self.width,
            )(self.outcomes)

        count = next((len(leaf) for leaf in jax.tree.leaves(memories)), 1)
        return jax.vmap(from_state, axis_size=count)(memories)


def resolution(leaf: Any) -> Any:
    """Values of a leaf that differ by less than this differ by rounding."""
    if not jnp.issubdtype(leaf.dtype, jnp.inexact):
        return 0.5
    numpy = np if isinstance(leaf, np.ndarray) else jnp
    size = numpy.max(numpy.where(numpy.isfinite(leaf), numpy.abs(leaf), 0), initial=1e-20)
    return max(64 * float(np.finfo(leaf.dtype).eps), 1e-11) * size


def distinct(memories: Any, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Among the first `count`, the index of one of each kind, and the kind of each."""
    leaves = [leaf[:count] for leaf in jax.tree.leaves(memories)]
    columns = [np.round(real_columns(leaf, 1) / resolution(leaf)) for leaf in leaves]
    rows = np.nan_to_num(np.column_stack([np.zeros(count), *columns]), nan=0.5)
    _, first, kinds = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    return first, kinds.ravel()


class Surveyor:
    """The compiled search for a plan's trellis."""

    def __init__(self, plan: Plan) -> None:
        self._plan, sites = plan, unsummed(plan)
        self._finite = all(site.outcomes is not None for site in sites)
        self._starts, self._width = (
            count_configurations([v for v in sites if v.static == own and self._finite], True)
            for own in (True, False)
        )
        self._most = min(MAX_STATES, MAX_BRANCHES // self._width)
        self._start, self._step = to_numpy(self._first), to_numpy(self._next)
        self._constant = False

    def _first(self, data: Data) -> tuple[Particle, Memory, Values]:
        joint = Joint(self._plan, data, sum_chain=False)
        branching = Branching(joint.kernel)
        self._constant = branching.constant
        # Any values will do for the continuous sites, so long as they make no coincidence.
        vector = np.random.default_rng(0).uniform(-1, 1, len(joint.steps))
        values = joint.constrain(jnp.asarray(vector), {})[0]
        moving = {v.name: values[v.name] for v in self._plan.stored if v.name in values}
        return *branching.start(values, self._most)[:2], moving

    def _next(
        self, data: Data, particle: Particle, memories: Memory, moving: Values, time: Any
    ) -> tuple[Particle, Memory]:
        branching, given = Branching(Kernel(self._plan, data, lean=True)), take(moving, time)
        branches = jnp.arange(self._most * self._width)
        following = branching.remember(particle, memories, time, given, branches)
        return branching.follow(particle, time, given), following

    def find(self, data: Data, most_branches: int = MAX_BRANCHES) -> Trellis | None:
        """None if it has too many states, or too many branches in a step."""
        most = min(self._most, most_branches // self._width)
        if not self._finite or self._starts > most:
            return None
        particle, memories, moving = self._start(data)
        count, steps = self._starts, []
        for time in range(self._plan.structure.length):
            particle, following = self._step(data, particle, memories, moving, time)
            founders, successors = distinct(following, count * self._width)
            if len(founders) > most:
                return None
            steps.append((successors.reshape(count, -1), founders, memories))
            count, memories = len(founders), take(following, np.resize(founders, self._most))
        size = max(self._starts, *(len(founders) for _, founders, _ in steps))

        def stack(*parts: np.ndarray) -> np.ndarray:
            return np.stack([part[np.arange(size) % len(part)] for part in parts])

        successors, founders, memories = jax.tree.map(stack, *steps)
        return Trellis(
            successors.astype(np.int32),
            founders.astype(np.int32),
            memories if self._constant else None,
        )
