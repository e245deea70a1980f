"""Digital silence: the exact zeros that a squelch or an editor leaves are missing samples."""

import numpy as np
from scipy import ndimage

from .analytic import Samples

# Samples. Noise of one step's deviation has so many zeros in a row once in 10²⁶ places.
_SHORTEST = 63


class Unsquelched:
    """`source` with NaN in place of every long run of zeros."""

    def __init__(self, source: Samples) -> None:
        self.source = source

    def __len__(self) -> int:
        return len(self.source)

    def __getitem__(self, samples: slice) -> np.ndarray:
        start, stop, _ = samples.indices(len(self))
        first = max(start - _SHORTEST, 0)
        values = self.source[first : stop + _SHORTEST]
        if np.count_nonzero(is_zero := values == 0) >= _SHORTEST:
            is_silent = ndimage.grey_opening(is_zero, _SHORTEST, mode="constant")
            values = np.where(is_silent, np.nan, values)
        return values[start - first : stop - first]
