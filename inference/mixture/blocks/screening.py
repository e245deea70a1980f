"""Which hypotheses get how many rounds on a block.

Each first gets a round or two with Gaussian symbols. Only those that remain plausible go on to the
constellation, the best first, and one that is near a locked leader starts from the leader's result.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...numerics import Belief, put, take
from ..space import Space, Stage
from ..updating import HypothesisUpdate, zeros
from .propagation import Alphabets, Factors, prior_factors
from .rounds import BLURRED, Guess, Round, first_guess, one_round, root_of, spread_of

_MOST_ROUNDS = 20
_SETTLED = 0.1  # nats of evidence in a round
# Nats behind the best with Gaussian symbols, once those rounds have settled and before.
_IMPLAUSIBLE, _FAR_OFF = 15.0, 60.0
_LOCKED = 10.0  # nats that the constellation adds to the evidence
_PATIENCE, _BEATEN = 3, 25.0  # rounds, after which so many nats behind the leader end them
_NEAR = 16.0  # squared standard deviations
_SAME_SYMBOLS = 0.01  # of their variance
_MOST_WIDENING = 1.5


class _Leader(NamedTuple):
    """The best hypothesis that has locked, and how far its state may lie from a follower's prior."""

    hypothesis: jax.Array
    log_weight: jax.Array
    reach: jax.Array


class _Work(NamedTuple):
    """The jobs of a step so far.

    By hypothesis, `score` is the log-weight with Gaussian symbols, and `reached` the latest with
    the constellation.
    """

    jobs: jax.Array
    leader: _Leader
    score: jax.Array
    reached: jax.Array
    is_done: jax.Array
    guesses: Guess
    results: Any

    @property
    def is_pending(self) -> jax.Array:
        margin = jnp.where(self.guesses.is_gaussian, _FAR_OFF, _IMPLAUSIBLE)
        # A linearisation far from its solution can claim too high a score, and so hide the right one.
        finished = jnp.max(self.reached, where=self.is_done, initial=-np.inf)
        is_ahead = self.is_done.any() & (self.reached > finished)
        return ~self.is_done & ((self.score > self.score.max() - margin) | is_ahead)


