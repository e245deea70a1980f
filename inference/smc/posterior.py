"""What a filter knows at the end of a burst."""

from typing import Any

import jax
import numpy as np

from ...models.blocks import whole_number
from ..errors import announce
from ..numerics import genealogy, host_random, on_host, take
from ..program import Data, Values
from ..progress import Progress
from ..results import Moments, Result, colour_of, panels
from .accuracy import measure
from .driver import FilterPass, watched_pass
from .filter import FilterConfig
from .health import check_draws, check_steps
from .smoothing import Smoother


def _draw_last(
    key: jax.Array, last: tuple[Values, Values], log_weights: Any, count: int
) -> dict[str, Any]:
    """In NumPy: the work is little, and compiling it would take a second."""
    random, (last, log_weights) = host_random(key), on_host((last, log_weights))
    total = np.cumsum(np.exp(log_weights - log_weights.max()), dtype=float)
    # Stratified, so that the choice adds little noise.
    positions = (random.permutation(count) + random.random(count)) / count
    values, variances = take(last, np.searchsorted(total, positions * total[-1], side="right"))
    for name, variance in variances.items():
        noise = np.sqrt(variance) * random.standard_normal(variance.shape)
        noise = noise @ [1, 1j] if np.iscomplexobj(values[name]) else noise
        values[name] = (values[name] + noise).astype(values[name].dtype)
    return values


class Posterior(Result):
    """The result of `SMC.run`.

    Attributes:
        plan: For each latent site, "static", "sampled", "enumerated" or "kalman"; or
            what `marginalize` asked for.
        log_evidence: log p(all the data), in nats.
        log_evidence_error: Its Monte Carlo standard error, estimated from this run. Above 1 it is
            a lower bound.
        monte_carlo_error: By static site, the same for its last filtered mean.
        problem: The first reason that was found not to trust the result, or None.
        log_predictive: log p(step t | the steps before), (steps,).
        ess: The effective sample size by step, before resampling, (steps,).
        filtered: `Moments` by site, with time first; step t is given the data up to t. Static
            sites have them too, except deterministic ones of over 16 elements; those, and sites
            after the scan, are only in `sample`.
    """

    def __init__(
        self,
        settings: FilterConfig,
        smoother: Smoother,
        key: jax.Array,
        data: Data,
        result: FilterPass,
    ) -> None:
        plan = settings.plan
        self._plan, self._structure, self._smoother = plan, plan.structure, smoother
        self._key, self._data, self._result = key, data, result
        steps = jax.device_get(result.steps)
        self.plan: dict[str, str] = plan.summary
        count = settings.num_particles
        self.algorithm = f"smc with {count} particle{'s' * (count != 1)}"
        self.log_evidence = result.log_evidence()
        self.log_predictive: np.ndarray = steps.log_predictive
        self.ess: np.ndarray = steps.ess
        self.filtered: dict[str, Moments] = {v.name: steps.filtered[v.name] for v in plan.reported}
        accuracy = measure(plan, result)
        self.log_evidence_error: float = accuracy.evidence
        self.monte_carlo_error: dict[str, np.ndarray] = accuracy.means
        self.problem = check_steps(settings, steps, accuracy=accuracy)

    def _details(self) -> str:
        return self._plan.explain()

    def _joint_draws(self, key: jax.Array, num_samples: int) -> tuple[Values, Values]:
        num_samples = whole_number("num_samples", num_samples, 1)
        draws, probabilities, merged = self._smoother.draw(
            key, self._key, self._data, self._result, int(num_samples)
        )
        problem = announce(merged, *check_draws(self._plan, self.filtered, draws))
        self.problem = self.problem or problem
        return draws, probabilities

    def sample(self, key: jax.Array, num_samples: int = 1000) -> Values:
        """Joint draws of the latent and deterministic sites, given all the data.

        They are shaped as `MCMC.get_samples()`: (draws, ...), or (draws, steps, ...) in the scan.
        """
        return self._joint_draws(key, num_samples)[0]

    def smoothed(self, key: jax.Array, num_samples: int = 1000) -> dict[str, Moments]:
        """`Moments` by site given all the data, from `num_samples` joint draws.

        The probabilities of symbols are averages of exact conditional ones, not counts of draws.
        """
        return jax.device_get(self._smoother.summarise(*self._joint_draws(key, num_samples)))

    def _draw(self, key: jax.Array, count: int) -> tuple[Values, Values]:
        draws, probabilities = jax.device_get(self._joint_draws(key, count))
        return draws, {name: each.mean(axis=0) for name, each in probabilities.items()}

    def _sample_last(self, key: jax.Array, count: int) -> Values:
        return _draw_last(key, self._result.last, self._result.state.log_weights, count)

    def plot_particles(self, ax: Any = None) -> Any:
        """Draws the effective number of particles over time, and that of the last ones' ancestors.

        Few ancestors mean that the particles' own paths know little of that step. Returns the axes.
        """
        settings, (axis,) = self._smoother.driver.settings, panels(1, ax, size=(6.4, 2.8))
        with Progress("filtering again"):
            parents = watched_pass(settings, (), self._key, self._data)[1]
        axis.plot(self.ess, color=colour_of("smc"), linewidth=0.9, label="effective size")
        axis.plot(
            genealogy.surviving_ancestors(parents), color="black", label="surviving ancestors"
        )
        axis.set(xlabel="step", ylabel="particles", yscale="log")
        axis.set(ylim=(0.8, 1.3 * settings.num_particles))
        axis.legend(frameon=False, fontsize="small")
        return axis

    def _quick_moments(self) -> tuple[dict[str, Moments], dict[str, Any]]:
        static = {v.name for v in self._plan.reported if v.static}
        found = {n: take(x, -1) if n in static else x for n, x in self.filtered.items()}
        return found, self.monte_carlo_error

    def _filtered_quantiles(self, names: list[str]) -> dict[str, np.ndarray]:
        sites = (self._variables[name] for name in names if name in self.filtered)
        wanted = tuple(site.name for site in sites if not site.discrete)
        settings = self._smoother.driver.settings
        return jax.device_get(watched_pass(settings, wanted, self._key, self._data)[0])

    def _again(self, key: jax.Array) -> "Posterior":
        driver = self._smoother.driver
        return Posterior(
            driver.settings, self._smoother, key, self._data, driver.run(key, self._data)
        )

    def _default_key(self) -> jax.Array:
        return jax.random.fold_in(self._key, 2**31 - 1)

    def _by_step(self) -> dict[str, np.ndarray]:
        return {"ess": self.ess, "log_predictive": self.log_predictive}
