"""Scores a receiver's output against the truth, burst by burst, and pools the bursts."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import stats

from ...inference.decoding import encode
from ...inference.density import rotations_in
from ...inference.numerics import fold
from ...inference.program import Variable, read
from ...inference.receivers import Arrays, Bursts, Frame, Settings, System, UserSystem
from ...models import Constellation, constellation

CONFIDENCE = 0.95


def site_variables(system: System, bursts: Bursts) -> dict[str, Variable]:
    """What the engine finds out about the sites of a user's program; nothing for the zoo's."""
    if not isinstance(system, UserSystem):
        return {}
    _, received, settings = next(iter(bursts))
    return read(system.model, {"received": received, **settings})[0].variables


def _rows(array: Any) -> np.ndarray:
    return np.reshape(array, (len(array), -1))


def _counts(errors: np.ndarray, mask: Any, each: int = 1) -> np.ndarray:
    """(bursts, 2): the errors where `mask` holds, and the trials, `each` to an element."""
    mask = np.broadcast_to(mask, errors.shape)
    return np.stack([_rows(errors * mask).sum(axis=1), each * _rows(mask).sum(axis=1)], axis=1)


def symbol_errors(
    decided: Any, sent: Any, mask: Any, alphabet: Constellation, rotations: Any
) -> Arrays:
    """`ser` and, for labelled points, `ber`, under the best of each burst's number of `rotations`."""
    labels = alphabet.bits if alphabet.has_bits else np.arange(alphabet.size)[:, None]
    bits, distance, trials = labels.shape[1], (labels[:, None] != labels).sum(axis=-1), []
    most = int(np.max(rotations))
    lost, decided, sent = np.isnan(decided), alphabet.nearest(decided), alphabet.nearest(sent)
    for turn in np.exp(2j * np.pi * np.arange(most) / most):
        wrong = np.where(
            lost, bits, distance[alphabet.nearest(alphabet.points * turn)[decided], sent]
        )
        trials.append([_counts(wrong, mask, bits), _counts(wrong > 0, mask)])
    counts = np.array(trials)
    turns = np.where(np.asarray(rotations) > 1, counts[:, 1, :, 0].argmin(axis=0), 0)
    best = counts[turns, :, np.arange(len(sent))]
    return ({"ber": best[:, 0]} if alphabet.has_bits else {}) | {"ser": best[:, 1]}


def _discrete_errors(arrays: Arrays, truth: Arrays, site: Variable, settings: Settings) -> Arrays:
    assert site.outcomes is not None
    pmf, sent = arrays[f"{site.name}_probabilities"], truth[site.name]
    decided = site.outcomes[pmf.argmax(axis=-1)]
    if site.name != "symbol":
        return {f"error_rate_{site.name}": _counts(decided != sent, True)}
    # Under a pilot the site is drawn but not sent, and so its distribution stays exactly flat.
    mask = np.ptp(pmf, axis=-1) > 1e-9
    name = settings.get("constellation")
    if isinstance(name, str) and constellation(name).size == len(site.outcomes):
        points = constellation(name).points
        return symbol_errors(points[decided], points[sent], mask, constellation(name), 1)
    return {"ser": _counts(decided != sent, mask)}


def count_rotations(
    arrays: Arrays, periods: Mapping[str, float], alphabet: Constellation
) -> np.ndarray:
    """How many rotations of the constellation the receiver cannot tell apart; () or (bursts,)."""
    declared = rotations_in(periods.get("phase"))
    return np.where(arrays.get("ambiguous", False), alphabet.symmetry, declared)


def error_counts(
    system: System,
    arrays: Arrays,
    truth: Arrays,
    bursts: Bursts,
    periods: Mapping[str, float],
    variables: Mapping[str, Variable],
) -> Arrays:
    """By error rate, the errors and the trials of each burst, (bursts, 2)."""
    counts, settings = {}, system.defaults | bursts.shared
    for name, site in variables.items():
        if site.outcomes is not None and name in truth and f"{name}_probabilities" in arrays:
            counts |= _discrete_errors(arrays, truth, site, settings)
    if "symbols" in arrays and "symbols" in truth and "symbols" not in variables:
        _require_same_shape("symbols", arrays, truth)
        mask = system.data_mask(bursts, truth)
        alphabet = system.alphabet(settings)
        if alphabet is None:
            raise ValueError(f"{system.name} has no setting constellation to score its symbols by.")
        rotations = count_rotations(arrays, periods, alphabet)
        counts |= symbol_errors(arrays["symbols"], truth["symbols"], mask, alphabet, rotations)
    return counts