def _fused(
    space: Space,
    before: Belief,
    updates: HypothesisUpdate,
    log_weight: jax.Array,
    variance: jax.Array,
) -> Belief:
    """The states, with one in common for those that are only pieces of the best one's mode."""
    best, count = jnp.argmax(log_weight), len(log_weight)
    symbols = updates.point[:, space.size + space.noise_size :]
    is_piece = jnp.mean((symbols - symbols[best]) ** 2, axis=1) < _SAME_SYMBOLS * variance.mean()
    is_piece &= jnp.isfinite(log_weight) & ((jnp.arange(count) - best) % space.num_choices == 0)
    for leaf in jax.tree.leaves(updates.memory):
        is_piece &= jnp.all((leaf == leaf[best]).reshape(count, -1), axis=1)

    def fuse() -> Belief:
        weights = jax.nn.softmax(log_weight, where=is_piece)
        means, covariances = (jnp.nan_to_num(part, posinf=0, neginf=0) for part in updates.state)
        mean = weights @ means
        covariance = jnp.tensordot(weights, covariances, 1) + (means - mean).T * weights @ (
            means - mean
        )
        # A Gaussian much wider than those that it replaces may be too wide to linearise over.
        earlier = jnp.diag(before.covariance[best // space.num_choices])
        widest = _MOST_WIDENING * jnp.maximum(earlier, jnp.diag(covariances[best]))
        joins = is_piece & jnp.all(jnp.diag(covariance) <= widest)
        return Belief(
            jnp.where(joins[:, None], mean, updates.state.mean),
            jnp.where(joins[:, None, None], covariance, updates.state.covariance),
        )

    return jax.lax.cond(is_piece.sum() > 1, fuse, lambda: updates.state)


def propagated_updates(
    space: Space,
    stage_of: Callable[[jax.Array], Callable[[jax.Array], Stage]],
    alphabets: Alphabets,
    time: Any,
    states: Belief,
    log_weight: jax.Array,
    report: Callable[[jax.Array, Belief, list[jax.Array]], Any],
) -> tuple[HypothesisUpdate, Factors, Any]:
    """Updates the hypotheses of finite `log_weight`; one that proves implausible gets −inf.

    A hypothesis's index is that of its survivor in `states`, times the choices, plus its choice.
    """
    alive, count = jnp.isfinite(log_weight), len(log_weight)
    factors = prior_factors(alphabets)._replace(tilt=jnp.zeros(space.size))
    living = jnp.argsort(~alive, stable=True)

    @jax.jit
    def run(index: jax.Array, state: Belief, root: jax.Array, guess: Guess) -> Round:
        return one_round(space, stage_of(index), alphabets, time, state, root, guess)

    @jax.jit
    def finish(
        index: jax.Array, state: Belief, last: Round
    ) -> tuple[HypothesisUpdate, Factors, Any]:
        stage, slope = last.leaving
        mean = stage.state + slope @ (last.mean - last.start.point)
        leaving = Belief(mean, spread_of(space, state, last, slope))
        update = HypothesisUpdate(last.log_weight, last.mean, leaving, stage.memory, last.misfit)
        belief = Belief(last.mean, spread_of(space, state, last, jnp.eye(space.point_size)))
        return update, last.start.factors, report(index, belief, last.pmfs)

    nought, lowest, some = jnp.zeros((), int), jnp.array(-np.inf, float), take(states, 0)
    guess = first_guess(space, some, some.covariance, factors, time)
    blank = zeros(run.eval_shape(nought, some, some.covariance, guess))
    nothing = zeros(finish.eval_shape(nought, some, blank))

    # One loop does every kind of job, so that a round is compiled once.
    def job(work: _Work) -> _Work:
        screens, leader = work.jobs < alive.sum(), work.leader
        best = jnp.argmax(jnp.where(work.is_pending, work.score, -jnp.inf))
        index = jnp.where(screens, living[work.jobs], best).astype(int)
        state = take(states, index // space.num_choices)
        root = root_of(state.covariance)

        def distance(point: jax.Array) -> jax.Array:
            apart = point[: space.size] - state.mean
            return jnp.sum(jax.scipy.linalg.solve_triangular(root, apart, lower=True) ** 2)

        follows = distance(work.guesses.point[leader.hypothesis]) < leader.reach
        follows &= (index - leader.hypothesis) % space.num_choices == 0
        follows &= work.reached[index] < leader.log_weight
        settles = screens | ~follows & work.guesses.is_gaussian[index]
        guess = jax.tree.map(
            lambda fresh, later: jnp.where(screens, fresh, later),
            first_guess(space, state, root, factors, time),
            take(work.guesses, jnp.where(follows, leader.hypothesis, index)),
        )

        def again(loop: tuple[Any, Round]) -> tuple[Any, Round]:
            now = run(index, state, root, loop[1].after)
            done = now.after.rounds - guess.rounds
            is_beaten = log_weight[index] + now.log_weight < leader.log_weight - _BEATEN
            ends = follows | (done >= _MOST_ROUNDS) | (done >= _PATIENCE) & is_beaten
            is_moving = jnp.abs(now.log_weight - loop[1].log_weight) > _SETTLED
            is_rough = (now.after.rounds == 1) & (now.after.blur > BLURRED)
            goes_on = now.after.is_gaussian & (is_rough | ~screens)
            return jnp.where(settles, goes_on, is_moving & ~ends), now

        start = blank._replace(after=guess, log_weight=lowest)
        last = jax.lax.while_loop(lambda loop: loop[0], again, (True, start))[1]
        score, total = log_weight[index] + last.gaussian, log_weight[index] + last.log_weight
        score = jnp.where(settles, jnp.where(jnp.isnan(score), lowest, score), work.score[index])
        total = jnp.where(jnp.isnan(total), lowest, total)
        leads = ~settles & ~follows & (total > jnp.maximum(score + _LOCKED, leader.log_weight))
        rival = _Leader(index, total, distance(last.mean) + _NEAR)
        result = jax.lax.cond(settles, lambda: nothing, lambda: finish(index, state, last))
        return _Work(
            work.jobs + 1,
            jax.tree.map(lambda new, old: jnp.where(leads, new, old), rival, leader),
            *put(work[2:], index, (score, total, ~settles, last.after, result)),
        )

    work = jax.lax.while_loop(
        lambda work: (work.jobs < alive.sum()) | work.is_pending.any(),
        job,
        _Work(
            nought,
            _Leader(nought, lowest, lowest),
            *jnp.full((2, count), lowest),
            *zeros((alive[0], guess, nothing), count),
        ),
    )
    updates, *rest = work.results
    own = jnp.where(work.is_done & ~jnp.isnan(updates.log_weight), updates.log_weight, lowest)
    fused = _fused(space, states, updates, log_weight + own, factors.variance)
    return updates._replace(log_weight=own, state=fused), *rest
