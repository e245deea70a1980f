"""The system `mimo-ofdma`: its receivers, their checks, and the filters that `compare` tests."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np

from ....models import constellation
from ....models.blocks import whole_number
from ....models.systems import UplinkLayout, checked_layout, mimo_ofdma
from ...errors import FilterError, announce
from ...mixture import BlockKalman
from ...receivers import (
    Arrays,
    Burst,
    Bursts,
    DeclaredSystem,
    Received,
    Receiver,
    Settings,
    System,
    outputs,
    shared_filter,
    shared_reference,
)
from ...results import Engine, Moments, Result
from . import passes
from .bursts import simulate_burst
from .filters import UplinkTrack

_EXTRA_SETTINGS = {"training_blocks": None, "scattered_pilots": 0, "beam_width": None}
_PAPER_PARTICLES = 40
_WIDEST_DEFAULT_BEAM = 16
_MISFIT = 2.0
_BLOCKS = BlockKalman(mimo_ofdma)


def _declared(settings: Settings) -> Settings:
    return {name: value for name, value in settings.items() if name not in _EXTRA_SETTINGS}


@dataclass(frozen=True)
class _Job:
    """One burst, checked. `beam_width` is None if there is nothing to detect."""

    key: jax.Array
    received: np.ndarray
    layout: UplinkLayout
    settings: Settings
    inputs: passes.Inputs
    beam_width: int | None

    @classmethod
    def of(cls, key: Any, received: Any, given: Settings) -> "_Job":
        settings = SYSTEM.defaults | given
        detect = settings.pop("assume_data", False)
        if settings["known_symbols"] is None:
            raise ValueError(
                "mimo-ofdma needs the setting known_symbols, of the shape (blocks, users, "
                "transmit antennas, Nk), with NaN for the data."
            )
        layout = checked_layout(received, **_declared(settings))
        inputs = passes.Inputs.of(np.asarray(received), layout, settings)
        settings["constellation"] = settings["constellation"] or "qpsk"
        size = constellation(settings["constellation"]).size
        if not (detect or layout.has_data):
            return cls(key, received, layout, settings, inputs, None)
        if layout.receive_antennas < layout.transmit_antennas:
            raise ValueError(
                "QRD-M detection needs at least as many receive as transmit antennas, but there "
                f"are {layout.receive_antennas} for {layout.transmit_antennas}."
            )
        width = settings["beam_width"]
        if width is None:
            width = min(size ** (layout.transmit_antennas - 1), _WIDEST_DEFAULT_BEAM)
        return cls(key, received, layout, settings, inputs, whole_number("beam_width", width))

    @property
    def keywords(self) -> Settings:
        """For the declaration, in a form that serves the next burst without a new compilation."""
        return (
            _declared(self.settings)
            | self.inputs.numbers
            | {
                "received": np.asarray(self.received, complex),
                "known_symbols": self.inputs.burst.known,
                "assume_data": True,
                "constellation": None
                if self.beam_width is None
                else self.settings["constellation"],
            }
        )

    def refuse_front_end(self, method: str) -> None:
        if self.settings["front_end"] is not None:
            raise ValueError(f"The method {method} cannot allow for a front_end; use best.")

    def check_pilots(self) -> None:
        # Data symbols are detected with the channel, so only the first block can give them a start.
        known = np.asarray(self.inputs.burst.known)[: 1 if self.layout.has_data else None]
        slopes = np.asarray(passes.gain_slopes(self.inputs))[..., 1::2]
        rows = np.nan_to_num(np.einsum("nkpm,kpms->knms", known, slopes))
        ranks = np.linalg.matrix_rank(rows.reshape(len(rows), -1, rows.shape[-1]), rtol=1e-5)
        if ranks.min() < rows.shape[-1]:
            announce(
                f"The {'first block' if self.layout.has_data else 'burst'}'s pilots cannot identify "
                f"the channel of user {ranks.argmin()}: they fix {ranks.min()} of its "
                f"{rows.shape[-1]} taps at an antenna; use more, and different ones on each "
                "transmit antenna."
            )

    def run(self, method: str, num_particles: int | None) -> UplinkTrack:
        self.refuse_front_end(method)
        self.check_pilots()
        particles = (num_particles or _PAPER_PARTICLES) if method == "paper" else 1
        alphabet = self.settings["constellation"]
        result = passes.receive(method, alphabet, particles, self.beam_width, self.key, self.inputs)
        ratio = float(passes.misfit(result.means, result.symbols, self.inputs))
        if not np.isfinite(ratio):
            raise FilterError(
                f"The method {method} diverged; check that noise_variance and delay_profile suit "
                "the scale of the samples."
            )
        # The second term is five standard deviations of the ratio, for a very short burst.
        if ratio > _MISFIT + 5 / np.sqrt(self.inputs.burst.spectra.size):
            announce(
                f"What the method {method} leaves unexplained is over twice the noise variance, so it "
                "may have lost lock; check noise_variance, max_cfo, prefix_length and the pilots."
            )
        return jax.device_get(result)


def _alike(bursts: Bursts, detect: bool = False) -> Bursts:
    """All bursts of a batch give the same arrays, even if only some hold data."""
    known = np.asarray(bursts.own.get("known_symbols", 0))
    detect = detect or (known.dtype.kind in "fc" and bool(np.isnan(known).any()))
    return replace(bursts, shared=bursts.shared | {"assume_data": detect})


def _jobs(bursts: Bursts, detect: bool = False) -> Iterator[_Job]:
    return (_Job.of(*burst) for burst in _alike(bursts, detect))


def _outputs(
    sites: dict[str, Moments], probabilities: Arrays, equalized: Arrays, keywords: Settings
) -> Arrays:
    """From the block receiver's own arrays."""
    alphabets = {name: constellation(keywords["constellation"]) for name in probabilities}
    sites = sites | {name: Moments(None, None, each) for name, each in probabilities.items()}
    known, equalized = {"symbol": keywords["known_symbols"]}, jax.tree.map(np.nan_to_num, equalized)
    return outputs(sites, alphabets, known, equalized, blank_pilots=True)


