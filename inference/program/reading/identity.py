"""Identifies a model by what it traces to, constants included.

A model may read a global, an attribute, an array or a file, and no reading of its source finds them
all. Each of them that matters leaves its mark in the jaxpr. The scan is traced for one step.

Some operations keep code in an object, as a user's derivative rule does. They are known by what that
code traces to. A digest of anything that cannot be seen into says so, and must never count as equal.
"""

import enum
import hashlib
import inspect
import uuid
from collections.abc import Callable, Collection, Generator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from types import CodeType, SimpleNamespace
from typing import Any
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.extend.core import Literal, jaxprs_in_params
from numpyro.distributions import Delta
from numpyro.distributions.util import lazy_property
from numpyro.primitives import Messenger

from ....models import ComplexNormal
from .arguments import Arguments, is_library_type, is_own_function
from .operations import behaviour, has_users_code, is_bookkeeping, is_code, is_layout
from .scans import Scan, is_scan, running_model
from .sites import peel

_NUMERIC = (int, float, complex, np.ndarray, np.generic, jax.Array)
_PLAIN = (type(None), str, np.dtype, enum.Enum, CodeType, *_NUMERIC)
_UNSEEN = "¿"
_HIGHEST_ORDER = 3  # of a derivative that the engine takes: the Hessian of a Kalman filter

# JAX keeps the jaxprs of jitted functions, such as those of `jax.numpy`, so most come again.
_digests: WeakKeyDictionary[Any, str] = WeakKeyDictionary()
_order: ContextVar[int] = ContextVar("order", default=0)
_confirmed: ContextVar[dict[Any, Any] | None] = ContextVar("confirmed", default=None)


def _hashed(parts: Any) -> str:
    text = repr(parts)
    return hashlib.sha256(text.encode()).hexdigest()[:24] + _UNSEEN * (_UNSEEN in text)


def is_complete(digest: str | None) -> bool:
    """Whether all that it stands for could be seen."""
    return not (digest or "").endswith(_UNSEEN)


def _constant(value: Any) -> Any:
    if isinstance(value, Tracer):
        return value.shape, str(value.dtype)
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    return array.shape, array.dtype.str, hashlib.sha256(array.tobytes()).digest()


def _described(value: Any) -> Any:
    """A parameter of an equation or a site, in a form that is the same in every process."""
    if value is None or isinstance(value, str | int | float | complex | np.dtype | enum.Enum):
        return value
    if isinstance(value, tuple | list):
        return [_described(each) for each in value]
    if isinstance(value, Mapping):
        return [(name, _described(value[name])) for name in sorted(value, key=str)]
    if isinstance(value, _NUMERIC):
        return _constant(value)
    if isinstance(value, CodeType):
        return value.co_code, value.co_names, _described(value.co_consts)
    if not hasattr(value, "eqns"):
        return repr(value) if is_layout(value) else type(value).__name__
    if _order.get():
        return _digest(value)
    if (known := _digests.get(value)) is None:
        known = _digests[value] = _digest(value)
    return known


def _is_opaque(value: Any) -> bool:
    """Whether `_described` would miss something that decides a result."""
    if isinstance(value, _PLAIN) or hasattr(value, "eqns") or is_layout(value):
        return False
    if isinstance(value, Mapping | tuple | list):
        parts = value.values() if isinstance(value, Mapping) else value
        return any(map(_is_opaque, parts))
    return has_users_code(value) if is_code(value) else not is_bookkeeping(value)


def _hidden_part(equation: Any) -> Any:
    """What the parameters of an equation leave out; False if they tell all."""
    name, params = equation.primitive.name, equation.params
    if name == "pure_callback":
        function = getattr(params["callback"], "callback_func", None)
        cells = [cell.cell_contents for cell in getattr(function, "__closure__", None) or ()]
        # A function without code of its own, such as one of SciPy's, is known by its name.
        code = getattr(function, "__code__", None) or getattr(function, "__name__", _UNSEEN)
        return _described([code, cells]) + [_UNSEEN] * _is_opaque(cells)
    if not _is_opaque(params):
        return False
    token = _order.set(_order.get() + 1)
    try:
        return list(map(_digest, behaviour(equation, _order.get() <= _HIGHEST_ORDER)))
    except Exception:
        return _UNSEEN
    finally:
        _order.reset(token)


