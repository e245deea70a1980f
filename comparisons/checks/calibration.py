"""The result of a calibration: ranks, their tests, and the verdict."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from scipy import stats

from ...inference.results import aligned, literal, replacing
from ..display import Displayed
from ..execution import FORMAT_VERSION, load_dataset, save_figure, versions
from ..outcomes import INCONCLUSIVE
from ..plotting import FILTER, NEUTRAL, REFERENCE, panels
from .ranks import LEVELS, simultaneous_band

PASSES, FAILS = "passes", "fails"
FAILED = " failed "
"""The name under which a chunk has the messages of its failed bursts."""

_RISK = 0.01
_INTERVALS = (0.5, 0.9)
_FEWEST_BURSTS = 100


class Calibration(Displayed):
    """The result of `calibrate`.

    Attributes:
        verdict: "passes", "fails", or "inconclusive" if the bursts are too few for a pass. A right
            filter fails at most once in 100 calibrations.
        reason: One sentence on why.
        dataset: `rank` (quantity, burst), from 0 to 1; `coverage` (quantity, interval), the share
            of bursts whose central interval holds the truth; and `calibrated` (quantity).
    """

    def __init__(self, dataset: xr.Dataset) -> None:
        ranks, self._labels = dataset["rank"].values, dataset["quantity"].values.tolist()
        count, risk = ranks.shape[1], _RISK / max(len(ranks), 1) / (1 + len(_INTERVALS))
        self._band = simultaneous_band(count, risk)
        self._below = (ranks[..., None] < LEVELS).sum(axis=1)
        inside = ((self._band[0] <= self._below) & (self._below <= self._band[1])).all(axis=1)
        covered = (np.abs(ranks[..., None] - 0.5) < np.array(_INTERVALS) / 2).sum(axis=1)
        low, high = stats.binom.interval(1 - risk, count, _INTERVALS)
        few, many = (covered < low).any(axis=1), (covered > high).any(axis=1)
        self._findings = np.select(
            [np.isnan(ranks).any(axis=1), few, many, ~inside],
            ["undefined", "too narrow or off centre", "too wide", "biased or misshapen"],
            "calibrated",
        )
        self.dataset = dataset.assign_coords(interval=list(_INTERVALS)).assign(
            coverage=(["quantity", "interval"], covered / max(count, 1)),
            calibrated=("quantity", self._findings == "calibrated"),
        )
        self.verdict, self.reason = self._conclude(count)
        self.dataset.attrs["verdict"] = self.verdict

    @classmethod
    def of(
        cls,
        chunks: list[dict[str, np.ndarray]],
        run: dict[str, Any],
        method: str = "smc",
        note: str = "",
    ) -> "Calibration":
        failures = [str(message) for chunk in chunks for message in chunk.pop(FAILED)]
        chunks = [chunk for chunk in chunks if chunk]
        labels = list(chunks[0]) if chunks else []
        ranks = [np.concatenate([chunk[label] for chunk in chunks]) for label in labels]
        attributes = {"format_version": FORMAT_VERSION, "model": run["model"]}
        attributes |= {"method": method, "note": note}
        attributes |= {"run": json.dumps(run), "versions": json.dumps(versions())}
        return cls(
            xr.Dataset(
                {"rank": (["quantity", "burst"], np.array(ranks) if ranks else np.zeros((0, 0)))},
                {"quantity": np.array(labels, str)},
                attributes | {"failures": json.dumps(failures)},
            )
        )

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Calibration":
        """Reads what `save` wrote, from the folder or from its netCDF file."""
        return cls(load_dataset(Path(path), "calibration.nc"))

    def _conclude(self, count: int) -> tuple[str, str]:
        if failures := json.loads(self.dataset.attrs["failures"]):
            return (
                FAILS,
                f"The method has no answer on {len(failures)} burst(s), first on {failures[0]}",
            )
        if len(wrong := np.flatnonzero(self._findings != "calibrated")):
            worst = wrong[np.abs(self._below - count * LEVELS)[wrong].max(axis=1).argmax()]
            return FAILS, (
                f"{len(wrong)} of {len(self._labels)} quantities are not calibrated; the posterior "
                f"of {self._labels[worst]} is {self._findings[worst]}."
            )
        if count < _FEWEST_BURSTS:
            return (
                INCONCLUSIVE,
                f"No fault shows in {count} bursts, but a pass needs {_FEWEST_BURSTS}.",
            )
        reach = np.abs(self._band / count - LEVELS).max()
        return (
            PASSES,
            f"Over {count} bursts, every ECDF of ranks keeps to its band of ±{reach:.2f}.",
        )

    def __repr__(self) -> str:
        rows = [
            ["quantity", *(f"in {100 * each:.0f} % interval" for each in _INTERVALS), "finding"]
        ]
        for label, coverage, finding in zip(
            self._labels, self.dataset["coverage"].values, self._findings, strict=True
        ):
            rows.append([label, *(f"{100 * each:.0f} %" for each in coverage), str(finding)])
        head = f"{self._subject()}. {self.dataset.attrs.get('note', '')}".rstrip()
        return f"{head}\n{aligned(rows)}\nVerdict: {self.verdict}. {self.reason}"

    def _subject(self) -> str:
        """A file from a release that stored no method has the model alone."""
        model, method = self.dataset.attrs["model"], self.dataset.attrs.get("method")
        return f"{model}, method {method}" if method else model

    def plot(self) -> Figure:
        """For each quantity, the ECDF of its ranks less the uniform one, with the band."""
        figure, axes = panels(
            max(len(self._labels), 1), min(max(len(self._labels), 1), 4), height=2.1
        )
        count, places = self.dataset.sizes["burst"], np.pad(LEVELS, 1, constant_values=(0, 1))
        for each, label, below, right in zip(
            axes, self._labels, self._below, self.dataset["calibrated"].values, strict=False
        ):
            low, high, found = (np.pad(part / count - LEVELS, 1) for part in (*self._band, below))
            each.fill_between(places, low, high, color=NEUTRAL, alpha=0.2, linewidth=0)
            each.plot(places, found, color=REFERENCE if right else FILTER)
            each.set_title(literal(label), fontsize=9)
        figure.supxlabel("rank of the truth among the method's draws", fontsize=10)
        figure.supylabel("ECDF − uniform", fontsize=10)
        figure.suptitle(literal(f"{self._subject()}: {self.verdict}"))
        return figure

    def save(self, folder: str | os.PathLike[str]) -> list[Path]:
        """Writes calibration.nc and calibration.png, and returns their paths."""
        Path(folder).mkdir(parents=True, exist_ok=True)
        path = Path(folder) / "calibration.nc"
        with replacing(path) as temporary:
            self.dataset.to_netcdf(temporary, engine="h5netcdf")
        return [path, save_figure(self.plot(), path.with_suffix(".png"))]
