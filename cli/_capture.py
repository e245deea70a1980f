"""A whole capture, from its file to symbols, bursts, a report and annotations."""

import warnings
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .. import recordings
from ..inference import receivers
from . import _options
from ._front_end import OPTIONS, Cleaned, Timed

_READING = "format variable channel samples annotation columns decimal real sample_rate".split()
_COLUMNS, _BINS_PER_SYMBOL_RATE = 700, 64


def run_receiver(system: Any, key: jax.Array, source: Any, **keywords: Any) -> receivers.Estimate:
    """`estimate`, with what the front end knows of a whole capture."""
    if isinstance(source, Cleaned):
        timed = isinstance(source, Timed)
        per_symbol = source.samples_per_symbol if timed else 1
        rate = source.sample_rate * per_symbol if source.sample_rate else 1
        frequencies, levels = np.reshape(source.lines, (-1, 2)).T
        more = {"line_frequency": frequencies * rate, "line_level_db": levels}
        if timed:
            more |= {"instants": source.symbols.instants, "samples_per_symbol": per_symbol}
            more["roll_off"] = source.symbols.roll_off
        if timed and source.sample_rate:
            more |= {"symbol_rate": source.sample_rate, "center_offset": source.center * rate}
        system = system.for_capture(source.symbols.coarse_cfo if timed else None, more)
    return receivers.estimate(system, key, source.received, **keywords)


class CaptureView:
    """A result's bursts and track in seconds and hertz, or without a rate in samples and cycles."""

    def __init__(self, source: Any, result: Mapping[str, np.ndarray]) -> None:
        self.source, self.result = source, result
        timed = isinstance(source, Timed)
        self.per_symbol, self.center = (
            (source.samples_per_symbol, source.center) if timed else (1, 0)
        )
        self.instants = result["instants"] if timed else np.arange(len(source.received))
        self.rate = source.sample_rate * self.per_symbol if source.sample_rate else 1
        self.units = ("s", "Hz") if source.sample_rate else ("samples", "cycles/sample")
        self.starts, self.stops = result["burst_start"], result["burst_stop"]
        edges = np.c_[self.instants[self.starts], self.instants[self.stops - 1]]
        self.edges = np.maximum(edges + np.array([-0.5, 0.5]) * self.per_symbol, 0)

    def offset(self, symbols: np.ndarray, cfo: np.ndarray) -> np.ndarray:
        """From cycles per symbol, by the burst's own clock."""
        periods = np.diff(self.edges)[:, 0] / (self.stops - self.starts)
        own = np.searchsorted(self.starts, symbols, "right")
        return cfo * self.rate / np.append(self.per_symbol, periods)[own]

    def table(self) -> list[list[str]]:
        time, frequency = self.units
        cfo, sd = (
            self.offset(self.starts, self.result[name]) for name in ("burst_cfo", "burst_cfo_sd")
        )
        retunes = np.diff(np.searchsorted(self.result["retunes"], np.c_[self.starts, self.stops]))
        style = ".3f" if time == "s" else ".0f"
        columns = {
            "burst": range(len(cfo)),
            f"start ({time})": (f"{each:{style}}" for each in self.edges[:, 0] / self.rate),
            f"stop ({time})": (f"{each:{style}}" for each in self.edges[:, 1] / self.rate),
            "symbols": (f"{a}:{b}" for a, b in zip(self.starts, self.stops, strict=True)),
            "Es/N0 (dB)": (f"{each:.1f}" for each in self.result["burst_snr_db"]),
            f"first offset ({frequency})": (
                f"{a:.4g} ± {b:.2g}" for a, b in zip(cfo, sd, strict=True)
            ),
            "retunes": retunes[:, 0],
        }
        return [[*columns], *([*map(str, row)] for row in zip(*columns.values(), strict=True))]

    def lines(self) -> list[str]:
        """A sentence on the steady lines that were taken out, if there were any."""
        arrays = (self.result.get(name, ()) for name in ("line_frequency", "line_level_db"))
        digits, unit = 1 if self.source.sample_rate else 5, self.units[1]
        each = [
            f"{round(f, digits) + 0:.10g} {unit} ({db:+.0f} dB)"
            for f, db in zip(*arrays, strict=True)
        ]
        return [f"Steady lines were taken out at {', '.join(each)}."] * bool(each)

    def annotations(self, length: int) -> list[recordings.Annotation]:
        found = []
        for index, (first, last) in enumerate(self.edges):
            cfo = self.result["frequency"][self.starts[index] : self.stops[index]]
            ends = self.offset(
                self.starts[[index, index]], np.array([cfo.min() - 0.5, cfo.max() + 0.5])
            )
            low, high = (ends + self.center * self.rate).tolist()
            comment = f"Es/N0 {self.result['burst_snr_db'][index]:.1f} dB"
            band = (low, high) if self.source.sample_rate else None
            found.append(
                recordings.Annotation(int(first + 0.5), min(int(last + 0.5), length), comment, band)
            )
        return found

    def page(self, title: str, capture: Any, remarks: list[str]) -> str:
        from .. import comparisons

        shown = comparisons.shown_symbols(self.starts, self.stops, len(self.instants))
        frequency = self.center * self.rate + self.offset(shown, self.result["frequency"][shown])
        track = comparisons.Track(
            self.instants[shown] / self.rate, frequency, self.result["snr_db"][shown]
        )
        low, high = (
            f(np.append(frequency / self.rate, self.center)) for f in (np.nanmin, np.nanmax)
        )
        size = int(_BINS_PER_SYMBOL_RATE * self.per_symbol)
        reach = (high - low) / 2 + 1.2 / self.per_symbol
        found = recordings.waterfall(
            capture, size, len(capture) // _COLUMNS, (low + high) / 2, reach
        )
        spectra = comparisons.Spectra(
            found.power, found.times / self.rate, found.frequencies * self.rate
        )
        count, unit = len(self.starts), self.units[1]
        facts = [
            f"{count} burst{'s' * (count != 1)} in {len(self.instants):,} symbols, at a symbol rate of "
            f"{self.rate / self.per_symbol:.6g} {unit}. "
            f"Offsets count from {self.center * self.rate:.6g} {unit}.",
            *self.lines(),
            *(f"Warning: {remark}" for remark in remarks),
        ]
        spans, received = self.edges / self.rate, self.source.received
        return comparisons.capture_page(
            title, facts, self.table(), received, self.result, spectra, track, spans, self.units
        )


