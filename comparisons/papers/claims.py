"""A paper's claims beside our measurements, each with its 95 % interval and a verdict."""

import csv
import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..execution import save_text
from ..sweeps import Measurement, crossing

Range = tuple[float, float]
BELOW_ONE: Range = (-np.inf, 1.0)
ABOVE_ONE: Range = (1.0, np.inf)


def reaches(places: Any, points: Sequence[Measurement], level: float) -> Measurement:
    """Where a curve falls to `level`, between the places where its intervals' ends do."""
    value, low, high = crossing(places, np.array(points).T[:3], level).tolist()
    low, high = float(np.fmax(low, -np.inf)), float(np.fmin(high, np.inf))
    return Measurement(value, low, high, min(point.bursts for point in points))


def verdict(found: Measurement, within: Range) -> str:
    """Whether the whole interval lies inside a claim's range, or outside it."""
    if np.isinf(found.value):
        return "undecided: it lies beyond the points that were run"
    if np.isnan(found.value):
        return "undecided: too few errors"
    if within[0] <= found.low and found.high <= within[1]:
        return "holds"
    if found.high < within[0] or found.low > within[1]:
        return "does not hold"
    # An interval narrows with the square root of the bursts, and has to clear each limit in it.
    with np.errstate(all="ignore"):
        shrink = [
            np.divide(end - found.value, limit - found.value)
            for limit in within
            for end in [found.high if limit > found.value else found.low]
            if found.low < limit < found.high
        ]
    # The bound on what was never seen narrows in proportion to them.
    needed = found.bursts * np.max(shrink or [np.inf]) ** (1 if found.value in found[1:3] else 2)
    if not np.isfinite(needed):
        return "undecided: too few errors"
    return f"undecided: needs about {float(f'{needed:.2g}'):,.0f} bursts"


@dataclass(frozen=True)
class Claim:
    """One row of the table.

    Attributes:
        text: What the paper says, in our words. It is empty for a measurement of our own.
        measure: What we measure for it.
        found: The measurements, by what sets them apart.
        within: The values for which the claim holds.
    """

    text: str
    measure: str
    found: Mapping[str, Measurement]
    within: Range | None = None


Part = tuple[list[Path], list[Claim]]
"""What one experiment wrote, and the claims that it tests."""


def with_claims(parts: Sequence[Part], out: Path) -> list[Path]:
    """Writes claims.csv and, for reading, claims.md; returns their paths after those of the parts."""
    numbers = io.StringIO()
    writer = csv.writer(numbers)
    writer.writerow("claim measure case value low high bursts holds_from holds_to verdict".split())
    lines = [
        "| the paper claims | we measure | case | result (95 % interval) | bursts | holds if in | verdict |",
        "|---" * 7 + "|",
    ]
    for claim in (claim for _, claims in parts for claim in claims):
        head = [claim.text or "(ours)", claim.measure]
        for case, found in claim.found.items():
            outcome = verdict(found, claim.within) if claim.within else ""
            limits = "{:.3g} to {:.3g}".format(*claim.within) if claim.within else ""
            writer.writerow(
                [claim.text, claim.measure, case, *found, *(claim.within or ("", "")), outcome]
            )
            cells = [*head, case, str(found), str(found.bursts), limits, outcome]
            lines.append(f"| {' | '.join(cells)} |")
            head = ["", ""]
    return [
        *(path for paths, _ in parts for path in paths),
        save_text(numbers.getvalue(), out / "claims.csv"),
        save_text("\n".join(lines) + "\n", out / "claims.md"),
    ]
