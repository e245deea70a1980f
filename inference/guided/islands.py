"""Runs independent filters under the guides, and draws the sites θ that come first.

Those are the static sites that set a variance or bend a transition; given them, the rest is near Gaussian.
An island is one independent estimate of a cell's evidence and moments. Without such sites it is one
filter. With them it is many small ones, each at a draw θ of its own, with the weight p(θ) Ẑ(θ) / q(θ).
That is importance sampling squared (Tran, Scharth, Pitt and Kohn, 2013). The proposal q starts from the
mixture's fit, and is matched to the moments of a few trial rounds.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import jax
import numpy as np
from scipy.linalg import block_diag
from scipy.special import betaln, logsumexp, softmax, stdtrit

from ..backend import Effort
from ..errors import FilterError, ProgramError
from ..mixture import (
    MixturePosterior,
    MixtureReceiver,
    Prepared,
    Space,
    filtered_pass,
    is_circle,
    sketches,
)
from ..numerics import Belief, effective_share, on_host
from ..program import Data
from .density import ExactDensity, Memories, bending_sites, check, surveyor
from .filter import FilterNoise, WeightedPaths, run_filter
from .guide import GuidedBurst, refit, variances_of
from .modes import GuidedMode, find_modes

ISLANDS = 8

_SKETCHES = 16
# Of Student's t, whose tails keep the weights of static sites bounded. At the edge of a bounded prior one
# tail is as wide as the prior's, so those sites get the second.
_DEGREES = 10, 3
_MOST_TRIALS = 8


def _refit(space: Space, prepared: Prepared, memories: Memories, length: Any, *rest: Any) -> Any:
    return refit(GuidedBurst(ExactDensity(space, prepared), memories, length), *rest)


def _run(
    space: Space, prepared: Prepared, other: Any, memories: Memories, length: Any, *rest: Any
) -> WeightedPaths:
    burst = GuidedBurst(ExactDensity(space, prepared), memories, length)
    return run_filter(burst, other and ExactDensity(space, other), *rest)


def _reweighed(
    space: Space,
    each: Prepared,
    base: Prepared,
    memories: Memories,
    length: Any,
    guide: Any,
    chance: Any,
) -> jax.Array:
    """Some paths' log-weights under several prepared arrays, which lie along their first axis.

    The guide takes a Newton step to each, or it would not follow a phase that trades against AM/PM.
    """
    burst, biases = GuidedBurst(ExactDensity(space, base), memories, length), None
    # A path must keep its own guide where nothing has changed, which a site that is drawn first would upset.
    if not len(burst.bending) and not space.roles.fitted:
        biases, (belief, factor, _) = burst.messages(guide)[1], guide.steps
        factor = factor._replace(gradient=factor.gradient - burst.slopes(biases, belief.mean))
        guide = guide._replace(steps=guide.steps._replace(factor=factor))
    rest = base, memories, length, guide, None, chance, biases
    return jax.lax.map(lambda own: _run(space, own, *rest).log_weights, each)


class _GuidedPasses:
    """The compiled passes for one of the mixture's receivers."""

    def __init__(self, receiver: MixtureReceiver) -> None:
        check(space := receiver.space)
        self.survey = surveyor(space)
        self.refit = receiver.compiled("guide", partial(_refit, space), Effort.KERNEL)
        self.run = receiver.compiled("guided", partial(_run, space), Effort.LOOP)
        self.reweighed = receiver.compiled("reweighed", partial(_reweighed, space), Effort.LOOP)


_passes = WeakKeyDictionary[MixtureReceiver, _GuidedPasses]()


def _student(random: np.random.Generator, count: int, degrees: np.ndarray) -> tuple[Any, Any]:
    """A Latin hypercube of draws, (count, degrees), and their log-densities."""
    strata = random.permuted(np.tile(np.arange(count), (len(degrees), 1)), axis=1).T
    draws = stdtrit(degrees, (strata + random.uniform(1e-12, 1, strata.shape)) / count)
    terms = (degrees + 1) * np.log1p(draws**2 / degrees) + np.log(degrees)
    return draws, np.sum(-terms / 2 - betaln(degrees / 2, 0.5), axis=1)


