"""Pools the bursts' information into rates in bits, with their intervals and their doubts."""

from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy import stats

from ...inference.receivers import Arrays
from .evidence import TOLERANCE, Density
from .gmi import at_best_scale
from .scoring import CONFIDENCE, mean_interval
from .source import Sent

GMI, RATE = "gmi", "information_rate"
PER = ("symbol", "step")

_ENDS = ("", "_low", "_high")
_LINK = "link/information/"
_UNSEEN_ERRORS = 3
_FEW = 0.15


def gmi_label(method: int) -> str:
    return f"{method}/information/{GMI}"


def link_scores(sent: Sent, densities: list[Density]) -> Arrays:
    """What a chunk keeps of the link's own information."""
    nats, algorithms, problems, spreads = map(np.array, zip(*densities, strict=True))
    parts = {"nats": sent.record(nats), "algorithm": algorithms}
    parts |= {"problem": problems, "spread": spreads}
    return {_LINK + name: values for name, values in parts.items()}


def rate_interval(bits: np.ndarray, symbols: float) -> tuple[float, float, float]:
    """The mean of the bursts' `bits`, and its interval. Each burst has so many `symbols`.

    A few bad bursts skew the values, so Student's interval is joined with that of `mean_interval`
    for their shortfall from the best. The lower end allows for three errors more than were seen.
    """
    count, mean = len(bits), bits.mean()
    if count < 2:
        return max(mean, 0), np.nan, np.nan
    half = stats.t.isf((1 - CONFIDENCE) / 2, count - 1) * bits.std(ddof=1) / np.sqrt(count)
    _, least, most = mean_interval(bits.max() - bits)
    unseen = _UNSEEN_ERRORS * np.log2(1 + np.e * count * symbols / _UNSEEN_ERRORS) / count
    low = min(mean - half, bits.max() - most, mean - unseen)
    return max(mean, 0), max(low, 0), max(mean + half, bits.max() - least, 0)


def _algorithms(names: np.ndarray) -> str:
    counts = Counter(names.tolist()).most_common()
    return counts[0][0] if len(counts) == 1 else ", ".join(f"{n} ({c})" for n, c in counts)


def _problem(found: Arrays, rivals: dict[str, np.ndarray]) -> str:
    """Why a point's information rate is unreliable, or "". `rivals` are receivers' GMIs by burst."""
    problems, record = found[_LINK + "problem"], found[_LINK + "nats"]
    failed = [each for each in problems.tolist() if each]
    # Some bursts fail by chance. They pass if they are few, and their doubt is small beside the whole.
    is_small = found[_LINK + "spread"].sum() < TOLERANCE * record[:, 0].sum()
    if len(failed) > _FEW * len(problems) or not is_small:
        return f"in {len(failed)} of {len(problems)} bursts {Counter(failed).most_common(1)[0][0]}"
    for label, nats in rivals.items() if len(record) > 1 else ():
        excess = nats - record[:, 2]
        noise = stats.t.isf(1e-3, len(excess) - 1) * excess.std(ddof=1) / np.sqrt(len(excess))
        if excess.mean() - noise > TOLERANCE * record[:, 0].mean():
            return f"the GMI of {label} lies above it"
    return ""


def pooled_rates(
    scores: list[Arrays], methods: Sequence[str], genies: Collection[str], over: str, per: str
) -> xr.Dataset:
    """The arrays of `gmi` and `information_rate`, for those of the two that `scores` hold."""
    arrays: dict[str, tuple[list[str], np.ndarray]] = {}

    def put(name: str, place: tuple[int, ...], value: Any) -> None:
        axes, shape = ["receiver", over][-len(place) :], (len(methods), len(scores))[-len(place) :]
        empty = np.full(shape, "", object) if isinstance(value, str) else np.full(shape, np.nan)
        arrays.setdefault(name, (axes, empty))[1][place] = value

    def put_rate(name: str, place: tuple[int, ...], record: np.ndarray, nats: np.ndarray) -> None:
        uses = record[:, PER.index(per)].mean()
        put("channel_uses", place[-1:], uses)
        for end, bits in zip(_ENDS, rate_interval(nats / np.log(2), record[0, 0]), strict=True):
            put(name + end, place, bits / uses)

    for point, found in enumerate(scores):
        rivals = {}
        for index, label in enumerate(methods):
            if (record := found.get(gmi_label(index))) is not None:
                nats, scale = at_best_scale(record[:, 2:])
                put_rate(GMI, (index, point), record, nats)
                put(f"{GMI}_scale", (index, point), scale)
                rivals |= {} if label in genies else {label: nats}
        if (record := found.get(_LINK + "nats")) is not None:
            put_rate(RATE, (point,), record, record[:, 2])
            put(f"{RATE}_evidence", (point,), _algorithms(found[_LINK + "algorithm"]))
            put(f"{RATE}_problem", (point,), _problem(found, rivals))
    data = xr.Dataset(
        {
            name: (axes, x.astype(str) if x.dtype == object else x)
            for name, (axes, x) in arrays.items()
        }
    )
    for name in {GMI, RATE} & {*data}:
        data[name].attrs["units"] = f"bit/{per}"
    return data


def rates_in(data: xr.Dataset) -> list[str]:
    """Which of the two rates a sweep has. A measure of the user's may have the name of either."""
    return [name for name, mark in ((GMI, "scale"), (RATE, "evidence")) if f"{name}_{mark}" in data]


def unreliable_rates(data: xr.Dataset) -> str:
    """A warning with a line for each point whose information rate failed a check; "" if none did."""
    over = data.attrs["over"]
    problems = data[f"{RATE}_problem"].values if RATE in rates_in(data) else ()
    lines = [
        f"  {over} = {value}: {problem}"
        for value, problem in zip(data[over].values.tolist(), problems, strict=False)
        if problem
    ]
    head = (
        "The information rate is unreliable at these points, and its interval does not allow for "
        "that. A p(y) that is too low raises it, and a p(y | symbols) that is too low lowers it. "
        "A receiver's gmi is a lower bound."
    )
    return "\n".join([head, *lines]) if lines else ""
