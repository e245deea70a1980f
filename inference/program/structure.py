"""A program's sites, their shapes, and how they depend on each other. No data are needed."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints

from ..errors import ProgramError
from ..numerics import real_size
from .jaxprs import (
    OWN_DERIVATIVE,
    Alignment,
    Dependence,
    affine_rule,
    alignment_rule,
    equations,
    propagate,
)
from .reading import (
    TRACING_ERRORS,
    Arguments,
    Data,
    Execution,
    Program,
    Site,
    Values,
    confirmed,
    identity_of,
    is_masked_out,
    peel,
    trace_digest,
)
from .tail import tail_of

_INDEPENDENT = Dependence()
_MAX_REPORTED_STATIC_SIZE = 16


@dataclass(frozen=True)
class Variable:
    """What is fixed about one site.

    Attributes:
        kind: "latent", "observed" or "deterministic".
        static: Whether it stands before the scan. If not, `shape` is that of one step.
        dimensions: A name for each axis, from the plates.
        outcomes: The values of a discrete site, if they are finitely many and always the same.
        period: That of a circular quantity.
        wrapped: Whether the density itself is periodic, as a von Mises distribution's is.
        width: Of a uniform prior, where it is a constant.
        family: The name of a latent site's kind of distribution.
    """

    name: str
    kind: str
    static: bool
    shape: tuple[int, ...]
    dtype: Any
    dimensions: tuple[str, ...]
    gaussian: bool = False
    discrete: bool = False
    outcomes: np.ndarray | None = None
    period: float | None = None
    wrapped: bool = False
    width: float | None = None
    family: str = ""


def _concrete(compute: Callable[[], Any]) -> np.ndarray | None:
    try:
        with jax.ensure_compile_time_eval():
            return np.asarray(compute())
    except TRACING_ERRORS:
        return None


def _outcomes(distribution: Any) -> np.ndarray | None:
    # NumPyro would compile two kernels to count.
    if type(distribution) in (dist.CategoricalProbs, dist.CategoricalLogits):
        return np.arange(distribution.support.upper_bound + 1, dtype=jnp.result_type(int))
    return _concrete(lambda: distribution.enumerate_support(expand=False).ravel())


def _describe(name: str, site: Site | None, value: jax.Array, static: bool) -> Variable:
    dimensions = [f"{name}_dim_{axis}" for axis in range(value.ndim)]
    if site is None:
        return Variable(name, "deterministic", static, value.shape, value.dtype, tuple(dimensions))
    for plate in site.plates:
        axis = value.ndim - site.distribution.event_dim + plate.dim
        if axis >= 0 and value.shape[axis] == plate.size:
            dimensions[axis] = plate.name
    kind = "observed" if site.observed else "latent"
    variable = Variable(
        name, kind, static, value.shape, value.dtype, tuple(dimensions), site.gaussian is not None
    )
    if site.observed:
        return variable
    if site.scale is not None or is_masked_out(site.distribution):
        raise ProgramError(
            f"Latent site {name!r} is scaled or masked out, so it has no prior to draw from; "
            "give it a proper prior, and add any other term with numpyro.factor."
        )
    base, outcomes, width = site.base, None, None
    if isinstance(base, dist.Delta) and not _concrete(lambda: np.all(base.log_density == 0)):
        raise ProgramError(
            f"Latent site {name!r} is a Delta with a log_density; use numpyro.deterministic, "
            "and add the term with numpyro.factor."
        )
    if base.has_enumerate_support and not base.event_shape:
        outcomes = _outcomes(base)
    if type(base) is dist.Uniform:
        width = _concrete(lambda: np.unique(np.subtract(base.high, base.low)).item())
    wrapped = base.support is constraints.circular
    period = site.infer.get("period", 2 * np.pi if wrapped else None)
    return replace(
        variable,
        discrete=base.support.is_discrete,
        outcomes=outcomes,
        period=None if period is None else float(period),
        wrapped=wrapped,
        family=type(base).__name__,
        width=None if width is None else float(width),
    )


def _any_draw(name: str, distribution: Any) -> jax.Array:
    try:
        return distribution.sample(jax.random.key(0))
    except NotImplementedError:
        raise ProgramError(
            f"Site {name!r} has a distribution that cannot be drawn from; give it a proper prior."
        ) from None


class Structure:
    """The analysis of one model for one signature of arguments. All algorithms share it.

    Attributes:
        check: Raises or warns if the priors cannot be drawn from with the data of one call.
        windows: What `windows_of` has made of it.
        digest: What the model traced to; None if it cannot be edited.
        variables: Every site that the start or a step has, in the program's order.
        tail: Those of them that stand after the scan, as `Program` takes them.
        derived: The deterministic sites after the scan, which only whole draws have.
        length: The number of steps.
        carry_types: Shapes and types of the carry's leaves.
        flow: For each part of a step, such as "density" by site, the latent sites that it depends on.
        from_carry: The same, with the positions in the incoming carry as the sources.
        read_by_step: The sites on which a step's densities or carry depend other than through the carry.
    """

    check: Callable[[Data], None]
    windows: Any = None

    def __init__(self, model: Callable[..., Any], arguments: Arguments) -> None:
        self.model, self.arguments = model, arguments
        jax.eval_shape(self._survey, arguments.data)
        self._jaxpr, self._output_form = self._trace()
        self.signature = arguments.signature
        self.digest = identity_of(model, arguments)
        self._affine = affine_rule(self._worth)
        start = self.push(Dependence.on, [Dependence()] * len(self.carry_types))
        self._fixed_inputs = [i for i, leaf in enumerate(start["inputs"]) if not leaf.sources]
        densities = [
            term for name, term in start["density"].items() if not self.variables[name].static
        ]
        self.read_by_step = Dependence().join(*densities, *start["carry"]).sources

        # What a leaf of the carry depends on is what it can have collected over any number of steps.
        self.carry: list[Dependence] = start["initial"]
        while True:
            self.flow = self.push(Dependence.on, self.carry)
            grown = [a.join(b) for a, b in zip(self.carry, self.flow["carry"], strict=True)]
            if grown == self.carry:
                break
            self.carry = grown
        positions = [Dependence.on(index) for index in range(len(self.carry))]
        self.from_carry = self.push(lambda _: _INDEPENDENT, positions)

    def _survey(self, data: Data) -> None:
        program = Program(self.arguments.bind(self.model, data))
        start = program.start(_any_draw)
        # The first carry may be a Python number, which the step then widens.
        carry = program.step(start.values, start.carry, jnp.asarray(0), _any_draw).carry
        carry = [
            new.astype(jnp.result_type(old, new))
            for old, new in zip(start.carry, carry, strict=True)
        ]
        step = program.step(start.values, carry, jnp.asarray(0), _any_draw)
        self.carry_types = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in carry]
        self.length = program.length(_any_draw)
        if repeated := set(step.sites) & {*start.sites, *start.values}:
            raise ProgramError(
                f"Site {repeated.pop()!r} is both before and in the scan; rename one."
            )
        self.tail, self.derived = {}, {}
        for name, site in program.after_the_scan({*start.sites, *step.sites, *step.values}).items():
            if site["type"] == "deterministic":
                value = jnp.asarray(site["value"])
                is_timed = value.shape[:1] == (self.length,)
                self.derived[name] = _describe(
                    name, None, value[0] if is_timed else value, not is_timed
                )
            elif not self.tail:
                program.tail = self.tail = tail_of(
                    program, start.values, step.returned, self.length
                )
                step = program.step(start.values, carry, jnp.asarray(0), _any_draw)
        self.variables: dict[str, Variable] = {}
        for static, part in ((True, start), (False, step)):
            values = part.values | {name: site.value for name, site in part.sites.items()}
            for name, value in values.items():
                if name not in self.variables:
                    self.variables[name] = _describe(name, part.sites.get(name), value, static)

    @property
    def shown(self) -> dict[str, Variable]:
        """The sites in the shapes that NumPyro's own run gives them, those after the scan too."""
        last = (name for name, has_rows in self.tail.items() if not has_rows)
        whole = {name: replace(self.variables[name], static=True) for name in last}
        return self.variables | whole | self.derived

    def bound(self, data: Data) -> Program:
        """As `program`, without its preparations."""
        return Program(self.arguments.bind(self.model, data), self.carry_types, tail=self.tail)

    def _trace(self) -> tuple[Any, Any]:
        def terms(part: Execution) -> dict[str, dict[str, Any]]:
            sites = part.sites.items()
            gaussian = [(name, site) for name, site in sites if site.gaussian is not None]
            return {
                "density": {name: site.log_prob() for name, site in sites},
                "support": {
                    name: [jnp.asarray(bound) for bound in jax.tree.leaves(site.base.support)]
                    for name, site in sites
                },
                "residual": {name: site.residual() for name, site in gaussian},
                "peak": {name: site.log_peak() for name, site in gaussian},
                "value": part.values,
                "mask": {
                    name: mask
                    for name, site in sites
                    if not site.observed and (mask := peel(site.distribution)[1]) is not None
                },
            }

        def both_parts(inputs: dict[str, Any]) -> dict[str, Any]:
            program = self.bound(inputs["data"])
            latent = inputs["latent"]
            start = program.start(lambda name, _: latent[name])
            step = program.step(
                latent, inputs["carry"], inputs["time"], lambda name, _: latent[name]
            )
            first, second = terms(start), terms(step)
            joined = {kind: first[kind] | second[kind] for kind in first}
            return joined | {"initial": start.carry, "carry": step.carry, "inputs": start.inputs}

        inputs = {
            "data": self.arguments.data,
            "latent": {v.name: jax.ShapeDtypeStruct(v.shape, v.dtype) for v in self.latent()},
            "carry": self.carry_types,
            "time": 0,
        }
        closed, outputs = jax.make_jaxpr(both_parts, return_shape=True)(inputs)
        return closed.jaxpr, jax.tree.structure(outputs)

    def _worth(self, source: Any) -> float:
        variable = self.variables.get(source)
        if variable is None or not variable.gaussian:
            return 0
        return real_size([variable]) * (1 if variable.static else 100)

    def push(
        self,
        latent: Callable[[str], Any],
        carry: list[Any],
        constant: Any = _INDEPENDENT,
        rule: Any = None,
    ) -> dict[str, Any]:
        """Abstract values of every part of the program, from those of the sites and the carry."""
        # In the order in which JAX flattens the dictionaries of `_trace`: by sorted key.
        names = sorted(variable.name for variable in self.latent())
        inputs = [*carry, *[constant] * len(self.arguments.traced), *map(latent, names), constant]
        opaque = () if rule else OWN_DERIVATIVE
        outputs = propagate(self._jaxpr, inputs, constant, rule or self._affine, opaque)
        return self._output_form.unflatten(outputs)

    def latent(self, static: bool | None = None) -> list[Variable]:
        variables = self.variables.values()
        return [v for v in variables if v.kind == "latent" and static in (None, v.static)]

    @property
    def reported(self) -> list[Variable]:
        """The sites that get filtered moments. A long static array would cost steps² to report."""
        return [
            variable
            for variable in self.variables.values()
            if variable.kind == "latent"
            or variable.kind == "deterministic"
            and (not variable.static or math.prod(variable.shape) <= _MAX_REPORTED_STATIC_SIZE)
        ]

    def alignments(self, symbols: list[Variable]) -> Mapping[str, Alignment]:
        """How each site's density depends on the equally shaped arrays `symbols`."""
        axes = tuple(axis for axis, size in enumerate(symbols[0].shape) if size > 1)
        start = dict.fromkeys((symbol.name for symbol in symbols), axes)
        return self.push(start.get, [None] * len(self.carry), None, alignment_rule)["density"]

    def dependence_on(self, name: str) -> dict[str, Any]:
        """As `flow`, within one step and with all sites but `name` held fixed."""
        own = {name: Dependence.on(name)}
        return self.push(lambda site: own.get(site, _INDEPENDENT), [_INDEPENDENT] * len(self.carry))

    def forgets(self, names: set[str]) -> bool:
        """Whether the carry holds the sites `names` of the last step only, and of none before."""
        holding = {index for index, leaf in enumerate(self.carry) if leaf.sources & names}
        return not any(leaf.sources & holding for leaf in self.from_carry["carry"])

    def rotates(self) -> bool:
        """Whether the program has an operation that could make a site periodic."""
        return any(
            equation.primitive.name in ("sin", "cos")
            or equation.primitive.name == "exp"
            and jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.complexfloating)
            for equation in equations(self._jaxpr)
        )

    def placeholders(self, static: bool | None = None) -> Values:
        """A value of the right type for each latent site, for runs whose result ignores it."""
        return {
            v.name: jnp.full(v.shape, 1 if v.outcomes is None else v.outcomes[0], v.dtype)
            for v in self.latent(static)
        }

    def _require_unedited(self) -> None:
        # Parts of a result are compiled when they are first asked for, and read the model again.
        if self.digest is None or self in confirmed():
            return
        if trace_digest(self.model, self.arguments) != self.digest:
            raise ProgramError(
                "The model has changed since this run began. If you edited something that it "
                "reads, run it again; if it draws numbers of its own, draw with numpyro.sample."
            )

    def program(self, data: Data) -> Program:
        self._require_unedited()
        program = self.bound(data)
        values = self.placeholders(static=True)
        inputs = program.start(lambda name, _: values[name]).inputs
        return replace(program, fixed_inputs={index: inputs[index] for index in self._fixed_inputs})


def analyse(model: Callable[..., Any], arguments: Arguments) -> Structure:
    """Traces as many of the arguments as the model allows; the others become constants."""
    try:
        return Structure(model, arguments)
    except ProgramError:
        raise
    except TRACING_ERRORS:
        # If the model fails on concrete arguments too, the error is its own and goes up.
        structure = Structure(model, arguments.tracing(()))
    for index in sorted(arguments.traced, key=lambda i: -math.prod(np.shape(arguments.leaves[i])))[
        :16
    ]:
        try:
            structure = Structure(model, arguments.tracing((*structure.arguments.traced, index)))
        except TRACING_ERRORS:
            continue
    return structure
