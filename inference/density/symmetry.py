"""Decides the symmetry that a constellation gives to a blind receiver's posterior.

A phase θ has the period 2π/M if p(y | θ + 2π/M) = p(y | θ) with the symbols summed out. A model may
declare that period. Otherwise it is found by shifting the phase of one path by 2π/8, 2π/4 and 2π/2.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..program import Plan, Variable
from .coordinates import continuous_sites

_ORDERS = (8, 4, 2)


class Symmetry(NamedTuple):
    """The sites with the periods that the posterior has, and the discrete ones that turn with them."""

    variables: dict[str, Variable]
    ambiguous: list[str]


def rotations_in(period: float | None) -> int:
    """M for a phase whose period is 2π/M, and 1 for any other site."""
    turns = 2 * math.pi / period if period else 1
    return round(turns) if turns > 1.5 and math.isclose(turns, round(turns), rel_tol=0.01) else 1


def declares_blindness(variables: Iterable[Variable]) -> bool:
    """Whether a phase in the step says that it is known only up to the constellation's symmetry."""
    return any(rotations_in(site.period) > 1 for site in variables if not site.static)


def find_symmetry(
    plan: Plan,
    steps: np.ndarray,
    columns: dict[str, np.ndarray],
    simulate: Callable[[np.ndarray, int], tuple[Any, Any, np.ndarray]],
) -> Symmetry:
    """Cuts each phase's period to the least that the likelihood ignores.

    Args:
        steps: `Joint.steps`.
        columns: By site, the coordinates that hold its first value.
        simulate: From shifts (trials, size) and a number of entries to keep, the sites, the discrete
            sites' probabilities and the log-likelihoods of paths that start at a shifted point and
            share their later randomness.
    """
    variables, turning = dict(plan.variables), set[str]()
    for site in continuous_sites(plan):
        if site.period != 2 * np.pi:
            continue
        shifts = np.zeros((1 + len(_ORDERS), len(steps)))
        shifts[1:, columns[site.name]] = site.period / np.array(_ORDERS)[:, None]
        values, probabilities, likelihood = simulate(shifts, 1 if site.static else 2)
        for trial, order in enumerate(_ORDERS, start=1):
            if not np.allclose(likelihood[trial], likelihood[0], rtol=1e-4, atol=1e-4):
                continue
            # Every phase that went along with the shift has the shorter period too.
            for name, variable in plan.variables.items():
                if variable.period == site.period and name in values:
                    change = np.exp(1j * (values[name][trial] - values[name][0]))
                    if np.allclose(change**order, 1, atol=1e-3) and np.abs(change - 1).max() > 1e-3:
                        variables[name] = replace(variable, period=2 * np.pi / order)
            turning |= {n for n, p in probabilities.items() if np.abs(p[trial] - p[0]).max() > 1e-3}
            break
    return Symmetry(variables, sorted(turning))


def comparable_sites(plan: Plan, variables: dict[str, Variable]) -> list[str]:
    """The sites that mean the same in every symmetric copy of the posterior.

    Symbols follow from the rest, and turn with the phase; so may a deterministic site.
    """
    symbols = {symbol.name for symbol in plan.symbols}
    circular = any(variable.period for variable in variables.values())
    values = plan.structure.flow["value"]
    names = [
        name
        for name, variable in variables.items()
        if variable.kind != "observed"
        and values[name].sources
        and not values[name].sources & symbols
        and (variable.kind == "latent" or variable.period or not circular)
    ]
    return names or [symbol.name for symbol in plan.symbols]
