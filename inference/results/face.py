"""What the results of all algorithms have in common."""

import math
import reprlib
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from ..numerics import take
from ..program import Data, Structure, Values
from .arviz import TIME, dataset, dimensions, draws_dataset, inference_data
from .summaries import Moments


class Result:
    """The posterior of one burst.

    An algorithm gives its own `sample` and `smoothed`. The methods with an underscore are for the
    functions below, through which the rest of carrierzoo reaches them.

    Attributes:
        algorithm: What ran, in a few words.
        plan: For each latent site, how it was treated.
        log_evidence: log p(all the data); NaN if the algorithm gives none.
        filtered: `Moments` by site, with time first; step t is given the data up to t.
        errors: By site, the Monte Carlo errors of the smoothed `Moments`; None if they are not known.
        problem: Why the result cannot be trusted; None if no check found a reason.
        approximate: Whether it has an error that no more particles or draws would remove.
        is_random: Whether another key would give another result.
        ambiguous: True if the symbols are known only up to a rotation of their constellation, and
            the result has one of those rotations.
    """

    algorithm: str
    plan: Any
    log_evidence: float = math.nan
    filtered: Any
    errors: dict[str, Moments] | None = None
    problem: str | None = None
    approximate = False
    is_random = True
    ambiguous: Any = False
    _structure: Structure
    _data: Data

    def explain(self) -> str:
        """The algorithm that ran, the model with its settings, and how each site was treated."""
        args, kwargs = self._structure.arguments.filled(self._data)
        call = described_call(self._structure.model, kwargs, args)
        return "\n".join([self.algorithm, call, self._details()])

    def _details(self) -> str:
        width = max(map(len, self.plan), default=0)
        return "\n".join(f"{name:<{width}}  {role}" for name, role in self.plan.items())

    def sample(self, key: jax.Array, num_samples: int = 1000) -> Values:
        """Joint draws of the latent and deterministic sites, given all the data.

        They are shaped as `MCMC.get_samples()`: (draws, ...), or (draws, steps, ...) in the scan.
        """
        raise NotImplementedError

    def smoothed(self, key: jax.Array, num_samples: int = 1000) -> dict[str, Moments]:
        """`Moments` by site given all the data, with time first for the sites in the scan."""
        raise NotImplementedError

    def to_arviz(self, key: jax.Array | None = None, num_samples: int = 1000) -> Any:
        """The groups `posterior` (one chain of smoothed draws), `filtered` and `observed_data`.

        Dimensions are `time`, the plates' names, and `part` for the two parts of a complex site.
        The result is an `InferenceData` on ArviZ 0.23, and a `DataTree` on ArviZ 1.
        """
        return inference_data(self._datasets(key, num_samples))

    def _default_key(self) -> jax.Array:
        return jax.random.key(0)

    def _by_step(self) -> dict[str, np.ndarray]:
        """The algorithm's own diagnostics, each (steps,)."""
        return {}

    def _equalized(self) -> dict[str, np.ndarray]:
        """By symbol site, what all else says of each symbol, if the algorithm has that; NaN if not."""
        return {}

    def _draw(self, key: jax.Array, count: int) -> tuple[Values, Values]:
        found = {} if self.is_random and self.errors is None else self.smoothed(key)
        discrete = {n: x.probabilities for n, x in found.items() if x.probabilities is not None}
        return self.sample(key, count), discrete

    def _sample_last(self, key: jax.Array, count: int) -> Values:
        variables, draws = self._structure.variables, self.sample(key, count)
        return {
            name: values if variables[name].static else values[:, -1]
            for name, values in draws.items()
            if name in variables
        }

    def _datasets(self, key: jax.Array | None = None, num_samples: int = 1000) -> dict[str, Any]:
        key = self._default_key() if key is None else key
        variables, draws = self._structure.variables, self.sample(key, num_samples)
        filtered: dict[str, Any] = {name: ([TIME], each) for name, each in self._by_step().items()}
        for name, summary in self.filtered.items():
            axes = dimensions(name, variables[name], 0, timed=True)
            filtered |= {f"{name}_mean": (axes, summary.mean), f"{name}_sd": (axes, summary.sd)}
            if summary.probabilities is not None:
                filtered[f"{name}_probabilities"] = (
                    [*axes, f"{name}_outcome"],
                    summary.probabilities,
                )
        observations = self._structure.program(self._data).replay(key, take(draws, 0))[1]
        observed = {
            name: (dimensions(name, variables[name], 0), value)
            for name, value in observations.items()
        }
        groups = {
            "posterior": draws_dataset(variables, take(draws, None)),
            "filtered": dataset(filtered),
            "observed_data": dataset(observed),
        }
        groups["posterior"].attrs.update(
            log_evidence=self.log_evidence, inference_library="carrierzoo", format_version=1
        )
        return groups


def sample_last(result: Result, key: jax.Array, count: int) -> Values:
    """Draws of each site alone from the last step's filtering distribution, untouched by smoothing."""
    return result._sample_last(key, count)


def datasets(result: Result) -> dict[str, Any]:
    """The groups of `to_arviz` as xarray datasets, so that several bursts can be joined."""
    return result._datasets()


def draws_with_probabilities(result: Result, key: jax.Array, count: int) -> tuple[Values, Values]:
    """Joint draws; and the probabilities of the discrete sites for which counting those is not needed."""
    return jax.device_get(result._draw(key, count))


def burst_of(result: Result) -> tuple[Structure, Data]:
    return result._structure, result._data


def equalized_of(result: Result) -> dict[str, np.ndarray]:
    return result._equalized()


def described_call(model: Any, keywords: Mapping[str, Any], args: Sequence[Any] = ()) -> str:
    """A line such as `on link(received=(200,) array, noise_variance=0.1)`."""

    def shown(value: Any) -> str:
        if isinstance(value, np.ndarray | np.generic | jax.Array):
            return f"{value.shape} array" if value.ndim else shown(value.item())
        if isinstance(value, float | complex):
            return f"{value:.4g}"
        return getattr(value, "__name__", None) or reprlib.repr(value)

    parts = [*map(shown, args), *(f"{name}={shown(value)}" for name, value in keywords.items())]
    return f"on {getattr(model, '__name__', type(model).__name__)}({', '.join(parts)})"
