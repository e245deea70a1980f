"""Runs a system's receiver on samples, or its declaration without them."""

from collections import Counter, deque
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from scipy.special import expit

from ..errors import announce
from ..results import TIME, Engine, dataset, datasets, described_call, inference_data
from .catalogue import Model, find_receiver, find_system
from .system import Burst, Bursts, Received, Settings, System, split_settings

# Hard decisions then carry 0.03 bit each. Codes of low rate work with a third of the bits wrong.
_GUESSING = 0.4

_checked: deque[Any] = deque(maxlen=32)
_burst_keys = jax.jit(jax.vmap(jax.random.fold_in, (None, 0)))


def checked_samples(
    system: System, received: Any, settings: Settings | None = None
) -> tuple[np.ndarray, bool]:
    """`received` with a first axis of bursts, and whether it came with one.

    A user's program tells a batch from a burst only under its `settings`.
    """
    received, rank = np.asarray(received), system.burst_rank
    if received.dtype.kind not in "biufc" or received.size == 0 or received.ndim == 0:
        raise ValueError("received must be an array of numbers, with at least one sample.")
    if np.isinf(received).any():
        raise ValueError(
            f"Sample {np.flatnonzero(np.isinf(received))[0]} is infinite; mark a missing sample with NaN."
        )
    if rank is None:
        batched = settings is not None and system.is_batch(received, settings)
        return received if batched else received[None], batched
    if received.ndim not in (rank, rank + 1):
        raise ValueError(
            f"One burst of {system.name} has {rank} axes and a batch {rank + 1}, "
            f"but the samples have the shape {received.shape}."
        )
    if not np.iscomplexobj(received):
        raise ValueError(
            f"{system.name} needs complex samples, and these are real; give them as I + jQ."
        )
    bursts = received.astype(complex) if received.ndim > rank else received.astype(complex)[None]
    for index, burst in enumerate(bursts):
        if not np.nan_to_num(burst).any():
            raise ValueError(
                f"Every sample of burst {index} is zero or missing, so there is no signal."
            )
    return bursts, received.ndim > rank


def _extreme_bursts(own: Settings) -> list[int]:
    """The first burst, and those where a setting is least, greatest or NaN. Checking all is slow."""
    found = {0}
    for values in map(np.asarray, own.values()):
        if values.dtype.kind in "iufc" and values.size:
            places = np.unravel_index([values.argmin(), values.argmax()], values.shape)
            found |= set(places[0].tolist())
    return sorted(found)


def _check_once(system: System, received: np.ndarray, settings: Settings) -> None:
    """`check_values` runs the whole model, which takes as long as a receiver; plain settings need it once."""
    is_plain = all(np.isscalar(value) or value is None for value in settings.values())
    case = type(system), system.model, received.shape, is_plain and repr(sorted(settings.items()))
    if not is_plain or case not in _checked:
        system.check_values(received, settings)
        _checked.append(case)


class Estimate(Mapping[str, np.ndarray]):
    """A receiver's output: arrays by name, with a first axis of bursts if the input had one.

    `symbols` and `equalized` are complex, (steps, ...). `llr` is log P(0)/P(1), (steps, ..., bits).
    Each site has its posterior mean under its name, and `<site>_sd`, in the site's shape and unit.

    Where `best` takes the mixture, its guided filter runs when a continuous site, `equalized` or the
    evidence is first read. `<site>_mcse` and `log_evidence_mcse` are then the Monte Carlo errors, unless
    `approximate` is true.
    """

    def __init__(self, result: Received, batched: bool) -> None:
        self._result, self._batched = result, batched

    def __getitem__(self, name: str) -> np.ndarray:
        array = self._result.corrected(name).arrays[name]
        return array if self._batched else array[0]

    def __iter__(self) -> Iterator[str]:
        return iter(sorted(self._result.arrays))

    def __contains__(self, name: object) -> bool:
        return name in self._result.arrays

    def __len__(self) -> int:
        return len(self._result.arrays)

    def __repr__(self) -> str:
        shapes = (
            f"{name}: {self._result.arrays[name].shape[not self._batched :]}" for name in self
        )
        return f"Estimate({', '.join(shapes)})"

    def explain(self) -> str:
        """The algorithm that ran and why; and in a second line the model, with the settings it got.

        In a batch, each algorithm has those of the first burst that it ran on.
        """
        notes = [note.partition("\n") for note in self._result.corrected().notes]
        counts, calls = Counter(each[0] for each in notes), {a: b for a, _, b in notes[::-1]}
        share = " ({} of {} bursts)" * (len(counts) > 1)
        parts = ((a + share.format(count, len(notes)), calls[a]) for a, count in counts.items())
        return "\n".join(line for part in parts for line in part if line)

    def to_arviz(self) -> Any:
        """These arrays as the group `estimate`, with the groups of `Posterior.to_arviz` if a filter ran."""
        import xarray as xr

        leading = ["burst"] * self._batched
        arrays = {
            name: (
                leading + [f"{name}_dim_{axis}" for axis in range(array.ndim - self._batched)],
                array,
            )
            for name, array in self.items()
        }
        groups = {"estimate": dataset(arrays).assign_attrs(format_version=1)}
        parts = [datasets(posterior) for posterior in self._result.posteriors]
        real = {TIME: slice(self._result.steps)}
        parts = [
            {name: group.isel(real, missing_dims="ignore") for name, group in part.items()}
            for part in parts
        ]
        for name in parts[0] if parts else ():
            groups[name] = parts[0][name]
            if self._batched:
                joined = xr.concat(
                    [part[name] for part in parts], "burst", combine_attrs="drop_conflicts"
                )
                groups[name] = joined.transpose(
                    *(["chain", "draw"] if name == "posterior" else []), ...
                )
        return inference_data(groups)


