"""What a program sends: its `data_symbol` sites, their pilots, and the samples equalised."""

import math
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...models import Constellation
from ...models.blocks import source_of
from ..backend import Compiled, Effort, padded_length, times
from ..numerics import as_real, linearise, on_host, pack, unpack, whitener
from ..program import Data, Execution, Site, Structure, Traced, Values
from .system import Arrays

_MOST_EQUALIZED = 16  # symbols in a step


def _error(site: Site) -> jax.Array:
    if site.gaussian is not None:
        return site.residual()
    return pack([jnp.nan_to_num(site.value - getattr(site.base, "loc", site.value))])


class Link:
    """The sources of one program.

    Attributes:
        structure: That of the program.
        alphabets: By site, the constellation of each `data_symbol`.
    """

    def __init__(self, structure: Structure) -> None:
        self.structure, self.alphabets = structure, dict[str, Constellation]()
        latent = {v.name: jax.ShapeDtypeStruct(v.shape, v.dtype) for v in structure.latent()}
        data = structure.arguments.data
        self._start = Traced(self._trace_start, data, latent)
        self._step = Traced(self._trace_step, data, (latent, structure.carry_types, 0))
        self._capacity, self._digest = padded_length(structure.length), None
        if (start := self._start.digest()) is not None:
            self._digest = self._step.digest(start, [v.static for v in structure.latent()])
        self._prepare = Compiled(self._prepared)
        self._known = self._compiled("known", {})
        self._equalized = self._compiled("equalized", self._sent_points())

    def _compiled(self, name: str, sent: dict[str, Any]) -> Compiled:
        label = self._digest and f"{self._digest} {name} {self._capacity}"
        return Compiled(partial(self._replay, sent), Effort.KERNEL, label)

    def _prepared(self, data: Data) -> Any:
        step = self._step
        return self._start.prepare(data), step.padded(
            step.prepare(data), step.inputs[2], self._capacity
        )

    def _describe(self, run: Execution) -> dict[str, Any]:
        known = {}
        for name, site in run.sites.items():
            if not site.observed and (source := source_of(site.distribution)) is not None:
                self.alphabets[name] = source.alphabet
                pilots = np.nan if source.known is None else source.known
                known[name] = jnp.broadcast_to(jnp.asarray(pilots, complex), site.value.shape)
        errors = pack(_error(site) for site in run.sites.values() if site.observed)
        return {"known": known, "carry": run.carry, "errors": errors}

    def _trace_start(self, data: Data, latent: Values) -> Any:
        return self._describe(self.structure.program(data).start(lambda name, _: latent[name]))

    def _trace_step(self, data: Data, varying: Any) -> Any:
        (latent, carry, time), program = varying, self.structure.program(data)
        return self._describe(program.step(latent, carry, time, lambda name, _: latent[name]))

    def _sent_points(self) -> dict[str, Any]:
        """By source, the variable with its complex value, if its own step holds all there is of it."""
        step, found = self._step, {}
        for name in step.outputs["known"]:
            index, errors = step.inputs[0][name], step.outputs["errors"]
            points, size = step.points_of(index, errors), math.prod(index.aval.shape)
            is_alone = len(points) == 1 and index not in step.reads(step.outputs["carry"])
            if is_alone and size <= min(_MOST_EQUALIZED, errors.aval.size // 2):
                found[name] = step.after_selection(points[0])
        return found

    def _replay(self, sent: dict[str, Any], both: Any, latent: Values) -> tuple[Values, Values]:
        start, step, variables = self._start, self._step, self.structure.variables
        static = {name: value for name, value in latent.items() if variables[name].static}
        given = {start.inputs[name]: value for name, value in static.items()}
        first = start(both[0], given, (start.outputs["carry"], start.outputs["known"]))
        prepared, (sites, leaves, clock) = both[1], step.inputs

        def one(carry: list[jax.Array], inputs: Any) -> Any:
            time, own = inputs
            given = {sites[name]: value for name, value in (static | own).items()}
            given |= dict(zip(leaves, carry, strict=True)) | {clock: time}

            def solved(variable: Any) -> jax.Array:
                def errors(vector: jax.Array) -> tuple[jax.Array, None]:
                    free = {variable: unpack(vector, [variable.aval])[0]}
                    return step(prepared, given | free, step.outputs["errors"]), None

                vector = as_real(step(prepared, given, variable)).ravel()
                error, jacobian, _ = linearise(errors, vector)[0]
                root = whitener(times(jacobian.T, jacobian))
                change = times(root.T, times(root, times(jacobian.T, error)))
                return unpack(vector - change, [variable.aval])[0]

            carry, known = step(prepared, given, (step.outputs["carry"], step.outputs["known"]))
            return carry, (known, {name: solved(variable) for name, variable in sent.items()})

        moving = {name: value for name, value in latent.items() if name not in static}
        known, equalized = jax.lax.scan(one, first[0], (jnp.arange(self._capacity), moving))[1]
        return first[1] | known, equalized

    def _run(self, compiled: Compiled, data: Data, sites: Arrays) -> tuple[Arrays, Arrays]:
        """A site that `sites` lack, as a truth does the samples, is zero; and so is the padding."""
        variables, steps, latent = self.structure.variables, slice(self.structure.length), {}
        for v in self.structure.latent():
            latent[v.name] = np.zeros((self._capacity,)[v.static :] + v.shape, v.dtype)
            latent[v.name][... if v.static else steps] = sites.get(v.name, 0)
        known, equalized = (
            {name: each if variables[name].static else each[steps] for name, each in part.items()}
            for part in on_host(compiled(self._prepare(data), latent))
        )
        return known, equalized

    def known(self, data: Data, sites: Arrays) -> Arrays:
        """By source, the pilots, with the steps first; NaN on data symbols."""
        return self._run(self._known, data, sites)[0]

    def equalize(self, data: Data, sites: Arrays) -> tuple[Arrays, Arrays]:
        """`known`, and by source the values that, as symbols, would explain the samples best at `sites`.

        The second is missing for a source whose symbols enter the carry, or outnumber the samples.
        """
        return self._run(self._equalized, data, sites)


link_of = lru_cache(maxsize=32)(Link)


def shaping(structure: Structure, data: Data, site: str) -> np.ndarray | None:
    """Each symbol's probabilities, (steps, ..., points); None if they are equal, or follow other sites."""
    variable, sources = structure.variables[site], structure.flow["density"][site].sources
    if variable.family != "CategoricalProbs" or sources - {site}:
        return None
    program, values = structure.program(data), structure.placeholders()
    start = program.start(lambda name, _: values[name])

    def at(time: jax.Array) -> jax.Array:
        step = program.step(values, start.carry, time, lambda name, _: values[name])
        return (start.sites | step.sites)[site].base.probs * jnp.ones((*variable.shape, 1))

    rows = np.asarray(jax.vmap(at)(jnp.arange(structure.length)), float)
    return rows[0] if variable.static else rows
