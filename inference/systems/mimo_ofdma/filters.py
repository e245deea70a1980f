"""The causal receivers of `mimo-ofdma`: predict, detect, and update with the decisions."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from ...numerics import select
from .detection import Observation, QrdDetector
from .links import ANTENNA_AXES, Block, Links
from .schmidt import Partition, SchmidtBank, predict
from .start import Start


class UplinkTrack(NamedTuple):
    """A receiver's result, with the blocks first. What does not apply is None.

    Attributes:
        means: The links' states, (blocks, receive antennas, users × size).
        variances: In the same shape.
        symbols: Decisions and known symbols, (blocks, users, transmit antennas, Nk).
        equalized: In the same shape.
        ess: The effective number of particles, (blocks, receive antennas, users).
    """

    means: jax.Array
    variances: jax.Array
    symbols: jax.Array
    equalized: jax.Array | None = None
    ess: jax.Array | None = None


class AntennaFilter(Protocol):
    """A filter for all users at one receive antenna."""

    def start(self, key: jax.Array, block: Block, mode: jax.Array) -> Any:
        """The state after the first block, where the posterior has its `mode`."""

    def predict(self, key: jax.Array, state: Any) -> Any: ...

    def update(self, key: jax.Array, state: Any, block: Block) -> Any: ...

    def report(self, state: Any) -> tuple[jax.Array, jax.Array, jax.Array | None]:
        """Means, variances, and each user's effective number of particles if it has any."""
        ...


class ExtendedKalman:
    """The joint extended Kalman filter, or with `parallel` one Schmidt filter for each user.

    The paper starts from a mean of zero and a unit covariance, and linearises there. The good start
    takes the declared prior, and linearises the first block at the posterior's mode.
    """

    def __init__(self, links: Links, parallel: bool, paper_start: bool) -> None:
        self.links, self._paper_start = links, paper_start
        self._partition = Partition(links.labels if parallel else np.zeros_like(links.labels))

    def start(self, key: jax.Array, block: Block, mode: jax.Array) -> SchmidtBank:
        prior = SchmidtBank(*self.links.prior())
        if self._paper_start:
            prior, mode = prior._replace(rows=jnp.eye(len(mode))), prior.mean
        return self._partition.update(prior, self.links.residual(mode, block))

    def predict(self, key: jax.Array, state: SchmidtBank) -> SchmidtBank:
        return predict(state, *self.links.transition(state.mean))

    def update(self, key: jax.Array, state: SchmidtBank, block: Block) -> SchmidtBank:
        return self._partition.update(state, self.links.residual(state.mean, block))

    def report(self, state: SchmidtBank) -> tuple[jax.Array, jax.Array, None]:
        return state.mean, jnp.diag(state.rows), None


def track(
    estimator: AntennaFilter,
    detector: QrdDetector,
    key: jax.Array,
    burst: Observation,
    start: Start,
    beam_width: int | None,
) -> UplinkTrack:
    """Filters a burst. `beam_width` is that of QRD-M, and None if every symbol is known."""
    blocks, antennas = burst.noise.shape
    keys = jax.random.split(key, (blocks, 2, antennas))
    report = jax.vmap(estimator.report)

    # The start has taken in the first block, which passes through here to be detected and reported.
    def step(states: Any, inputs: Any) -> tuple[Any, UplinkTrack]:
        time, keys, seen = inputs
        states = select(time == 0, states, jax.vmap(estimator.predict)(keys[0], states))
        symbols, equalized = seen.known, None
        if beam_width is not None:
            coupling = detector.coupling(report(states)[0])
            symbols, equalized = detector.decide(coupling, seen, beam_width)
        update = jax.vmap(estimator.update, (0, 0, ANTENNA_AXES))
        states = select(time == 0, states, update(keys[1], states, seen.given(symbols)))
        means, variances, ess = report(states)
        return states, UplinkTrack(means, variances, symbols, equalized, ess=ess)

    begin = jax.vmap(estimator.start, (0, ANTENNA_AXES, 0))
    states = begin(keys[0, 0], start.block, start.belief.mean)
    return jax.lax.scan(step, states, (jnp.arange(blocks), keys, burst))[1]
