"""From a capture to symbols: I and Q from real audio, one sample per symbol, and OFDM's rows.

`symbol_rate` takes one burst at once. `capture` takes a whole pass in pieces, and follows the
carrier in its `spectra`; `search` finds the rate and the centre there. Before them, `silence`
and `lines` take out what is no part of the signal.
"""

from .analytic import analytic_range, to_analytic
from .capture import Symbols, capture_to_symbols
from .choice import Judge, checked_rate, found_rate, in_hertz
from .lines import SteadyLine, WithoutLines
from .ofdm_symbols import to_ofdm_symbols
from .search import find_center, rate_candidates
from .silence import Unsquelched
from .spectra import waterfall
from .symbol_rate import check_pulse, cycles_per_sample, to_symbol_rate

__all__ = [
    "Judge",
    "SteadyLine",
    "Symbols",
    "Unsquelched",
    "WithoutLines",
    "analytic_range",
    "capture_to_symbols",
    "check_pulse",
    "checked_rate",
    "cycles_per_sample",
    "find_center",
    "found_rate",
    "in_hertz",
    "rate_candidates",
    "to_analytic",
    "to_ofdm_symbols",
    "to_symbol_rate",
    "waterfall",
]
