"""The start and the step as functions of one vector.

The state holds the noise of the static sites that a step reads, and the leaves of the carry that
depend on anything continuous. The rest of the carry, with the static discrete sites, is a
hypothesis's exact `memory`. A step's `point` is the state, then the noise of the step's own sites,
then the coordinates of its propagated symbols.
"""

import itertools
import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...backend import padded_length
from ...density import rotations_in
from ...errors import ProgramError
from ...numerics import as_real, linearise, pack, real_size, split, unpack
from ...program import Values, Variable, widened_type
from .coordinates import NODES, is_circle
from .declaration import Declaration, Prepared
from .observations import WhitenedResiduals

Memory = tuple[Values, list[jax.Array]]


class Stage(NamedTuple):
    """The start or one step, at one point. The offset of `rows` includes the enumerated sites' prior."""

    rows: WhitenedResiduals
    state: jax.Array
    memory: Memory


class Linearised(NamedTuple):
    """A stage with the Jacobians of its residual, its log-scales and its state in the point."""

    stage: Stage
    residual: jax.Array
    log_scale: jax.Array
    state: jax.Array


def linearise_stage(
    function: Callable[[jax.Array], Stage], point: jax.Array, is_long: bool = False
) -> Linearised:
    def smooth_parts(at: jax.Array) -> tuple[Any, Stage]:
        stage = function(at)
        return (stage.rows.residual, stage.rows.log_scale, stage.state), stage

    maps, stage = linearise(smooth_parts, point, is_long)
    return Linearised(stage, *(each.jacobian for each in maps))


def _outcomes(variables: list[Variable]) -> tuple[int, dict[str, np.ndarray]]:
    """The number of joint outcomes, and by site its value in each; for a summed site, its node."""
    columns = [
        np.arange(len(NODES)) if v.outcomes is None else v.outcomes
        for v in variables
        for _ in range(math.prod(v.shape))
    ]
    table = np.array(list(itertools.product(*columns)), int)
    parts = np.split(table, np.cumsum([math.prod(v.shape) for v in variables]), axis=1)
    return len(table), {
        v.name: part.reshape(-1, *v.shape) for v, part in zip(variables, parts, strict=False)
    }


