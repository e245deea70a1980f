"""A step as a transition and its observations, with the products that the receiver takes of them.

The transition takes a `point`, the state and the step's noise, to a `vector`: the next state, and
whatever else the observations read. Those depend on the vector and on the `symbols`, which are real
and imaginary parts in the order of their clusters. What the symbols leave in the carry is their
`echo`, such as the tail of a delay line. In a vector its places hold noise, which stands for its doubt.
"""

import copy
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Var

from ....backend import Compiled, Effort, once, tangent_map, with_quick_phasors
from ....numerics import on_host, pack, real_size, split, unpack
from ....program import Values
from ...space import Memory, Prepared, Space

ROUNDING = 1e-4
"""A relative error that may be no more than rounding, as the model may be in float32."""


class Where(NamedTuple):
    """One step of one burst, under one outcome of its enumerated sites.

    Attributes:
        places: Those of `Clusters`.
        bases: By long site, the orthonormal directions of its noise that are kept, (rank, size).
    """

    prepared: Prepared
    memory: Memory
    choice: Any
    time: Any
    places: Any
    bases: dict[str, Any]


def _marks(likes: list[Any], chosen: list[bool]) -> np.ndarray:
    """The positions of the chosen arrays, once all are packed."""
    return np.flatnonzero(np.repeat(np.array(chosen, bool), [real_size([x]) for x in likes]))


def _expanded(where: Where, name: str | None, part: jax.Array, rests: Any) -> jax.Array:
    """A site's noise from its coordinates."""
    if name not in where.bases:
        return part
    basis = where.bases[name]
    return part @ basis if rests is None else (part - basis @ rests[name]) @ basis + rests[name]


