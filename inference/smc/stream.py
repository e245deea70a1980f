"""Filtering chunk by chunk, with a state that can be saved and taken up in another process."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..density import Particle, States
from ..errors import announce
from ..numerics import Belief, effective_size, genealogy
from ..program import Data
from ..results import Moments, Stream
from .accuracy import distinct_values, measure
from .compiled import FilterParts
from .health import check_memory, check_steps
from .updates import FilterState

_FEW_VALUES = 20


@dataclass(frozen=True)
class Chunk:
    """What `Stream.feed` returns: `filtered`, `ess` and `log_predictive` as in a `Posterior`."""

    filtered: dict[str, Moments]
    ess: np.ndarray
    log_predictive: np.ndarray


def _flatten(state: FilterState) -> dict[str, Any]:
    particles = state.particles
    arrays = {
        **{f"static/{name}": value for name, value in particles.static.items()},
        **{f"carry/{index}": leaf for index, leaf in enumerate(particles.carry)},
        "kalman/mean": particles.belief.mean,
        "kalman/covariance": particles.belief.covariance,
        "log_weights": state.log_weights,
        "statistics": state.statistics,
        **{f"families/{name}": part for name, part in state.families._asdict().items()},
    }
    if particles.states is not None:
        arrays["states/log_law"] = particles.states.log_pmf
        arrays |= {f"states/{index}": leaf for index, leaf in enumerate(particles.states.leaves)}
    return {name: np.asarray(value) for name, value in arrays.items() if value is not None}


def _unflatten(arrays: dict[str, Any], like: FilterState) -> FilterState:
    static = {name: arrays[f"static/{name}"] for name in like.particles.static}
    carry = [arrays.get(f"carry/{index}") for index in range(len(like.particles.carry))]
    particles = Particle(static, carry, Belief(arrays["kalman/mean"], arrays["kalman/covariance"]))
    if like.particles.states is not None:
        leaves = [arrays[f"states/{index}"] for index in range(len(like.particles.states.leaves))]
        particles = particles._replace(states=States(leaves, arrays["states/log_law"]))
    families = [arrays.get(f"families/{name}") for name in like.families._asdict()]
    return like._replace(
        families=genealogy.Families(*families),
        particles=particles,
        log_weights=arrays["log_weights"],
        ess=effective_size(arrays["log_weights"]),
        statistics=arrays.get("statistics"),
    )


class ParticleStream(Stream):
    """The `Stream` of `SMC`.

    The chunks give the result of one pass, unless the model has static sites that need moves.
    Moves reread the past, so those sites are moved in the first chunk only. Kalman and
    conjugate static sites need none. A time index among the scan's inputs is refused unless the
    model takes `first_step`; one that it keeps in the carry is its own to keep right.
    """

    _HEADER, _KIND = "header", "a stream's saved state"

    def __init__(
        self,
        model: Callable[..., Any],
        find: Callable[..., tuple[FilterParts, Data]],
        key: jax.Array,
    ) -> None:
        super().__init__(model)
        self._find, self._key, self._joint = find, key, False
        self._arrays: dict[str, Any] = {}

    def feed(self, *args: Any, **kwargs: Any) -> Chunk:
        compiled, data = self._find(args, kwargs | self._clock())
        compiled = compiled.joint if self._joint else compiled
        self._require_chunkable(compiled.plan.structure, data)
        if self.steps == 0:
            check_memory(compiled.settings, history=compiled.settings.moves)
            result = compiled.driver.run(self._key, data)
        else:
            state = self._state(compiled, data)
            result = compiled.unmoved.run(self._key, data, state=state, first_step=self.steps)
        steps = jax.device_get(result.steps)
        accuracy = measure(compiled.plan, result)
        # The error of a stream's evidence grows without end, so only this chunk's share is judged.
        added = max(accuracy.evidence**2 - self.log_evidence_error**2, 0) ** 0.5
        worn = self.steps and compiled.settings.moves
        judged = accuracy._replace(evidence=added, relative={} if worn else accuracy.relative)
        check_steps(compiled.settings, steps, self.steps, judged)
        self.log_evidence_error = accuracy.evidence
        self._arrays, self._plan = _flatten(result.state), compiled.plan.summary
        if worn:
            self._warn_if_worn()
        self.steps += len(steps.ess)
        self.log_evidence += result.log_evidence()
        return Chunk(dict(steps.filtered), np.asarray(steps.ess), np.asarray(steps.log_predictive))

    def _state(self, compiled: FilterParts, data: Data) -> FilterState:
        like = compiled.unmoved.blank_state(self._key, data)

        def described(arrays: dict[str, Any]) -> dict[str, Any]:
            return {name: (array.shape, array.dtype) for name, array in arrays.items()}

        arrays, expected = self._arrays, _flatten(like)
        if "families/recent" not in arrays:  # they are optional, and then count from here
            fresh = genealogy.founders(len(like.log_weights), like.families.first is not None)
            arrays = _flatten(like._replace(families=fresh))
            arrays = {k: v for k, v in arrays.items() if k.startswith("families/")} | self._arrays
        if self._plan != compiled.plan.summary or described(arrays) != described(expected):
            raise ValueError(
                "The stream's state is from another filter: the model's sites, the number of "
                "particles and the precision must stay the same from chunk to chunk."
            )
        return _unflatten(arrays, like)

    def _warn_if_worn(self) -> None:
        weights = np.exp(self._arrays["log_weights"])
        for name, values in self._arrays.items():
            if name.startswith("static/") and values.dtype.kind in "fc":
                distinct = distinct_values(values, weights)
                if distinct < _FEW_VALUES:
                    announce(
                        f"Site {name[7:]!r} is down to an effective {distinct:.0f} values, as a "
                        "stream cannot move it after the first chunk; feed a longer first chunk, "
                        "or declare it as a slow random walk."
                    )

    def _stored(self) -> tuple[dict[str, Any], dict[str, Any]]:
        typed = jnp.issubdtype(self._key.dtype, jax.dtypes.prng_key)
        key = self._key if typed else jax.random.wrap_key_data(self._key)
        header = {"log_evidence_error": self.log_evidence_error, "joint": self._joint}
        header |= {"generator": str(jax.random.key_impl(key))}
        return header, self._arrays | {"key": jax.random.key_data(key)}

    def _restore(self, header: dict[str, Any], arrays: dict[str, Any]) -> None:
        self._key = jax.random.wrap_key_data(arrays.pop("key"), impl=header["generator"])
        self._arrays, self.log_evidence_error = arrays, float(header.get("log_evidence_error", 0))
        # A file that does not say so has the whole carry in its particles, under one weight.
        self._joint = bool(header.get("joint", True))