class Space:
    """The vectors of a `Declaration`.

    Args:
        whole: Keeps every static site in the state, also those that only start the carry.

    Attributes:
        start_size: The length of the start's point: the noise of all the tracked static sites.
        size: That of the state.
        noise_size: That of a step's noise, its propagated symbols aside.
        kept: The positions in the start's point with which the state begins.
        bounded: The positions in the state of the sites that `Roles.is_bounded`.
        num_choices: The joint outcomes of a step's enumerated and summed sites; `choices` has them.
        num_openings: Those of the static discrete sites; `openings` has them.
        linearised: `step` with its Jacobians, traced once; whole numbers must have JAX's default type.
        capacity: The steps that are compiled, `length` and some padding.
        points: By propagated site, the variables of the jaxpr that hold its points.
    """

    def __init__(self, declaration: Declaration, whole: bool = False) -> None:
        self.declaration, self.roles, self.is_whole = declaration, declaration.roles, whole
        roles, step = self.roles, declaration.step
        self.length = declaration.structure.length
        self.static_inputs, self._own_inputs, self._carry_inputs, self._time = step.inputs
        dynamics = [step.outputs[name] for name in ("rows", "carry")]
        self.points = {v.name: self._points_of(v, dynamics) for v in roles.propagated}

        read = step.reads([*dynamics, step.outputs["values"]])
        self._static = [v for v in roles.tracked if v.static]
        self._kept = [v for v in self._static if whole or self.static_inputs[v.name] in read]
        self._own = [v for v in roles.tracked if not v.static]
        smooth = {v.name for v in roles.tracked + roles.propagated}
        carry = declaration.structure.carry
        self.carried = [i for i, leaf in enumerate(carry) if leaf.sources & smooth]
        self.exact = [i for i in range(len(carry)) if i not in self.carried]
        self._types = [declaration.structure.carry_types[i] for i in self.carried]
        if not all(jnp.issubdtype(like.dtype, jnp.inexact) for like in self._types):
            raise ProgramError(
                "MixtureKalman cannot read this model, as its carry holds a whole number that "
                "depends on a continuous site; use SMC."
            )
        self.lasting_sites = [
            v.name for v in self._kept + roles.fitted + roles.enumerated if v.static
        ]
        self.static_names = [v.name for v in self._static]
        self.owners = [v for v in self._static for _ in range(real_size([v]))]
        names = {v.name for v in self._kept}
        self.kept = np.flatnonzero([v.name in names for v in self.owners])
        self.bounded = np.flatnonzero([roles.is_bounded(self.owners[i]) for i in self.kept])
        self.start_size, self.size = len(self.owners), len(self.kept) + real_size(self._types)
        self.noise_owners = [v for v in self._own for _ in range(real_size([v]))]
        self.noise_size = len(self.noise_owners)
        self.point_size = self.size + self.noise_size
        self.point_size += real_size(p.aval for each in self.points.values() for p in each)
        each_step = [v for v in roles.enumerated if not v.static] + roles.summed
        self.num_choices, self.choices = _outcomes(each_step)
        self.num_openings, self.openings = _outcomes([v for v in roles.enumerated if v.static])
        self.capacity = padded_length(self.length)
        self.linearised = jax.jit(
            lambda *given: linearise_stage(partial(self.step, *given[:-1]), given[-1])
        )

    @cached_property
    def digest(self) -> str | None:
        """Equal for two spaces that differ in their lengths and prepared arrays at most."""
        declaration, roles = self.declaration, self.roles
        if (start := declaration.start.digest()) is None:
            return None
        sites = [
            [*vars(variable).values(), str(variable.dtype)] for variable in roles.variables.values()
        ]
        bends = self.curved, self.bending, self.start_bending, self.turning
        sorting = list(roles.summary.items()), self.carried, bends, min(self.length, 4)
        return declaration.step.digest(start, type(self).__name__, self.is_whole, sites, sorting)

    def _with_parents(self, names: set[str]) -> set[str]:
        """A phase's start acts only through the distribution of the phase."""
        densities = self.declaration.structure.flow["density"]
        while parents := {each for name in names for each in densities[name].sources} - names:
            names |= parents
        return names

    @cached_property
    def _nonlinear(self) -> set[str]:
        """The sites in whose noise the observations may not be linear."""
        flow = self.declaration.structure.flow
        names = {v.name for v in self.roles.tracked if not v.gaussian}
        for name, density in flow["density"].items():
            names |= flow["residual"].get(name, density.bent()).nonlinear
        return self._with_parents(names) & {v.name for v in self.roles.tracked}

    @cached_property
    def curved(self) -> np.ndarray:
        """Their positions in the start's point."""
        return np.flatnonzero([v.name in self._nonlinear for v in self.owners])

    @cached_property
    def _sources(self) -> list[Any]:
        """For each element of the state and of the step's noise, the sites that it depends on."""
        carry = self.declaration.structure.carry
        pairs = zip(self.carried, self._types, strict=True)
        leaves = [carry[i].sources for i, like in pairs for _ in range(real_size([like]))]
        owners = [self.owners[place] for place in self.kept]
        return [*({v.name} for v in owners), *leaves, *({v.name} for v in self.noise_owners)]

    @cached_property
    def bending(self) -> np.ndarray:
        """The positions in a step's point that its observations may not be linear in."""
        return np.flatnonzero([bool(names & self._nonlinear) for names in self._sources])

    @cached_property
    def start_bending(self) -> np.ndarray:
        """Those in the start's point that the first carry, or an observation before it, may not be."""
        start = self.declaration.start
        read = start.reads(
            [start.outputs["rows"], [start.outputs["carry"][i] for i in self.carried]]
        )
        flow = self.declaration.structure.flow
        names = {v.name for v in self._static if not v.gaussian and not is_circle(v)}
        names = names.union(*(leaf.nonlinear for leaf in flow["initial"]))
        for name, density in flow["density"].items():
            if self.roles.variables[name].static:
                names |= flow["residual"].get(name, density.bent()).nonlinear - {name}
        return np.flatnonzero(
            [v.name in names and start.inputs[v.name] in read for v in self.owners]
        )

    @property
    def leaves(self) -> np.ndarray:
        """For each element of the state, a number that it shares with those of the same array."""
        sizes = [real_size([each]) for each in (*self._kept, *self._types)]
        return np.repeat(np.arange(len(sizes)), sizes)

    @cached_property
    def turning(self) -> list[tuple[int, float]]:
        """The positions in the state that may be periodic, each with a period to be tried."""
        found = [(i, 12**0.5) for i, place in enumerate(self.kept) if is_circle(self.owners[place])]
        for place in range(len(self.kept), self.size):
            periods = {self.roles.variables[name].period for name in self._sources[place]}
            # A turn by a part of the circle relabels the symbols.
            found += sorted({(place, each * rotations_in(each)) for each in periods if each})
        return found

    def padded(self, prepared: Prepared) -> Prepared:
        """With `capacity` steps. Those beyond `length` must not be run."""
        return prepared[0], self.declaration.step.padded(prepared[1], self._time, self.capacity)

    def blank_memory(self, count: int) -> Memory:
        """Zeros in the shapes of `count` memories."""
        types = self.declaration.structure.carry_types
        static = {
            name: jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for name, x in self.openings.items()
        }
        return jax.tree.map(
            lambda like: np.zeros((count, *like.shape), widened_type(like.dtype)),
            (static, [types[index] for index in self.exact]),
        )

    def _points_of(self, symbol: Variable, dynamics: Any) -> list[Any]:
        step, index = self.declaration.step, self._own_inputs[symbol.name]
        points = step.points_of(index, dynamics)
        others = set(jax.tree.leaves(step.inputs)) - {index, self._time}
        parts = sum(real_size([point.aval]) for point in points) // math.prod(symbol.shape)
        if parts not in (1, 2) or step.reads(points) & others:
            raise ProgramError(
                f"MixtureKalman cannot read this model, as site {symbol.name!r} has too many joint "
                "outcomes to list, and does not simply look its points up in a table; use SMC."
            )
        return points

    @staticmethod
    def _by_site(vector: jax.Array, variables: list[Variable]) -> Values:
        parts = split(vector, [(real_size([v]),) for v in variables])
        return {v.name: part for v, part in zip(variables, parts, strict=True)}

    def _stage(self, found: Any, static: jax.Array, opening: Values) -> Stage:
        rows, carry = found
        state = pack([static, *(carry[i] for i in self.carried)])
        return Stage(rows, state, (opening, [carry[i] for i in self.exact]))

    def opening(self, index: Any) -> Values:
        return {name: jnp.asarray(table)[index] for name, table in self.openings.items()}

    def at_start(self, prepared: Prepared, opening: Values, point: jax.Array, wanted: Any) -> Any:
        """The variables `wanted` of the start's jaxpr."""
        start, values = self.declaration.start, self._by_site(point, self._static) | opening
        return start(prepared[0], {start.inputs[name]: values[name] for name in values}, wanted)

    def start(self, prepared: Prepared, opening: Values, point: jax.Array) -> Stage:
        outputs = self.declaration.start.outputs
        found = self.at_start(prepared, opening, point, (outputs["rows"], outputs["carry"]))
        return self._stage(found, point[self.kept], opening)

    def given(self, memory: Memory, choice: Any, time: Any, point: jax.Array) -> dict[Any, Any]:
        """The values of the step's jaxpr that these arguments stand for."""
        opening, exact = memory
        static = self._by_site(point, self._kept) | opening
        own = self._by_site(point[self.size :], self._own)
        own |= {name: jnp.asarray(table)[choice] for name, table in self.choices.items()}
        carry = dict(zip(self.carried, unpack(point[len(self.kept) :], self._types), strict=True))
        carry |= dict(zip(self.exact, exact, strict=True))
        given = {self.static_inputs[name]: value for name, value in static.items()}
        given |= {self._own_inputs[name]: value for name, value in own.items()}
        given |= {self._carry_inputs[index]: leaf for index, leaf in carry.items()}
        for symbol, part in zip(self.roles.propagated, self.by_symbol(point), strict=True):
            given[self._own_inputs[symbol.name]] = np.full(symbol.shape, symbol.outcomes[0])  # pyright: ignore
            columns = iter(part.reshape(*symbol.shape, -1).T)
            for variable in self.points[symbol.name]:
                value = next(columns).T
                is_complex = jnp.issubdtype(variable.aval.dtype, jnp.complexfloating)
                given[variable] = jax.lax.complex(value, next(columns).T) if is_complex else value
        return given | {self._time: time}

    def step(self, prepared: Prepared, memory: Memory, choice: Any, time: Any, point: Any) -> Stage:
        step = self.declaration.step
        wanted = step.outputs["rows"], step.outputs["carry"]
        late = [self._own_inputs[name] for name in self.choices]
        found = step(prepared[1], self.given(memory, choice, time, point), wanted, late)
        return self._stage(found, point[: len(self.kept)], memory[0])

    def symbol_columns(self) -> list[np.ndarray]:
        """For each propagated site, the positions of its symbols in a point, (symbols, 1 or 2)."""
        columns, start = [], self.size + self.noise_size
        for symbol in self.roles.propagated:
            size = real_size(point.aval for point in self.points[symbol.name])
            columns.append(np.arange(start, start + size).reshape(math.prod(symbol.shape), -1))
            start += size
        return columns

    def by_symbol(self, point: jax.Array) -> list[jax.Array]:
        return [
            point[each.flat[0] : each.flat[-1] + 1].reshape(each.shape)
            for each in self.symbol_columns()
        ]

    def alphabets(self, prepared: Prepared, time: Any) -> list[tuple[jax.Array, jax.Array]]:
        """For each propagated site, its points (symbols, outcomes, 1 or 2) and their log priors."""
        step, found = self.declaration.step, []
        for symbol in self.roles.propagated:

            def outcome(value: jax.Array, symbol: Variable = symbol) -> Any:
                given = {
                    self._own_inputs[symbol.name]: jnp.full(symbol.shape, value),
                    self._time: time,
                }
                wanted = self.points[symbol.name], step.outputs["priors"][symbol.name]
                points, prior = step(prepared[1], given, wanted)
                return jnp.hstack(
                    [as_real(p).reshape(prior.size, -1) for p in points]
                ), prior.ravel()

            found.append(jax.vmap(outcome, out_axes=1)(jnp.asarray(symbol.outcomes)))
        return found
