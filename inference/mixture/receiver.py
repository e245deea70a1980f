"""The compiled passes for one program, and the order in which a burst goes through them.

A subclass gives the filter. All that follows it works on the lattice that it leaves.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtri

from ..backend import Compiled, Effort
from ..errors import FilterError
from ..numerics import Belief, as_real, on_host, take
from ..program import Data, Values
from ..results import LEVELS, Moments, moments, quantiles
from .lattice import HISTORIES, Lattice, Starts, Survivors
from .reports import SiteMoments
from .smoother import Account, HistoryPosterior, HistorySmoother
from .space import Prepared, Space


class MixturePass(NamedTuple):
    """A filtered burst, with the mode and the sd of the fitted sites' noise."""

    data: Data
    lattice: Lattice
    fitted: Belief
    log_evidence: float

    @property
    def log_predictive(self) -> np.ndarray:
        return self.lattice.steps.log_predictive

    @property
    def misfits(self) -> np.ndarray:
        """`Lattice.misfit`, with a first axis of one group."""
        return self.lattice.misfit(self.lattice.edge_weights())[None]

    @classmethod
    def of(cls, data: Data, lattice: Lattice, mode: Any, sd: Any, rest: float) -> "MixturePass":
        """`rest` is the log-density of the data and the fitted sites' `mode`, less the lattice's."""
        log_evidence = lattice.log_evidence + rest + np.sum(np.log(sd * np.sqrt(2 * np.pi)))
        return cls(data, lattice, Belief(mode, np.diag(sd**2)), float(log_evidence))  # pyright: ignore


class Unexplained(FilterError):
    """No hypothesis is left after `step`."""

    def __init__(self, step: int) -> None:
        super().__init__(step)
        self.step = step

    def __str__(self) -> str:
        return (
            f"No survivor can explain step {self.step}; look for an infinite or impossible sample, "
            "or a scale that is not positive."
        )


def _as_points(mean: jax.Array, variance: jax.Array | None) -> jax.Array:
    """Each hypothesis's Gaussian by its quantiles, (hypotheses, levels, real numbers)."""
    centres = as_real(mean).reshape(len(mean), 1, -1)
    sd = 0 if variance is None else jnp.sqrt(variance).reshape(centres.shape)
    return centres + sd * ndtri(LEVELS)[:, None]


class SpaceReceiver:
    """All that one structure needs. New data of the same shape reuse it.

    Attributes:
        width: The engine's `num_survivors`.
    """

    def __init__(self, space: Space, width: int) -> None:
        self.space, self.width, self.declaration = space, width, space.declaration
        self.roles, self.structure = space.roles, space.roles.structure
        self.prepare = Compiled(self.prepared)

    def prepared(self, data: Data, fitted: jax.Array) -> tuple[Prepared, jax.Array]:
        """With the log prior of `fitted`."""
        prepared = self.declaration.prepare(data, fitted)
        return self.space.padded(prepared), self.declaration.fitted_log_prior(prepared)

    def blank_survivors(self, count: int) -> Survivors:
        size = self.space.size
        state = Belief(np.zeros((count, size)), np.zeros((count, size, size)))  # pyright: ignore
        return Survivors(np.zeros(count), state, self.space.blank_memory(count))

    @cached_property
    def whole(self) -> Self:
        """The receiver that has every static site in its state, for the filtered moments."""
        return type(self)(Space(self.declaration, whole=True), self.width)

    def _fitted_values(self, data: Data, rows: np.ndarray) -> dict[str, np.ndarray]:
        start = self.declaration.start
        wanted = {v.name: start.outputs["values"][v.name] for v in self.roles.fitted}
        values = [start(self.prepare(data, at)[0][0], {}, wanted) for at in rows if wanted]
        return {name: np.array([each[name] for each in values]) for name in wanted}

    def smoothed_fitted(self, data: Data, fitted: Belief) -> dict[str, Moments]:
        """The fitted sites' moments, by quadrature."""
        (nodes, weights), found = np.polynomial.hermite_e.hermegauss(3), {}
        places = fitted.mean + nodes[:, None] * np.sqrt(np.diag(fitted.covariance))
        for name, each in self._fitted_values(data, np.asarray(places)).items():
            mean: Any = np.average(each, 0, weights)
            found[name] = Moments(mean, np.sqrt(np.average(np.abs(each - mean) ** 2, 0, weights)))
        return found

    def fitted_draws(self, data: Data, fitted: Belief, count: int, random: Any) -> Values:
        """By site, (count, ...)."""
        normals = random.normal(size=(count, len(fitted.mean)))
        return self._fitted_values(
            data, fitted.mean + normals * np.sqrt(np.diag(fitted.covariance))
        )  # pyright: ignore


