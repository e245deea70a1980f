"""Joint draws given all the data.

Backward simulation picks particle i at step t with a chance ∝ Wₜⁱ p(xₜ₊₁, yₜ₊₁ | xₜⁱ), given the draw's
next state (Godsill, Doucet and West, 2004).

The particles' own paths merge as they go back in time. Where paths can be spliced, backward
simulation parts them again. Elsewhere, with static sites, deterministic transitions or a Kalman
part, splicing would be wrong. The draws then start as the particles' paths, and Markov moves that
leave the posterior invariant spread them out: Hamiltonian ones for the continuous sites, and exact
draws from their trellis for symbols that have memory.
"""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..backend import Compiled, to_numpy
from ..density import Joint, Kernel, chain_sites, complete, continuous_sites, shifting_support
from ..numerics import (
    MAX_SIZE,
    Hamiltonian,
    at_positions,
    categorical,
    choose,
    genealogy,
    host_key,
    host_random,
    real_size,
    take,
    take_cells,
)
from ..program import Data, Plan, Values
from ..results import Moments, moments
from .driver import Driver, FilterPass, Record
from .health import check_memory
from .paths import Redrawer
from .tempering import History, trace_back
from .updates import take_carry

_CANDIDATES = 6
_ROUNDS, _HAMILTONIAN_MOVES = 2, 6
_FEW_ANCESTORS = 20
_STUCK_STEP = 0.02


def _choose_last(
    key: jax.Array, log_weights: jax.Array, count: int, cells: tuple[int, ...]
) -> jax.Array:
    """Final particles by weight, (count, *cells)."""
    if not cells:
        return choose(key, log_weights, count)
    keys = jax.random.split(key, math.prod(cells))
    return jax.vmap(lambda own: choose(own, log_weights, count))(keys).T.reshape(count, *cells)


def _backward(plan: Plan, key: jax.Array, data: Data, record: Record, count: int) -> Values:
    """Each step back chooses among the true parent and a few particles drawn by weight.

    That leaves the backward kernel invariant, at a cost linear in the draws (Bunch and Godsill, 2013).
    """
    kernel, (history, log_weights, carries) = Kernel(plan, data), record
    assert log_weights is not None
    template, cells = kernel.follow(None, 0, {}), plan.cell_shape if plan.apart else ()

    def log_density(time: jax.Array, carry: Any, given: Values) -> jax.Array:
        weights = kernel.weigh(template._replace(carry=carry), time, given)
        if cells:
            return weights.cells.prior + weights.cells.likelihood
        return weights.log_prior + weights.log_likelihood

    def step(index: jax.Array, time: jax.Array) -> tuple[jax.Array, Values]:
        offer_key, pick_key = jax.random.split(jax.random.fold_in(key, time))
        values, parents = take_cells(take(history, time), index, len(cells))
        positions = jax.random.uniform(offer_key, (count, _CANDIDATES, *cells))
        candidates = jnp.hstack([parents[:, None], at_positions(log_weights[time - 1], positions)])
        each = jax.vmap(partial(log_density, time), (0, None), axis_size=1 + _CANDIDATES)
        offered = take_carry(plan, take(carries, time - 1), candidates)
        picked = categorical(pick_key, jax.vmap(each, out_axes=1, axis_size=count)(offered, values))
        return jnp.take_along_axis(candidates, picked[:, None], axis=1)[:, 0], values

    length = plan.structure.length
    last = _choose_last(jax.random.fold_in(key, length), log_weights[-1], count, cells)
    paths = jax.lax.scan(step, last, jnp.arange(length), reverse=True)[1]
    return jax.tree.map(lambda path: jnp.swapaxes(path, 0, 1), paths)


def _ancestral(key: jax.Array, result: FilterPass, history: History | None, count: int) -> Values:
    cells = () if history is None else history.parents.shape[2:]
    chosen = _choose_last(key, result.state.log_weights, count, cells)
    static = take(result.state.particles.static, chosen)
    if history is None:
        return static
    blank = jax.tree.map(
        lambda path: jnp.zeros_like(path, shape=(len(path), count, *path.shape[2:])), history.paths
    )
    paths = trace_back(history, len(history.parents) - 1, chosen, blank)
    return static | jax.tree.map(lambda path: jnp.swapaxes(path, 0, 1), paths)


def _summarise(plan: Plan, draws: Values, probabilities: Values) -> dict[str, Moments]:
    def summary(name: str) -> Moments:
        weights = jnp.full(len(draws[name]), 1 / len(draws[name]))
        return moments(plan.variables[name], weights, draws[name], None, probabilities.get(name))

    return {name: summary(name) for name in plan.variables if name in draws}


