"""Decides how the mixture treats each site, or says why it cannot read the program."""

import math
from typing import Any

import jax
import numpy as np

from ...density import declares_blindness
from ...errors import ProgramError
from ...numerics import real_size
from ...program import (
    MAX_CONFIGURATIONS,
    Execution,
    Structure,
    Traced,
    Variable,
    count_configurations,
)
from .coordinates import NODES, has_coordinates, is_circle
from .observations import has_residuals, spread_of

_MOST_FITTED = 6
_MOST_BESIDE_A_BLOCK = 16
_MOST_STATIC_OUTCOMES = 256


def _refuse(reason: str) -> ProgramError:
    return ProgramError(f"MixtureKalman cannot read this model, as {reason}; use SMC.")


class Roles:
    """What the mixture does with each latent site.

    Args:
        as_block: Gives the step to the block receiver, however few its symbols are.

    Attributes:
        tracked: Continuous sites that the Gaussians carry.
        fitted: Static sites that set the distribution of other latent sites, such as a linewidth. A Gaussian
            cannot learn them, so they are fitted to the evidence.
        enumerated: Discrete sites whose outcomes the survivors try one by one.
        summed: Sites in the step that only set a spread. They are enumerated at a few values.
        propagated: Discrete sites with too many joint outcomes, for expectation propagation.
        scaled: The observed sites whose Gaussian scale depends on a tracked site.
    """

    def __init__(self, structure: Structure, as_block: bool = False) -> None:
        self.structure, self.variables = structure, structure.variables
        self._survey()
        latent = structure.latent()
        self.enumerated = [v for v in latent if v.discrete]
        for variable in self.enumerated:
            if variable.outcomes is None:
                raise _refuse(f"the outcomes of site {variable.name!r} are not a fixed, finite set")
        self._sort_continuous([v for v in latent if not v.discrete])
        self._choose_propagated(as_block)
        self.is_block = as_block or bool(self.propagated)
        if (
            count_configurations([v for v in self.enumerated if v.static], True)
            > _MOST_STATIC_OUTCOMES
        ):
            raise _refuse(f"its static discrete sites have over {_MOST_STATIC_OUTCOMES} outcomes")

    def _survey(self) -> None:
        """Finds on which latent sites the spread of each site depends."""
        structure, self._unreadable, self._matrices = self.structure, {}, set()

        def spreads(data: Any, varying: Any) -> dict[str, Any]:
            (values, carry, time), program = varying, structure.program(data)
            parts: list[Execution] = [
                program.start(lambda name, _: values[name]),
                program.step(values, carry, time, lambda name, _: values[name]),
            ]
            found = {}
            for name, site in (parts[0].sites | parts[1].sites).items():
                variable = self.variables[name]
                known = has_residuals(site) if site.observed else has_coordinates(site.base)
                if not (known or variable.gaussian or variable.discrete):
                    self._unreadable[name] = type(site.base).__name__
                if site.gaussian is not None and site.gaussian.is_matrix:
                    self._matrices.add(name)
                whole = variable.discrete or name in self._unreadable
                found[name] = site.log_prob() if whole else spread_of(site)
            return found

        shapes = {v.name: jax.ShapeDtypeStruct(v.shape, v.dtype) for v in structure.latent()}
        traced = Traced(spreads, structure.arguments.data, (shapes, structure.carry_types, 0))
        values, carry, _ = traced.inputs
        sources = {variable: {name} for name, variable in values.items()}
        sources |= {
            leaf: set(each.sources) for leaf, each in zip(carry, structure.carry, strict=True)
        }
        self._spread: dict[str, set[str]] = {
            name: set().union(*(sources.get(each, ()) for each in traced.reads(part))) - {name}
            for name, part in traced.outputs.items()
        }

    def _sort_continuous(self, continuous: list[Variable]) -> None:
        structure, names = self.structure, {v.name for v in continuous}
        for name in names & self._unreadable.keys():
            raise _refuse(f"site {name!r} has a {self._unreadable[name]} prior")
        in_spread = set().union(*self._spread.values())
        carried = set().union(*(leaf.sources for leaf in structure.carry))
        setters: dict[str, str] = {}
        for name, sources in self._spread.items():
            variable = self.variables[name]
            # A static prior's scale is only one more nonlinearity, and that of noise has its own rows.
            noise = variable.kind == "observed" and variable.gaussian and name not in self._matrices
            if not noise and not (variable.static and name in names):
                setters |= dict.fromkeys(sources & names, name)

        self.summed = [
            v
            for v in continuous
            if not v.static and v.name in in_spread and math.prod(v.shape) == 1
            if not self._spread[v.name] & names - {v.name for v in structure.latent(static=True)}
            if v.name not in carried or v.name in setters and self._independent(v.name)
        ]
        fitted = set(setters) - {v.name for v in self.summed}
        for name in fitted:
            if not self.variables[name].static:
                raise _refuse(
                    f"site {name!r} changes from step to step and sets the distribution of {setters[name]!r}"
                )
        for variable in reversed(continuous):
            if variable.name in fitted:
                fitted |= structure.flow["density"][variable.name].sources
        self.fitted = [v for v in structure.latent() if v.name in fitted]
        if real_size(self.fitted) > _MOST_FITTED or any(v.discrete for v in self.fitted):
            enumerated = ", ".join(repr(v.name) for v in self.fitted)
            raise _refuse(
                f"too much of it ({enumerated}) sets the distributions of other latent sites"
            )
        apart = fitted | {v.name for v in self.summed}
        self.tracked = [v for v in continuous if v.name not in apart]
        self.scaled = {
            name
            for name, sources in self._spread.items()
            if self.variables[name].kind == "observed" and sources & names - apart
        }

    def _independent(self, name: str) -> bool:
        """Whether a site in the step is drawn without regard to earlier steps."""
        return not self.structure.from_carry["density"][name].sources

    @property
    def fitted_size(self) -> int:
        return real_size(self.fitted)

    @property
    def is_blind(self) -> bool:
        return declares_blindness(self.variables.values())

    def count(self) -> int:
        """The joint outcomes that a survivor tries in one step."""
        each_step = [v for v in self.enumerated if not v.static]
        return count_configurations(each_step, True) * len(NODES) ** len(self.summed)

    def is_bounded(self, variable: Variable) -> bool:
        """Whether a site is uniform, and linear in its coordinate; the receiver then keeps its bounds.

        A normal quantile bends near a bound. In a block other unknowns cancel most of such a site's
        error, and they do so only under a linear map.
        """
        is_uniform = variable.family == "Uniform" and not is_circle(variable)
        return (
            self.is_block
            and is_uniform
            and variable.static
            and all(variable is not v for v in self.fitted)
        )

    def _choose_propagated(self, as_block: bool) -> None:
        self.propagated: list[Variable] = []
        most = len(NODES) ** len(self.summed) if as_block else MAX_CONFIGURATIONS
        while self.count() > (min(most, _MOST_BESIDE_A_BLOCK) if self.propagated else most):
            each_step = [v for v in self.enumerated if not v.static]
            if not each_step:
                raise _refuse("too many sites in its step set a spread")
            largest = max(each_step, key=lambda v: math.prod(v.shape) * np.log(np.size(v.outcomes)))  # pyright: ignore
            parents = self._spread[largest.name] - {v.name for v in self.fitted}
            if parents or any(largest.name in each for each in self._spread.values()):
                raise _refuse(
                    f"site {largest.name!r} has too many outcomes, and is no plain symbol"
                )
            self.enumerated = [v for v in self.enumerated if v is not largest]
            self.propagated.append(largest)

    @property
    def summary(self) -> dict[str, str]:
        """The roles as a user sees them."""
        groups = {
            "gaussian": self.tracked,
            "fitted": self.fitted,
            "survivors": self.enumerated,
            "quadrature": self.summed,
            "propagated": self.propagated,
        }
        roles = {v.name: role for role, group in groups.items() for v in group}
        return {v.name: roles[v.name] for v in self.structure.latent()}