class MixtureReceiver(SpaceReceiver):
    """One that leaves a lattice.

    Attributes:
        most_smoothed: The histories that the moments rest on, at most.
    """

    algorithm, most_smoothed = "mixture-kalman", HISTORIES

    def __init__(self, space: Space, width: int, gives_quantiles: bool = False) -> None:
        super().__init__(space, width)
        self._gives_quantiles, self.length = gives_quantiles, np.array(self.structure.length)
        self.smooth = self.compiled("smooth", self._smooth_each)
        self.summarise = self.compiled("summarise", self.summarised)
        self._draw = self.compiled("draw", self._draw_each, Effort.LOOP)

    def starts(self, prepared: Prepared) -> Starts:
        raise NotImplementedError

    def filter(self, prepared: Prepared, starts: Starts, pause: int = 0) -> Lattice:
        """One pass, which notes the survivors after `pause` steps. In a whole space it reports too.

        Raises:
            Unexplained: If none is left.
        """
        raise NotImplementedError

    def run(self, data: Data, pause: int = 0) -> MixturePass:
        """Fits the fitted sites, and filters the burst."""
        raise NotImplementedError

    def representatives(self, lattice: Lattice, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Up to `count` of the last survivors, whose histories are to be smoothed; and their weights."""
        raise NotImplementedError

    def compiled(
        self, name: str, function: Callable[..., Any], effort: Effort = Effort.KERNEL
    ) -> Compiled:
        """Shared with every receiver whose step is the same, whatever the length of its burst."""
        label = self.space.digest and f"{self.space.digest} {name} {self.space.capacity}"
        label = label and label + " quantiles" * self._gives_quantiles
        return Compiled(function, effort, label)

    def _each_history(self, function: Any, prepared: Prepared, *histories: Any) -> Any:
        # Without fitted sites all histories have the same prepared arrays, and share them.
        if self.roles.fitted:
            return jax.lax.map(lambda each: function(*each), (prepared, *histories))
        return jax.lax.map(lambda each: function(prepared, *each), histories)

    def _smooth_each(
        self, prepared: Prepared, length: Any, periods: Any, *histories: Any
    ) -> Account:
        def one(prepared: Prepared, *history: Any) -> Account:
            return HistorySmoother(self.space, prepared, length).smooth(periods, *history)

        return self._each_history(one, prepared, *histories)

    def _draw_each(self, prepared: Prepared, length: Any, *histories: Any) -> Values:
        def one(prepared: Prepared, fit: HistoryPosterior, keys: jax.Array) -> Values:
            keys = jax.random.wrap_key_data(keys, impl="threefry2x32")
            return jax.vmap(partial(HistorySmoother(self.space, prepared, length).draw, fit))(keys)

        return self._each_history(one, prepared, *histories)

    def draw(self, prepared: Prepared, fits: HistoryPosterior, keys: np.ndarray) -> Values:
        """By site, (histories, draws, ...), for `keys` (histories, draws, 2)."""
        return self.unpadded(self._draw(prepared, self.length, fits, keys), axis=2)

    def unpadded(self, by_site: dict[str, Any], axis: int = 0) -> dict[str, Any]:
        """On the host, and with the burst's own steps along `axis` of the sites in the scan."""
        steps = (slice(None),) * axis + (slice(self.structure.length),)
        return {
            name: each if self.structure.variables[name].static else take(each, steps)
            for name, each in on_host(by_site).items()
        }

    @cached_property
    def with_quantiles(self) -> Self:
        """As `whole`; a continuous site's `probabilities` are then its quantiles, (levels, real numbers)."""
        return type(self)(self.whole.space, self.width, True)

    def accounts(
        self, done: MixturePass, places: np.ndarray, random: np.random.Generator
    ) -> tuple[list[Account], list[Prepared]]:
        """Smooths a history that ends at each of `places`, in batches. Their chances are stratified."""
        count, length, space, lattice = len(places), self.structure.length, self.space, done.lattice
        strata = random.permuted(np.tile(np.arange(count), (length, 1)), axis=1)
        levels = (strata + random.uniform(size=(length, 1))) / count
        spreads = ndtri((np.arange(count) + 0.5) / count)
        spreads = np.tile(spreads / (spreads.std() or 1), (self.roles.fitted_size, 1))
        spreads = random.permuted(spreads, axis=1)
        fitted = done.fitted.mean + spreads.T * np.sqrt(np.diag(done.fitted.covariance))
        noise = space.start_size + space.capacity * (space.point_size - space.size)
        found, prepared = [], []
        for batch in np.arange(count).reshape(-1, HISTORIES):
            paths, starts = lattice.trace_back(places[batch], levels[:, batch])
            paths = take(paths, (slice(None), np.minimum(np.arange(space.capacity), length - 1)))
            each = [
                self.prepare(done.data, at)[0] for at in fitted[batch][: None if fitted.size else 1]
            ]
            prepared.append(jax.tree.map(lambda *x: np.stack(x), *each) if fitted.size else each[0])
            histories = (
                *take(lattice.starts[1:], starts),
                paths,
                random.normal(size=(len(batch), noise)),
            )
            found.append(self.smooth(prepared[-1], self.length, lattice.periods, *histories))
        return found, prepared

    def summarised(self, weights: jax.Array, reports: dict[str, SiteMoments]) -> dict[str, Moments]:
        """Moments over hypotheses, which lie along the first axis."""
        found, best = {}, jnp.argmax(weights)
        for name, (mean, variance, probabilities) in reports.items():
            variable = self.structure.variables[name]
            if period := variable.period:
                # Histories may be whole turns apart, and the result should keep to one branch.
                mean = mean - period * jnp.round((mean - mean[best]) / period)
            mean = mean if variable.outcomes is not None else mean * 1.0
            found[name] = moments(variable, weights, mean, variance, probabilities)
            if self._gives_quantiles and variable.outcomes is None:
                points = _as_points(mean, variance) if probabilities is None else probabilities
                each = jnp.repeat(weights, len(LEVELS)), points.reshape(-1, points.shape[-1])
                found[name] = found[name]._replace(probabilities=quantiles(variable, *each))
        return found