def _warn_if_guessing(llr: np.ndarray) -> None:
    """Decisions look equally firm in a file, however little the receiver believes in them."""
    # A ratio of exactly zero belongs to a known symbol, or a missing sample.
    told = np.abs(np.nan_to_num(llr)).reshape(len(llr), -1)
    expected = np.sum(expit(-told) * (told > 0), axis=1) / np.maximum(np.sum(told > 0, axis=1), 1)
    if expected.max() > _GUESSING:
        announce(
            f"The receiver is guessing: it expects {expected.max():.0%} of the bits of burst "
            f"{expected.argmax()} to be wrong; check the constellation, the noise variance, "
            "and that there is a signal."
        )


def estimate(
    model: Model,
    key: jax.Array,
    received: Any,
    /,
    *,
    method: str | Engine = "best",
    num_particles: int | None = None,
    progress_bar: bool = False,
    **settings: Any,
) -> Estimate:
    """Runs a receiver, and returns its arrays by name.

    Args:
        model: A name in the zoo, `file.py:function`, or a NumPyro program.
        key: The seed, from `jax.random.key`.
        received: One burst, (steps, ...), or a batch, (bursts, steps, ...). NaN is missing.
        method: The name of one of the model's receivers; or an engine, such as `SMC(model)`.
        num_particles: None takes the receiver's default.
        settings: The model's keywords. In a batch, one that differs has a first axis of bursts.

    >>> import jax
    >>> received = simulate("blind-cfo", jax.random.key(0), num_symbols=20).received
    >>> estimate("blind-cfo", jax.random.key(1), received)["llr"].shape
    (21, 1)
    """
    system = find_system(model)
    system.check_method(method)
    if num_particles is not None and num_particles < 1:
        raise ValueError(f"num_particles must be at least 1, not {num_particles}.")
    bursts, batched = checked_samples(system, received, settings)
    shared, own = split_settings(system, settings, len(bursts) if batched else None)
    for index in _extreme_bursts(own):
        given = shared | {name: each[index] for name, each in own.items()}
        _check_once(system, bursts[index], given)
    keys = _burst_keys(key, np.arange(len(bursts)))
    result = find_receiver(system, method)(
        Bursts(keys, bursts, shared, own, num_particles, progress_bar)
    )
    if not result.notes:
        call = described_call(system.model, {"received": bursts[0]} | shared | own)
        result = replace(result, notes=[f"{method}\n{call}"] * len(bursts))
    if "llr" in result.arrays:
        _warn_if_guessing(result.arrays["llr"])
    return Estimate(result, batched)


def simulate(model: Model, key: jax.Array, /, **settings: Any) -> Burst:
    """Draws one burst from a model's declaration.

    Args:
        model: A name in the zoo, `file.py:function`, or a NumPyro program.
        key: The seed, from `jax.random.key`.
        settings: The model's keywords.

    >>> burst = simulate("blind-cfo", jax.random.key(0), num_symbols=20)
    >>> burst.received.shape, burst.truth["symbols"].shape
    ((21,), (21,))
    """
    system = find_system(model)
    return system.simulate(key, split_settings(system, settings, None)[0])
