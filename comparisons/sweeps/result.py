"""A sweep's result: the dataset, and its table, files and plots."""

import csv
import html
import io
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from ...inference.results import (
    aligned,
    colour_of,
    literal,
    replacing,
    with_slashes,
    without_slashes,
)
from ..execution import FORMAT_VERSION, load_dataset, save_figure, save_text, versions
from ..plotting import NEUTRAL, encoded, panels, with_unit
from .gaps import gap, gaps_to_genie, rate_covariance
from .measurements import Measurement
from .rates import GMI, RATE, rates_in, unreliable_rates
from .scoring import CONFIDENCE, mean_interval, unseen_share

_LABELS = {
    "snr_db": "Es/N0 (dB)",
    "ebn0_db": "Eb/N0 (dB)",
    "num_particles": "particles",
    "ber": "bit error rate",
    "ser": "symbol error rate",
    "fer": "frame error rate",
    "decoded_ber": "bit error rate after decoding",
}
_COUNTED = {
    "bit/symbol": "bits per symbol sent, on each antenna and subcarrier",
    "bit/step": "bits per step of the scan, over all its antennas and subcarriers",
}
_MARKERS = "osD^P*Xh<"
_DASHES = ("--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)))


def _covariance(found: dict[str, np.ndarray], rate: str, methods: int) -> np.ndarray:
    """Of the methods' error rates at one point; NaN for a method that has none."""
    blank = np.full((len(next(iter(found.values()))), 2), np.nan)
    return rate_covariance(np.array([found.get(f"{i}/rate/{rate}", blank) for i in range(methods)]))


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
    problems = np.full(shape, "", object)
    for point, found in enumerate(scores):
        for label, values in found.items():
            method, kind, name = label.split("/", 2)
            if kind == "problem" and (warned := values[values != ""]).size:
                text = f"in {warned.size} of {len(values)} bursts, first: {warned[0]}"
                problems[int(method), point] = text
            if kind not in ("rate", "mean"):
                continue
            parts = {}
            if kind == "rate":
                parts = dict(zip(("_errors", "_trials"), values.sum(axis=0), strict=True))
            pooled = mean_interval(*values.T) if kind == "rate" else mean_interval(values * 1.0)
            ends = dict(zip(("", "_low", "_high"), pooled, strict=True))
            ends |= {"_unseen": unseen_share(len(values))} if parts else {}
            measures[name] = None
            for suffix, value in (ends | parts).items():
                axes = ["receiver", over, *(f"{name}_dim_{i}" for i in range(np.ndim(value)))]
                empty = np.full(shape + np.shape(value), 0 if suffix in parts else np.nan)
                arrays.setdefault(name + suffix, (axes, empty))[1][int(method), point] = value
    arrays["bursts"] = ([over], np.array([len(next(iter(found.values()))) for found in scores]))
    if problems.any():
        arrays["receiver_problem"] = (["receiver", over], problems.astype(str))
    labels = list(dict.fromkeys(label for found in curves for label in found))
    for name in measures:
        if f"{name}_errors" in arrays and len(methods) > 1:
            pairs = np.stack([_covariance(found, name, len(methods)) for found in scores], axis=-1)
            arrays[f"{name}_covariance"] = (["receiver", "other_receiver", over], pairs)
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


class Sweep:
    """The result of `sweep`. It shows its first error rate; `print` gives every measure.

    Attributes:
        dataset: Over `receiver` and the swept setting, each measure (`ber`, `ser`, `fer`, `mse_<name>`,
            `gmi`) with the ends of its 95 % interval as `<measure>_low` and `_high`; an error rate's
            `_errors`, `_trials`, `_covariance` between methods, and `_unseen`, the most that a kind of
            failure which no burst met could add; `receiver_problem`, if any warned; `gmi_scale`, the best
            factor on the LLRs; `<measure>_theory` over `curve`; and the `bursts` of each point.
            Over the setting alone, `information_rate` with
            `_low`, `_high`, the `_evidence` that gave it and its `_problem`, "" if it has none. Both
            it and `gmi` are in bits for each of a burst's `channel_uses`. The attributes `run` and
            `versions` are JSON.
    """

    def __init__(self, dataset: xr.Dataset) -> None:
        self.dataset, self._over = dataset, dataset.attrs["over"]
        self._measures = [m for m in json.loads(dataset.attrs["measures"]) if dataset[m].ndim == 2]
        self._rates = rates_in(dataset)
        self._error_rates = [m for m in self._measures if f"{m}_errors" in dataset]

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
                for column, name in (
                    ("unseen", f"{measure}_unseen"),
                    ("problem", "receiver_problem"),
                ):
                    row |= {column: data[name].values[method, point].item()} if name in data else {}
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

    def _table(self, measures: list[str]) -> list[list[str]]:
        lines = [["measure", "method", self._over, "estimate", "95 % interval", "errors", "bursts"]]
        lines[0].append("evidence" * (RATE in self._rates))
        for row in (row for row in self._rows() if row["measure"] in measures):
            form = ".3f" if row["measure"] in self._rates else ".3g"
            estimate, low, high = (format(row[each], form) for each in ("estimate", "low", "high"))
            interval = f"{low} to {high}"
            if row["errors"] == 0:
                estimate, interval = "no error", f"below {row['high']:.3g}"
            value = f"{row['value']:g}" if isinstance(row["value"], float) else row["value"]
            cells = (row["measure"], row["method"], value, estimate, interval)
            doubt = "UNRELIABLE" if "evidence" in row else "warned"
            note = ", ".join(filter(None, [row.get("evidence"), row.get("problem") and doubt]))
            lines.append([str(cell) for cell in (*cells, row["errors"], row["bursts"], note)])
        return lines

    def _notes(self, measures: list[str]) -> list[str]:
        data, notes = self.dataset, gaps_to_genie(self.dataset)
        if self._error_rates:
            notes.append(
                "A kind of failure that no burst met could add up to "
                f"{unseen_share(int(data['bursts'].min())):.2g} to an error rate."
            )
        notes += [self._what_counts()] if {*self._rates} & {*measures} else []
        if others := [each for each in self._measures if each not in measures]:
            notes.append(f"print() also gives {', '.join(others)}.")
        return notes

    def _problems(self) -> list[str]:
        data, first = self.dataset, {}
        for row in self._rows():
            if row.get("problem") and "evidence" not in row:
                text = f"{row['method']} at {self._over} = {row['value']} warned {row['problem']}"
                first.setdefault(row["method"], text)
        found = data.attrs.get("problem"), *first.values(), unreliable_rates(data)
        return list(filter(None, found))

    def _text(self, measures: list[str]) -> str:
        return "\n".join(
            [aligned(self._table(measures)), *self._notes(measures), *self._problems()]
        )

    def _headline(self) -> list[str]:
        return (
            sorted(self._error_rates, key=lambda m: (m != "fer", m != "ber", m not in _LABELS))[:1]
            or self._measures
        ) + [RATE] * (RATE in self._rates)

    def __str__(self) -> str:
        return self._text([*self._measures, *self._rates])

    def __repr__(self) -> str:
        return self._text(self._headline())

    def _repr_html_(self) -> str:
        def tagged(tag: str, texts: list[str], more: str = "") -> str:
            return "".join(f"<{tag}{more}>{html.escape(text)}</{tag}>" for text in texts)

        head, *rows = self._table(measures := self._headline())
        rows = [tagged("th", head), *(tagged("td", row) for row in rows)]
        warning = ' style="border-left: 4px solid #d55e00; padding-left: 0.5em"'
        picture = (
            self._panels()
            and f'<img alt="plot" src="data:image/png;base64,{encoded(self.plot())}">'
        )
        return (
            f"{tagged('p', self._problems(), warning)}<table><tr>{'</tr><tr>'.join(rows)}</tr></table>"
            f"{tagged('p', self._notes(measures))}{picture or ''}"
        )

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

    def gap(
        self, method: str, level: float, measure: str = "ber", *, to: str | None = None
    ) -> Measurement:
        """The decibels that `method` needs beyond the genie for the error rate `level`.

        The result has `value`, and `low` and `high` for a 95 % interval that allows for both having
        the same bursts. The value is NaN unless both curves cross `level` between points with errors.

        Args:
            to: Another method, in place of the sweep's genie.
        """
        return gap(self.dataset, method, level, measure, to)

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
            color, bound = colour_of(str(method)), (mean == 0) & (high > 0) & (not is_rate)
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
        """One panel for each measure; by default the error and information rates, if there are any."""
        names = measures or self._error_rates + self._rates[:1] or self._panels()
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
            last |= {name: row.pop(name, "") for name in ("evidence", "problem", "unseen")}
            rows.append({"over": self._over} | row | record | last)
        csv.writer(text).writerows(
            map(_as_text, row) for row in [*rows[:1], *map(dict.values, rows)]
        )
        paths = [netcdf, save_text(text.getvalue(), table)]
        return (
            [*paths, save_figure(self.plot(*self._panels()), picture)]
            if plot and self._panels()
            else paths
        )
