"""Runs a system's receiver on samples, or its declaration without them."""

from collections import deque
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from scipy.special import expit

from ..decoding import checked_code
from ..errors import announce, noted_problems
from ..progress import Progress
from ..results import Engine, described_call
from .catalogue import Model, find_receiver, find_system
from .coded import SINGLE_PASS, coded_receiver, informed_receiver, simulate_coded
from .estimates import Estimate, posteriors_for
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
    # Not in a batch, which might be columns of I and Q.
    is_soft = received.ndim == rank and settings is not None and system.takes_real(settings)
    if not (np.iscomplexobj(received) or is_soft):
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


def _taken(system: System, settings: Settings, *names: str) -> Settings:
    """Takes options out of `settings`. A setting of the model's own keeps its name."""
    return {n: settings.pop(n) for n in names if n in settings and n not in system.defaults}


def taken_code(system: System, settings: Settings) -> Any:
    """Takes the option `code` out of `settings`; None if there is none."""
    code = _taken(system, settings, "code").get("code")
    return None if code is None else checked_code(code)


def _with_priors(
    system: System, method: str | Engine, soft: Settings, bursts: Bursts, batched: bool
) -> Received:
    prior, earlier = soft.get("prior_llr"), soft.get("last_round")
    prior = np.asarray(0.0 if prior is None else prior)
    if prior.dtype.kind not in "iuf" or np.isnan(prior).any():
        raise ValueError("prior_llr must hold real numbers; give a bit without a prior 0, not NaN.")
    if prior.ndim and batched and len(prior) != len(bursts.received):
        raise ValueError(
            f"prior_llr must have a first axis for the {len(bursts.received)} bursts, but has the "
            f"shape {prior.shape}."
        )
    posteriors = [] if earlier is None else posteriors_for(earlier, bursts)
    prior = prior[None] if prior.ndim and not batched else prior
    return informed_receiver(system, method, prior, posteriors, bursts)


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

    Three more keywords are for coded links, unless the model has a setting of that name:

    - `code` iterates with its decoder, and adds `message`, `passed` and `rounds`. The method
      "single-pass" decodes once.
    - `prior_llr`, in the shape of `llr`, is for a decoder of your own, and adds `extrinsic_llr`.
      `llr` then includes the prior. None or 0 is no knowledge.
    - `last_round`, with `prior_llr`, is the result from which this round starts.

    >>> import jax
    >>> received = simulate("blind-cfo", jax.random.key(0), num_symbols=20).received
    >>> estimate("blind-cfo", jax.random.key(1), received)["llr"].shape
    (21, 1)
    """
    system = find_system(model)
    code, soft = taken_code(system, settings), _taken(system, settings, "prior_llr", "last_round")
    if code is not None and soft:
        raise ValueError(
            f"Give either code or {min(soft)}: with a code, its decoder sets the priors."
        )
    if code is None or method != SINGLE_PASS:
        system.check_method(method)
    if num_particles is not None and num_particles < 1:
        raise ValueError(f"num_particles must be at least 1, not {num_particles}.")
    bursts, batched = checked_samples(system, received, settings)
    shared, own = split_settings(system, settings, len(bursts) if batched else None)
    for index in _extreme_bursts(own):
        _check_once(system, bursts[index], shared | {name: x[index] for name, x in own.items()})
    keys = _burst_keys(key, np.arange(len(bursts)))
    given = Bursts(keys, bursts, shared, own, num_particles, progress_bar)
    with Progress("estimate"), noted_problems() as problems:
        if code is not None:
            result = coded_receiver(system, method, code, given)
        elif soft:
            result = _with_priors(system, method, soft, given, batched)
        else:
            result = find_receiver(system, method)(given)
        if "llr" in result.arrays:
            _warn_if_guessing(result.arrays["llr"])
    if not result.notes:
        call = described_call(system.model, {"received": bursts[0]} | shared | own)
        result = replace(result, notes=[f"{method}\n{call}"] * len(bursts))
    return Estimate(result, batched, system, given, problems)


def simulate(model: Model, key: jax.Array, /, **settings: Any) -> Burst:
    """Draws one burst from a model's declaration.

    Args:
        model: A name in the zoo, `file.py:function`, or a NumPyro program.
        key: The seed, from `jax.random.key`.
        settings: The model's keywords; and `code`, unless the model has a setting of that name. The
            data symbols then carry its codewords, and the truth has their `message`.

    >>> burst = simulate("blind-cfo", jax.random.key(0), num_symbols=20)
    >>> burst.received.shape, burst.truth["symbols"].shape
    ((21,), (21,))
    """
    system = find_system(model)
    code = taken_code(system, settings)
    settings = split_settings(system, settings, None)[0]
    if code is None:
        return system.simulate(key, settings)
    return simulate_coded(system, key, settings, code)