def _digest(closed: Any, with_shapes: bool = True) -> str:
    jaxpr = getattr(closed, "jaxpr", closed)
    constants = dict(
        zip(jaxpr.constvars, map(_constant, getattr(closed, "consts", ())), strict=False)
    )
    numbers = {variable: index for index, variable in enumerate(jaxpr.invars)}

    def name(variable: Any) -> Any:
        if isinstance(variable, Literal):
            return _constant(variable.val)
        return constants.get(variable) or numbers.setdefault(variable, len(numbers))

    equations = [
        (
            equation.primitive.name,
            [name(variable) for variable in (*equation.invars, *equation.outvars)],
            [_described(value) for key, value in sorted(equation.params.items()) if key != "name"],
            _hidden_part(equation),
        )
        for equation in jaxpr.eqns
    ]
    inputs = [str(variable.aval) for variable in jaxpr.invars if with_shapes]
    return _hashed([inputs, equations, [name(variable) for variable in jaxpr.outvars]])


def _calls_back(equation: Any) -> bool:
    inner = (each for jaxpr in jaxprs_in_params(equation.params) for each in jaxpr.eqns)
    return "callback" in equation.primitive.name or any(map(_calls_back, inner))


def part_digest(inputs: list[Any], equations: list[Any], outputs: list[Any], more: Any) -> Any:
    """Of some equations, whatever the shapes of their `inputs`; None if their code is not to be shared."""
    part = SimpleNamespace(constvars=[], invars=inputs, eqns=equations, outvars=outputs)
    digest = _hashed([_digest(part, with_shapes=False), _described(more)])
    return digest if is_complete(digest) and not any(map(_calls_back, equations)) else None


