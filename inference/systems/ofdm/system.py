"""The system `ofdm`."""

from functools import cached_property, partial
from typing import Any

import jax
import numpy as np

from ....models import constellation
from ....models.systems import checked_burst, ofdm
from ...errors import announce
from ...numerics import take
from ...program import unedited
from ...receivers import (
    Arrays,
    Batch,
    Burst,
    Bursts,
    DeclaredSystem,
    Received,
    Settings,
    System,
    draw_sites,
    shared_reference,
)
from ...results import Engine, Result, described_call, solve
from ...smc import SMC
from . import baselines, measured
from .paper import NUM_PARTICLES, paper, paper_filter

_VECTORS = "channel frequency_response data_subcarriers pilot_subcarriers preceding_samples".split()
_VECTORS += "noisy_subcarriers subcarrier_noise prefix_noise".split()
_OUTPUTS = "symbols llr equalized signal signal_sd phase phase_sd cfo cfo_sd".split()
_OUTPUTS += "channel channel_sd clock_ppm clock_ppm_sd noise_variance linewidth".split()
_MISFIT = 15.0  # times the stated noise


@partial(jax.jit, static_argnums=0)
def _draw(fixed: tuple[tuple[str, Any], ...], keys: jax.Array, numbers: Settings) -> Arrays:
    return jax.vmap(lambda key: draw_sites(ofdm, key, dict(fixed) | numbers))(keys)


def _known(given: Any, count: int) -> np.ndarray:
    """`known_symbols` with a row for each OFDM symbol; a single NaN if there are none."""
    if given is None:
        return np.array(np.nan)
    rows = np.asarray(given, complex)
    more = [(0, 0)] * (rows.ndim - 2) + [(0, count - rows.shape[-2]), (0, 0)]
    return np.pad(rows, more, constant_values=np.nan)


