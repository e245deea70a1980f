"""Writing results."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

FORMAT_VERSION = 1


def save_arrays(path: Path, arrays: Mapping[str, Any], inputs: Sequence[Path] = ()) -> None:
    import numpy as np

    from ..recordings import atomic_output

    with atomic_output(path, inputs=inputs) as temporary, temporary.open("wb") as file:
        np.savez(file, allow_pickle=False, **arrays, format_version=FORMAT_VERSION)
