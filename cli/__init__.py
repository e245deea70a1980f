"""The `carrierzoo` command: a thin layer, whose every action is one call from Python too."""

from os import PathLike
from typing import TYPE_CHECKING, Any

from ._main import main

if TYPE_CHECKING:
    from ..inference.receivers import Estimate

__all__ = ["decode_capture", "main"]


def decode_capture(
    path: str | PathLike[str],
    *,
    report: str | PathLike[str] | None = None,
    annotate: str | PathLike[str] | None = None,
    progress_bar: bool = False,
    **keywords: Any,
) -> "Estimate":
    """What `carrierzoo estimate drifting-carrier` does: from a recording to its symbols and bursts.

    Args:
        path: A recording of any length, in any format that `recordings.read` takes.
        report: An .html file for the waterfall, the constellation and the bursts.
        annotate: A .sigmf-meta file for a copy of the capture with its bursts marked.
        keywords: `symbol_rate` or `samples_per_symbol`, and `center_offset`, each a number or
            "auto", which is the default for real audio; `roll_off`; `keep_lines`; the options of
            `recordings.read`; the settings of `drifting_carrier`, such as `constellation`; and
            `always_on`, for a carrier that never stops.

    >>> result = decode_capture("pass.wav")
    >>> len(result["burst_start"]), round(float(result["symbol_rate"]))
    (1, 1200)
    """
    from ._capture import decode

    return decode(path, report, annotate, progress_bar, keywords)
