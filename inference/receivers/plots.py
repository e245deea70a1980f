"""The plots of a link: its constellation, and the reliability of its LLRs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import betaincinv, expit

from ...models import Constellation
from ..results import colour_of, panels

# The edges of the bins, as error probabilities; the last bin has all that are surer.
_EDGES = np.array([0.3, 0.1, 0.03, 0.01, 1e-3, 1e-4])


def constellations(before: Any, after: Any, ax: Any) -> np.ndarray:
    axes = panels(2, ax, size=(3.7, 3.6))
    clouds = (before, "as received", "#56606a"), (after, "equalised", colour_of("best"))
    for axis, (cloud, title, colour) in zip(axes, clouds, strict=True):
        reach = 1.1 * np.nanmax(np.abs(cloud), initial=1e-300)
        size = np.clip(6000 / np.size(cloud), 1, 9)
        axis.scatter(np.real(cloud), np.imag(cloud), size, color=colour, alpha=0.6, linewidths=0)
        axis.set(title=title, xlabel="in phase", ylabel="quadrature", aspect=1)
        axis.set(xlim=(-reach, reach), ylim=(-reach, reach))
    return axes


def bit_errors(
    alphabet: Constellation, llr: np.ndarray, sent: np.ndarray, turns: int
) -> np.ndarray:
    """Of one burst's bits, the probability of an error and whether it is one, (2, bits).

    The sent symbols are taken in the best of `turns` rotations. An LLR of zero is that of a pilot.
    """
    llr, rotations = llr.reshape(len(sent), -1), np.exp(2j * np.pi * np.arange(turns) / turns)
    is_told = (np.abs(llr) > 0) & np.isfinite(sent)[:, None]
    wrong = [
        (alphabet.bits[alphabet.nearest(sent * each)] != (llr < 0))[is_told] for each in rotations
    ]
    return np.stack([expit(-np.abs(llr[is_told])), min(wrong, key=np.sum)])


def reliability(bursts: Sequence[np.ndarray], ax: Any) -> Any:
    """With Clopper and Pearson's 95 % intervals, which take the errors to be independent."""
    (axis,), (claimed, wrong) = panels(1, ax, size=(4.4, 3.8)), np.hstack(bursts)
    bins = np.unique(np.digitize(claimed, _EDGES), return_inverse=True)[1]
    counts, errors = np.bincount(bins), np.bincount(bins, wrong)
    floor = 0.1 / len(claimed)
    expected, seen = np.maximum(np.bincount(bins, claimed) / counts, floor), errors / counts
    low = np.nan_to_num(betaincinv(errors, counts - errors + 1, 0.025))
    high = np.nan_to_num(betaincinv(errors + 1, counts - errors, 0.975), nan=1)
    axis.plot([floor / 2, 1], [floor / 2, 1], color="#56606a", linewidth=0.8, label="calibrated")
    axis.vlines(expected, np.maximum(low, floor / 2), high, color=colour_of("best"))
    axis.plot(
        expected[seen > 0],
        seen[seen > 0],
        "o",
        color=colour_of("best"),
        label="seen, with 95 % interval",
    )
    axis.set(xscale="log", yscale="log", xlim=(floor / 2, 1), ylim=(floor / 2, 1))
    axis.set(xlabel="error probability by the LLR", ylabel="share of wrong bits")
    axis.legend(frameon=False, fontsize="small", loc="lower right")
    return axis
