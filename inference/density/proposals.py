"""Draws one particle's next step, from the prior or from a proposal, and weighs it.

A linearised proposal is Gaussian in the site's standard noise ε. Newton's method finds the mode of
log p(yₜ | ε) − |ε|² / 2, and the curvature there is its precision (Doucet, Godsill and Andrieu, 2000).
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr

from ..backend import quick_normal, times
from ..errors import ProgramError
from ..numerics import kalman, pack, real_size, split
from ..program import Execution, Site, Values, Variable, gaussian_of
from .kernel import Kernel
from .particle import Particle

LINEARIZED, LAPLACE = "linearized", "laplace"
_KALMAN = "/kalman"
_NEWTON_STEPS = 6
_REACH = 3.0
# A Laplace fit sees one hump, so a share of the particles comes from the prior: the most where the
# fit is hardly narrower, and the least where the prior would nearly always miss.
_FROM_PRIOR = "/from prior"
_LEAST_FROM_PRIOR, _MOST_FROM_PRIOR = 0.05, 0.5


class ProposalContext(NamedTuple):
    """What a proposal may look at. A proposal is a function from this to a distribution.

    Attributes:
        prior: The distribution that the model gives the site in this step.
        carry: The step function's first argument. A marginalised part is at its mean.
        inputs: The step function's second argument: this step's slice of `xs`.
        values: The sampled static sites, and those of this step that are already drawn.
        step: The index of the step.

    >>> import numpyro.distributions as dist
    >>> def wider(context):  # for SMC(model, proposal={"phase": wider})
    ...     return dist.Normal(context.prior.loc, 2 * context.prior.scale)
    """

    prior: Any
    carry: Any
    inputs: Any
    values: Mapping[str, jax.Array]
    step: jax.Array


Proposal = Callable[[ProposalContext], Any] | str


class Randomness(NamedTuple):
    """All the chance in one particle's step, so that a move can repeat the step with the same.

    Gaussian noise is kept apart from the key: one call draws it for all particles, which is quicker.
    """

    key: jax.Array
    noise: Values


class Advance(NamedTuple):
    """One particle after one step.

    `log_density` is that of the stored sites `path` and the observation, given the past.
    `misfit` is as in `StepInfo`.
    """

    particle: Particle
    log_weight: jax.Array
    log_density: jax.Array
    path: Values
    values: Values
    variances: Values
    probabilities: Values
    misfit: tuple[jax.Array, jax.Array]


class Proposer:
    """Advances particles under `proposals`, which are by site."""

    def __init__(self, kernel: Kernel, proposals: Mapping[str, Proposal] | None = None) -> None:
        self.kernel, self.plan = kernel, kernel.plan
        proposals = proposals or {}
        for name, proposal in proposals.items():
            variable = self.plan.variables[name]
            if variable.static:
                raise ProgramError(
                    f"Site {name!r} is static; only a site in the scan takes a proposal."
                )
            if not callable(proposal) and not variable.gaussian:
                raise ProgramError(
                    f"Site {name!r} is not Gaussian, so it has no linearised proposal."
                )
        self._given = {name: proposal for name, proposal in proposals.items() if callable(proposal)}
        self._linearized = [name for name in proposals if name not in self._given]
        self._mixes_prior = LINEARIZED in proposals.values()

    def _sampled(self, static: bool) -> list[Variable]:
        return self.plan.with_role("static" if static else "sampled")

    def randomness(self, key: jax.Array, count: int, static: bool = False) -> Randomness:
        """Fresh randomness for `count` particles."""
        sampled = self._sampled(static)
        sizes = {
            v.name: real_size([v]) for v in sampled if v.gaussian and v.name not in self._given
        }
        if any(variable.name in self.plan.measured for variable in sampled):
            own = real_size(self.kernel.linear_sites(static))
            sizes[_KALMAN] = own + (0 if static else self.kernel.state_size)
        if self._mixes_prior and not static:
            sizes[_FROM_PRIOR] = 1
        noise_key, key = jax.random.split(key)
        # A static site is drawn once, and may be far narrower in the end than in its prior.
        normal = jax.random.normal if static else quick_normal
        noise = normal(noise_key, (count, sum(sizes.values())))
        parts = split(noise, [(size,) for size in sizes.values()])
        return Randomness(jax.random.split(key, count), dict(zip(sizes, parts, strict=True)))

    def draw(
        self, particle: Particle | None, time: Any, chance: Randomness
    ) -> tuple[Values, jax.Array]:
        """The sampled sites, and log(prior / proposal) for the proposals that the user gave."""
        belief = self.kernel.prior_belief(particle)
        # Running the model on one draw of the Kalman variables samples their predictive distribution.
        vector = (
            kalman.draw(belief, chance.noise[_KALMAN]) if _KALMAN in chance.noise else belief.mean
        )
        order, drawn, corrections = list(self.plan.variables), {}, [jnp.zeros(())]
        names = [variable.name for variable in self._sampled(particle is None)]

        def choose(name: str, distribution: Any) -> jax.Array:
            key = jax.random.fold_in(chance.key, order.index(name))
            if name in self._given:
                assert particle is not None
                arguments = self.kernel.program.arguments(
                    *self.kernel.incoming(particle, vector), time
                )
                proposal = self._given[name](
                    ProposalContext(distribution, *arguments, particle.static | drawn, time)
                )
                value, correction = self._propose(name, distribution, proposal, key)
                corrections.append(correction)
            elif name in chance.noise:
                value = gaussian_of(distribution).color(chance.noise[name])
            else:
                value = distribution.sample(key)
            value = jnp.asarray(value, self.plan.variables[name].dtype)
            if name in names:
                drawn[name] = value
            return value

        self.kernel.execute(particle, time, choose, vector)
        return drawn, jnp.sum(jnp.stack(corrections))

    @staticmethod
    def _propose(
        name: str, prior: Any, proposal: Any, key: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        if not hasattr(proposal, "log_prob") or proposal.shape() != prior.shape():
            raise ProgramError(
                f"The proposal for site {name!r} must return a distribution of the shape {prior.shape()}."
            )
        value = proposal.sample(key)
        return value, Site(name, prior, value, False).log_prob().sum() - proposal.log_prob(
            value
        ).sum()

    def _linearize(
        self, particle: Particle, time: Any, chance: Randomness
    ) -> tuple[Randomness, jax.Array]:
        """Replaces the sites' standard noise by a draw from its Laplace fit, mixed with its prior."""
        shapes = [chance.noise[name].shape for name in self._linearized]
        standard = pack(chance.noise[name] for name in self._linearized)

        def with_noise(noise: jax.Array) -> Randomness:
            parts = dict(zip(self._linearized, split(noise, shapes), strict=True))
            return chance._replace(noise=chance.noise | parts)

        def log_likelihood(noise: jax.Array) -> jax.Array:
            values, _ = self.draw(particle, time, with_noise(noise))
            return self.kernel.weigh(particle, time, values).log_likelihood

        def twice(noise: jax.Array) -> tuple[jax.Array, jax.Array]:
            gradient = jax.jacfwd(log_likelihood)(noise)
            return gradient, gradient

        def newton(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            point, *_, count = state
            derivatives = jax.jacfwd(twice, has_aux=True)(point)
            hessian, gradient = (jnp.where(jnp.isfinite(part), part, 0) for part in derivatives)
            if len(point) == 1:
                curvatures, axes = -hessian[0], jnp.ones((1, 1))
            else:
                curvatures, axes = jnp.linalg.eigh(-hessian)
            precisions = 1 + jnp.maximum(curvatures, 0)
            step = times(axes, times(axes.T, gradient - point) / precisions)
            # Where the likelihood is not concave, the step overshoots; so it is kept within reach
            # of the prior.
            step = step * jnp.minimum(1, _REACH / jnp.max(jnp.abs(step)))
            moved = jnp.sum(times(axes.T, step) ** 2 * precisions)
            return point + step, axes, precisions, moved, count + 1

        def far(state: tuple[jax.Array, ...]) -> jax.Array:
            # A step within the fit's own width needs no second look.
            return (state[3] > _REACH**2 * size) & (state[4] < _NEWTON_STEPS)

        size = len(standard)
        # Outside the loop, the first step shares the Kalman filter's work with the step proper.
        first = newton((jnp.zeros(size), jnp.asarray(0)))
        mode, axes, precisions, *_ = jax.lax.while_loop(far, newton, first)
        fitted = mode + times(axes, standard / jnp.sqrt(precisions))
        if not self._mixes_prior:
            return with_noise(fitted), jnp.sum(standard**2 - fitted**2 - jnp.log(precisions)) / 2
        log_narrowing = jnp.sum(jnp.log(precisions)) / 2
        share = jnp.clip(2 * jnp.exp(-log_narrowing), _LEAST_FROM_PRIOR, _MOST_FROM_PRIOR)
        noise = jnp.where(ndtr(chance.noise[_FROM_PRIOR]) < share, standard, fitted)
        distances = times(axes.T, noise - mode) ** 2 * precisions
        log_gain = log_narrowing + jnp.sum(noise**2 - distances) / 2
        return with_noise(noise), -jnp.logaddexp(jnp.log(share), jnp.log1p(-share) + log_gain)

    def advance(self, particle: Particle | None, time: Any, chance: Randomness) -> Advance:
        correction = 0
        if self._linearized and particle is not None:
            chance, correction = self._linearize(particle, time, chance)
        drawn, given_correction = self.draw(particle, time, chance)
        return self.finish(particle, time, chance.key, drawn, correction + given_correction)

    def finish(
        self, particle: Particle | None, time: Any, key: jax.Array, drawn: Values, correction: Any
    ) -> Advance:
        """The step in which the sampled sites are `drawn`, with log(prior / proposal) `correction`."""
        kernel = self.kernel
        weights = kernel.weigh(particle, time, drawn)
        symbol_key, report_key = jax.random.split(jax.random.fold_in(key, len(self.plan.variables)))
        given, outcome = kernel.settle(symbol_key, particle, time, drawn, weights)
        stored = given if self.plan.entangled else drawn
        own = outcome.weights if self.plan.entangled else weights
        values, variances = outcome.values, outcome.variances
        if kernel.nonlinear_reports and particle is not None:
            assert outcome.posterior is not None
            noise = jax.random.normal(report_key, outcome.posterior.mean.shape)
            run: Execution = kernel.execute(
                particle, time, lambda name, _: given[name], kalman.draw(outcome.posterior, noise)
            )
            values = values | {name: run.values[name] for name in kernel.nonlinear_reports}
            variances = {n: v for n, v in variances.items() if n not in kernel.nonlinear_reports}
        # A proposal may leave the prior's support, where the likelihood need not be defined.
        log_weight = jnp.where(
            correction == -jnp.inf, -jnp.inf, weights.log_likelihood + correction
        )
        return Advance(
            outcome.particle,
            log_weight,
            own.log_prior + own.log_likelihood,
            stored,
            {v.name: values[v.name] for v in self.plan.reported if v.name in values},
            variances,
            kernel.symbol_probabilities(weights.table),
            (own.misfit, outcome.observations),
        )
