"""The figures of a comparison's page."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ...inference.results import Reference, colour_of, literal
from ..plotting import NEUTRAL, REFERENCE, encoded, panels, with_unit
from .equivalence import Quantity
from .runs import FilterRuns

_MAX_PANELS = 9
_STYLES = ("--", ":")

Methods = dict[str, FilterRuns]
Columns = dict[str, np.ndarray]
_TRUTH: dict[str, Any] = {"color": "black", "linewidth": 0.8, "label": "truth"}


def _drawn(quantity: Quantity, methods: Methods) -> list[tuple[str, np.ndarray, str, str]]:
    """The name, the first run's draws, the colour and the line style of each method."""
    return [
        (name, runs.first_draws[quantity.label], colour_of(name), style)
        for (name, runs), style in zip(methods.items(), _STYLES, strict=False)
        if quantity.label in runs.first_draws
    ]


def _name(quantity: Quantity, columns: int, units: dict[str, str]) -> str:
    """The axis label for a quantity's first column, of `columns` in a step."""
    variable = quantity.variable
    turns = 2 * np.pi / variable.period if variable.period else 0.5
    unit = "rad" if np.isclose(turns, round(turns)) else units.get(quantity.site)
    if variable.outcomes is not None:
        return literal(f"P({quantity.site} = {variable.outcomes[0]})")
    part = "Re " if np.issubdtype(variable.dtype, np.complexfloating) else ""
    return literal(
        with_unit(f"{part}{quantity.site}{'[0]' if columns > 1 + bool(part) else ''}", unit)
    )


def _track(quantity: Quantity, columns: np.ndarray) -> np.ndarray:
    """The first element over time, (draws, steps), with a phase made continuous."""
    steps = quantity.steps
    track, period = columns.reshape(len(columns), steps, -1)[..., 0], quantity.variable.period
    if period is None:
        return track
    mean = quantity.pooled.reshape(len(quantity.pooled), steps, -1)[..., 0].mean(axis=0)
    return track + np.unwrap(mean, period=period) - mean


def _legend(figure: Figure, axis: Any) -> None:
    figure.legend(
        *axis.get_legend_handles_labels(), frameon=False, loc="outside upper right", ncols=4
    )