def _merged(names: list[str], history: History, result: FilterPass) -> str | None:
    """The problem, if the particles' paths go back to few."""
    if result.state.past is None:
        count = genealogy.surviving_ancestors(history.parents)[:2][-1]
    else:  # Moves have rewritten the parents.
        count = len(np.unique(result.state.families.first))
    if count >= _FEW_ANCESTORS:
        return None
    return (
        f"The smoothed draws of {', '.join(names)} go back to {count} particles at the first "
        "step and cannot be moved apart, so their early spread is too small; use more "
        "particles or a shorter burst."
    )


class Smoother:
    """The compiled smoothing of one filter. `stale` names the sites whose paths it cannot move."""

    def __init__(self, driver: Driver) -> None:
        self.driver = driver
        plan = self._plan = driver.settings.plan
        full = plan if plan.trellis else Plan(plan.structure, kalman=False)
        moving = self._moving = plan if plan.linear else full
        self._backward = Compiled(partial(_backward, plan))
        self.summarise = Compiled(partial(_summarise, plan))
        self._ancestral = Compiled(_ancestral)
        self._complete = Compiled(partial(complete, plan, None if plan.markov else full))
        self._flatten = to_numpy(lambda data, draws: jax.vmap(Joint(moving, data).flatten)(draws))
        self._constrain = to_numpy(
            lambda data, *rest: jax.vmap(Joint(moving, data).constrain)(*rest)[0]
        )
        self._hamiltonian = Hamiltonian(
            lambda vector, held, data: Joint(moving, data).log_density(vector, held)
        )

        sites = continuous_sites(plan)
        size = sum(
            real_size([site]) * (1 if site.static else plan.structure.length) for site in sites
        )
        self._refines = bool(plan.stored) and any(not site.static for site in sites)
        self._refines = self._refines or bool(sites and chain_sites(moving))
        self._refines = self._refines and size <= MAX_SIZE and not shifting_support(moving)
        self._summed = {
            v.name for v in chain_sites(moving) + ([] if moving.entangled else moving.symbols)
        }
        renewed = {
            v.name for v in chain_sites(full) + full.symbols + (sites if self._refines else [])
        }
        self.stale = [variable.name for variable in plan.stored if variable.name not in renewed]
        remembers = any(plan.variables[name].discrete for name in self.stale)
        self._redrawer = Redrawer(full) if remembers and not plan.trellis else None

    def draw(
        self, key: jax.Array, filter_key: jax.Array, data: Data, result: FilterPass, count: int
    ) -> tuple[Values, Values, str | None]:
        """All sites, (count, ...); for each draw the probabilities of the symbols; any problem."""
        random = host_random(key)
        plan, past = self._plan, result.state.past
        history = None if past is None else past.history
        if plan.stored and history is None:
            check_memory(self.driver.settings, history=True)
            # A pass keeps no history, to stay small. The same key makes the same pass again.
            result = self.driver.run(filter_key, data, record=True)
            assert result.record is not None
            history = result.record.history
        if plan.stored and plan.markov:
            draws = self._backward(host_key(random), data, result.record, count=count)
            return *self._complete(host_key(random), data, draws, count=count), None
        draws = jax.device_get(self._ancestral(host_key(random), result, history, count=count))
        trellis = self._redrawer and self._redrawer.trellis(data, count)
        stale, step, redrawn = self.stale, None, None
        for _ in range(_ROUNDS):
            if self._refines:
                draws, step = self._refine(random, data, draws, step)
            if self._redrawer and trellis:
                given = (
                    self._complete(host_key(random), data, draws, count=count)[0]
                    if plan.linear
                    else draws
                )
                redrawn = self._redrawer.draw(random, data, trellis, given)
                if redrawn:
                    draws = jax.device_get({name: redrawn[0][name] for name in draws})
        if redrawn:
            stale = [name for name in stale if not plan.variables[name].discrete]
        if step is not None and step <= _STUCK_STEP:
            stale = [variable.name for variable in plan.stored]
        problem = _merged(stale, history, result) if stale and history is not None else None
        sites, probabilities = redrawn or self._complete(host_key(random), data, draws, count=count)
        return sites, probabilities, problem

    def _refine(
        self, random: np.random.Generator, data: Data, draws: Values, step: float | None
    ) -> tuple[Values, float]:
        """The moved draws, and the step size that the moves could take."""
        variables = self._plan.variables
        held = {
            name: part
            for name, part in draws.items()
            if variables[name].discrete and name not in self._summed
        }
        points = self._flatten(data, draws)
        metric = self._hamiltonian.metric(points, held, data)
        points, step = self._hamiltonian.move(
            random, points, held, data, metric, _HAMILTONIAN_MOVES, step
        )
        return draws | self._constrain(data, points, held), step
