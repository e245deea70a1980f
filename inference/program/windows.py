"""A burst as windows of a fixed number of steps, so that compiled code fits any length.

A step reads the burst through its row of the scan's inputs. Given those rows, most programs do not
depend on the length at all, and the digest of their trace proves it.
"""

import math
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..backend import Compiled, Effort, equations
from ..numerics import on_host
from .reading import Data, Execution, Program, Scan, part_digest
from .structure import Structure


@dataclass
class _WindowedProgram(Program):
    rows: Mapping[int, jax.Array] = field(default_factory=dict)
    first: Any = 0

    def _arguments(self, scan: Scan, carry: list[jax.Array], time: Any) -> tuple[Any, Any]:
        carried, now = super()._arguments(scan, carry, time)
        leaves, form = jax.tree.flatten(now)
        for index, rows in self.rows.items():
            leaves[index] = jax.lax.dynamic_index_in_dim(
                rows, time - self.first, keepdims=False, allow_negative_indices=False
            )
        return carried, form.unflatten(leaves)


class Window(NamedTuple):
    """What some consecutive steps read of a burst of `length` steps.

    Attributes:
        data: None for those that the program needs only to make the scan's inputs.
        rows: By position, the leaves of those inputs that depend on no static site, at `times`.
        times: The indices of the window's steps, which may go past the end of the burst.
    """

    data: Data
    rows: dict[int, Any]
    times: Any
    length: Any

    def program(self, structure: Structure) -> Program:
        data = [
            jnp.zeros(np.shape(like), jnp.result_type(like)) if leaf is None else leaf
            for leaf, like in zip(self.data, structure.arguments.data, strict=True)
        ]
        whole = structure.program(data)
        return _WindowedProgram(
            whole.model, whole.carry_types, tail=whole.tail, rows=self.rows, first=self.times[0]
        )


def _on_host(leaf: Any) -> Any:
    is_key = jnp.issubdtype(kind := jnp.result_type(leaf), jax.dtypes.prng_key)
    return leaf if is_key else np.asarray(leaf, kind)


def _read(part: Execution) -> Any:
    """All that an algorithm can take from one part of a program, but its deterministic sites."""
    return part.carry, [
        (
            site.value,
            site.log_prob(),
            [leaf for leaf in jax.tree.leaves(site.distribution) if isinstance(leaf, jax.Array)],
        )
        for site in part.sites.values()
    ]


def _identify(structure: Structure, window: Window) -> tuple[list[bool], Hashable]:
    """Which of the data the program reads beside the rows, and the digest of what it does."""
    names = [variable.name for variable in structure.reported]

    def both_parts(window: Window, latent: Any, carry: Any, time: Any) -> Any:
        program = window.program(structure)
        start = program.start(lambda name, _: latent[name])
        step = program.step(latent, carry, time, lambda name, _: latent[name])
        now = program.arguments(latent, carry, time)[1]
        return _read(start), _read(step), now, [step.values[name] for name in names]

    latent = {v.name: jax.ShapeDtypeStruct(v.shape, v.dtype) for v in structure.latent()}
    closed = jax.make_jaxpr(both_parts)(window, latent, structure.carry_types, 0)
    jaxpr, count = closed.jaxpr, len(window.data)
    if closed.effects:
        return [True] * count, structure
    needed, read = equations.needed(jaxpr.eqns, jaxpr.outvars)
    kept = [each in read for each in jaxpr.invars[:count]]
    inputs = [each for each in jaxpr.invars[:count] if each in read] + jaxpr.invars[count:]
    constants = {v: c for v, c in zip(jaxpr.constvars, closed.consts, strict=True) if v in read}
    types = [str(each.aval) for each in inputs]
    more = types, list(constants.values()), kept, list(window.rows), list(structure.variables)
    return kept, part_digest([*constants, *inputs], needed, jaxpr.outvars, more) or structure


class Windows:
    """Cuts the bursts of one structure.

    Attributes:
        identity: Equal for two structures whose start and step are the same functions of a window.
        row_size: The numbers in one step's inputs.
    """

    def __init__(self, structure: Structure) -> None:
        self._length = structure.length
        data = structure.arguments.data

        def inputs(data: Data) -> dict[int, jax.Array]:
            found = structure.program(data).fixed_inputs or {}
            return {
                index: leaf
                for index, leaf in found.items()
                if not jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
            }

        closed, rows = jax.make_jaxpr(inputs, return_shape=True)(data)
        self.row_size = sum(math.prod(like.shape[1:]) for like in rows.values())
        self._closed, self._indices = closed, sorted(rows)
        self._compiled = Compiled(inputs, Effort.PROBE)
        one = {
            i: jax.ShapeDtypeStruct((1, *like.shape[1:]), like.dtype) for i, like in rows.items()
        }
        self._kept, self.identity = _identify(structure, Window(data, one, np.zeros(1, int), None))

    def _inputs_of(self, data: Data) -> dict[int, np.ndarray]:
        jaxpr = self._closed.jaxpr
        if equations.needed(jaxpr.eqns, jaxpr.outvars)[0]:
            return on_host(self._compiled(data))
        # The scan takes its arrays as they are, so nothing needs compiling.
        values = [*self._closed.consts, *data]
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], values, strict=True))
        found = (np.asarray(equations.atom_value(each, known)) for each in jaxpr.outvars)
        return dict(zip(self._indices, found, strict=True))

    def cut(self, data: Data, size: int) -> Iterator[Window]:
        """Windows of `size` steps. The last is filled up with the burst's last step."""
        data, length = list(map(_on_host, data)), self._length
        inputs = self._inputs_of(data)
        kept = [leaf if keep else None for leaf, keep in zip(data, self._kept, strict=True)]
        for first in range(0, length, size):
            times = np.arange(first, first + size, dtype=jnp.result_type(int))
            rows = {index: leaf.take(times, 0, mode="clip") for index, leaf in inputs.items()}
            yield Window(kept, rows, times, times.dtype.type(length))


def windows_of(structure: Structure) -> Windows:
    """Those of `structure`, which keeps them."""
    if structure.windows is None:
        structure.windows = Windows(structure)
    return structure.windows
