"""A sweep's result: the dataset, and its table, files and plots."""

import csv
import io
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from ...inference.results import aligned, literal, replacing, with_slashes, without_slashes
from ..display import Displayed
from ..execution import FORMAT_VERSION, load_dataset, save_figure, save_text, versions
from ..plotting import COLORS, NEUTRAL, panels, with_unit
from .rates import GMI, RATE, rates_in, unreliable_rates
from .scoring import CONFIDENCE, mean_interval

_LABELS = {
    "snr_db": "Es/N0 (dB)",
    "ebn0_db": "Eb/N0 (dB)",
    "num_particles": "particles",
    "ber": "bit error rate",
    "ser": "symbol error rate",
}
_COUNTED = {
    "bit/symbol": "bits per symbol sent, on each antenna and subcarrier",
    "bit/step": "bits per step of the scan, over all its antennas and subcarriers",
}
_MARKERS = "osD^P*Xh<"
_DASHES = ("--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)))


def tabulate(
    run: Mapping[str, Any],
    methods: list[str],
    scores: list[dict[str, np.ndarray]],
    curves: list[Mapping[str, Mapping[str, float]]],
    rates: xr.Dataset,
) -> "Sweep":
    """Pools each point's scores, which are named "method's index/kind/measure" and have bursts first."""
    over, shape = run["over"], (len(methods), len(scores))
    # The methods' axis is `receiver`, as xarray's `sel` keeps the keyword `method` for itself.
    arrays: dict[str, tuple[list[str], np.ndarray]] = {}
    measures: dict[str, None] = {}
    for point, found in enumerate(scores):
        for label, values in found.items():
            method, kind, name = label.split("/", 2)
            if kind == "information":
                continue
            parts = {}
            if kind == "rate":
                parts = dict(zip(("_errors", "_trials"), values.sum(axis=0), strict=True))
            pooled = mean_interval(*values.T) if kind == "rate" else mean_interval(values * 1.0)
            measures[name] = None
            for suffix, value in (
                dict(zip(("", "_low", "_high"), pooled, strict=True)) | parts
            ).items():
                axes = ["receiver", over, *(f"{name}_dim_{i}" for i in range(np.ndim(value)))]
                empty = np.full(shape + np.shape(value), 0 if suffix in parts else np.nan)
                arrays.setdefault(name + suffix, (axes, empty))[1][int(method), point] = value
    arrays["bursts"] = ([over], np.array([len(next(iter(found.values()))) for found in scores]))
    labels = list(dict.fromkeys(label for found in curves for label in found))
    for name in measures:
        table = [[found.get(label, {}).get(name, np.nan) for found in curves] for label in labels]
        if np.isfinite(table).any():
            arrays[f"{name}_theory"] = (["curve", over], np.array(table, float))
    if taken := [name for name in rates if name in (*arrays, over)]:
        raise ValueError(f"A sweep's result keeps the name {taken[0]} for itself; rename yours.")
    measures |= dict.fromkeys(rates_in(rates))
    attributes = {"format_version": FORMAT_VERSION, "confidence": CONFIDENCE, "over": over}
    attributes |= {"model": run["model"], "measures": json.dumps(list(measures))}
    # The key of a seed below 2³² is (0, seed).
    attributes |= {"seed": run["key"][-1]} if not any(run["key"][:-1]) else {}
    attributes |= {"run": json.dumps(run), "versions": json.dumps(versions())}
    coordinates = {"receiver": np.array(methods, str), over: run["values"]}
    coordinates |= {"curve": labels} if labels else {}
    return Sweep(xr.Dataset(arrays, coordinates, attributes).assign(rates))


def _as_text(cell: Any) -> Any:
    """Keeps a spreadsheet from running a name as a formula."""
    risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if risky else cell


def _draw_link(axes: Any, places: np.ndarray, data: xr.Dataset) -> None:
    mean, low, high = (data[RATE + end].values for end in ("", "_low", "_high"))
    style = {"color": "black", "linewidth": 1.2, "zorder": 1.5}
    axes.plot(places, mean, marker="_", label="information rate", **style)
    axes.vlines(places, low, high, **style | {"linewidth": 0.8})
    if (failed := data[f"{RATE}_problem"].values != "").any():
        axes.plot(places[failed], mean[failed], "kx", markersize=9, label="unreliable")


class Sweep(Displayed):
    """The result of `sweep`.

    Attributes:
        dataset: Over `receiver` and the swept setting, each measure (`ber`, `ser`, `mse_<name>`,
            `gmi`) with the ends of its 95 % interval as `<measure>_low` and `_high`; an error rate's
            `_errors` and `_trials`; `gmi_scale`, the best factor on the LLRs; `<measure>_theory` over
            `curve`; and the `bursts` of each point. Over the setting alone, `information_rate` with
            `_low`, `_high`, the `_evidence` that gave it and its `_problem`, "" if it has none. Both
            it and `gmi` are in bits for each of a burst's `channel_uses`. The attributes `run` and
            `versions` are JSON.
    """

    def __init__(self, dataset: xr.Dataset) -> None:
        self.dataset, self._over = dataset, dataset.attrs["over"]
        self._measures = [m for m in json.loads(dataset.attrs["measures"]) if dataset[m].ndim == 2]
        self._rates = rates_in(dataset)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Sweep":
        """Reads what `save` wrote, from the folder or from its netCDF file."""
        return cls(with_slashes(load_dataset(Path(path), "sweep.nc")))

    def _rows(self) -> list[dict[str, Any]]:
        data, rows = self.dataset, []
        for measure in self._measures:
            for method, point in np.argwhere(~np.isnan(data[measure].values)):
                row = {"measure": measure, "method": str(data["receiver"].values[method])}
                row["value"] = data[self._over].values.tolist()[point]
                for column in ("", "low", "high", "errors", "trials"):
                    name = f"{measure}_{column}" if column else measure
                    found = data[name].values[method, point].item() if name in data else ""
                    row[column or "estimate"] = found
                rows.append(row | {"bursts": int(data["bursts"].values[point])})
        return rows + (self._link_rows() if RATE in self._rates else [])

    def _link_rows(self) -> list[dict[str, Any]]:
        data, rows = self.dataset, []
        for point, value in enumerate(data[self._over].values.tolist()):
            mean, low, high, evidence, problem = (
                data[RATE + end].values.tolist()[point]
                for end in ("", "_low", "_high", "_evidence", "_problem")
            )
            row = {"measure": RATE, "method": "link", "value": value, "estimate": mean}
            row |= {"low": low, "high": high, "errors": "", "trials": ""}
            row["bursts"] = int(data["bursts"].values[point])
            rows.append(row | {"evidence": evidence, "problem": problem})
        return rows

    def __repr__(self) -> str:
        lines = [["measure", "method", self._over, "estimate", "95 % interval", "errors", "bursts"]]
        lines[0].append("evidence" * (RATE in self._rates))
        for row in self._rows():
            form = ".3f" if row["measure"] in self._rates else ".3g"
            estimate, low, high = (format(row[each], form) for each in ("estimate", "low", "high"))
            interval = f"{low} to {high}"
            if row["errors"] == 0:
                estimate, interval = "no error", f"below {row['high']:.3g}"
            value = f"{row['value']:g}" if isinstance(row["value"], float) else row["value"]
            cells = (row["measure"], row["method"], value, estimate, interval)
            note = row.get("evidence", "") + ", UNRELIABLE" * bool(row.get("problem"))
            lines.append([str(cell) for cell in (*cells, row["errors"], row["bursts"], note)])
        notes = [self._what_counts(), unreliable_rates(self.dataset)] if self._rates else []
        return "\n".join([aligned(lines), *filter(None, notes)])

    def _what_counts(self) -> str:
        unit, uses = self.dataset[self._rates[0]].attrs["units"], self.dataset["channel_uses"]
        sizes = " to ".join(dict.fromkeys(f"{n:.0f}" for n in (uses.min(), uses.max())))
        return f"{', '.join(self._rates)}: {_COUNTED[unit]}; n = {sizes} a burst, pilots included."

    def crossing(self, method: str, level: float, measure: str = "ber") -> float:
        """Where `measure` first falls to `level`, interpolated in its logarithm; NaN if it does not.

        `method` may be a theory curve's label, and `measure` an end of the interval, as `ber_high`.
        `gmi` and `information_rate`, whose method is "link", may also rise to it, and are
        interpolated linearly.
        """
        data = self.dataset.sortby(self._over)
        if measure.removesuffix("_low").removesuffix("_high") in self._rates:
            rate = data[measure].sel(receiver=method) if data[measure].ndim > 1 else data[measure]
            gaps, places = rate.values - level, data[self._over].values
            for at in np.flatnonzero((gaps[:-1] * gaps[1:] <= 0) & (gaps[:-1] != gaps[1:]))[:1]:
                share = gaps[at] / (gaps[at] - gaps[at + 1])
                return float(places[at] + share * (places[at + 1] - places[at]))
            return np.nan
        if method in data["receiver"]:
            values = data[measure].sel(receiver=method).values
        else:
            values = data[f"{measure}_theory"].sel(curve=method).values
        places, logs = data[self._over].values[values > 0], np.log(values[values > 0] / level)
        for index in np.flatnonzero((logs[:-1] > 0) & (logs[1:] <= 0))[:1]:
            return float(np.interp(0, -logs[index : index + 2], places[index : index + 2]))
        return np.nan

    def draw(self, axes: Any, measure: str = "ber", *, theory: bool = True) -> None:
        """Draws one measure on Matplotlib axes, with no legend. An open triangle is an upper bound.

        `gmi` and `information_rate` are drawn together.
        """
        data, is_rate = self.dataset, measure in self._rates
        measure = self._rates[0] if is_rate else measure
        if data[self._over].dtype.kind in "iuf":
            data = data.sortby(self._over)
        places = data[self._over].values
        numeric = places.dtype.kind in "iuf"
        places = places if numeric else np.array([literal(str(each)) for each in places])
        for index, method in enumerate(data["receiver"].values if data[measure].ndim > 1 else ()):
            mean, low, high = (data[measure + end].values[index] for end in ("", "_low", "_high"))
            if np.isnan(mean).all():
                continue
            color, bound = COLORS[index % len(COLORS)], (mean == 0) & (high > 0) & (not is_rate)
            # The line passes over points at which only other methods ran.
            ran, mean = ~np.isnan(mean), np.where(bound, np.nan, mean)
            style = {"marker": _MARKERS[index % len(_MARKERS)], "markersize": 4, "linewidth": 1.2}
            axes.plot(places[ran], mean[ran], color=color, label=literal(str(method)), **style)
            axes.vlines(places[~bound], low[~bound], high[~bound], color=color, linewidth=0.8)
            axes.plot(places[bound], high[bound], "v", color=color, markerfacecolor="none")
        if is_rate and RATE in self._rates:
            _draw_link(axes, places, data)
        if not is_rate and not (data[measure] < 0).any() and (data[f"{measure}_high"] > 0).any():
            axes.set_yscale("log")
            # Theory, and the lower end of a wide interval, can lie many decades below the data.
            shown = np.concatenate([data[measure + end].values.ravel() for end in ("", "_high")])
            shown = shown[np.isfinite(shown) & (shown > 0)]
            floor = shown.min() / 100
        else:
            floor = -np.inf
        if theory and f"{measure}_theory" in data:
            for index, label in enumerate(data["curve"].values):
                if np.isfinite(curve := data[f"{measure}_theory"].values[index]).any():
                    style = {"color": NEUTRAL, "linestyle": _DASHES[index % len(_DASHES)]}
                    axes.plot(places, curve, label=literal(str(label)), linewidth=1.1, **style)
        if axes.get_ylim()[0] < floor:
            axes.set_ylim(floor, 2 * axes.dataLim.y1)
        if numeric and self._over[-3:] != "_db" and 0 < 30 * places.min() <= places.max():
            axes.set_xscale("log")
        axes.set_xlabel(_LABELS.get(self._over, literal(self._over)))
        label = _LABELS.get(measure, literal(measure.replace("mse_", "MSE of ", 1)))
        label = ("GMI" if self._rates == [GMI] else "rate") if is_rate else label
        axes.set_ylabel(with_unit(label, data[measure].attrs.get("units")))
        axes.grid(alpha=0.25)

    def _panels(self) -> list[str]:
        return self._measures + [RATE] * (self._rates == [RATE])

    def plot(self, *measures: str) -> Figure:
        """One panel for each measure; by default for all."""
        names = measures or self._panels()
        columns = 2 if len(names) == 4 else min(len(names), 3)
        figure, axes = panels(len(names), columns, width=2 + 3.6 * columns, height=3.2)
        legend = {}
        for each, name in zip(axes, names, strict=True):
            self.draw(each, name)
            legend |= {line.get_label(): line for line in each.lines}
        legend = {label: line for label, line in legend.items() if not label.startswith("_child")}
        figure.legend(legend.values(), legend.keys(), loc="outside right center", frameon=False)
        figure.suptitle(literal(self.dataset.attrs["model"]))
        return figure

    def save(
        self, folder: str | os.PathLike[str], name: str = "sweep", *, plot: bool = True
    ) -> list[Path]:
        """Writes NAME.nc, NAME.csv and NAME.png, each whole or not at all, and returns their paths."""
        Path(folder).mkdir(parents=True, exist_ok=True)
        netcdf, table, picture = (Path(folder) / f"{name}.{end}" for end in ("nc", "csv", "png"))
        with replacing(netcdf) as temporary:
            without_slashes(self.dataset).to_netcdf(temporary, engine="h5netcdf")
        attributes, text = self.dataset.attrs, io.StringIO()
        record = {name: attributes.get(name, "") for name in ("model", "seed", "run", "versions")}
        record["format_version"] = FORMAT_VERSION
        rows = []
        for row in self._rows():
            last = {"units": self.dataset[row["measure"]].attrs.get("units", "")}
            last |= {name: row.pop(name, "") for name in ("evidence", "problem")}
            rows.append({"over": self._over} | row | record | last)
        csv.writer(text).writerows(
            map(_as_text, row) for row in [*rows[:1], *map(dict.values, rows)]
        )
        paths = [netcdf, save_text(text.getvalue(), table)]
        return [*paths, save_figure(self.plot(), picture)] if plot and self._panels() else paths