class Stages:
    """The parts of a `Space`. Each method that takes a `Where` is compiled by `kernel`.

    Args:
        rank: A site with over twice so many elements in a step, such as a phase for each sample, is
            `long`. A point and a vector hold only so many coordinates of its noise.

    Attributes:
        size, point_size: The lengths of a vector and a point.
        echo: Its positions in a vector.
        seen: Those that the observations or the echo depend on, with the echo's own.
        reads_fitted: Whether a fitted site does more than shape the transition.
        codes: The compiled code that one burst has used, by the shapes of its arguments.
        sites: By name, the positions and the type of each site that a vector holds.
    """

    def __init__(self, space: Space, rank: int) -> None:
        self.space, self._drawn, step = copy.copy(space), space.points, space.declaration.step
        # With the pilots among the symbols, the structure is the same wherever they lie.
        self._step, roles = step, space.roles
        self.space.points = {n: list(map(self._with_pilots, x)) for n, x in space.points.items()}
        sent = {point for points in space.points.values() for point in points}
        static, own, before, _ = step.inputs
        carry = [step.outputs["carry"][i] for i in space.carried]
        self._is_echo = [not sent.isdisjoint(step.reads(leaf)) for leaf in carry]
        self._echo = [leaf for leaf, is_echo in zip(carry, self._is_echo, strict=True) if is_echo]

        # The rows read the sites' values and not their noise, and so hold for any linewidth.
        moving = [v for v in roles.tracked if not v.static]
        values = {v.name: step.outputs["values"][v.name] for v in moving if v.gaussian}
        self._noise = {v.name: own[v.name] for v in moving}
        self.long = {
            name: real_size([x.aval])
            for name, x in values.items()
            if real_size([x.aval]) > 2 * rank and not any(x is leaf for leaf in carry)
        }
        self._sizes = [rank if n in self.long else x.aval.size for n, x in self._noise.items()]
        values = [x for name, x in values.items() if name not in self.long]
        cuts = {x for x in (*carry, *values) if isinstance(x, Var) and not sent & step.reads(x)}
        read = step.reads([step.outputs["rows"], self._echo], cuts)
        inputs = [*(before[i] for i in space.carried), *self._noise.values()]
        more = dict.fromkeys([*(x for x in values if x in cuts), *inputs])
        self._held = carry + [x for x in more if x in read and not any(x is y for y in carry)]
        self._is_given = [isinstance(x, Var) and x in read for x in self._held]
        self._types = [space.declaration.structure.carry_types[i] for i in space.carried]
        self._long = {own[name]: name for name in self.long}
        short = jax.ShapeDtypeStruct((rank,), float)
        self._types += [short if x in self._long else x.aval for x in self._held[len(carry) :]]
        self._is_echo += [False] * (len(self._held) - len(carry))

        kept = len(space.kept)
        self.echo = kept + _marks(self._types, self._is_echo)
        self.size = kept + real_size(self._types)
        self.seen = np.union1d(self.echo, kept + _marks(self._types, self._is_given))
        is_read = [static[space.owners[place].name] in read for place in space.kept]
        self.seen = np.append(np.flatnonzero(is_read), self.seen)
        self.rank, self._real_noise = rank, space.size + sum(self._sizes)
        self.point_size = self._real_noise + len(self.echo)
        self.num_symbols = sum(math.prod(v.shape) for v in roles.propagated)
        self.num_rows = step.outputs["rows"].residual.aval.size
        self.sites = {
            name: (kept + _marks(self._types, [j == i for j in range(len(self._held))]), like)
            for name, value in step.outputs["values"].items()
            for i, like in enumerate(self._types)
            if value is self._held[i] and not self._is_echo[i]
        }
        priors = [step.outputs["priors"][v.name] for v in roles.propagated]
        self.reads_fitted = step.reads_fixed(1, [step.outputs["rows"], self._echo, priors], cuts)
        # A stream's later chunks have another start, and the same steps.
        form = list(roles.summary.items()), space.carried, space.is_whole
        self._digest = step.digest(*form, self.long, rank)
        self._kernels: dict[str, Compiled] = {}
        self.codes: dict[Any, Any] = {}

    def _with_pilots(self, point: Var) -> Var:
        step = self._step
        chosen, others = step.after_selection(point), set(jax.tree.leaves(step.inputs[:3]))
        alike = chosen.aval.shape == point.aval.shape and chosen.aval.dtype == point.aval.dtype  # pyright: ignore
        return chosen if alike and not step.reads(chosen, [point]) & others else point

    def kernel(self, method: str, *first: Any) -> Callable[..., Any]:
        """A method with its `first` arguments, compiled and with its results on the host."""
        if method not in self._kernels:
            name = self._digest and f"{self._digest} blocks {method}"
            self._kernels[method] = Compiled(getattr(self, method), Effort.LOOP, name)
        return partial(self.run, self._kernels[method], *first)

    def run(self, function: Compiled, first: Any, *arrays: Any) -> Any:
        """Within a burst, the shapes of the `arrays` and the clusters tell the code."""
        key = function, *(getattr(x, "shape", 0) for x in (getattr(first, "places", 0), *arrays))
        if key not in self.codes:
            self.codes[key] = function.code(first, *arrays)
        return on_host(self.codes[key](first, *arrays))

    def _given(
        self, where: Where, point: Any, symbols: Any = None, rests: Any = None
    ) -> dict[Var, Any]:
        """`rests` has by long site the rest of its noise, or None."""
        # Point and symbols go in apart: joined, each would carry the other's tangents of zero.
        space, given, first = self.space, partial(self.space.given, *where[1:4]), 0
        state = point[: space.size]
        found = given(jnp.pad(state, (0, space.point_size - len(state))))
        parts = split(point[space.size :], np.c_[self._sizes]) if len(point) > space.size else []
        for (name, each), part in zip(self._noise.items(), parts, strict=False):
            found[each] = _expanded(where, name, part, rests)
        if symbols is None or not self.num_symbols:
            return found
        parts = [np.zeros(space.size + space.noise_size)]
        symbols = symbols.reshape(-1, 2)[where.places]
        for count, width in (each.shape for each in space.symbol_columns()):
            parts.append(symbols[first : first + count, :width].ravel())
            first += count
        sent = given(jnp.concatenate(parts))
        for name, points in space.points.items():
            for chosen, drawn in zip(points, self._drawn[name], strict=True):
                found[chosen] = found[drawn] = sent[chosen]
        return found

    def _advanced(self, where: Where, point: jax.Array) -> tuple[jax.Array, Memory]:
        wanted = [x for x, is_echo in zip(self._held, self._is_echo, strict=True) if not is_echo]
        exact = [self._step.outputs["carry"][i] for i in self.space.exact]
        point, noise = jnp.split(point, [self._real_noise])
        free, exact = self._step(where.prepared[1], self._given(where, point), (wanted, exact))
        parts = split(point[self.space.size :], np.c_[self._sizes])
        sites = dict(zip(self._noise, parts, strict=True))
        free = [
            sites[self._long[x]] if any(x is y for y in self._long) else y
            for x, y in zip(wanted, free, strict=True)
        ]
        echo = [x for x, is_echo in zip(self._types, self._is_echo, strict=True) if is_echo]
        parts = iter(free), iter(unpack(noise, echo))
        held = [next(parts[is_echo]) for is_echo in self._is_echo]
        return pack([point[: len(self.space.kept)], *held]), (where.memory[0], exact)

    def _observed(
        self, where: Where, vector: Any, symbols: Any, rests: Any = None
    ) -> tuple[Any, jax.Array]:
        kept = len(self.space.kept)
        given = self._given(where, vector[:kept], symbols)
        for i, part in enumerate(unpack(vector[kept:], self._types)):
            if self._is_given[i] and not self._is_echo[i]:
                given[self._held[i]] = _expanded(where, self._long.get(self._held[i]), part, rests)
        wanted = self._step.outputs["rows"], self._echo
        rows, echo = with_quick_phasors(lambda: self._step(where.prepared[1], given, wanted))
        return jax.tree.map(lambda leaf: leaf.astype(float), rows), pack(echo)

    def _outputs(self, where: Where, vector: Any, symbols: Any) -> jax.Array:
        rows, echo = self._observed(where, vector, symbols)
        return jnp.append(rows.residual, echo)

    def transition(self, where: Where, point: Any, seeds: Any) -> tuple[jax.Array, Memory]:
        """The vector above its products with the `seeds`; and the next memory."""
        value, push, memory = tangent_map(partial(self._advanced, where), point, has_aux=True)
        return jnp.vstack([value, once(jax.vmap(push)(seeds))]), memory

    def observations(self, where: Where, vector: Any, symbols: Any, seeds: Any) -> Any:
        """Likewise for the residuals, the echo and the log-scales, side by side; and the rows."""

        def outputs(at: jax.Array) -> Any:
            rows, echo = self._observed(where, at, symbols)
            return jnp.concatenate([rows.residual, echo, rows.log_scale]), rows

        value, push, rows = tangent_map(outputs, vector, has_aux=True)
        return jnp.vstack([value, once(jax.vmap(push)(seeds))]), rows

    def bends(self, where: Where, vector: Any, symbols: Any, weights: Any, seeds: Any) -> jax.Array:
        """The `seeds` times the second derivatives of the weighted residuals."""
        slope = jax.grad(lambda at: self._observed(where, at, symbols)[0].residual @ weights)
        return jax.vmap(tangent_map(slope, vector)[1])(seeds)

    def rows_after(self, where: Where, state: Any, symbols: Any) -> Any:
        """The rows of a step without noise."""
        vector = self._advanced(where, jnp.pad(state, (0, self.point_size - len(state))))[0]
        return self._observed(where, vector, symbols)[0]

    def counts(self, where: Where, state: Any, symbols: Any, times: Any) -> Any:
        """At each of the `times`, the rows that are observed, and whether each symbol reaches any."""

        def count(time: jax.Array) -> Any:
            own = where._replace(time=time)
            rows, pull = jax.vjp(lambda x: self.rows_after(own, state, x).residual, symbols)
            return jnp.sum(rows != 0), pull(rows)[0].reshape(-1, 2).any(axis=1)

        return jax.lax.map(count, times)

    def push(self, where: Where, vector: Any, symbols: Any, tangents: Any) -> jax.Array:
        """How the residuals and the echo move with the symbols."""
        return jax.vmap(tangent_map(partial(self._outputs, where, vector), symbols)[1])(tangents)

    def pull(self, where: Where, vector: Any, symbols: Any, weights: Any) -> jax.Array:
        """The transpose of `push`."""
        push = tangent_map(partial(self._outputs, where, vector), symbols)[1]
        return jax.vmap(jax.linear_transpose(push, symbols))(weights)[0]

    def gram(self, where: Where, vector: Any, symbols: Any, tangents: Any) -> jax.Array:
        """`pull` of the residuals' `push`."""
        push = tangent_map(lambda x: self._observed(where, vector, x)[0].residual, symbols)[1]
        return jax.vmap(jax.linear_transpose(push, symbols))(once(jax.vmap(push)(tangents)))[0]

    def reach(self, where: Where, point: Any, symbols: Any, weights: Any, rests: Any) -> Any:
        """JᵀJ times each of the `rests`, for the Jacobian J of the weighted rows and next state.

        Also the squares by which each moves those two.
        """

        def outputs(rest: Any) -> Any:
            rows, carry = self._step(
                where.prepared[1],
                self._given(where, point[: self._real_noise], symbols, rest),
                (self._step.outputs["rows"].residual, self._held[: len(self.space.carried)]),
            )
            return rows * weights[0], pack(carry) * weights[1]

        push = tangent_map(outputs, blank := jax.tree.map(lambda x: 0 * x[0], rests))[1]
        moved = jax.vmap(push)(rests)
        squares = [jnp.sum(x**2, axis=1) for x in moved]
        return jax.vmap(jax.linear_transpose(push, blank))(moved)[0], squares

    def matched(self, where: Where, vectors: Any, symbols: Any) -> jax.Array:
        """The matched filter: the slope of half the squared residuals in the symbols, at each vector."""

        def cost(vector: jax.Array, sent: jax.Array) -> jax.Array:
            return jnp.sum(self._observed(where, vector, sent)[0].residual ** 2) / 2

        return jax.vmap(jax.grad(cost, 1), (0, None))(vectors, symbols)

    def departures(
        self, where: Where, vector: Any, symbols: Any, moves: Any, errors: Any, rests: Any
    ) -> Any:
        """The residuals; their tangents for the moves; and how they leave their tangents.

        That is first by the vector's `moves` with the long sites' `rests`, and then further by the
        symbols' `errors`.
        """
        centre = self._observed(where, vector, symbols)[0]

        def residual(at: jax.Array, sent: jax.Array, rest: Any = None) -> jax.Array:
            rows = self._observed(where, at, sent, rest)[0]
            scales = jax.lax.stop_gradient(rows.log_scale - centre.log_scale) @ rows.members
            return rows.residual * jnp.exp(scales)

        def one(move: jax.Array, error: jax.Array, rest: Any) -> Any:
            sent = symbols + np.c_[:2] * error
            moved = jax.vmap(residual, (None, 0, None))(vector + move, sent, rest)
            tangents = jax.vmap(push)(np.c_[[1, 0]] * move, np.c_[:2] * error)
            return tangents, jnp.diff(moved, axis=0, prepend=centre.residual[None]) - tangents

        push = tangent_map(residual, vector, symbols)[1]
        tangents, bends = jax.vmap(one, out_axes=1)(moves, errors, rests)
        return centre.residual, tangents[0], jnp.nan_to_num(bends)

    def tilt(self, where: Where, vector: Any, symbols: Any, errors: Any) -> jax.Array:
        """The slope in the vector of half the power that these errors of the symbols leave in the rows."""

        def power(at: jax.Array) -> jax.Array:
            return jnp.sum(self.push(where, at, symbols, errors)[:, : self.num_rows] ** 2) / 2

        return jax.grad(power)(vector)

    def _values(
        self, where: Where, point: Any, symbols: Any, rests: Any, shown: bool = False
    ) -> Values:
        """The step's sites that are no symbols; if `shown`, with each angle within its support."""
        outputs = self._step.outputs
        wanted = outputs["values"] | (outputs["shown"] if shown else {})
        wanted = {name: each for name, each in wanted.items() if name not in self._drawn}
        given = self._given(where, point[: self._real_noise], symbols, rests)
        return self._step(where.prepared[1], given, wanted)

    def moments(self, where: Where, point: Any, symbols: Any, *tangents: Any) -> Any:
        """Each site's value, and the sum of the squares by which tangents of all three move it."""

        def values(*at: Any) -> Any:
            found = self._values(where, *at)
            return {name: value * 1.0 for name, value in found.items()}, found

        rests = {name: jnp.zeros(size) for name, size in self.long.items()}
        _, push, found = tangent_map(values, point, symbols, rests, has_aux=True)
        moved = jax.vmap(push)(*tangents)
        return found, {name: jnp.sum(jnp.real(x * x.conj()), axis=0) for name, x in moved.items()}

    def replayed(self, where: Where, points: Any, symbols: Any, rests: Any) -> Any:
        """For each of some draws, the sites and the next state."""

        def one(point: jax.Array, sent: jax.Array, rest: Any) -> Any:
            vector = self._advanced(where, point)[0]
            state = vector.at[self.echo].set(self._observed(where, vector, sent)[1])
            return self._values(where, point, sent, rest, True), state[: self.space.size]

        return jax.vmap(one)(points, symbols, rests)

    def alphabets(self, prepared: Prepared, times: Any) -> tuple[jax.Array, jax.Array]:
        """The points (steps, symbols, outcomes, 2), all alike on a pilot; and their log priors."""
        most = max((np.size(v.outcomes) for v in self.space.roles.propagated), default=1)  # pyright: ignore

        def at(time: jax.Array) -> tuple[jax.Array, jax.Array]:
            points, priors = [jnp.zeros((0, most, 2))], [jnp.zeros((0, most))]
            for each, prior in self.space.alphabets(prepared, time):
                more = (0, 0), (0, most - prior.shape[1])
                each = jnp.pad(each, ((0, 0), (0, 0), (0, 2 - each.shape[-1])))
                points.append(jnp.pad(each, (*more, (0, 0)), "edge"))
                priors.append(jnp.pad(prior, more, constant_values=-np.inf))
            return jnp.concatenate(points, dtype=float), jnp.concatenate(priors, dtype=float)

        return jax.vmap(at)(times)
