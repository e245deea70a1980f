"""The generalised mutual information of bit LLRs: a rate that a bit-wise decoder can reach.

    GMI = max over s of (−log p(symbols) − Σ over data bits of log(1 + exp(∓ s LLR))) / n

The LLRs are a posteriori, and the sign is minus where a 0 was sent. The best s is that of all
bursts together, so each burst records its sum at a ladder of scales.
"""

from collections.abc import Mapping

import numpy as np
from scipy.interpolate import CubicSpline

from ...inference.receivers import Arrays
from .scoring import count_rotations
from .source import Sent

_LOG_SCALES = np.arange(-20, 12.25, 0.5)  # to base 2
# As in a decoder. Without it, one wrong bit with an infinite LLR would make the rate zero.
_SATURATION = 20.0
# Sharing each LLR between two of these nodes overstates a bit's loss by at most 1e-4 nat.
_MAGNITUDES = 2.0 ** (np.arange(-256, 257) / 16)
_NODES = np.concatenate([-_MAGNITUDES[::-1], [0], _MAGNITUDES])
_LOSSES = np.logaddexp(0, -np.clip(_NODES[:, None] * 2**_LOG_SCALES, -_SATURATION, _SATURATION))


def _losses(margins: np.ndarray) -> np.ndarray:
    """Σ log(1 + exp(−s margin)) at each scale, through a histogram, as the bits may be millions."""
    places = np.interp(margins.ravel(), _NODES, np.arange(len(_NODES)))
    below = np.minimum(places.astype(int), len(_NODES) - 2)
    counts = np.bincount(below, 1 - (places - below), len(_NODES))
    counts += np.bincount(below + 1, places - below, len(_NODES))
    return np.einsum("n,ns->s", counts, _LOSSES)


def _llr(arrays: Arrays, sent: Sent, bits: np.ndarray) -> np.ndarray | None:
    """A method's LLRs, or those of a plain site's probabilities. NaN says nothing of its bit."""
    llr, pmf = arrays.get("llr"), arrays.get(f"{sent.site}_probabilities")
    if llr is None and pmf is not None:
        with np.errstate(all="ignore"):
            llr = np.log(pmf @ (1 - bits)) - np.log(pmf @ bits)
    if llr is None or np.shape(llr) != (*sent.values.shape, bits.shape[1]):
        return None
    return np.nan_to_num(np.asarray(llr, float))


def gmi_by_scale(arrays: Arrays, sent: Sent, periods: Mapping[str, float]) -> np.ndarray | None:
    """n × GMI in nats, (bursts, scales); None for a method without LLRs.

    A blind receiver gets the best of each burst's rotations, and pays for being told which it is.
    """
    alphabet = sent.alphabet
    if alphabet is None or not alphabet.has_bits:
        return None
    if (llr := _llr(arrays, sent, alphabet.bits)) is None:
        return None
    rotations = np.broadcast_to(count_rotations(arrays, periods, alphabet), len(llr))
    signs, found = 1 - 2 * alphabet.bits, []
    for ratios, values, is_data, count in zip(
        llr, sent.values, sent.is_data, rotations, strict=True
    ):
        turns = np.exp(2j * np.pi * np.arange(1, count) / count)
        tables = [signs, *(signs[alphabet.nearest(alphabet.points * turn)] for turn in turns)]
        margins = [ratios[is_data] * table[values[is_data].astype(int)] for table in tables]
        found.append(_losses(min(margins, key=lambda each: np.sum(each < 0))))
    return (sent.surprisal - np.log(rotations))[:, None] - np.array(found)


def at_best_scale(by_scale: np.ndarray) -> tuple[np.ndarray, float]:
    """Each burst's value at the scale that is best for all, and that scale.

    The scale is NaN where the data do not fix it, as when no bit is wrong.
    """
    total = by_scale.sum(axis=0)
    best = int(total.argmax())
    if max(total[0], total[-1]) > total[best] - 1e-3:
        return by_scale[:, best], np.nan
    near = np.linspace(_LOG_SCALES[best - 1], _LOG_SCALES[best + 1], 101)
    weights = CubicSpline(_LOG_SCALES, np.eye(len(_LOG_SCALES)))(near)
    peak = int(np.argmax(weights @ total))
    return by_scale @ weights[peak], float(2 ** near[peak])