class _Ofdm(DeclaredSystem):
    name = "ofdm"
    model = staticmethod(ofdm)
    genies = {  # pyright: ignore[reportAssignmentType]
        "mmse": baselines.mmse,
        "kalman": baselines.kalman,
        "common-phase": baselines.common_phase,
    }
    burst_rank = 2
    setting_ranks: Any = dict.fromkeys(_VECTORS, 1) | dict.fromkeys(
        ("pilots", "channel_error_modes", "known_symbols"), 2
    )
    num_particles, num_survivors = 3000, 12
    cfo_in_cycles_per_sample = False
    alphabet = System.alphabet

    @cached_property
    def methods(self) -> Any:  # pyright: ignore[reportIncompatibleVariableOverride]
        others = {"paper": paper, "variational": baselines.variational, "pilot": baselines.pilot}
        return {"best": partial(self.receive, "best")} | others

    def keywords(self, received: np.ndarray, settings: Settings) -> Settings:
        return measured.completed(received, settings)

    def engine(self, method: str, num_particles: int | None) -> Engine:
        """For `best` there is no choice: neither a grid nor particles can list an OFDM symbol's data."""
        return super().engine("mixture-kalman", None)

    def arrays(self, posterior: Result, key: jax.Array, keywords: Settings) -> Arrays:
        found = super().arrays(posterior, key, keywords)
        if "noise_variance" in found:
            found = dict.fromkeys(("clock_ppm", "clock_ppm_sd"), np.zeros(())) | found
            # The learnt noise fits whatever is there, so it is that which shows a misfit.
            if (excess := found["noise_variance"] / keywords["noise_variance"]) > _MISFIT:
                message = f"The model does not fit: the noise is {excess:.0f} times that stated."
                announce(message)
        # A block of so few symbols that the engine lists them may have no soft values of its own.
        pmf = np.asarray(posterior.smoothed(key)["symbol"].probabilities)
        mean = pmf @ constellation(keywords["constellation"]).points
        found["equalized"] = np.nan_to_num(found.get("equalized", mean))
        return {name: found[name] for name in _OUTPUTS if name in found}

    def _restarting(
        self, engine: Engine, key: jax.Array, received: np.ndarray, settings: Settings
    ) -> tuple[Arrays, str]:
        """With an offset of its own, each OFDM symbol needs starts of its own."""
        parts, own, calls = [], settings | {"restart_phase": False}, []
        for index, samples in enumerate(received[:, None]):
            if (pilots := settings.get("pilots")) is not None:
                own["pilots"] = pilots[[index % len(pilots)]]
            if (known := settings.get("known_symbols")) is not None:
                own["known_symbols"] = _known(known, len(received))[[index]]
            calls.append(keywords := self.keywords(samples, own))
            parts.append(self.arrays(solve(engine, key, **keywords), key, keywords))
            if (count := np.size(settings.get("channel", 0)) - 1) > 0:
                own["preceding_samples"] = parts[-1]["signal"][0, -count:]
                own["preceding_variance"] = np.mean(parts[-1]["signal_sd"] ** 2) + 1e-12
        arrays = {n: np.concatenate([np.atleast_1d(p[n]) for p in parts]) for n in parts[0]}
        arrays["approximate"] = np.array(True)
        return arrays, f"{engine.name} on each OFDM symbol apart\n{described_call(ofdm, calls[0])}"

    def receive(self, method: str | Engine, bursts: Bursts) -> Received:
        if not np.any((bursts.shared | bursts.own).get("restart_phase")):
            return super().receive(method, bursts)
        if "restart_phase" in bursts.own and not np.all(bursts.own["restart_phase"]):
            raise ValueError("restart_phase must be the same for all bursts of a batch.")
        engine = self.engine(method, None) if isinstance(method, str) else method
        with unedited():
            found = [self._restarting(engine, *burst) for burst in bursts]
        return Received.stack([(arrays, None) for arrays, _ in found], [note for _, note in found])

    def check_values(self, received: np.ndarray, settings: Settings) -> None:
        checked_burst(self.defaults | settings | {"received": received})

    def tractable(self, received: np.ndarray, settings: Settings) -> Settings:
        if settings.get("signal", "gaussian") != "gaussian":
            raise ValueError(
                "Neither a particle filter nor NUTS can sum over all the symbols at once; "
                "use signal=gaussian."
            )
        return settings | {"signal": "gaussian"}

    def filter(self, method: str, num_particles: int | None) -> SMC:
        if method not in ("best", "paper"):
            return super().filter(method, num_particles)
        default = NUM_PARTICLES if method == "paper" else self.num_particles
        return paper_filter(num_particles or default)

    def reference(self, progress_bar: bool) -> Any:
        return shared_reference(self.model, marginalize=True, progress_bar=progress_bar)

    def unpack(self, sites: Arrays, settings: Settings) -> Batch:
        """From simulated sites with the bursts first: the samples, shared and own settings, and the truth."""
        full = self.defaults | settings
        count, layout = checked_burst(full | {"received": None})
        for name in ("received", "phase", "signal"):
            sites[name] = sites[name].reshape(-1, count, layout.length)
        if "symbol" in sites:
            del sites["phase_steps"]
            known, points = (
                _known(full["known_symbols"], count),
                constellation(full["constellation"]).points,
            )
            sites["symbols"] = np.where(np.isnan(known), points[sites.pop("symbol")], known)
        # A channel that fades is for the receiver to find.
        own = (
            {"channel": sites.pop("channel")} if "channel" in sites and not full["doppler"] else {}
        )
        # How the signal was drawn is nothing that a receiver is told.
        shared = {name: v for name, v in full.items() if v is not None and name != "signal"}
        return sites.pop("received"), shared, own, sites

    def simulate(self, key: jax.Array, settings: Settings) -> Burst:
        sites = take(jax.tree.map(np.asarray, draw_sites(ofdm, key, settings)), None)
        received, shared, own, truth = self.unpack(sites, settings)
        return Burst(received[0], shared | take(own, 0), take(truth, 0))

    def simulate_batch(self, keys: jax.Array, settings: Settings) -> Batch:
        checked_burst(self.defaults | settings | {"received": None})
        numbers = {name: v for name, v in settings.items() if isinstance(v, float | np.ndarray)}
        fixed = tuple((name, value) for name, value in settings.items() if name not in numbers)
        return self.unpack(jax.device_get(_draw(fixed, keys, numbers)), settings)

    def data_mask(self, bursts: Bursts, truth: Arrays) -> np.ndarray:
        return np.isnan(
            _known((bursts.shared | bursts.own).get("known_symbols"), bursts.received.shape[1])
        )

    def data_fraction(self, settings: Settings) -> float:
        """The data symbols sent for each unit of energy, which a partial load spreads thinner."""
        count, layout = checked_burst(settings | {"received": None})
        known, each = _known(settings["known_symbols"], count), len(layout.data) / layout.width
        pilots = settings["pilots"]
        extra = len(layout.pilot) if pilots is None else np.sum(np.abs(pilots) ** 2) / len(pilots)
        share, energy = (
            np.isnan(known).mean(),
            each * np.mean(np.nan_to_num(np.abs(known), nan=1) ** 2),
        )
        return float(share / (energy + extra / layout.width) * layout.size / layout.length)

    def measures(self, arrays: Arrays, truth: Arrays, bursts: Bursts) -> Arrays:
        return {"signal_bound": arrays["signal_bound"]} if "signal_bound" in arrays else {}


SYSTEM = _Ofdm()
