"""A step as a transition, and observations of its result.

The transition takes a `point`, the state and the step's noise, to a `vector`: the next state, and
whatever else of the point the observations read. They depend on that and on the `symbols`, which
are (symbols, 2) by real and imaginary part. The start is a transition from no state at all.
"""

import copy
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Var
from jax.scipy.special import ndtri

from ...backend import Compiled
from ...errors import ProgramError
from ...numerics import as_real, linearise, pack, real_size, unpack
from ...program import Values
from ..space import Prepared, Space, is_circle

ROUNDING = 1e-4
"""A relative error that may be no more than rounding, as the model may be in float32."""

_NO_MEMORY = {}, []
_EDGE = 0.999 * np.sqrt(3)  # of a uniform distribution of unit variance
_BATCH = 16


def refuse(reason: str) -> ProgramError:
    return ProgramError(f"The turbo receiver cannot read this model, as {reason}.")


def _check(space: Space) -> None:
    roles, declaration = space.roles, space.declaration
    for variable in roles.enumerated + roles.summed + roles.fitted:
        raise refuse(f"site {variable.name!r} is neither Gaussian enough nor a block of symbols")
    for name in roles.scaled:
        raise refuse(f"the noise level of {name!r} is unknown")
    for variable in roles.variables.values() if roles.propagated else ():
        # Linearised at a wrong decision, a heavy tail hides the error and the detector keeps it.
        if variable.kind == "observed" and not variable.gaussian:
            raise refuse(
                f"it has symbols to detect, and the noise of {variable.name!r} is not Gaussian"
            )
    if declaration.start.outputs["rows"].residual.aval.size:
        raise refuse("it observes a site before the scan")
    if len(space.kept) + real_size(declaration.structure.carry_types) != space.size:
        raise refuse("part of its carry depends on no continuous site")
    if not space.size + space.noise_size:
        raise refuse("it has no continuous unknown")
    read = declaration.step.reads(declaration.step.outputs["carry"])
    if any(point in read for points in space.points.values() for point in points):
        raise refuse("its symbols enter the carry")


def _slopes(function: Callable[[jax.Array], Values], at: jax.Array) -> tuple[Values, Values]:
    """Each site's value, and the Jacobian of its real parts."""

    def real_parts(point: jax.Array) -> tuple[Values, Values]:
        found = function(point)
        return {name: as_real(value * 1.0) for name, value in found.items()}, found

    maps, values = linearise(real_parts, at)
    return values, {name: each.jacobian for name, each in maps.items() if len(at)}


