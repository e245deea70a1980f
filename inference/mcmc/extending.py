"""Extends the modes of a long burst's head to the whole burst.

    p(mode | all the data) ∝ p(mode | the head) p(the rest | the head, mode)

No population could estimate the last factor over thousands of steps. But a link seldom needs it: the
rest either rules a mode out, or cannot tell it from another, as with an alias of a frequency. Both
can be checked. In any other case there is no reference.
"""

import numpy as np

from ..backend import in_threads
from .checked import CHAINS, CheckedChains, Sampled
from .follower import WALKERS, WINDOW

# A mode is ruled out if the fit of its walkers is worse than the best mode's by so many nats, plus so
# many times its own scatter.
_NATS, _SCATTERS = 20, 3
# The modes share the draws by their weights, but each needs enough of them for its checks.
_LEAST_SHARE = 0.25
# About 8 deviations. Of thousands of unknowns, some have a narrow range by chance.
_REACH = 1.2
_ROUNDS = 10  # of ten moves each, in which a stray walker must reach the chains


def _are_behind(fits: np.ndarray) -> np.ndarray:
    """By mode, from log-densities (modes, walkers)."""
    best = fits[np.argmax(np.median(fits, axis=1))]
    return fits.max(axis=1) < np.median(best) - _NATS - _SCATTERS * best.std()


def _all_arrive(chains: CheckedChains, mode: Sampled, walkers: np.ndarray) -> bool:
    """A walker can be caught in a shallow false lock. If it soon leaves, that is no mode of its own."""
    target, data, step = chains.target, chains.data, None
    arrived = np.zeros(len(walkers), bool)
    for _ in range(_ROUNDS):
        arrived |= mode.covers(target.values(walkers, data), 1, _REACH)
        if arrived.all():
            break
        walkers, step = target.search.move(
            chains.random, walkers, data, float(target.layout.entries), step
        )
    return bool(arrived.all())


def _later_fit(chains: CheckedChains, mode: Sampled) -> np.ndarray:
    each = in_threads(chains.target.terms, [(points, chains.data) for points in mode.points])
    return np.array([terms.likelihood[:, 1 + WINDOW :].mean(axis=0) for terms in each])


def _are_told_apart(first: np.ndarray, second: np.ndarray) -> bool:
    """From each chain's mean log-likelihood of each later step, (chains, steps), in two modes.

    The sum of the squared differences is about the variance of the log of their Bayes factor.
    """
    squares = np.sum((first.mean(axis=0) - second.mean(axis=0)) ** 2)
    noise = np.sum(first.var(axis=0, ddof=1) + second.var(axis=0, ddof=1)) / CHAINS
    return bool(squares > 2 * noise + 0.01)


def extend_modes(
    chains: CheckedChains,
    heads: list[Sampled],
    weights: np.ndarray,
    covariance: np.ndarray,
    stride: float,
) -> tuple[list[Sampled], np.ndarray, np.ndarray, str | None]:
    """From the modes of the head, their weights and its covariance, to the same for the burst.

    Also returns what went wrong, if anything.
    """
    target, data, follower = chains.target, chains.data, chains.target.follower
    assert follower is not None
    picks = np.linspace(0, heads[0].points.shape[1] - 1, WALKERS // CHAINS).astype(int)
    # Draw by draw, so that the first walkers, from which NUTS will start, are of different chains.
    starts = (head.points[:, picks].swapaxes(0, 1).reshape(WALKERS, -1) for head in heads)
    walkers = [follower.run(chains.random, data, each, stride, chains.progress) for each in starts]
    prior, likelihood = np.sum([target.terms(each, data) for each in walkers], -1).swapaxes(0, 1)
    # Either alone can mislead: a looser path fits the data better, and a stiffer one its prior.
    is_left = ~(_are_behind(likelihood) & _are_behind(prior + likelihood))
    modes, sources, problem = list[Sampled](), np.zeros((len(heads), len(heads))), None
    shares = weights / weights[is_left].sum()
    for index in np.flatnonzero(is_left):
        mode = chains.sample(walkers[index], max(shares[index], _LEAST_SHARE))
        problem = mode.problem
        if not problem and not _all_arrive(chains, mode, walkers[index]):
            problem = f"it has modes that part only after step {WINDOW}, and cannot weigh them"
        known = (n for n, old in enumerate(modes) if old.covers(mode.chains.draws, 2).mean() > 0.5)
        if (number := next(known, len(modes))) == len(modes):
            modes.append(mode)
        sources[number, index] = 1
        if problem:
            break
    if not problem and len(modes) > 1:
        first, *others = (_later_fit(chains, mode) for mode in modes)
        # A mode that has run into another may have been ruled out, and its weight with it.
        if len(modes) < is_left.sum() or any(_are_told_apart(first, each) for each in others):
            problem = f"the steps after the first {WINDOW} change its modes' weights, by an unknown amount"
    sources = sources[: len(modes)] / np.sum(sources @ weights)
    weights = sources @ weights
    jacobian = sources - np.outer(weights, sources.sum(axis=0))
    return modes, weights, jacobian @ covariance @ jacobian.T, problem
