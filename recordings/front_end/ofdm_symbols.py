"""From a flat OFDM stream to one row for each symbol, its start found from the cyclic prefix.

A sample of the prefix comes again N samples later. The start is the one of greatest likelihood if
samples are Gaussian, and otherwise independent (van de Beek, Sandell and Börjesson, 1997).

A known channel asks for more: one sample's error turns its subcarriers by a whole cycle across the
band. The fourth power of the equalised subcarriers, from which QAM data drop out, shows that turn.
"""

import dataclasses
import numbers

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from ..recording import Recording, RecordingError, as_samples, quoted, warn

# The correlation of a sample with its repeat is SNR/(1 + SNR), and is searched over these.
_SNRS = 10 ** (np.arange(-12, 31, 3) / 10)
# Log odds that a stream of whole symbols was cut at a symbol's start, and not just anywhere.
_ALIGNED_LOG_ODDS = 7.0
# Log odds for a prefix against none, below which noise alone could have given them.
_LEAST_LOG_ODDS = 5.0
_SURE = 0.95
# How seldom data without a fourth-power line may seem to have one.
_FALSE_ALARM = 1e-3
# All points of QPSK share their fourth power, but of QAM only those beyond this times the RMS.
_CORNER = 1.25
# A subcarrier below this share of the mean power is mostly noise once it is equalised.
_FADED = 0.1


def to_ofdm_symbols(
    recording: Recording,
    *,
    num_subcarriers: int,
    prefix_length: int,
    channel: ArrayLike | None = None,
    frequency_response: ArrayLike | None = None,
    num_taps: int = 1,
    start: int | None = None,
) -> Recording:
    """Cut a stream of OFDM symbols that follow each other without gaps, at one sample per bin.

    The start comes from the cyclic prefix. For BPSK, QPSK and QAM, a known channel corrects it by
    up to N/8. Warns of the samples left out at either end, and of a start that is in doubt.

    Args:
        recording: `received` is (samples,), complex. Its offset and phase are left as they are.
        num_subcarriers: N, the length of the FFT.
        prefix_length: In samples.
        channel: The taps, if they are known. A row starts where the first of them arrives.
        frequency_response: (N,), in FFT order, in place of the taps.
        num_taps: Of a channel that is not known; they are taken to have equal power.
        start: The first sample of the first symbol's prefix. None finds it.

    Returns:
        A recording whose `received` is (OFDM symbols, prefix + N).

    >>> symbols = np.fft.ifft(np.random.default_rng(0).choice([-1, 1], (10, 64)), norm="ortho")
    >>> stream = Recording(np.hstack([symbols[:, -16:], symbols]).ravel())
    >>> to_ofdm_symbols(stream, num_subcarriers=64, prefix_length=16).received.shape
    (10, 80)
    """
    stream = as_samples(recording.received)
    _check_arguments(stream, num_subcarriers, prefix_length, num_taps)
    length = num_subcarriers + prefix_length
    powers, response = _channel(channel, frequency_response, num_taps, num_subcarriers, length)
    confirmed = start is not None
    if start is None:
        start, confirmed = _find_start(stream, num_subcarriers, powers, response)
    elif not isinstance(start, numbers.Integral) or not 0 <= start <= len(stream) - length:
        raise RecordingError(f"--ofdm-start must be from 0 to {len(stream) - length}, not {start}")
    if start and frequency_response is not None and not confirmed:
        warn(
            "the subcarriers do not confirm the start that the prefix gives; if frequency_response "
            "was measured at another, give that with --ofdm-start"
        )
    count, spare = divmod(len(stream) - start, length)
    if start or spare:
        warn(
            f"the stream was cut into {count:,} OFDM symbol(s) from sample {start}; the {start} "
            f"samples before them and the {spare} after them were left out"
        )
    rows = stream[start : start + count * length].reshape(count, length)
    return dataclasses.replace(recording, received=rows)


def _check_arguments(stream: np.ndarray, size: int, prefix: int, taps: int) -> None:
    counts = ("num_subcarriers", size, 2), ("prefix_length", prefix, 0), ("num_taps", taps, 1)
    for name, value, least in counts:
        if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < least:
            raise RecordingError(f"{name} must be a whole number from {least}, not {quoted(value)}")
    if prefix > size:
        raise RecordingError(f"a prefix_length of {prefix} is too long for {size} subcarriers")
    if stream.ndim != 1 or not np.iscomplexobj(stream):
        raise RecordingError(
            f"an OFDM stream is one row of I and Q, not {stream.dtype} of the shape {stream.shape}"
        )
    if len(stream) < size + prefix:
        raise RecordingError(
            f"{len(stream)} samples are fewer than one OFDM symbol, of prefix_length {prefix} "
            f"and num_subcarriers {size}"
        )
    if not np.nan_to_num(stream).any():
        raise RecordingError("every sample is zero or missing, so there is no signal")


