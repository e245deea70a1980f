"""What the single-carrier systems share: receivers that run the grid or the engine's filter."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import islice
from typing import Any

import jax
import numpy as np

from ....models import Constellation, constellation
from ....models.blocks import require_positive
from ...errors import in_burst
from ...receivers import (
    METHODS,
    Arrays,
    Bursts,
    DeclaredSystem,
    Received,
    Receiver,
    Settings,
    outputs,
    shared_grid,
)
from ...results import Moments, Result, described_call, solve
from ..demapping import demap, with_known

_BATCH = 32


def _refuse_front_end(bursts: Bursts) -> None:
    if bursts.shared.get("front_end") is not None:
        raise ValueError("This method knows of no front_end; use best, smc or mixture-kalman.")


def _wrapped(arrays: Arrays) -> Arrays:
    """With the offset in its principal range, or else with the phase unwrapped."""
    if "cfo" in arrays:
        return arrays | {"cfo": (arrays["cfo"] + 0.5) % 1 - 0.5}
    return arrays | {"phase": np.unwrap(arrays["phase"])}


class CheckedBurst:
    """One burst, with every setting filled in and checked.

    Attributes:
        given: The model's keywords, `received` among them.
        positions, known: The known symbols, in order of time.
    """

    def __init__(
        self, system: "SingleCarrier", key: jax.Array, received: np.ndarray, given: Settings
    ) -> None:
        self.key, self.received = key, received
        self.settings = system.defaults | system.fill_in(received, given)
        self.given = self.settings | {"received": received}
        require_positive(noise_variance=self.settings["noise_variance"])
        self.noise_variance = float(self.settings["noise_variance"])
        self.alphabet: Constellation = constellation(self.settings["constellation"])
        positions, known = system.known_symbols(len(received), self.settings)
        order = np.argsort(positions)
        self.positions, self.known = positions[order], known[order]

    def from_phase(self, phase: np.ndarray, variance: Any) -> Arrays:
        """A receiver's arrays, from an estimate of the phase and its mean squared error."""
        arrays = demap(self.received, phase, variance, self.noise_variance, self.alphabet)
        return with_known(arrays, self.positions, self.known)

    def from_moments(self, found: Mapping[str, Moments]) -> Arrays:
        """A receiver's arrays, from a posterior's moments."""
        pilots = np.full(len(self.received), np.nan, complex)
        pilots[self.positions] = self.known
        equalized = {"symbol": self.received * np.exp(-1j * found["phase"].mean)}
        sites = {name: found[name] for name in ("symbol", "phase", "cfo") if name in found}
        alphabets = {"symbol": self.alphabet}
        return _wrapped(outputs(sites, alphabets, {"symbol": pilots}, equalized, blank_pilots=True))


class SingleCarrier(DeclaredSystem):
    """A system whose sites `symbol` and `phase` make each sample, and that knows some symbols."""

    only_by_name = ("mixture-kalman", "guided", "genie")

    def known_symbols(self, length: int, settings: Settings) -> tuple[np.ndarray, np.ndarray]:
        """Their positions and their values."""
        raise NotImplementedError

    def each(self, bursts: Bursts) -> Iterator[CheckedBurst]:
        return (CheckedBurst(self, *burst) for burst in bursts)

    def receiver(self, function: Callable[[CheckedBurst], Arrays]) -> Callable[[Bursts], Received]:
        """For an estimator that reads no declaration, and so cannot follow a changed one."""

        def receive(bursts: Bursts) -> Received:
            _refuse_front_end(bursts)
            return Received.stack([(function(burst), None) for burst in self.each(bursts)])

        return receive

    def declared(self, **plain: Receiver) -> dict[str, Receiver]:
        """The methods of any declaration. Those in `plain` are quicker ways for one without a front end."""

        def receive(method: str, bursts: Bursts) -> Received:
            if method in plain and bursts.shared.get("front_end") is None:
                return plain[method](bursts)
            return self.receive(method, bursts)

        return {method: partial(receive, method) for method in METHODS}

    def arrays(self, posterior: Result, key: jax.Array, keywords: Settings) -> Arrays:
        return _wrapped(super().arrays(posterior, key, keywords))

    def on_grid(
        self,
        bursts: Bursts,
        fast: bool,
        output: Callable[[CheckedBurst, Any], Arrays] | None = None,
    ) -> Received:
        """The grid's smoothed moments, or whatever `output` makes of each burst's posterior."""
        _refuse_front_end(bursts)
        grid, remaining, results, notes = shared_grid(self.model, fast), self.each(bursts), [], []
        output = output or (lambda burst, posterior: burst.from_moments(posterior.smoothed()))
        while batch := list(islice(remaining, _BATCH)):
            posteriors = grid.run_each(burst.given for burst in batch)
            for burst in batch:
                with in_burst(len(results)):
                    results.append((output(burst, posterior := next(posteriors)), posterior))
            notes += [
                f"{results[0][1].algorithm}\n{described_call(self.model, b.given)}" for b in batch
            ]
        return Received.stack(results, notes)

    def with_particles(self, bursts: Bursts) -> Received:
        smc, results, notes = self.filter("smc", bursts.num_particles), [], []
        for burst in self.each(bursts):
            filter_key, smoother_key = jax.random.split(burst.key)
            with in_burst(len(results)):
                posterior = solve(smc, filter_key, **burst.given)
            smoothed = posterior.smoothed(smoother_key, smc.num_particles)
            results.append((burst.from_moments(smoothed), posterior))
            notes.append(f"{posterior.algorithm}\n{described_call(self.model, burst.given)}")
        return Received.stack(results, notes)

    def with_true_phase(self, bursts: Bursts, truth: Arrays) -> Received:
        _refuse_front_end(bursts)
        pairs = zip(self.each(bursts), truth["phase"], strict=True)
        results = Received.stack([(burst.from_phase(phase, 0.0), None) for burst, phase in pairs])
        return Received({name: results.arrays[name] for name in ("symbols", "equalized", "llr")})

    def truth(self, sites: Arrays, settings: Settings) -> Arrays:
        symbols = constellation(settings["constellation"]).points[sites.pop("symbol")]
        positions, known = self.known_symbols(len(symbols), settings)
        symbols[positions] = known
        return sites | {"symbols": symbols}

    def data_mask(self, bursts: Bursts, truth: Arrays) -> np.ndarray:
        length = bursts.received.shape[1]
        positions = self.known_symbols(length, self.defaults | bursts.shared)[0]
        return ~np.isin(np.arange(length), positions)