class Factored:
    """The parts of a `Space`.

    Attributes:
        size: The length of a vector.
        point_size: That of a point.
        limits: How far each coordinate of the start's point may go either way.
        sites: The names of the sites that are leaves of the carry, by leaf; None for other leaves.
    """

    def __init__(self, space: Space) -> None:
        _check(space)
        self.space, self.length, step = copy.copy(space), space.length, space.declaration.step
        self._drawn = space.points
        # With the pilots among the symbols, the structure is the same wherever they lie.
        self.space.points = {
            name: [self._with_pilots(point) for point in points]
            for name, points in space.points.items()
        }
        self._step, self._carry = step, step.outputs["carry"]
        self.types = list(space.declaration.structure.carry_types)
        cuts = [leaf for leaf in self._carry if isinstance(leaf, Var)]
        read = step.reads(step.outputs["rows"], cuts) - set(cuts)
        _, own, carry, _ = step.inputs
        inputs = [*carry, *(own[v.name] for v in space.roles.tracked if not v.static)]
        self._more = [each for each in inputs if each in read]
        self.size = space.size + real_size(each.aval for each in self._more)
        self.point_size = space.size + space.noise_size
        self.num_symbols = sum(math.prod(v.shape) for v in space.roles.propagated)
        names = {id(variable): name for name, variable in step.outputs["values"].items()}
        self.sites = [names.get(id(leaf)) for leaf in self._carry]

        # A uniform distribution that only starts the carry is matched by its moments. Its quantile function
        # would pin the estimate to an edge whenever noise puts the likelihood's peak beyond it.
        flat = np.array([v.family == "Uniform" and not is_circle(v) for v in space.owners], bool)
        flat[space.kept] = False
        self.limits = np.where(flat, _EDGE, np.inf)
        self._probed = Compiled(jax.vmap(self._probe, (None, 0, 0, 0)))
        self.start_slopes = Compiled(self._start_slopes)
        self.step_slopes = Compiled(self._step_slopes)
        self.replay = Compiled(jax.vmap(self._replay, (None, 0, 0, 0)))

    def _with_pilots(self, point: Var) -> Var:
        step = self.space.declaration.step
        chosen = step.after_selection(point)
        others = set(jax.tree.leaves(step.inputs[:3]))
        alike = chosen.aval.shape == point.aval.shape and chosen.aval.dtype == point.aval.dtype  # pyright: ignore
        return chosen if alike and not step.reads(chosen, [point]) & others else point

    def _standard(self, origin: jax.Array) -> jax.Array:
        flat = np.isfinite(self.limits)
        return jnp.where(flat, ndtri(0.5 + origin * flat / np.sqrt(12)), origin)

    def start(self, prepared: Prepared, origin: jax.Array) -> jax.Array:
        """The first state, for a start's point within `limits`."""
        return self.space.start(prepared, {}, self._standard(origin)).state

    def _given(self, time: Any, point: jax.Array, symbols: Any = None) -> dict[Var, Any]:
        # Point and symbols go in apart: joined, each would carry the other's tangents of zero.
        space, first = self.space, 0
        blank = np.zeros(space.point_size - self.point_size)
        given = space.given(_NO_MEMORY, 0, time, jnp.append(point, blank))
        if symbols is None or not self.num_symbols:
            return given
        parts = [np.zeros(self.point_size)]
        for count, width in (each.shape for each in space.symbol_columns()):
            parts.append(symbols[first : first + count, :width].ravel())
            first += count
        sent = space.given(_NO_MEMORY, 0, time, jnp.concatenate(parts))
        for name, points in space.points.items():
            for point_, drawn in zip(points, self._drawn[name], strict=True):
                given[point_] = given[drawn] = sent[point_]
        return given

    def transition(self, prepared: Prepared, time: Any, point: jax.Array) -> jax.Array:
        found = self._step(prepared[1], self._given(time, point), [*self._carry, *self._more])
        return pack([point[: len(self.space.kept)], *found])

    def rows(self, prepared: Prepared, time: Any, vector: jax.Array, symbols: jax.Array) -> Any:
        kept = len(self.space.kept)
        given = self._given(time, jnp.pad(vector[:kept], (0, self.point_size - kept)), symbols)
        parts = unpack(vector[kept:], [*self.types, *(each.aval for each in self._more)])
        for variable, part in zip([*self._carry, *self._more], parts, strict=True):
            if isinstance(variable, Var):
                given[variable] = part
        rows = self._step(prepared[1], given, self._step.outputs["rows"])
        return jax.tree.map(lambda leaf: leaf.astype(float), rows)

    def _start_values(self, prepared: Prepared, origin: jax.Array, shown: bool) -> Values:
        outputs = self.space.declaration.start.outputs
        wanted = outputs["values"] | (outputs["shown"] if shown else {})
        return self.space.at_start(prepared, {}, self._standard(origin), wanted)

    def _values(self, prepared: Prepared, time: Any, point: Any, sent: Any, shown: bool) -> Values:
        """The step's sites but for the symbols; if `shown`, with each angle within its support."""
        wanted = self._step.outputs["values"] | (self._step.outputs["shown"] if shown else {})
        wanted = {name: each for name, each in wanted.items() if name not in self.space.points}
        return self._step(prepared[1], self._given(time, point, sent), wanted)

    def _start_slopes(self, prepared: Prepared, origin: jax.Array) -> tuple[Values, Values]:
        origin = jnp.clip(origin, -self.limits, self.limits)
        return _slopes(lambda at: self._start_values(prepared, at, False), origin)

    def _step_slopes(self, prepared: Prepared, time: Any, at: jax.Array) -> tuple[Values, Values]:
        def values(at: jax.Array) -> Values:
            point, sent = jnp.split(at, [self.point_size])
            return self._values(prepared, time, point, sent.reshape(-1, 2), False)

        return _slopes(values, at)

    def _replay(self, prepared: Prepared, origin: Any, points: Any, sent: Any) -> Values:
        steps = jax.vmap(lambda *each: self._values(prepared, *each, shown=True))
        start = self._start_values(prepared, jnp.clip(origin, -self.limits, self.limits), True)
        return start | steps(jnp.arange(self.length), points, sent)

    def alphabets(self, prepared: Prepared) -> tuple[jax.Array, jax.Array]:
        """The points (steps, symbols, outcomes, 2), all alike on a pilot; and their log priors."""
        most = max(np.size(v.outcomes) for v in self.space.roles.propagated)  # pyright: ignore

        def at(time: jax.Array) -> tuple[jax.Array, jax.Array]:
            points, priors = [], []
            for each, prior in self.space.alphabets(prepared, time):
                more = (0, 0), (0, most - prior.shape[1])
                each = jnp.pad(each, ((0, 0), (0, 0), (0, 2 - each.shape[-1])))
                points.append(jnp.pad(each, (*more, (0, 0)), "edge"))
                priors.append(jnp.pad(prior, more, constant_values=-np.inf))
            return jnp.concatenate(points, dtype=float), jnp.concatenate(priors, dtype=float)

        return jax.vmap(at)(jnp.arange(self.length))

    def _probe(self, prepared: Prepared, time: Any, inputs: Any, tangents: Any) -> Any:
        def parts(origin: Any, point: Any, vector: Any, symbols: Any) -> tuple[jax.Array, ...]:
            rows = self.rows(prepared, time, vector, symbols.reshape(-1, 2))
            moved = self.transition(prepared, time, point)
            return self.start(prepared, origin), moved, rows.residual

        return jax.jvp(parts, inputs, tangents)

    def probe(self, prepared: Prepared, times: Any, inputs: Any, tangents: Any = (0,) * 4) -> Any:
        """The values and the JVPs of the start, the transition and the rows, for any number of cases.

        `inputs` and `tangents` are a start's point, a point, a vector and the flattened symbols.
        Each is broadcast to (cases, its length). One compiled function serves every survey.
        """
        sizes = self.space.start_size, self.point_size, self.size, 2 * self.num_symbols
        count = max([np.size(times), *(len(x) for x in (*inputs, *tangents) if np.ndim(x) == 2)])

        def at(cases: np.ndarray, parts: Any) -> tuple[np.ndarray, ...]:
            pairs = zip(parts, sizes, strict=True)
            return tuple(
                np.broadcast_to(x, (count, size))[cases].astype(float) for x, size in pairs
            )

        batches = np.minimum(np.arange(-(-count // _BATCH) * _BATCH), count - 1).reshape(-1, _BATCH)
        times = np.broadcast_to(times, count)
        found = [
            jax.device_get(
                self._probed(prepared, times[each], at(each, inputs), at(each, tangents))
            )
            for each in batches
        ]
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *found)