def _bands(
    quantities: list[Quantity], methods: Methods, units: dict[str, str], truth: Columns
) -> Figure:
    figure, axes = panels(2 * len(quantities), 2, height=2.8)
    for quantity, level, detail in zip(quantities, axes[::2], axes[1::2], strict=True):
        steps, exact = np.arange(quantity.steps), _track(quantity, quantity.pooled)
        curves = [("reference", quantity.pooled, REFERENCE, "-"), *_drawn(quantity, methods)]
        for axis, baseline in ((level, 0), (detail, exact.mean(axis=0))):
            for label, columns, color, style in curves:
                draws = _track(quantity, columns)
                if quantity.variable.outcomes is None:
                    band = np.quantile(draws - baseline, [0.05, 0.95], axis=0)
                    if label == "reference":
                        axis.fill_between(steps, *band, color=color, alpha=0.2, linewidth=0)
                    else:
                        axis.plot(steps, band.T, style, color=color, linewidth=0.7)
                axis.plot(
                    steps,
                    (draws - baseline).mean(axis=0),
                    style,
                    color=color,
                    linewidth=1.5,
                    label=label,
                )
            if quantity.label in truth:
                axis.plot(steps, _track(quantity, truth[quantity.label])[0] - baseline, **_TRUTH)
            axis.set_xlabel("step")
        level.set_ylabel(_name(quantity, quantity.pooled.shape[1] // len(steps), units))
        detail.set_ylabel("the same, less the\nreference's mean")
    _legend(figure, axes[0])
    return figure


def _marginals(
    quantities: list[Quantity], methods: Methods, units: dict[str, str], truth: Columns
) -> Figure:
    figure, axes = panels(
        len(quantities), min(len(quantities), 3), min(3.2 * len(quantities) + 1.5, 9.5), 2.3
    )
    for quantity, axis in zip(quantities, axes, strict=True):
        exact, drawn = quantity.pooled[:, 0], _drawn(quantity, methods)
        every = [exact, *(each[1][:, 0] for each in drawn)]
        edges = np.histogram_bin_edges(
            np.ravel([np.quantile(x, [0.002, 0.998]) for x in every]), 25
        )
        axis.hist(exact, edges, density=True, color=REFERENCE, alpha=0.35, label="reference")
        for name, own, color, _ in drawn:
            axis.hist(
                own[:, 0], edges, density=True, color=color, histtype="step", lw=1.4, label=name
            )
        if quantity.label in truth:
            axis.axvline(truth[quantity.label][0, 0], **_TRUTH)
        axis.set(
            xlabel=_name(quantity, quantity.pooled.shape[1], units), ylabel="density", yticks=[]
        )
        axis.locator_params(axis="x", nbins=3)
    _legend(figure, axes[0])
    return figure


def _effective_sizes(runs: FilterRuns, color: str) -> Figure:
    figure, (axis,) = panels(1, 1, height=2.2)
    axis.plot(np.transpose(runs.ess[1:] or runs.ess), color=color, alpha=0.15, linewidth=0.7)
    axis.plot(runs.ess[0], color=color, linewidth=1.2)
    axis.set(xlabel="step", ylabel="effective particles", ylim=(0, None))
    return figure


def _derotated(reference: Reference, tracks: list[Quantity], runs: FilterRuns) -> list[np.ndarray]:
    """The complex observations; and, if the model has one phase, the same turned back by it."""
    samples = [
        np.asarray(values) for values in reference.observed.values() if np.iscomplexobj(values)
    ]
    phases = [
        quantity for quantity in tracks if quantity.variable.period and not quantity.variable.shape
    ]
    if not samples or len(phases) != 1 or samples[0].shape != (phases[0].steps,):
        return samples[:1]
    phase = _track(phases[0], runs.first_draws[phases[0].label]).mean(axis=0)
    return [samples[0], samples[0] * np.exp(-1j * phase)]


def _constellations(clouds: list[np.ndarray], method: str) -> Figure:
    figure, axes = panels(len(clouds), 2, width=7.5, height=3.6)
    titles, colors = ("as received", f"derotated by {method}"), (NEUTRAL, colour_of(method))
    for axis, cloud, title, color in zip(axes, clouds, titles, colors, strict=False):
        reach = 1.1 * np.nanmax(np.abs(cloud), initial=1e-300)
        axis.scatter(np.real(cloud), np.imag(cloud), s=9, color=color, alpha=0.6, linewidths=0)
        axis.set(
            title=title,
            xlabel="in phase",
            ylabel="quadrature",
            aspect=1,
            xlim=(-reach, reach),
            ylim=(-reach, reach),
        )
    return figure


def figures(
    reference: Reference,
    quantities: list[Quantity],
    methods: Methods,
    clouds: tuple[np.ndarray, np.ndarray] | None,
    units: dict[str, str],
    truth: Columns,
) -> list[tuple[str, str, str]]:
    """Heading, caption and encoded image of each figure that there are results for."""
    method, runs = next(iter(methods.items()))
    drawn = [quantity for quantity in quantities if quantity.label in runs.first_draws]
    tracks = [each for each in drawn if not each.last and not each.variable.static][:_MAX_PANELS]
    finals = [each for each in drawn if each.last and each.variable.outcomes is None][:_MAX_PANELS]
    result = []
    if tracks:
        result.append(
            (
                "Posterior over time",
                "Means and 90 % bands given all the data, from one run of each method.",
                _bands(tracks, methods, units, truth),
            )
        )
    if samples := list(clouds or _derotated(reference, tracks, runs)) if runs.count else []:
        result.append(
            (
                "Constellation",
                "The samples, and where there is a phase estimate, the same with it removed.",
                _constellations(samples, method),
            )
        )
    if finals:
        result.append(
            (
                "Marginals",
                "Static sites and the last state, from one run's last filtering distribution.",
                _marginals(finals, methods, units, truth),
            )
        )
    if runs.ess:
        result.append(
            (
                "Effective sample size",
                "Before resampling; the other runs are faint.",
                _effective_sizes(runs, colour_of(method)),
            )
        )
    return [(heading, caption, encoded(figure)) for heading, caption, figure in result]
