"""What all figures share. Nothing here touches pyplot's global state."""

import base64
import io
from typing import Any

from matplotlib.figure import Figure

from ..inference.results import colour_of

FILTER, REFERENCE, NEUTRAL = colour_of("smc"), colour_of("nuts"), "#56606a"


class _Shown(Figure):
    """A notebook shows it even before anything has loaded pyplot's backend."""

    def _repr_png_(self) -> str:
        return encoded(self)


def panels(
    count: int, columns: int, width: float = 9.5, height: float = 2.5
) -> tuple[Figure, list[Any]]:
    """A figure with `count` axes in rows of `columns`; `height` is that of a row, in inches."""
    rows = -(-count // columns)
    figure = _Shown(figsize=(width, height * rows), layout="constrained")
    axes = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
    return figure, axes


def encoded(figure: Figure) -> str:
    """The figure as a PNG in base 64."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100)
    return base64.b64encode(buffer.getvalue()).decode()


def squared(unit: str) -> str:
    return f"{unit}²" if unit.isalpha() else f"({unit})²"


def with_unit(label: str, unit: str | None) -> str:
    if not unit:
        return label
    return f"{label}, in {unit}" if unit.startswith("(") else f"{label} ({unit})"
