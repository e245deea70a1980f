"""What a filter knows at the end of a burst."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ._arguments import Data
from ._driver import Pass
from ._filter import Settings
from ._health import check_smoothing, check_steps
from ._moments import Moments
from ._packing import pack, take, unpack
from ._program import Values
from ._smoothing import Smoother
from ._weights import choose


@partial(jax.jit, static_argnums=3)
def _draw_last(
    key: jax.Array, last: tuple[Values, Values], log_weights: jax.Array, count: int
) -> Values:
    index_key, noise_key = jax.random.split(key)
    values, variances = take(last, choose(index_key, log_weights, count))
    spreads = jnp.sqrt(pack(variances.values()))
    noise = unpack(
        spreads * jax.random.normal(noise_key, spreads.shape), map(values.get, variances)
    )
    return values | {name: values[name] + part for name, part in zip(variances, noise, strict=True)}


class Posterior:
    """The result of `SMC.run`.

    Attributes:
        plan: For each latent site, "static", "sampled", "enumerated" or "kalman"; or
            what `marginalize` asked for.
        log_evidence: log p(all the data).
        log_predictive: log p(step t | the steps before), (steps,).
        ess: The effective sample size by step, before resampling, (steps,).
        filtered: `Moments` by site, with time first; step t is given the data up to t. Static
            sites have them too.
    """

    def __init__(
        self, settings: Settings, smoother: Smoother, key: jax.Array, data: Data, result: Pass
    ) -> None:
        plan = settings.plan
        self._plan, self._smoother = plan, smoother
        self._key, self._data, self._result = key, data, result
        steps = jax.device_get(result.steps)
        self.plan: dict[str, str] = plan.summary
        self.log_evidence = result.log_evidence()
        self.log_predictive: np.ndarray = steps.log_predictive
        self.ess: np.ndarray = steps.ess
        self.filtered: dict[str, Moments] = {v.name: steps.filtered[v.name] for v in plan.reported}
        check_steps(settings, steps)

    def __repr__(self) -> str:
        return f"Posterior(steps={len(self.ess)}, log_evidence={self.log_evidence:.2f}, plan={self.plan})"

    def explain(self) -> str:
        """The plan as a table, with the reason why each sampled site is not marginalised."""
        return self._plan.explain()

    def _draw(self, key: jax.Array, num_samples: int) -> tuple[Values, Values]:
        if not isinstance(num_samples, int | np.integer) or num_samples < 1:
            raise ValueError(f"num_samples must be a whole number above zero, not {num_samples!r}.")
        check_smoothing(self._plan, self.filtered)
        return self._smoother.draw(key, self._key, self._data, self._result, int(num_samples))

    def sample(self, key: jax.Array, num_samples: int = 1000) -> Values:
        """Joint draws of the latent and deterministic sites, given all the data.

        They are shaped as `MCMC.get_samples()`: (draws, ...), or (draws, steps, ...) in the scan.
        """
        return self._draw(key, num_samples)[0]

    def smoothed(self, key: jax.Array, num_samples: int = 1000) -> dict[str, Moments]:
        """`Moments` by site given all the data, from `num_samples` joint draws.

        The probabilities of symbols are averages of exact conditional ones, not counts of draws.
        """
        return jax.device_get(self._smoother.summarise(*self._draw(key, num_samples)))

    def _sample_last(self, key: jax.Array, count: int) -> Values:
        """Draws of each site alone from the last step's filtering law, untouched by smoothing."""
        return _draw_last(key, self._result.last, self._result.state.log_weights, count)

    def to_arviz(self, key: jax.Array | None = None, num_samples: int = 1000) -> Any:
        """The groups `posterior` (one chain of smoothed draws), `filtered` and `observed_data`.

        Dimensions are `time`, the plates' names, and `part` for the two parts of a complex site.
        The result is an `InferenceData` on ArviZ 0.23, and a `DataTree` on ArviZ 1.
        """
        from ._arviz import inference_data

        return inference_data(self._datasets(key, num_samples))

    def _datasets(self, key: jax.Array | None = None, num_samples: int = 1000) -> dict[str, Any]:
        from ._arviz import TIME, dataset, dimensions

        key = jax.random.fold_in(self._key, 2**31 - 1) if key is None else key
        variables, draws = self._plan.variables, self.sample(key, num_samples)
        posterior = {
            name: (
                ["chain", "draw", *dimensions(name, variables.get(name), value.ndim - 1)],
                value[None],
            )
            for name, value in draws.items()
        }
        filtered: dict[str, Any] = {
            "ess": ([TIME], self.ess),
            "log_predictive": ([TIME], self.log_predictive),
        }
        for name, summary in self.filtered.items():
            axes = dimensions(name, variables[name], 0, timed=True)
            filtered |= {f"{name}_mean": (axes, summary.mean), f"{name}_sd": (axes, summary.sd)}
            if summary.probabilities is not None:
                filtered[f"{name}_probabilities"] = (
                    [*axes, f"{name}_outcome"],
                    summary.probabilities,
                )
        observations = self._plan.structure.program(self._data).replay(key, take(draws, 0))[1]
        observed = {
            name: (dimensions(name, variables[name], 0), value)
            for name, value in observations.items()
        }
        groups = {
            "posterior": dataset(posterior),
            "filtered": dataset(filtered),
            "observed_data": dataset(observed),
        }
        groups["posterior"].attrs.update(
            log_evidence=self.log_evidence, inference_library="carrierzoo", format_version=1
        )
        return groups