def _receive(method: str, bursts: Bursts) -> Received:
    return Received.stack(
        [
            (
                passes.arrays_of(job.run(method, bursts.num_particles), job.layout),
                None,
            )
            for job in _jobs(bursts)
        ]
    )


def _receive_ideally(cancel: bool, bursts: Bursts, truth: Arrays) -> Received:
    results = []
    for index, job in enumerate(_jobs(bursts, detect=True)):
        job.refuse_front_end("ideal" + "-cancelling" * cancel)
        sites = {name: truth[name][index] for name in ("cfo", "channel")}
        if cancel:
            found = _outputs({}, *_BLOCKS.detect(sites, **job.keywords), job.keywords)  # pyright: ignore
            symbols, equalized = found["symbols"], found["equalized"]
        else:
            symbols, equalized = passes.receive_ideally(
                job.settings["constellation"], job.beam_width, passes.states_of(**sites), job.inputs
            )
        results.append(({"symbols": np.asarray(symbols), "equalized": np.asarray(equalized)}, None))
    return Received.stack(results)


class _LastBlock(Result):
    """A causal method's result, as a comparison reads it. With no smoother, only the end counts."""

    algorithm = "a causal filter of the paper"

    def __init__(self, result: UplinkTrack, layout: UplinkLayout) -> None:
        self._result, self._layout, sampled = result, layout, result.ess is not None
        self.plan = {"cfo": "sampled" if sampled else "extended", "channel": "kalman"}
        self.ess = np.ones(layout.blocks) if result.ess is None else result.ess.min(axis=(1, 2))

    def sample(self, key: jax.Array, num_samples: int = 1000) -> dict[str, Any]:
        return dict.fromkeys(("initial_cfo", "initial_channel", "cfo_step", "cfo", "channel"))

    def _sample_last(self, key: jax.Array, count: int) -> dict[str, Any]:
        mean, variance = self._result.means[-1], self._result.variances[-1]
        noise = np.asarray(jax.random.normal(key, (count, *mean.shape)))
        cfo, channel = passes.sites_of(
            mean + np.sqrt(np.maximum(variance, 0)) * noise, self._layout
        )
        return {"cfo": cfo, "channel": channel}


@dataclass(frozen=True)
class _Approximation(Engine):
    """A causal method in the place of an `SMC`."""

    method: str
    num_particles: int  # pyright: ignore
    name, model = "causal", staticmethod(mimo_ofdma)

    def run(self, key: jax.Array, /, received: Any, **settings: Any) -> _LastBlock:
        job = _Job.of(key, received, settings)
        return _LastBlock(job.run(self.method, self.num_particles), job.layout)


