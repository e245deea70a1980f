"""A program's start and step, traced once with standard normal noise in place of the continuous sites."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

from ...numerics import real_size, split
from ...program import Data, Execution, Traced, Values, Variable
from .coordinates import NODES, from_noise, is_matched, log_density, within_support
from .observations import joined, residuals_of
from .roles import Roles

Prepared = tuple[list[jax.Array], list[jax.Array]]
"""What the start and the step compute from the data and the fitted sites alone."""


def _like(variable: Any) -> Any:
    return jax.ShapeDtypeStruct(variable.shape, variable.dtype)


def _noise_like(variables: list[Variable]) -> dict[str, Any]:
    return {v.name: jax.ShapeDtypeStruct((real_size([v]),), float) for v in variables}


class Declaration:
    """The start and the step, each traced once, with noise in place of the continuous sites."""

    def __init__(self, roles: Roles) -> None:
        self.roles, self.structure = roles, roles.structure
        fixed = self.structure.arguments.data, _noise_like(roles.fitted)
        static = _noise_like([v for v in roles.tracked if v.static])
        static |= {v.name: _like(v) for v in roles.enumerated if v.static}
        own = _noise_like([v for v in roles.tracked if not v.static])
        own |= {v.name: _like(v) for v in roles.enumerated + roles.propagated if not v.static}
        own |= {v.name: jax.ShapeDtypeStruct(v.shape, int) for v in roles.summed}
        carry = list(map(_like, self.structure.carry_types))
        self.start = Traced(self._start, fixed, static)
        self.step = Traced(self._step, fixed, (static, own, carry, 0))

    def _run(self, part: Callable[[Any], Execution], given: Values) -> tuple[Execution, Any]:
        """Runs a part of the program, and describes it as `Traced` can hold it."""
        roles, priors, shown, excess = self.roles, {}, {}, []
        summed, fitted = ({v.name for v in group} for group in (roles.summed, roles.fitted))

        def choose(name: str, distribution: Any) -> jax.Array:
            variable, noise = roles.variables[name], given[name]
            if variable.discrete:
                return noise
            if name in summed:
                weights = jax.vmap(lambda node: log_density(variable, distribution, node))(
                    NODES[:, None]
                )
                weights = jnp.nan_to_num(weights, nan=-np.inf) + np.log(np.gradient(NODES))
                priors[name] = jax.nn.log_softmax(weights)[noise]
                noise = jnp.asarray(NODES)[noise].ravel()
            elif name in fitted:
                priors[name] = log_density(variable, distribution, noise)
            elif is_matched(variable, distribution):
                standard = jnp.sum(norm.logpdf(noise))
                excess.append(log_density(variable, distribution, noise) - standard)
            value = from_noise(variable, distribution, noise, roles.is_bounded(variable))
            shown[name] = within_support(variable, distribution, value)
            return value

        run = part(choose)
        sites = run.sites.items()
        priors |= {name: site.log_prob() for name, site in sites if roles.variables[name].discrete}
        rows = joined(
            [residuals_of(site, name in roles.scaled) for name, site in sites if site.observed]
        )
        enumerated = [
            priors[v.name].sum() for v in roles.enumerated + roles.summed if v.name in priors
        ]
        return run, {
            "rows": rows._replace(offset=sum(enumerated, rows.offset)),
            "carry": run.carry,
            "priors": priors,
            "shown": shown,
            # The log prior of the tracked sites' noise, less that of standard normal noise.
            "excess": excess,
        }

    def _start(self, fixed: Any, static: Values) -> Any:
        data, fitted = fixed
        run, described = self._run(self.structure.program(data).start, static | fitted)
        return described | {"values": run.values}

    def _step(self, fixed: Any, varying: Any) -> Any:
        (data, fitted), (static, own, carry, time) = fixed, varying
        program = self.structure.program(data)
        before = self._run(program.start, static | fitted)[0].values
        run, described = self._run(lambda choose: program.step(before, carry, time, choose), own)
        values = {name: value for name, value in run.values.items() if name not in before}
        return described | {"values": values}

    def prepare(self, data: Data, fitted: jax.Array) -> Prepared:
        """`fitted` is the noise of the fitted sites, as one vector."""
        sites = self.roles.fitted
        parts = split(fitted, [(real_size([v]),) for v in sites])
        fixed = data, {v.name: part for v, part in zip(sites, parts, strict=True)}
        return self.start.prepare(fixed), self.step.prepare(fixed)

    def fitted_log_prior(self, prepared: Prepared) -> jax.Array:
        wanted = [self.start.outputs["priors"][v.name] for v in self.roles.fitted]
        return sum(self.start(prepared[0], {}, wanted), jnp.zeros(()))
