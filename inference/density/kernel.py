"""One particle and one step: the densities and draws of a program under a plan.

The code before the scan is treated as a step too, one with no incoming particle. Its Kalman
variables are the incoming state and the standard normal noise of the step's own linear sites;
every matrix is a Jacobian in those.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.nn import logsumexp

from ..numerics import (
    Belief,
    bcjr,
    categorical,
    kalman,
    pack,
    real_shape,
    real_size,
    split,
    take,
    unpack,
)
from ..program import Chooser, Data, Execution, Plan, Values, Variable, Window, gaussian_of
from . import chain
from .linear import Evaluation, Vectors, kalman_step
from .particle import Outcome, Particle, States, StepTerms, Weights


class Kernel:
    """A plan bound to data. In every method, `particle=None` means the code before the scan.

    A `lean` kernel gives no values of the Kalman part. So its state can leave out the static sites
    that only start the carry.

    Attributes:
        length: The steps in the burst. For a window it is known only when the code runs.
        capacity: The steps that `data` have room for.
    """

    def __init__(
        self, plan: Plan, data: Data | Window, first_step: Any = 0, lean: bool = False
    ) -> None:
        self.plan, self.structure, self.first_step = plan, plan.structure, first_step
        if isinstance(data, Window):
            self.program = data.program(plan.structure)
            self.length, self.capacity = data.length, len(data.times)
        else:
            self.program = plan.structure.program(data)
            self.length = self.capacity = plan.structure.length
        static, read = self.linear_sites(static=True), self.structure.read_by_step
        self._static_linear = [v for v in static if not lean or v.name in read]
        self._left_out = {v.name: jnp.zeros(v.shape, v.dtype) for v in static}
        carried = [self.structure.carry_types[index] for index in plan.linear_carry]
        self._state_types = [*self._static_linear, *carried]
        self.state_size = real_size(self._state_types)
        roles = [
            plan.roles[v.name]
            for v in self.linear_sites(static=False)
            for _ in range(real_size([v]))
        ]
        self._curved = [row for row, role in enumerate(roles) if role == "second-order"]
        linear = {variable.name for variable in plan.linear}
        flow = self.structure.flow["value"]
        self._uncertain = [v for v in plan.reported if flow[v.name].sources & linear and not lean]
        self.nonlinear_reports = [
            v.name for v in self._uncertain if flow[v.name].nonlinear & linear
        ]

    def linear_sites(self, static: bool) -> list[Variable]:
        return [variable for variable in self.plan.linear if variable.static == static]

    def prior_belief(self, particle: Particle | None) -> Belief:
        """The distribution of the step's Kalman variables, before its measurements."""
        incoming = Belief(jnp.zeros(0), jnp.zeros((0, 0))) if particle is None else particle.belief
        return kalman.with_noise(
            incoming, jnp.zeros(real_size(self.linear_sites(particle is None)))
        )

    def incoming(self, particle: Particle, vector: jax.Array) -> tuple[Values, list[jax.Array]]:
        """All static sites and the whole carry, with the Kalman state at the start of `vector`."""
        state = iter(unpack(vector, self._state_types))
        static = self._left_out | particle.static
        static |= {variable.name: next(state) for variable in self._static_linear}
        return static, [next(state) if leaf is None else leaf for leaf in particle.carry]

    def execute(
        self, particle: Particle | None, time: Any, choose: Chooser, vector: jax.Array | None = None
    ) -> Execution:
        """Runs the program with the Kalman variables at `vector`, by default at zero."""
        if vector is None:
            vector = jnp.zeros_like(self.prior_belief(particle).mean)
        sites = self.linear_sites(particle is None)
        noises = split(
            vector[0 if particle is None else self.state_size :], [(real_size([v]),) for v in sites]
        )
        noise = {variable.name: part for variable, part in zip(sites, noises, strict=True)}

        def fill(name: str, distribution: Any) -> jax.Array:
            return (
                gaussian_of(distribution).color(noise[name])
                if name in noise
                else choose(name, distribution)
            )

        if particle is None:
            return self.program.start(fill)
        return self.program.step(*self.incoming(particle, vector), time, fill)

    def successor(self, run: Execution, belief: Belief) -> Particle:
        static = {
            variable.name: run.values[variable.name] for variable in self.plan.with_role("static")
        }
        carry = [None if i in self.plan.linear_carry else leaf for i, leaf in enumerate(run.carry)]
        trellis = self.plan.trellis
        states = chain.first_states(trellis, carry, self.plan.cell_shape) if trellis else None
        return Particle(static, carry, belief, states)

    def _outcome(self, run: Execution, belief: Belief) -> Outcome:
        """All of a step but what the Kalman update adds."""
        plan, count = self.plan, jnp.zeros(())
        own, summed = [jnp.zeros(())] * 3, [jnp.zeros(plan.cell_shape)] * 3
        for name, site in run.sites.items():
            if any(variable.name == name for variable in plan.linear):
                continue
            terms = {
                int(site.observed): site.log_peak() if name in plan.measured else site.log_prob()
            }
            if site.observed and site.gaussian is not None:
                count += site.degrees_of_freedom()
                if name not in plan.measured:
                    terms[2] = 2 * (site.log_peaks() - terms[1])
            for kind, term in terms.items():
                if name in plan.summed:
                    axes = plan.summed[name]
                    term = jnp.moveaxis(term, axes, tuple(range(len(axes))))
                    summed[kind] += term.reshape(*plan.cell_shape, -1).sum(axis=-1)
                else:
                    own[kind] += term.sum()
        successor = self.successor(run, belief)
        return Outcome(StepTerms(*own), StepTerms(*summed), successor, run.values, {}, count)

    def condition(self, particle: Particle | None, time: Any, given: Values) -> Outcome:
        """The step in which the sampled and the enumerated sites have the values `given`."""
        if self.plan.linear:
            return self._condition_linear(particle, time, given)
        run = self.execute(particle, time, lambda name, _: given[name])
        return self._outcome(run, self.prior_belief(particle))

    def _condition_linear(self, particle: Particle | None, time: Any, given: Values) -> Outcome:
        plan, prior = self.plan, self.prior_belief(particle)
        reports = [] if particle is None else self._uncertain

        def evaluate(vector: jax.Array) -> Evaluation:
            run = self.execute(particle, time, lambda name, _: given[name], vector)
            measured = [run.sites[name] for name in plan.measured if name in run.sites]
            state = [run.values[variable.name] for variable in self._static_linear]
            vectors = Vectors(
                latent=pack(site.residual() for site in measured if not site.observed),
                observed=pack(site.residual() for site in measured if site.observed),
                state=pack(state + [run.carry[index] for index in plan.linear_carry]),
                sites=pack(run.values[v.name] for v in self.linear_sites(particle is None)),
                reports=pack(run.values[variable.name] * 1.0 for variable in reports),
            )
            return vectors, self._outcome(run, prior)

        extended = plan.extended and particle is not None
        step = kalman_step(
            evaluate, prior, time + self.first_step if extended else None, self._curved
        )
        outcome, names = step.outcome, [variable.name for variable in reports]
        if plan.entangled and particle is not None:
            outcome = outcome._replace(summed=outcome.summed.plus(step.terms))
        else:
            outcome = outcome._replace(own=outcome.own.plus(step.terms))
        return outcome._replace(
            values=outcome.values | dict(zip(names, unpack(step.means, reports), strict=True)),
            variances=dict(
                zip(names, split(step.variances, map(real_shape, reports)), strict=True)
            ),
        )

    def weigh(self, particle: Particle | None, time: Any, given: Values) -> Weights:
        """The step's log prior and log likelihood, summed over the symbols that are not `given`."""
        symbols = self.plan.symbols
        if particle is None or not symbols or symbols[0].name in given:
            return self.condition(particle, time, given).weights

        def enumerate_from(start: Particle) -> tuple[StepTerms, StepTerms, list[Any]]:
            def terms(configuration: Values) -> Any:
                outcome = self.condition(start, time, given | configuration)
                return outcome.own, outcome.summed, outcome.particle.carry

            return jax.vmap(terms, out_axes=(None, 0, 0))(self.plan.configurations)

        trellis = self.plan.trellis
        if trellis is None:
            return _summed_out(*enumerate_from(particle)[:2])
        own, terms, leaves = chain.over_branches(trellis, particle, enumerate_from)
        weights = _summed_out(own, terms)
        assert weights.table is not None
        branches = chain.by_state(trellis, weights.table)
        return weights._replace(
            table=jnp.log(jnp.exp(branches).sum(axis=0)),
            branches=weights.table,
            states=States(leaves, bcjr.merged(branches, trellis.successors)),
        )

    def follow(self, particle: Particle | None, time: Any, given: Values) -> Particle:
        """The next particle along a stored path."""
        if self.plan.trellis:
            return self.visit(particle, time, given)[0]
        unstored = take(self.plan.configurations, 0)
        return self.condition(particle, time, unstored | given).particle

    def visit(
        self, particle: Particle | None, time: Any, given: Values
    ) -> tuple[Particle, Weights]:
        """`follow` and `weigh`, sharing their work where they can."""
        if particle is None or not self.plan.symbols or self.plan.entangled:
            outcome = self.condition(particle, time, given)
            return outcome.particle, outcome.weights
        following = self.condition(particle, time, take(self.plan.configurations, 0) | given)
        weights = self.weigh(particle, time, given)
        return following.particle._replace(states=weights.states), weights

    def settle(
        self, key: jax.Array, particle: Particle | None, time: Any, given: Values, weights: Weights
    ) -> tuple[Values, Outcome]:
        """Draws the symbols from their distribution in `weights`, and takes the step with them."""
        trellis = self.plan.trellis
        if particle is None or trellis is None or weights.branches is None:
            given = given | self.draw_symbols(key, weights.table)
            return given, self.condition(particle, time, given)
        state, index = jnp.divmod(categorical(key, weights.branches), trellis.successors.shape[1])
        given = given | self.configured(index)
        outcome = self.condition(chain.in_state(trellis, particle, state), time, given)
        return given, outcome._replace(particle=outcome.particle._replace(states=weights.states))

    def draw_symbols(self, key: jax.Array, table: jax.Array | None) -> Values:
        return {} if table is None else self.configured(categorical(key, table))

    def configured(self, index: jax.Array) -> Values:
        """The symbols in the configuration `index`, which has the shape of the cells."""
        if not self.plan.cell_shape:
            return take(jax.tree.map(jnp.asarray, self.plan.configurations), index)
        return {
            name: jnp.take_along_axis(jnp.asarray(options), index[None], axis=0)[0]
            for name, options in self.plan.configurations.items()
        }

    def symbol_probabilities(self, table: jax.Array | None) -> Values:
        """The marginal distribution of each symbol, (*shape, outcomes)."""
        result = {}
        for symbol in self.plan.symbols if table is not None else []:
            assert table is not None
            matches = self.plan.configurations[symbol.name][..., None] == symbol.outcomes
            weights = jnp.exp(table).reshape(table.shape + (1,) * (matches.ndim - table.ndim))
            own = len(self.plan.symbols) == 1 and len(table) == matches.shape[-1]
            if own:  # The configurations are this symbol's outcomes, in their order.
                pmf = jnp.moveaxis(weights[..., 0], 0, -1)
                result[symbol.name] = jnp.broadcast_to(pmf, matches.shape[1:])
            else:
                result[symbol.name] = jnp.sum(weights * matches, axis=0)
        return result


def _summed_out(own: StepTerms, terms: StepTerms) -> Weights:
    """Sums `terms` over their first axis."""
    joint = jnp.where(terms.prior == -jnp.inf, -jnp.inf, terms.prior + terms.likelihood)
    total, normaliser = logsumexp(joint, axis=0), logsumexp(terms.prior, axis=0)
    rest = jnp.where(normaliser == -jnp.inf, 0, total - normaliser)
    table = jnp.where(total == -jnp.inf, -jnp.log(len(joint)), joint - total)
    cells = StepTerms(normaliser, rest, jnp.sum(jnp.exp(table) * terms.misfit, axis=0))
    prior, likelihood, misfit = own.plus(StepTerms(*(term.sum() for term in cells)))
    return Weights(prior, likelihood, table, misfit, own, cells)