def message_errors(arrays: Arrays, sent: np.ndarray, code: Any, frame: Frame) -> Arrays:
    """`fer` and `decoded_ber`, (bursts, 2). A rotation that the code cannot tell is no error."""
    wrong = arrays["message"] != sent
    for index in np.flatnonzero(arrays.get("ambiguous", False)):
        twins = frame.twins(code, encode(code, sent[index]))
        wrong[index] = min(
            [wrong[index], *(arrays["message"][index] != x for x in twins)], key=np.sum
        )
    return {"fer": _counts(wrong.any(axis=-1), True), "decoded_ber": _counts(wrong, True)}


def _require_same_shape(name: str, arrays: Arrays, truth: Arrays) -> None:
    if np.shape(arrays[name]) != np.shape(truth[name]):
        raise ValueError(
            f"The estimate of {name} has the shape {np.shape(arrays[name])}, "
            f"and the truth {np.shape(truth[name])}."
        )


def squared_errors(arrays: Arrays, truth: Arrays, periods: Mapping[str, float]) -> Arrays:
    """`mse_<name>`, (bursts,), of each continuous quantity that has both an estimate and a truth."""
    scores = {}
    for name in truth:
        if name in arrays and name != "symbols" and f"{name}_probabilities" not in arrays:
            _require_same_shape(name, arrays, truth)
            error = fold(
                np.asarray(arrays[name]) * 1.0 - truth[name], np.zeros(()), periods.get(name)
            )
            scores[f"mse_{name}"] = _rows(np.abs(error) ** 2).mean(axis=1)
    return scores


def unseen_share(bursts: Any) -> Any:
    """The largest share of all bursts, about 3/N, that a kind can have of which N met none."""
    return 1 - (1 - CONFIDENCE) ** (1 / bursts)


def mean_interval(values: np.ndarray, trials: np.ndarray | None = None) -> tuple[Any, Any, Any]:
    """The mean over the first axis, or the rate per trial, with its confidence interval.

    The burst is the unit. A rate has the variance of independent trials, which is known. Any more
    that the bursts show is estimated, and is widened as Student's t says. Errors are skewed, since a
    few bursts hold most of them. So the interval is a gamma distribution's, and its upper end allows
    for the worst burst's excess once more (after Fay and Feuer, 1997). Where a value is negative, it
    is Student's. It does not allow for the `unseen_share`.
    """
    count, tail = len(values), (1 - CONFIDENCE) / 2
    weights = np.ones(values.shape) if trials is None else trials
    total, size, student = values.sum(axis=0), weights.sum(axis=0), stats.t.isf(tail, count - 1)
    with np.errstate(all="ignore"):
        mean = total / size
        excess = values - mean * weights
        seen, worst = (excess**2).sum(axis=0) * count / np.float64(count - 1), excess.max(axis=0)
        known = 0 if trials is None else total * (1 - mean)
        variance = known + np.maximum(seen - known, 0) * (student / stats.norm.isf(tail)) ** 2

        def quantile(level: float, total: Any, variance: Any) -> Any:
            spread = stats.gamma.ppf(level, total**2 / variance, scale=variance / total)
            return np.where(variance == 0, total, spread) / size

        low = quantile(tail, total, variance)
        high = quantile(1 - tail, total + worst, variance + worst**2)
        if (values < 0).any():
            half = student * np.sqrt(seen) / size
            low, high = mean - half, mean + half
    if trials is None:
        return mean, low, high
    # With no error seen, nothing says how bad a burst with errors would be.
    return mean, np.nan_to_num(low), unseen_share(count) if total == 0 else np.fmin(high, 1)
