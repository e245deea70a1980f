"""Digital silence: the exact zeros that a squelch or an editor leaves are missing samples."""

import numpy as np

from .analytic import Samples

# In samples. Noise of one step's deviation has so many zeros in a row once in 10²⁶ places.
_ZEROS = 63
# Unsigned samples have no zero, and an offset may be added later. A rectangular pulse is far shorter.
_CONSTANT = 4095


class Unsquelched:
    """`source` with NaN in place of every long run of zeros, and every very long one of another value."""

    def __init__(self, source: Samples) -> None:
        self.source = source

    def __len__(self) -> int:
        return len(self.source)

    def __getitem__(self, samples: slice) -> np.ndarray:
        start, stop, _ = samples.indices(len(self))
        first = max(start - _CONSTANT, 0)
        values = self.source[first : stop + _CONSTANT]
        if np.count_nonzero(repeats := values[1:] == values[:-1]) >= _ZEROS - 1:
            starts = np.flatnonzero(np.append(True, ~repeats))
            lengths = np.diff(starts, append=len(values))
            is_silent = lengths >= np.where(values[starts] == 0, _ZEROS, _CONSTANT)
            values = np.where(np.repeat(is_silent, lengths), np.nan, values)
        return values[start - first : stop - first]