def check_outputs(report: Path | None, annotate: Path | None, inputs: list[Path]) -> None:
    if report is not None:
        if report.suffix.lower() not in (".html", ".htm"):
            raise ValueError(f"--report must end in .html, not {report.name!r}.")
        recordings.check_output(report, inputs=inputs)
    if annotate is not None:
        recordings.check_annotated(annotate, inputs)


def write_outputs(
    path: Path,
    options: dict[str, Any],
    found: CaptureView,
    report: Path | None,
    annotate: Path | None,
    remarks: list[str],
) -> None:
    reading = {name: value for name, value in options.items() if name in _READING}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", recordings.RecordingWarning)  # They were given once.
        with recordings.open_capture(path, **reading) as capture:
            if annotate is not None:
                recordings.write_annotated(annotate, capture, found.annotations(len(capture)))
            if report is not None:
                with recordings.atomic_output(report, inputs=capture.sources) as temporary:
                    temporary.write_text(found.page(path.name, capture, remarks), encoding="utf-8")


def decode(
    path: str | PathLike[str],
    report: Any,
    annotate: Any,
    progress_bar: bool,
    keywords: dict[str, Any],
) -> receivers.Estimate:
    options = {name: keywords.pop(name) for name in (*OPTIONS, *_READING) if name in keywords}
    report, annotate = (None if each is None else Path(each) for each in (report, annotate))
    system = receivers.find_system("drifting-carrier")
    system.check_settings(keywords)
    source, settings = _options.load(system, Path(path), keywords, options, progress_bar)
    check_outputs(report, annotate, list(source.sources))
    with _options.kept_warnings() as remarks:
        result = run_receiver(
            system, jax.random.key(0), source, progress_bar=progress_bar, **settings
        )
    if report or annotate:
        write_outputs(Path(path), options, CaptureView(source, result), report, annotate, remarks)
    return result
