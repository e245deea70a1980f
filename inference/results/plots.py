"""Posteriors on Matplotlib's axes: a static site's density, and a state's bands over time."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..numerics import fold, real_columns
from ..program import Variable
from .colours import colour_of
from .display import element_names
from .export import on_one_branch
from .summaries import LEVELS
from .tables import real_names

_MOST_PANELS, _MOST_ELEMENTS, _MOST_COLUMNS = 12, 4, 1000
_LOW, _MIDDLE, _HIGH = 0.05, 0.5, 0.95
_LINES = ("-", "--", ":", "-.")


class Drawn(NamedTuple):
    """What a plot needs of one result.

    Attributes:
        method: The name that gives the colour.
        filtered: By site, its quantiles at `LEVELS`, (steps, levels, real numbers), with their label.
    """

    label: str
    method: str
    variables: Mapping[str, Variable]
    draws: Mapping[str, np.ndarray]
    filtered: Mapping[str, tuple[str, np.ndarray]]


def panels(count: int, ax: Any, columns: int = 3, size: tuple[float, float] = (3.6, 2.6)) -> Any:
    """`count` axes in an array: the user's, or those of a new figure."""
    if ax is not None:
        if len(axes := np.ravel(ax)) < count:
            raise ValueError(f"This plot has {count} panels, and ax has {len(axes)} axes.")
        return axes[:count]
    import matplotlib.pyplot as plt  # late, as it takes a second

    columns = min(count, columns)
    rows = -(-count // columns)
    figure = plt.figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    axes = np.array([figure.add_subplot(rows, columns, index + 1) for index in range(count)])
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
    return axes


def literal(text: str) -> str:
    """Keeps Matplotlib from reading a user's name as mathematics."""
    return text.replace("$", r"\$")


def chosen_sites(
    variables: Mapping[str, Variable], draws: Mapping[str, Any], sites: Any
) -> list[str]:
    """The sites that `sites` name; without any, the continuous ones."""
    known = [name for name in variables if name in draws]
    if not sites:
        return [name for name in known if not variables[name].discrete] or known
    names = [name if name in known else str(name).partition("[")[0] for name in sites]
    for name, site in zip(sites, names, strict=True):
        if site not in known:
            raise ValueError(f"There is no site {name!r} to plot; choose from {', '.join(known)}.")
    return names


def _elements(first: Drawn, sites: Sequence[str]) -> list[tuple[str, int, str]]:
    """For each panel the site, the index among its real numbers, and the label."""
    found = []
    for index, name in enumerate(chosen_sites(first.variables, first.draws, sites)):
        site, asked = first.variables[name], sites[index] if sites else name
        labels = real_names(name, first.draws[name], 2 - site.static)
        if asked != name:
            if asked not in (every := element_names(name, site.shape)) + labels:
                raise ValueError(f"There is no {asked!r}; choose from {every[0]} to {every[-1]}.")
            found += [(name, i, label) for i, label in enumerate(labels) if label.startswith(asked)]
        else:
            found += [(name, *each) for each in enumerate(labels[: _MOST_ELEMENTS if sites else 2])]
    return found if sites else found[:_MOST_PANELS]


def _density(axis: Any, site: Variable, values: np.ndarray, style: dict[str, Any]) -> None:
    if site.discrete:
        outcomes, counts = np.unique(values, return_counts=True)
        axis.plot(outcomes, counts / len(values), marker="o", **style)
        axis.set(ylabel="probability")
        return
    # Bins of equal mass in the body would hide a gap between modes, and a kernel would blur an edge.
    edges = np.histogram_bin_edges(np.quantile(values, [0.001, 0.999]), int(len(values) ** 0.5))
    heights = np.histogram(values, edges)[0] / len(values) / np.diff(edges)
    axis.stairs(heights, edges, linewidth=1.4, **style)
    axis.stairs(heights, edges, fill=True, alpha=0.12, color=style["color"])
    axis.set(ylabel="density", yticks=[])
    axis.locator_params(axis="x", nbins=4)


def _shaded(axis: Any, quantiles: np.ndarray, label: str) -> None:
    """Each slab between two quantiles has the same mass, so its darkness shows the density."""
    from matplotlib.collections import PolyCollection

    stride = -(-len(quantiles) // _MOST_COLUMNS)
    inner = quantiles[::stride, (LEVELS > _LOW - 1e-9) & (LEVELS < _HIGH + 1e-9)][:, ::3]
    steps = (
        np.arange(len(quantiles))[::stride, None, None] + np.array([-0.5, 0.5, 0.5, -0.5]) * stride
    )
    low, high = inner[:, :-1], inner[:, 1:]
    corners = np.stack(np.broadcast_arrays(steps, np.stack([low, low, high, high], -1)), -1)
    thickness = np.maximum(high - low, 1e-300)
    darkness = 0.5 * np.minimum(np.quantile(thickness, 0.2, axis=1)[:, None] / thickness, 1)
    colours = np.column_stack([np.full((darkness.size, 3), 0.3), darkness.ravel()])
    slabs = PolyCollection([*corners.reshape(-1, 4, 2)], facecolors=colours, antialiased=False)
    axis.add_collection(slabs)
    axis.fill_between([], [], color="0.3", alpha=0.4, linewidth=0, label=label)


def _bands(axis: Any, paths: np.ndarray, style: dict[str, Any], is_first: bool) -> None:
    steps, (low, middle, high) = (
        np.arange(paths.shape[1]),
        np.quantile(paths, [_LOW, _MIDDLE, _HIGH], 0),
    )
    axis.plot(steps, middle, linewidth=1.3, **style)
    if is_first:
        axis.fill_between(steps, low, high, color=style["color"], alpha=0.3, linewidth=0)
    else:
        axis.plot(steps, np.transpose([low, high]), linewidth=0.6, **style | {"label": None})
    axis.set(xlabel="step")


def _panel(axis: Any, results: Sequence[Drawn], name: str, column: int, truth: Any) -> None:
    sites = [each.variables[name] for each in results if name in each.variables]
    period = min((site.period for site in sites if site.period), default=None)
    site, centre = sites[0], getattr(axis, "carrierzoo_centre", None)
    site, is_empty = replace(site, period=period), not axis.has_data()
    for index, result in enumerate(results):
        if name not in result.draws:
            continue
        values = on_one_branch(site, real_columns(result.draws[name], 2 - site.static)[..., column])
        middle = np.median(values, axis=0)
        # Results are laid on one branch, also those that come in later calls.
        centre = middle if centre is None or centre.shape != middle.shape else centre
        values = values + fold(middle, centre, period) - middle
        alike = sum(each.method == result.method for each in results[:index])
        colour = colour_of(result.label if alike else result.method)
        style = {"color": colour, "label": literal(result.label), "linestyle": _LINES[index % 4]}
        if site.static:
            _density(axis, site, values, style)
            continue
        if name in result.filtered:
            label, quantiles = result.filtered[name]
            quantiles = quantiles[: len(middle), :, column]
            own = quantiles[:, len(LEVELS) // 2]
            _shaded(axis, quantiles + (fold(own, centre, period) - own)[:, None], label)
        _bands(axis, values, style, is_empty and not index)
    axis.carrierzoo_centre = centre
    if truth is not None and name in truth and centre is not None:
        true = real_columns(np.asarray(truth[name]), 1 - site.static)[..., column]
        style = {"color": "black", "linewidth": 0.9, "label": "truth"}
        if site.static:
            axis.axvline(fold(true, centre, period), **style)
        else:
            axis.plot(fold(true[: len(centre)], centre[: len(true)], period), **style)


def draw(results: Sequence[Drawn], sites: Sequence[str], truth: Any, ax: Any) -> np.ndarray:
    """One panel for each real number of the `sites`."""
    truth = getattr(truth, "truth", truth)
    if truth is not None and not isinstance(truth, Mapping):
        raise ValueError("truth must map the names of sites to values, as a burst's truth does.")
    elements = _elements(results[0], sites)
    has_states = any(not results[0].variables[name].static for name, _, _ in elements)
    axes = panels(len(elements), ax, 2, (5.4, 2.9)) if has_states else panels(len(elements), ax)
    for axis, (name, column, label) in zip(axes, elements, strict=True):
        _panel(axis, results, name, column, truth)
        is_static = results[0].variables[name].static
        axis.set(**{"xlabel" if is_static else "ylabel": literal(label)})
    entries = {}
    for axis in axes:
        entries |= dict(zip(*axis.get_legend_handles_labels()[::-1], strict=True))
    if ax is None or axes[0].figure.legends:
        axes[0].figure.legends.clear()
        place = {"loc": "outside upper center", "ncols": min(len(entries), 2 * min(len(axes), 2))}
        axes[0].figure.legend(entries.values(), entries, frameon=False, **place)
    else:
        axes[0].legend(entries.values(), entries, frameon=False, fontsize="small")
    return axes
