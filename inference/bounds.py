"""Cramér-Rao bounds, from the curvature of a declaration's log-density on its own simulations.

The information is J = −E ∇² log p, and the mean squared error of g(θ) is at least ∇g J⁻¹ ∇gᵀ. In the
classical bound p is the likelihood, and in the Bayesian one the joint density (Van Trees, 1968).
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from numpyro import handlers
from scipy import linalg

from ..models.blocks import whole_number
from .density import Kernel, Particle, continuous_sites
from .errors import ProgramError
from .numerics import is_complex
from .program import (
    Cache,
    Data,
    Plan,
    Structure,
    Values,
    Variable,
    data_site,
    identify,
    read,
    running_model,
    taking_received,
    trace_sites,
)

MAX_UNKNOWNS = 2000
_GROUPS = 8
_SMOOTH_PRIORS = ("Normal", "MultivariateNormal", "ComplexNormal", "VonMises", "StudentT")


class Bound(NamedTuple):
    """The least mean squared error of a site, and that figure's Monte Carlo standard error.

    Both have the site's shape, with time first in the scan. For a complex site it is E|error|².
    """

    mse: np.ndarray
    standard_error: np.ndarray


def _as_real(values: Values) -> Values:
    """Each site with a last axis of its one or two real parts."""
    return {
        name: jnp.stack([value.real, value.imag] if is_complex(value) else [value], axis=-1)
        for name, value in values.items()
    }


def _has_regular_prior(site: Variable) -> bool:
    turns = site.width / site.period if site.width and site.period else 0.5
    return site.family in _SMOOTH_PRIORS or bool(np.isclose(turns, max(round(turns), 1)))


class _Information:
    """The compiled information matrices of one program, whose data are those of the site `observed`."""

    observed: str

    def __init__(self, structure: Structure, known_symbols: bool) -> None:
        self.plan = plan = Plan(structure, kalman=False)
        self.unknowns = continuous_sites(plan)
        discrete = [variable for variable in structure.latent() if variable.discrete]
        self.known = discrete if known_symbols else []
        for variable in discrete:
            if not known_symbols and plan.roles[variable.name] != "enumerated":
                raise ProgramError(
                    f"Site {variable.name!r} cannot be summed out step by step; "
                    "known_symbols=True gives a looser bound that takes it as known."
                )
        if not self.unknowns:
            raise ProgramError("The model has no continuous latent site to bound.")
        names = {variable.name for variable in self.unknowns}
        self.bounded = self.unknowns + [
            v
            for v in plan.variables.values()
            if v.kind == "deterministic"
            and jnp.issubdtype(v.dtype, jnp.inexact)
            and set() < structure.flow["value"][v.name].sources <= names
        ]
        self._means: dict[str | None, Any] = {}

    def compiled_mean(self, slot: int, data: Data) -> Callable[..., Any]:
        """`_mean`, compiled anew after an edit that shows only when the model simulates."""
        name = identify(lambda data: self._unobserved(slot, data)(), {"data": data}, ["data"])
        fresh = jax.jit(lambda *rest: self._mean(*rest), static_argnums=(0, 1))
        return self._means.setdefault(name, fresh)

    def _unobserved(self, slot: int, data: Data) -> Callable[[], Any]:
        blank = [None if index == slot else leaf for index, leaf in enumerate(data)]
        return self.plan.structure.arguments.bind(self.plan.structure.model, blank)

    def _simulate(self, slot: int, key: jax.Array, data: Data, at: Values) -> Values:
        model = self._unobserved(slot, data)
        with running_model(validates=True):
            trace = handlers.trace(handlers.substitute(handlers.seed(model, key), at)).get_trace()
        return {name: trace[name]["value"] for name in self.plan.variables if name in trace}

    def _log_density(self, kernel: Kernel, values: Values, prior: bool) -> jax.Array:
        moving = {name: v for name, v in values.items() if not self.plan.variables[name].static}

        def step(particle: Particle, now: Any) -> tuple[Particle, Particle]:
            return kernel.follow(particle, *now), particle

        inputs = jnp.arange(self.plan.structure.length), moving
        particles = jax.lax.scan(step, kernel.follow(None, 0, values), inputs)[1]
        parts = kernel.weigh(None, 0, values), jax.vmap(kernel.weigh)(particles, *inputs)
        return jnp.sum(
            jnp.stack([jnp.sum(p.log_likelihood + (p.log_prior if prior else 0)) for p in parts])
        )

    def _one(self, slot: int, prior: bool, key: jax.Array, data: Data, at: Values) -> Any:
        sites = self._simulate(slot, key, data, at)
        data = [sites[self.observed] if index == slot else leaf for index, leaf in enumerate(data)]
        kernel = Kernel(self.plan, data)
        truth, unravel = ravel_pytree(_as_real({v.name: sites[v.name] for v in self.unknowns}))
        if len(truth) > MAX_UNKNOWNS:
            raise ValueError(f"{len(truth)} unknowns exceed the bounds' limit of {MAX_UNKNOWNS}.")

        def values(vector: jax.Array) -> Values:
            return {v.name: sites[v.name] for v in self.known} | {
                name: parts[..., 0] if parts.shape[-1] == 1 else parts[..., 0] + 1j * parts[..., 1]
                for name, parts in unravel(vector).items()
            }

        def bounded(vector: jax.Array) -> Values:
            found = kernel.program.replay(key, values(vector))[0]
            return _as_real({v.name: found[v.name] for v in self.bounded})

        curvature = jax.hessian(lambda vector: self._log_density(kernel, values(vector), prior))
        return -curvature(truth), jax.jacfwd(bounded)(truth)

    def _mean(self, slot: int, prior: bool, keys: jax.Array, data: Data, at: Values) -> Any:
        """The information matrix, and the Jacobians of the bounded sites, averaged over `keys`."""

        def add(total: Any, key: jax.Array) -> tuple[Any, None]:
            one = self._one(slot, prior, key, data, at)
            return jax.tree.map(lambda so_far, more: so_far + more / len(keys), total, one), None

        like = jax.eval_shape(lambda: self._one(slot, prior, keys[0], data, at))
        return jax.lax.scan(add, jax.tree.map(jnp.zeros_like, like), keys)[0]


def _invert(information: np.ndarray, jacobians: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    with np.errstate(all="ignore"):
        scales = 1 / np.sqrt(np.diag(information))
        scaled = information * scales * scales[:, None]
    if not np.isfinite(scaled).all() or linalg.eigvalsh(scaled, subset_by_index=(0, 0))[0] < 1e-10:
        raise ValueError(
            "The information matrix is singular: the data do not determine every unknown, "
            "or num_bursts is too small to show it."
        )
    covariance = linalg.inv(scaled) * scales * scales[:, None]
    return {name: np.sum(g @ covariance * g, axis=(-2, -1)) for name, g in jacobians.items()}


class CramerRao:
    """Lower bounds on the mean squared error of a program's continuous and deterministic sites.

    The information matrix is the Hessian of the declared log-density, averaged over simulated
    bursts. So the density must be twice differentiable, and the model must simulate when its
    keyword `received` is None. A bound sees only the curvature at the truth, and no other mode.
    It takes up to 2,000 real unknowns. A bound has the square of its site's unit.

    Args:
        model: The program, as for `SMC`.
        known_symbols: Takes the discrete sites as known, which gives the looser "modified"
            bound. By default they are summed out.
        num_bursts: How many to average over; rounded up to a multiple of 8.

    >>> import jax
    >>> from carrierzoo.models import blind_cfo
    >>> bounds = CramerRao(blind_cfo, known_symbols=True, num_bursts=8)
    >>> bound = bounds.classical(jax.random.key(0), {"cfo": 0.1}, noise_variance=0.1)["cfo"]
    >>> print(f"{bound.mse ** 0.5:.0e} cycles per symbol")
    6e-05 cycles per symbol
    """

    def __init__(
        self, model: Callable[..., Any], *, known_symbols: bool = False, num_bursts: int = 200
    ) -> None:
        num_bursts = whole_number("num_bursts", num_bursts, 1)
        self._model, self._group_size = taking_received(model), -(-num_bursts // _GROUPS)
        self._cache = Cache(self._model, lambda structure: _Information(structure, known_symbols))

    def _find(self, settings: dict[str, Any]) -> tuple[_Information, Data, int]:
        """The compiled matrices, the data, and the place of `received` among them."""
        if "received" in settings:
            raise ValueError("A bound holds over all bursts, so it takes no received.")

        names: list[str] = []

        def simulate(key: jax.Array) -> Any:
            sites = trace_sites(self._model, key, settings | {"received": None})
            names.append(data_site(self._model, settings, sites))
            return sites[names[0]]["value"]

        like = jax.eval_shape(simulate, jax.random.key(0))
        received = np.ones(like.shape, like.dtype)
        information, data = self._cache.find((), settings | {"received": received})
        given = read(self._model, settings | {"received": received})[1]
        slots = [index for index, leaf in enumerate(given) if leaf is received]
        if not slots:
            raise ProgramError("For a bound, the model must accept a traced array as received.")
        information.observed = names[0]
        return information, data, slots[0]

    def _bounds(
        self, key: jax.Array, found: tuple[_Information, Data, int], prior: bool, at: Values
    ) -> dict[str, Bound]:
        information, data, slot = found
        mean = information.compiled_mean(slot, data)
        groups = [
            jax.tree.map(np.float64, mean(slot, prior, keys, data, at))
            for keys in jax.random.split(key, (_GROUPS, self._group_size))
        ]

        def pooled(chosen: list[Any]) -> dict[str, np.ndarray]:
            return _invert(*jax.tree.map(lambda *parts: np.mean(parts, axis=0), *chosen))

        jackknife = [pooled(groups[:index] + groups[index + 1 :]) for index in range(_GROUPS)]
        return {
            name: Bound(
                mse, np.std([each[name] for each in jackknife], axis=0) * (_GROUPS - 1) ** 0.5
            )
            for name, mse in pooled(groups).items()
        }

    def classical(
        self, key: jax.Array, at: Mapping[str, Any], /, **settings: Any
    ) -> dict[str, Bound]:
        """By site, the bound on unbiased estimators. The priors play no part.

        Args:
            at: The true value of every continuous latent site, with time first in the scan.
            settings: The model's keywords.
        """
        found = self._find(settings)
        plan, values = found[0].plan, {}
        names = [site.name for site in found[0].unknowns]
        if set(at) != set(names):
            raise ValueError(f"The classical bound needs the values of exactly {', '.join(names)}.")
        for site in found[0].unknowns:
            shape = site.shape if site.static else (plan.structure.length, *site.shape)
            if np.shape(at[site.name]) not in ((), shape):
                raise ValueError(f"The value of {site.name!r} must have the shape {shape}.")
            values[site.name] = jnp.broadcast_to(jnp.asarray(at[site.name], site.dtype), shape)
        return self._bounds(key, found, False, values)

    def bayesian(self, key: jax.Array, /, **settings: Any) -> dict[str, Bound]:
        """By site, Van Trees's bound on any estimator, averaged over the priors.

        It needs priors that are smooth and have no edge: Gaussian, Student's, von Mises, or
        uniform on a whole circle.
        """
        found = self._find(settings)
        for site in found[0].unknowns:
            if not _has_regular_prior(site):
                raise ProgramError(
                    f"The Bayesian bound needs a smooth prior with no edge, and that of "
                    f"{site.name!r} is {site.family}; take the classical bound, or a Gaussian prior."
                )
        return self._bounds(key, found, True, {})
