"""The one way from a posterior's moments to a receiver's arrays.

llr = log Σ P(points whose bit is 0) − log Σ P(points whose bit is 1)
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...models import Constellation
from ..results import Moments
from .system import Arrays


def main_source(names: Any) -> str | None:
    """The `data_symbol` whose decisions are called `symbols`."""
    return "symbol" if "symbol" in names else next(iter(names), None)


def decisions(
    probabilities: Any, alphabet: Constellation, known: Any = np.nan, blank_pilots: bool = False
) -> Arrays:
    """`symbols` (...) and, for labelled points, `llr` (..., bits), from `probabilities` (..., points).

    Args:
        known: The pilots, and NaN on data symbols.
        blank_pilots: Whether a pilot's LLRs are zero, and not those of its nearest point.
    """
    probabilities, is_data = np.asarray(probabilities, float), np.isnan(known)
    arrays = {"symbols": np.where(is_data, alphabet.points[probabilities.argmax(axis=-1)], known)}
    if not alphabet.has_bits:
        return arrays
    if not is_data.all():
        certain = alphabet.nearest(known)[..., None] == np.arange(alphabet.size)
        probabilities = np.where(is_data[..., None], probabilities, certain | blank_pilots)
    # The floor bounds a certain bit's ratio at about ±700.
    zero, one = (
        np.maximum(probabilities @ bits, np.finfo(float).tiny)
        for bits in (1 - alphabet.bits, alphabet.bits)
    )
    return arrays | {"llr": np.log(zero) - np.log(one)}


def outputs(
    found: Mapping[str, Moments],
    alphabets: Mapping[str, Constellation],
    known: Arrays,
    equalized: Arrays,
    blank_pilots: bool = False,
    keeps_labels: bool = False,
) -> Arrays:
    """Each site's mean and spread; and for each `data_symbol` in `alphabets`, its `decisions`.

    Args:
        keeps_labels: Whether a `data_symbol` has its own moments too.
    """
    arrays = {}
    for name, alphabet in alphabets.items():
        own = decisions(found[name].probabilities, alphabet, known[name], blank_pilots)
        own |= {"equalized": equalized[name]} if name in equalized else {}
        prefix = "" if name == main_source(alphabets) else f"{name}_"
        arrays |= {prefix + label: values for label, values in own.items()}
    for name, summary in found.items():
        if keeps_labels or name not in alphabets:
            arrays |= {name: summary.mean, f"{name}_sd": summary.sd}
            if summary.probabilities is not None:
                arrays[f"{name}_probabilities"] = summary.probabilities
    return arrays
