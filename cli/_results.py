"""The arrays of a result or of a truth as files, and the errors between the two."""

import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

FORMAT_VERSION = 1


def read_truth(path: Path) -> dict[str, Any]:
    import numpy as np

    try:
        with np.load(path, allow_pickle=False) as file:
            truth = dict(file)
    except (ValueError, TypeError, EOFError, zipfile.BadZipFile):
        raise ValueError(f"--truth must be an .npz file, and {path} is none.") from None
    if "symbols" not in truth:
        raise ValueError(f"{path} has no array `symbols`; it has {', '.join(truth) or 'none'}.")
    return truth


def count_errors(system: Any, result: Any, truth: dict[str, Any], received: Any, given: Any) -> str:
    """A sentence. Pilots are left out, and a blind receiver gets the best rotation."""
    import jax
    import numpy as np

    from ..comparisons.sweeps import symbol_errors
    from ..inference.receivers import Bursts, checked_samples, split_settings

    if "symbols" not in result or result["symbols"].shape != truth["symbols"].shape:
        found = f"the shape {result['symbols'].shape}" if "symbols" in result else "none"
        raise ValueError(
            f"The result is written, but its errors cannot be counted: the truth's symbols have the "
            f"shape {truth['symbols'].shape}, and the result's {found}."
        )
    samples, batched = checked_samples(system, received, given)
    shared, own = split_settings(system, given, len(samples) if batched else None)
    found, truth = (
        {k: v if batched else v[None] for k, v in each.items()} for each in (result, truth)
    )
    bursts = Bursts(jax.random.split(jax.random.key(0), len(samples)), samples, shared, own)
    alphabet = system.alphabet(system.defaults | shared)
    rotations = np.where(found.get("ambiguous", False), alphabet.symmetry, 1)
    mask = system.data_mask(bursts, truth)
    counts = symbol_errors(found["symbols"], truth["symbols"], mask, alphabet, rotations)
    parts = [
        f"{counts[rate][:, 0].sum()} of {counts[rate][:, 1].sum()} {unit}"
        for rate, unit in (("ser", "symbols"), ("ber", "bits"))
        if rate in counts
    ]
    return f"Errors: {', '.join(parts)}{', under the best rotation' * bool(rotations.max() > 1)}."


def describe_decoding(result: Any, truth: dict[str, Any] | None) -> str:
    passed, rounds, message = result["passed"], result["rounds"].max(), result["message"]
    text = f"Codewords: {passed.sum()} of {passed.size} passed, after {rounds} round{'s' * int(rounds > 1)}"
    if truth and (sent := truth.get("message")) is not None and sent.shape == message.shape:
        text += f"; {(sent != message).sum()} of {sent.size} message bits are wrong"
    if "ambiguous" in result and result["ambiguous"].any():
        text += "; the code does not settle the rotation"
    return f"{text}."


def save_arrays(path: Path, arrays: Mapping[str, Any], inputs: Sequence[Path] = ()) -> None:
    import numpy as np

    from ..recordings import atomic_output

    with atomic_output(path, inputs=inputs) as temporary, temporary.open("wb") as file:
        np.savez(file, allow_pickle=False, **arrays, format_version=FORMAT_VERSION)