def _find_start(
    stream: np.ndarray, size: int, powers: np.ndarray, response: np.ndarray | None
) -> tuple[int, bool]:
    """The first sample of the first whole symbol, and whether the subcarriers confirm it."""
    length, prefix = len(powers), len(powers) - size
    aligned = len(stream) % length == 0
    if prefix == 0:
        warn("without a prefix the start cannot be found; the first sample was taken for it")
        return 0, False
    stream = stream / np.nanmax(np.abs(stream))
    stream = stream - np.nanmean(stream)  # A radio's DC offset repeats everywhere.
    stream /= np.sqrt(np.nanmean(np.abs(stream) ** 2)) or 1
    # By place in the row, the share of the signal's power that repeats: as sent, and as received.
    sent = 1.0 * (np.arange(length) < prefix)
    shapes = np.stack([sent, _folded(np.convolve(powers, np.ones(prefix)), length)])
    # A start must leave room for one symbol.
    undelayed, odds = _log_likelihoods(stream, size, shapes)[:, : len(stream) - length + 1]
    # A simulation may apply a response to each symbol by itself, which delays no prefix.
    if response is not None and aligned and undelayed.argmax() == 0 and undelayed[0] > odds.max():
        odds = undelayed
    if special.logsumexp(odds) - np.log(len(odds)) < _LEAST_LOG_ODDS:
        doubt = (
            f"no prefix of {prefix} samples stands out {size} samples before its repeat; "
            "check prefix_length, num_subcarriers and the sample rate"
        )
        if not aligned:
            raise RecordingError(f"{doubt}, or give the start with --ofdm-start")
        warn(f"{doubt}. The first sample was taken for the start")
        return 0, False
    odds[0] += _ALIGNED_LOG_ODDS * aligned
    probabilities = special.softmax(odds)
    best, *others = np.argsort(-probabilities)
    late = None if response is None else _lateness(stream[best:], prefix, response)
    if late is not None and (best - late) % length < len(odds):
        return int((best - late) % length), True
    if probabilities[best] < _SURE:
        warn(
            f"the first OFDM symbol starts at sample {best} with a probability of only "
            f"{probabilities[best]:.2f}, or else at {others[0]}; a wrong start turns each subcarrier "
            "against a given channel. If you know it, give it with --ofdm-start"
        )
    return int(best), False


def _channel(
    taps: ArrayLike | None, response: ArrayLike | None, num_taps: int, size: int, length: int
) -> tuple[np.ndarray, np.ndarray | None]:
    """The (length,) shares of power by delay, the negative ones last; the (N,) response if known."""
    if taps is None and response is None:
        return _folded(np.full(min(num_taps, size), 1 / min(num_taps, size)), length), None
    values = np.asarray(response if taps is None else taps)
    lengths = [size] if taps is None else range(1, size + 1)
    usable = values.ndim == 1 and len(values) in lengths and values.dtype.kind in "iufc"
    both = taps is not None and response is not None
    if both or not usable or not 0 < np.abs(values).max() < np.inf:
        raise RecordingError(
            f"give either a channel of 1 to {size} taps or a frequency_response of {size} numbers, "
            "finite and not all zero"
        )
    values = values / np.abs(values).max()
    if taps is None:
        # Empty subcarriers spread each tap to both sides, so the last delays are negative.
        powers = np.insert(
            np.abs(np.fft.ifft(values)) ** 2, size - size // 4, [0] * (length - size)
        )
    else:
        powers, values = np.abs(values) ** 2, np.fft.fft(values, size)
    return _folded(powers / powers.sum(), length), values


def _lateness(stream: np.ndarray, prefix: int, response: np.ndarray) -> int | None:
    """By how many samples, under N/8, `stream` starts later than `response` has it.

    None if the subcarriers do not tell, as with 8-PSK, spreading codes or much noise.
    """
    size = len(response)
    rows = np.nan_to_num(stream[: len(stream) - len(stream) % (size + prefix)])
    rows = rows.reshape(-1, size + prefix)
    offset = np.angle(np.vdot(rows[:, :prefix], rows[:, size:])) / size  # Radians per sample.
    early = prefix // 4  # Keeps the next symbol out of the FFT's window.
    bodies = rows[:, prefix - early :][:, :size] * np.exp(-1j * offset * np.arange(size))
    strong = np.abs(response) ** 2 > _FADED * np.mean(np.abs(response) ** 2)
    equalised = np.fft.fft(bodies) * strong / np.where(strong, response, 1)
    level = np.sqrt(np.mean(np.abs(equalised[:, strong]) ** 2, axis=1, keepdims=True))
    shifts = np.arange(-((size - 1) // 8), (size - 1) // 8 + 1)
    found = []
    for least in (0, _CORNER):
        fourth = np.sign(equalised) ** 4 * (np.abs(equalised) > least * level)
        counts = np.count_nonzero(fourth, axis=1)
        # The phase is free in each symbol. Without a line, each adds a term of mean 1.
        lines = (np.abs(np.fft.fft(fourth)) ** 2 / np.maximum(counts, 1)[:, None]).sum(axis=0)
        scores = lines[4 * (shifts - early) % size]
        chance = special.gammaincc(max(np.count_nonzero(counts), 1), scores.max())
        found.append((2 * len(shifts) * chance, int(shifts[scores.argmax()])))
    chance, late = min(found)
    return late if chance < _FALSE_ALARM else None


def _log_likelihoods(stream: np.ndarray, size: int, shapes: np.ndarray) -> np.ndarray:
    """(shapes, length): for each start, against no prefix, at the best SNR and carrier offset."""
    length = shapes.shape[1]
    products = stream[:-size] * stream[size:].conj()
    energies = np.abs(stream[:-size]) ** 2 + np.abs(stream[size:]) ** 2
    counts, products, energies = (
        np.fft.fft(_folded(values, length))
        for values in (1.0 * ~np.isnan(products), np.nan_to_num(products), np.nan_to_num(energies))
    )

    def slid(sums: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.fft.ifft(sums * np.fft.fft(weights).conj())

    correlation = (_SNRS / (1 + _SNRS))[:, None, None] * shapes
    unexplained = 1 - correlation**2
    likelihoods = (
        2 * np.abs(slid(products, correlation / unexplained))
        - np.real(slid(energies, correlation**2 / unexplained))
        - np.real(slid(counts, np.log(unexplained)))
    )
    return likelihoods.max(axis=0)


def _folded(values: np.ndarray, length: int) -> np.ndarray:
    """The sums of the values that lie a multiple of `length` apart."""
    return np.pad(values, (0, -len(values) % length)).reshape(-1, length).sum(axis=0)
