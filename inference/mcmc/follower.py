"""Carries a mode from the head of a long burst to its end, to give NUTS its starts.

A few walkers each take in `stride` more steps: they draw these from the prior, and then move only
their last `WINDOW` steps, with the static sites held. Whenever the length has doubled they move as a
whole. So the cost is linear in the length. This is the fixed-lag form of Gilks and Berzuini's
resample-move (2001), without its weights: nothing here is exact, or needs to be.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..backend import to_numpy
from ..density import Excerpt
from ..numerics import Hamiltonian, in_parts, take
from ..progress import Progress
from .burst import BurstDensity
from .search import PARTS, Search

WINDOW, WALKERS = 64, 16
# The oldest steps of a window stay as they are, and give a trellis time to find its state.
_HELD = 16
# In nats. A walker whose window fits so much worse than the best one's has lost its lock.
_BEHIND = 30


class Follower:
    """The compiled walkers. `burst` gives the density for some data and an excerpt."""

    def __init__(self, burst: Callable[..., BurstDensity], search: Search) -> None:
        self._burst, self._search, self._steps = burst, search, search.layout.steps
        # A window's point has the form of a whole one.
        self._window_steps = self._steps[self._steps <= WINDOW]
        self._size = int(np.sum(self._steps[: search.layout.size] <= WINDOW))
        self._hamiltonian = Hamiltonian(self._conditional, PARTS, self._window_steps[: self._size])
        self._renew, self._carries = to_numpy(self._renewals), to_numpy(self._carries_after)

    def _conditional(self, vector: jax.Array, own: Any, common: Any) -> jax.Array:
        (indices, carry), (data, first) = own, common
        window = self._burst(data, Excerpt(WINDOW, first, carry))
        return jnp.sum(jnp.add(*window.conditional(jnp.append(vector, indices))))

    def _carries_after(self, points: jax.Array, data: Any, count: Any) -> Any:
        burst = self._burst(data)
        return jax.vmap(lambda point: burst.joint.carry_after(burst.values(point), count))(points)

    def _renewals(self, key: jax.Array, walkers: Any, common: Any, new: Any, onward: Any) -> Any:
        """Draws the last `new` steps from the prior, and the discrete sites given the data.

        Also returns the log-likelihoods, and the carries after `onward` steps.
        """

        def one(key: jax.Array, point: jax.Array, carry: Any) -> Any:
            window = self._burst(common[0], Excerpt(WINDOW, common[1], carry))
            (draw_key, sweep_key), kept = jax.random.split(key), 1 + WINDOW - new
            point = jnp.where(window.steps < kept, point, window.extend(draw_key, point, kept))
            point = window.sweep(sweep_key, point, jnp.ones(1 + WINDOW)).point
            fit = window.conditional(point).likelihood[1 + _HELD :].sum()
            return point, fit, window.joint.carry_after(window.values(point), onward)

        return jax.vmap(one)(jax.random.split(key, len(walkers[0])), *walkers)

    def _slide(
        self, random: np.random.Generator, points: np.ndarray, data: Any, ends: np.ndarray
    ) -> None:
        """Fills in `points` from step `ends[0]` to `ends[-1]`."""
        steps, size, strides = self._steps, self._size, np.append(np.diff(ends), 0)
        carries, free = self._carries(points, data, ends[1] - WINDOW), self._window_steps > _HELD
        metric = step = None
        for end, new, onward in zip(ends[1:], strides, strides[1:], strict=False):
            common = data, end - WINDOW
            columns = np.flatnonzero((steps == 0) | (steps > end - WINDOW) & (steps <= end))
            window = in_parts(
                self._renew, PARTS, random, (points[:, columns], carries), common, new, onward
            )[0]
            if free[:size].any():
                vectors, own = window[:, :size], (window[:, size:], carries)
                if metric is None or end % WINDOW < new:
                    metric = self._hamiltonian.metric(vectors, own, common, free[:size])
                window[:, :size], step = self._hamiltonian.move(
                    random, vectors, own, common, metric, 2, step
                )
            window, fit, carries = in_parts(
                self._renew, PARTS, random, (window, carries), common, 0 * new, onward
            )
            points[:, columns[free]] = window[:, free]
            fit = np.nan_to_num(fit, nan=-np.inf)
            if (lost := fit < fit.max() - _BEHIND).any():
                parents = np.where(
                    lost, random.choice(np.flatnonzero(~lost), WALKERS), range(WALKERS)
                )
                points[lost], carries = points[parents[lost]], take(carries, parents)

    def run(
        self,
        random: np.random.Generator,
        data: Any,
        heads: np.ndarray,
        stride: float,
        progress: bool,
    ) -> np.ndarray:
        """Whole points, (walkers, size), from those of the first `WINDOW` steps.

        Args:
            stride: The steps that the search took in at once.
        """
        search, length = self._search, self._search.layout.entries - 1
        points, reached, step = search.blank(WALKERS), WINDOW, None
        points[:, self._steps <= WINDOW] = heads
        stride = int(np.clip(stride, 1, _HELD))
        with Progress("following a mode", length, progress) as bar:
            while True:
                points = search.renew(random, points, data, 1 + reached)[0]
                points, step = search.move(random, points, data, 1.0 + reached, step)
                bar.update(reached - bar.n)
                if reached == length:
                    return points
                ends = np.arange(reached, reached := min(2 * reached, length), stride)
                self._slide(random, points, data, np.append(ends, reached))