class _MimoOfdma(DeclaredSystem):
    name = "mimo-ofdma"
    model = staticmethod(mimo_ofdma)
    genies = {  # pyright: ignore[reportAssignmentType]
        "ideal": partial(_receive_ideally, False),
        "ideal-cancelling": partial(_receive_ideally, True),
    }
    burst_rank = 3
    # Each particle has its own covariance, whose cost grows as the cube of all users' taps.
    small_settings = {"delay_profile": (1.0,)}
    num_particles = 500
    setting_ranks = {"delay_profile": 1, "user_powers": 1, "subcarriers": 2, "known_symbols": 4}
    cfo_in_cycles_per_sample = False

    @cached_property
    def methods(self) -> Mapping[str, Receiver]:  # pyright: ignore[reportIncompatibleVariableOverride]
        ours = {name: partial(self.receive, name) for name in ("best", "mixture-kalman")}
        return ours | {name: partial(_receive, name) for name in passes.FILTERS}

    def keywords(self, received: np.ndarray, settings: Settings) -> Settings:
        job = _Job.of(None, received, settings)
        job.check_pilots()
        return job.keywords

    def engine(self, method: str, num_particles: int | None) -> Engine:
        return _BLOCKS if method == "best" else super().engine(method, num_particles)

    def receive(self, method: str | Engine, bursts: Bursts) -> Received:
        return DeclaredSystem.receive(
            _Brief() if method == "best" else self, method, _alike(bursts)
        )

    def arrays(self, posterior: Result, key: jax.Array, keywords: Settings) -> Arrays:
        return {"symbols": keywords["known_symbols"]} | super().arrays(posterior, key, keywords)

    @property
    def defaults(self) -> Settings:
        declared = {name: x for name, x in super().defaults.items() if name != "assume_data"}
        return declared | _EXTRA_SETTINGS

    def check_values(self, received: np.ndarray, settings: Settings) -> None:
        checked_layout(received, **_declared(self.defaults | settings))

    def tractable(self, received: np.ndarray, settings: Settings) -> Settings:
        job = _Job.of(jax.random.key(0), received, settings)
        symbols = job.inputs.burst.known
        if job.layout.has_data:
            warnings.warn(
                "The data symbols are too many to sum out, so both sides take the decisions of "
                "the method best as known.",
                stacklevel=2,
            )
            symbols = _Brief().arrays(_BLOCKS.run(**job.keywords), job.key, job.keywords)["symbols"]
        return _declared(settings) | {"constellation": None, "known_symbols": symbols}

    def filter(self, method: str, num_particles: int | None) -> Any:
        if method == "best":
            return shared_filter(mimo_ofdma, num_particles or self.num_particles)
        if method not in passes.FILTERS:
            return System.filter(self, method, num_particles)
        return _Approximation(
            method, (num_particles or _PAPER_PARTICLES) if method == "paper" else 1
        )

    def reference(self, progress_bar: bool) -> Any:
        return shared_reference(mimo_ofdma, marginalize=True, progress_bar=progress_bar)

    def alphabet(self, settings: Settings) -> Any:
        return System.alphabet(self, settings)

    def simulate(self, key: jax.Array, settings: Settings) -> Burst:
        full = self.defaults | settings
        burst = simulate_burst(
            key, _declared(full), full["training_blocks"], full["scattered_pilots"]
        )
        if full["beam_width"] is not None:
            burst.settings["beam_width"] = full["beam_width"]
        return burst

    def data_mask(self, bursts: Bursts, truth: Arrays) -> np.ndarray:
        return np.isnan((bursts.shared | bursts.own)["known_symbols"])

    def data_fraction(self, settings: Settings) -> float:
        raise ValueError(
            "A subcarrier of mimo-ofdma carries several streams; use snr_db, not Eb/N0."
        )

    def periods(self, settings: Settings) -> dict[str, float]:
        return {}

    def bounds(self, settings: Settings) -> dict[str, dict[str, float]]:
        # One stream without fading bounds nothing here.
        return {"AWGN theory": {}}


class _Brief(_MimoOfdma):
    """With the arrays of the paper's methods alone, which take far less work than every site's."""

    def arrays(self, posterior: Any, key: jax.Array, keywords: Settings) -> Arrays:
        sites = posterior.carried() if keywords["front_end"] is None else posterior.smoothed()
        found = _outputs(sites, posterior.probabilities, posterior.equalized, keywords)
        return {"symbols": keywords["known_symbols"]} | found


SYSTEM = _MimoOfdma()