class Islands:
    """For the burst of one of the mixture's results.

    Args:
        most_work: In a step: branches × real observations × the points at which they are evaluated.

    Attributes:
        modes: Each with its guide.
        uncovered: The mixture's weight for modes that have none.
        filters, size: The filters of an island, and the particles of each.
        draws_first: Whether any site is drawn first.
        bending: The positions in the start's point that are drawn first.
    """

    def __init__(
        self,
        found: MixturePosterior,
        num_particles: int,
        most_work: float,
        random: np.random.Generator,
    ) -> None:
        receiver, done = filtered_pass(found)
        self._passes = _passes.get(receiver) or _passes.setdefault(
            receiver, _GuidedPasses(receiver)
        )
        self.receiver, self.space, self._data = receiver, receiver.space, done.data
        self._prepared = receiver.prepare(done.data, np.asarray(done.fitted.mean))[0]
        self._burst = jax.device_put(self._passes.survey(self._prepared)), receiver.length
        rows = max(self.space.declaration.step.outputs["rows"].residual.aval.size, 1)
        points = num_particles + 8 * self.space.point_size**2  # the second for the fit
        if self._burst[0].successors[0].size * rows * points > most_work:
            raise ProgramError("GuidedSMC would be slow")
        self.modes, self.uncovered = find_modes(
            partial(self._passes.refit, self._prepared, *self._burst),
            self.space,
            on_host(self._burst[0]),
            done.lattice.periods,
            sketches(found, _SKETCHES),
        )
        if not any(mode.is_shown for mode in self.modes):
            raise FilterError("GuidedSMC finds no Gaussian that fits this posterior; use SMC.")
        self.bending, fitted = bending_sites(self.space), done.fitted
        is_bent = [not (site.gaussian or is_circle(site)) for site in self.space.owners]
        self._degrees = np.delete(np.take(_DEGREES, np.array(is_bent, int)), self.bending)
        self.draws_first = bool(len(fitted.mean) + len(self.bending))
        self.size, self.filters = 2 * -(-num_particles // ISLANDS // 2), 1
        if self.draws_first:
            # The weights of a filter spread as the burst grows, and those of θ do not.
            self.filters = max(self.size // 2, 2)
            self.size = min(self.size, max(self.space.capacity // 256 * 2, 4))
        for mode in self.modes:
            (mean, covariance), own = mode.guide.start.belief, self.bending
            covariance = block_diag(fitted.covariance, covariance[np.ix_(own, own)])
            mode.proposal = Belief(np.append(fitted.mean, mean[own]), covariance)  # pyright: ignore
            if self.draws_first and mode is self.modes[0]:
                self._adapt(mode, random)
                count = len(fitted.mean)  # The other modes start from what the first has learnt.
                fitted = Belief(
                    mode.proposal.mean[:count], mode.proposal.covariance[:count, :count]
                )

    def _noise(
        self, mode: GuidedMode, count: int, random: np.random.Generator
    ) -> Iterator[tuple[np.ndarray, float, FilterNoise]]:
        """For each of `count` filters a draw of the sites that come first, its log-density, and the rest."""
        space, mean, root = (
            self.space,
            mode.proposal.mean,
            np.linalg.cholesky(mode.proposal.covariance),
        )
        whitened, log_densities = _student(random, count, np.full(len(mean), 5))
        log_densities -= np.log(root.diagonal()).sum()
        for draw, log_density in zip(mean + whitened @ root.T, log_densities, strict=True):
            # In opposite pairs, which takes most of the error out of the means.
            normals = random.normal(size=(space.capacity, self.size // 2, space.noise_size))
            yield (
                draw,
                log_density,
                FilterNoise(
                    draw[space.roles.fitted_size :],
                    *_student(random, self.size, self._degrees),
                    np.hstack([normals, -normals]),
                    random.uniform(size=(space.capacity, 1 + self.size)),
                ),
            )

    def filters_of(
        self, mode: GuidedMode, count: int, random: np.random.Generator
    ) -> Iterator[tuple[np.ndarray, FilterNoise, WeightedPaths]]:
        """Each with its draw of the sites that come first, whose prior is in its weights; and its noise."""
        other = self._prepared if self.draws_first else None
        for draw, log_density, chance in self._noise(mode, count, random):
            prepared, log_prior = self._prepared, 0.0
            if size := self.space.roles.fitted_size:
                prepared, log_prior = self.receiver.prepare(self._data, draw[:size])
            paths = on_host(
                self._passes.run(prepared, other, *self._burst, mode.guide, mode.cell, chance)
            )
            log_weights = np.fmax(paths.log_weights + float(log_prior) - log_density, -np.inf)
            yield draw, chance, paths._replace(log_weights=log_weights)

    def _adapt(self, mode: GuidedMode, random: np.random.Generator) -> None:
        for _ in range(_MOST_TRIALS):
            found = list(self.filters_of(mode, 16 + 16 * len(mode.proposal.mean), random))
            draws = np.array([draw for draw, _, _ in found])
            log_weights = np.array([logsumexp(paths.log_weights) for _, _, paths in found])
            if not np.isfinite(log_weights.max()):
                return
            # Tempered, so that the moments never rest on a few draws.
            powers = (x for x in 0.7 ** np.arange(40) if effective_share(x * log_weights) > 0.4)
            weights = softmax((power := next(powers, 1e-9)) * log_weights)
            apart = draws - weights @ draws
            covariance = apart.T * weights @ apart + 0.02 * mode.proposal.covariance
            mode.proposal = Belief(weights @ draws, covariance)
            if power == 1:
                return

    def too_narrow(self) -> str | None:
        """A static site for which the heaviest guide has under half of the mixture's variance, if any.

        On a curved ridge the guide shrinks to the stretch that is straight, while a linearisation keeps
        the whole length. No particle then leaves that stretch, so their weights look even. Below a half,
        the weights of one Gaussian for another have an infinite variance.
        """
        mode = max(self.modes, key=lambda mode: mode.weight)
        narrow = np.flatnonzero(variances_of(mode.guide.start.belief) < mode.rough / 2)
        return next((self.space.owners[i].name for i in narrow if i not in self.bending), None)

    def counts(self) -> list[int]:
        """The islands of each mode: by its weight, but enough to show its error."""
        return [max(round(ISLANDS * mode.weight), 2) for mode in self.modes]

    def run(
        self, mode: GuidedMode, count: int, random: np.random.Generator
    ) -> Iterator[WeightedPaths]:
        """`count` islands. The exponentials of all their log-weights sum to the cell's evidence."""
        for _ in range(count):
            found = [paths for _, _, paths in self.filters_of(mode, self.filters, random)]
            log_weights, values, shown = jax.tree.map(
                lambda *each: np.concatenate(each), *(paths[:3] for paths in found)
            )
            totals = np.array([logsumexp(paths.log_weights) for paths in found])
            shares = softmax(np.maximum(totals, -1e300))
            rest = jax.tree.map(
                lambda *each, shares=shares: np.tensordot(shares, each, 1),
                *(paths[3:-1] for paths in found),
            )
            yield WeightedPaths(
                log_weights - np.log(count * len(log_weights)), values, shown, *rest
            )

    def has_trellis_of(self, data: Data) -> bool:
        """Whether the exact memories are the same under other data, as `reweighed` needs."""
        fitted = self.modes[0].proposal.mean[: self.space.roles.fitted_size]
        other = self._passes.survey(self.receiver.prepare(data, fitted)[0])
        return all(map(np.array_equal, *map(jax.tree.leaves, (other, self._burst[0]))))

    def reweighed(self, each: Prepared, guide: Any, chance: FilterNoise) -> np.ndarray:
        """The log-weights of the paths that `chance` stands for under other data, (data, paths)."""
        found = self._passes.reweighed(each, self._prepared, *self._burst, guide, chance)
        return np.asarray(found)
