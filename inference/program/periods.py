"""Finds the phases of a program: the sites that act on the observations, but only modulo 2π."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from ..backend import Compiled, Effort
from ..numerics import pack, real_size
from .reading import Chooser, Execution, gaussian_of, peel
from .structure import Structure, Variable
from .windows import Window, windows_of

_STEPS = 4


class _Chance(NamedTuple):
    """What draws one site. NumPy makes it, as JAX's generator is most of a probe's compile time."""

    normal: Any
    uniform: Any
    key: Any


def _chances(variables: list[Variable], *leading: int) -> dict[str, _Chance]:
    random, real = np.random.default_rng(len(leading)), jnp.result_type(float)
    return {
        v.name: _Chance(
            random.normal(size=(*leading, real_size([v]))).astype(real),
            random.uniform(0.001, 0.999, (*leading, *v.shape)).astype(real),
            random.integers(2**32, size=(*leading, 2), dtype=np.uint32),
        )
        for v in variables
    }


def _chooser(structure: Structure, chances: dict[str, _Chance]) -> Chooser:
    def choose(name: str, distribution: Any) -> jax.Array:
        variable, chance, base = structure.variables[name], chances[name], peel(distribution)[0]
        if variable.gaussian:
            return gaussian_of(distribution).color(chance.normal)
        if type(base) is dist.Uniform:
            return jnp.asarray(base.icdf(chance.uniform))
        if variable.outcomes is not None:
            index = (chance.uniform * len(variable.outcomes)).astype(int)
            return jnp.asarray(variable.outcomes, variable.dtype)[index]
        return distribution.sample(jax.random.wrap_key_data(chance.key, impl="threefry2x32"))

    return choose


def _observation_parameters(
    structure: Structure, window: Window, first: Any, later: Any, shifts: dict[str, jax.Array]
) -> jax.Array:
    """The parameters of the first observations, when sites are shifted as they first occur."""
    program = window.program(structure)
    start = program.start(_chooser(structure, first), shifts)
    static = {name: value + shifts.get(name, 0) for name, value in start.values.items()}

    def step(carry: list[jax.Array], inputs: Any) -> tuple[list[jax.Array], jax.Array]:
        count, chances = inputs
        time = window.times[count % len(window.times)]
        now = {name: shift * (count == 0) for name, shift in shifts.items()}
        part: Execution = program.step(static, carry, time, _chooser(structure, chances), now)
        carry = list(part.carry)
        # A deterministic site's result is often ignored, and its argument carried instead.
        for name in now.keys() & part.aliases.keys():
            carry[part.aliases[name]] += now[name]
        distributions = [site.base for site in part.sites.values() if site.observed]
        return carry, pack(jnp.asarray(leaf) * 1.0 for leaf in jax.tree.leaves(distributions))

    # A chunk that is too short repeats its steps: only a later step shows that a state is no phase.
    return jax.lax.scan(step, start.carry, (jnp.arange(_STEPS), later))[1]


def mark_phases(structure: Structure) -> None:
    """Gives the period 2π to every phase in `structure` that has not declared one."""
    names = [
        variable.name
        for variable in structure.variables.values()
        if variable.kind != "observed"
        and variable.period is None
        and jnp.issubdtype(variable.dtype, jnp.floating)
    ]
    if not names or not structure.rotates():
        return
    identity = np.eye(len(names), dtype=jnp.result_type(float))
    shifts = np.concatenate([0 * identity[:1], identity, 2 * np.pi * identity])
    windows = windows_of(structure)
    window = next(windows.cut(structure.arguments.data, min(_STEPS, structure.length)))
    arguments = (
        window,
        _chances(structure.latent(static=True)),
        _chances(structure.latent(static=False), _STEPS),
        dict(zip(names, shifts.T, strict=True)),
    )
    probe = jax.vmap(partial(_observation_parameters, structure), (None, None, None, 0))
    label = id(structure.model), windows.identity, tuple(names)
    distributions = np.nan_to_num(np.asarray(Compiled(probe, Effort.PROBE, label)(*arguments)))
    change = np.abs(distributions[1:] - distributions[0]).max(axis=(1, 2), initial=0).reshape(2, -1)
    for name, by_one, by_turn in zip(names, *change, strict=True):
        if by_turn < 1e-3 * by_one:
            structure.variables[name] = replace(structure.variables[name], period=2 * np.pi)
