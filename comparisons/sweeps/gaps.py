"""The decibels that one method needs beyond another for the same error rate.

Both ran on the same bursts, so their errors go together, and the gap is known far better than
either curve. The logarithms of a point's two rates are taken as a bivariate Student's t, with their
covariance over its bursts; points are independent. Draws of the curves then give the interval.
"""

import json

import numpy as np
import xarray as xr

from .measurements import RESAMPLES, Measurement, crossing
from .points import RATIOS

# Powers of ten come first, and of each kind the lowest.
_LEVELS = [digit * 10.0**power for digit in (1, 3) for power in range(-12, 0)]


def rate_covariance(counts: np.ndarray) -> np.ndarray:
    """Of the methods' pooled rates, from their errors and trials, (methods, bursts, 2)."""
    errors, trials = np.moveaxis(counts, -1, 0)
    sizes, bursts = trials.sum(axis=1, keepdims=True), np.float64(counts.shape[1])
    with np.errstate(all="ignore"):
        parts = (errors - errors.sum(axis=1, keepdims=True) / sizes * trials) / sizes
        return parts @ parts.T * bursts / (bursts - 1)


def genie_of(data: xr.Dataset) -> str | None:
    """The one called "genie", or else the first."""
    genies = json.loads(data.attrs.get("genies", "[]"))
    return "genie" if "genie" in genies else next(iter(genies), None)


def gap(data: xr.Dataset, method: str, level: float, measure: str, to: str | None) -> Measurement:
    """As `Sweep.gap`."""
    over, methods = data.attrs["over"], data["receiver"].values.tolist()
    if over not in RATIOS:
        raise ValueError(f"A gap in dB needs a sweep over snr_db or ebn0_db, not over {over}.")
    if f"{measure}_covariance" not in data:
        raise ValueError(
            f"The sweep has no {measure}_covariance for a paired interval. That takes an error "
            "rate of two methods; a sweep that was stored without it must be run again."
        )
    if (to := to or genie_of(data)) is None:
        raise ValueError("The sweep has no genie; add one to its methods, or name another as `to`.")
    for name in {method, to} - {*methods}:
        raise ValueError(f"The sweep has no method {name!r}; choose from {', '.join(methods)}.")
    if not 0 < level < 1:
        raise ValueError(f"level must be an error rate between 0 and 1, not {level!r}.")
    data, pair = data.sortby(over), [methods.index(method), methods.index(to)]
    rates, bursts = data[measure].values[pair].T, data["bursts"].values
    scales = np.where(rates > 0, rates, np.inf)
    relative = data[f"{measure}_covariance"].values[np.ix_(pair, pair)].T
    relative = np.nan_to_num(relative / scales[:, None] / scales[..., None])
    sizes, axes = np.linalg.eigh(relative)
    random, shape = np.random.default_rng(0), (RESAMPLES + 1, len(rates), 1)
    noise = random.normal(size=(*shape[:2], 2)) * np.sqrt(np.maximum(sizes, 0))
    freedom = np.where(bursts > 1, bursts - 1, np.nan)[:, None]
    noise *= np.sqrt(freedom / random.chisquare(freedom, shape))
    noise[0] = 0
    with np.errstate(all="ignore"):
        curves = rates * np.exp(np.einsum("pij,rpj->rpi", axes, noise))
        own, other = crossing(data[over].values, np.moveaxis(curves, -1, 0), level)
        found = np.where(np.isfinite(own - other), own - other, np.nan)
    return Measurement.resampled(found, int(bursts.min()))


def gaps_to_genie(data: xr.Dataset) -> list[str]:
    """A sentence for each method, at the lowest round error rate for which its gap is known."""
    measure = next((m for m in ("fer", "ber", "ser") if f"{m}_covariance" in data), None)
    if (genie := genie_of(data)) is None or measure is None or data.attrs["over"] not in RATIOS:
        return []
    rates, sentences = data[measure], []
    lowest = float(rates.where(rates > 0).min()) if (rates > 0).any() else 1
    levels = [level for level in _LEVELS if lowest <= level < rates.max()]
    for method in data["receiver"].values.tolist():
        if method == genie or rates.loc[method].isnull().all():
            continue
        found = ((level, gap(data, method, level, measure, genie)) for level in levels)
        known = (
            f"{each.value:.2f} dB ({each.low:.2f} to {each.high:.2f}) at a {measure} of {level:.0e}"
            for level, each in found
            if np.isfinite(each[:3]).all()
        )
        sentences.append(f"Gap of {method} to {genie}: {next(known, 'not measured')}.")
    return sentences