def _is_plain(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(isinstance(each, int) for each in value)
    return value is None or isinstance(value, _NUMERIC)


def _is_told_by_parameters(base: Any) -> bool:
    """Whether a distribution is a library's and holds only numbers, so that its code need not be traced."""
    fields = (each for name, each in vars(base).items() if name != "_support")
    return is_library_type(type(base)) and type(base) is not Delta and all(map(_is_plain, fields))


def _density_parts(distribution: Any, value: Any) -> Any:
    """What fixes a site's density."""
    base, mask = peel(distribution)
    form = [type(base).__name__, distribution.batch_shape, distribution.event_shape, mask]
    if _is_told_by_parameters(base):
        # A lazy property is derived from the others, and is there only once it has been asked for.
        return form, {
            name: value
            for name, value in vars(base).items()
            if not isinstance(inspect.getattr_static(type(base), name, None), lazy_property)
        }
    support = base.support
    counted = jnp.asarray(value, int) if getattr(support, "is_discrete", False) else value
    return form, type(support).__name__, jax.tree.leaves(support), base.log_prob(counted)


class _Tracer(Messenger):
    """Draws the latent sites, takes one step of a scan for all, and lists what it sees in `seen`."""

    def __init__(self, key: jax.Array, time: jax.Array, seen: list[Any]) -> None:
        super().__init__()
        self.key, self.time, self.seen = key, time, seen

    def process_message(self, msg: Any) -> None:
        msg["stop"] = True
        if is_scan(msg):
            msg["value"] = self._one_step(Scan.of(msg, self))
        elif msg["value"] is not None or msg["kwargs"].get("rng_key", False) is not None:
            return
        elif msg["type"] == "sample" and _is_told_by_parameters(base := peel(msg["fn"])[0]):
            msg["value"] = self._stand_in(base, msg["fn"].shape(msg["kwargs"]["sample_shape"]))
        else:
            msg["kwargs"]["rng_key"] = self.key

    def _stand_in(self, base: Any, shape: tuple[int, ...]) -> jax.Array:
        """A new variable of the trace, which costs less than a draw."""
        kind = complex if type(base) is ComplexNormal else int if base.is_discrete else float
        return jax.lax.broadcast(
            jax.lax.convert_element_type(self.time, jnp.result_type(kind)), shape
        )

    def _one_step(self, scan: Scan) -> Any:
        now = jax.tree.map(
            lambda leaf: jax.lax.dynamic_index_in_dim(leaf, self.time, keepdims=False),
            jax.tree.map(jnp.asarray, scan.inputs),
        )
        init = jax.tree.map(jnp.asarray, scan.init)
        with _Tracer(self.key, self.time, self.seen):
            carry, outputs = scan.step(self.time, init, now)
        around = [type(handler).__name__ for handler in scan.foreign]
        self.seen.append([scan.length, scan.reverse, around, *map(jax.tree.leaves, (init, carry))])
        outputs = jax.tree.map(lambda leaf: jax.lax.broadcast(leaf, (scan.length,)), outputs)
        return (scan.length, None, carry), (SimpleNamespace(trace={}), outputs)

    def postprocess_message(self, msg: Any) -> None:
        if msg["type"] in ("sample", "deterministic"):
            self.seen.append([msg["name"], msg["value"]])
        if msg["type"] == "sample":
            plates = [tuple(plate) for plate in msg["cond_indep_stack"]]
            distribution = _density_parts(msg["fn"], msg["value"])
            self.seen.append([msg["is_observed"], msg["scale"], msg["infer"], plates, distribution])


def trace_digest(model: Callable[..., Any], arguments: Arguments) -> str:
    """Equal in any process for two calls that are one program, whatever their traced data."""
    described = []

    def run(key: jax.Array, time: jax.Array, data: list[Any]) -> list[Any]:
        seen: list[Any] = []
        with running_model(), _Tracer(key, time, seen):
            seen.append(arguments.bind(model, data)())
        leaves = jax.tree.leaves(seen, lambda leaf: leaf is None)
        described.extend(map(_described, leaves))
        return [leaf for leaf in leaves if isinstance(leaf, Tracer)]

    data = [jax.ShapeDtypeStruct(np.shape(leaf), jnp.result_type(leaf)) for leaf in arguments.data]
    time = jax.ShapeDtypeStruct((), np.uint32)
    closed = jax.make_jaxpr(run)(jax.eval_shape(jax.random.key, 0), time, data)
    return _hashed([described, _digest(closed)])


@contextmanager
def unedited() -> Generator[None]:
    """Within it nobody edits a model, so one trace serves all the bursts of a loop."""
    token = _confirmed.set(confirmed())
    try:
        yield
    finally:
        _confirmed.reset(token)


def confirmed() -> dict[Any, Any]:
    """What has been found current within `unedited`. Outside it, nothing is remembered."""
    found = _confirmed.get()
    return {} if found is None else found


def identity_of(model: Callable[..., Any], arguments: Arguments) -> str | None:
    """`trace_digest`; or None where the signature tells all, as for our model on plain arguments."""
    return None if is_own_function(model) and arguments.plain else trace_digest(model, arguments)


def can_be_edited(model: Callable[..., Any], keywords: Mapping[str, Any]) -> bool:
    return not (is_own_function(model) and Arguments.of((), dict(keywords)).plain)


def identify(
    model: Callable[..., Any], keywords: Mapping[str, Any], traced: Collection[str] = ()
) -> str | None:
    """`identity_of` the model for these keywords. All their values count but those of `traced`.

    One that is not complete differs at every call.
    """
    arguments = Arguments.of((), dict(keywords))
    owners = [name for name in sorted(keywords) for _ in jax.tree.leaves(keywords[name])]
    data = tuple(index for index in arguments.traced if owners[index] in traced)
    digest = identity_of(model, arguments.tracing(data))
    return digest if is_complete(digest) else uuid.uuid4().hex + _UNSEEN
