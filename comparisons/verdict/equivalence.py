"""The equivalence test between a reference's draws and those of repeated runs of a filter.

Each statistic is a difference between the two, with a standard error from both sides. It agrees
when its upper confidence bound is inside a margin, so noise makes agreement harder and not easier.
It disagrees when it is outside the margin, and is shown to be over half of it. One that lies at the
margin would stay open for ever, so after the last run it disagrees if it is shown to be over half.

Thousands of elements do no harm. Agreement needs every bound to be inside, so its risk is at most
that of one bound (Berger, 1982); disagreement needs one, so its risk is split among them. A long burst
is judged stretch by stretch, as its mean square would hide a fault that lasts a few hundred steps.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from ...inference.numerics import centre_of, fold, real_columns
from ...inference.results import Reference, mcse
from ..outcomes import INCONCLUSIVE

AGREES, DISAGREES = "agrees", "disagrees"

MARGINS = {"mean": 0.2, "spread": 0.12, "distribution": 0.08, "noise": 0.35}
"""For the root mean square over a site's steps and elements. `mean` and `noise` are in the
reference's standard deviations, `spread` is relative, and `distribution` is a probability."""

_WORST_ELEMENT = 3.0  # times the margin, for any single step
_STRETCH = 250  # steps; a burst of twice as many or more is cut up
_HOPELESS_NOISE = 0.5
_LEVELS = (0.1, 0.5, 0.9)
_AGREE_RISK, _DISAGREE_RISK = 0.025, 0.002


@dataclass(frozen=True)
class Check:
    """One statistic of one quantity.

    Attributes:
        value: The root mean square, over steps and elements, of the difference. On a long
            burst, that of the worst stretch.
        bound: Its upper confidence bound.
        worst: The largest difference at any one of them.
        is_marginal: Whether it is shown to be over half of the margin, and not shown to be inside.
    """

    quantity: str
    statistic: str
    value: float
    bound: float
    worst: float
    margin: float
    verdict: str
    is_marginal: bool = False


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def _judge(
    quantity: str,
    statistic: str,
    runs: np.ndarray,
    exact: np.ndarray,
    exact_variance: np.ndarray,
    steps: np.ndarray | None = None,
) -> Check:
    """Compares the mean of `runs`, (runs, elements, ...), with `exact`.

    An element with further axes counts with its largest difference. `steps` has each element's.
    """
    margin, count, within = MARGINS[statistic], len(runs), tuple(range(1, exact.ndim))
    difference = np.abs(runs.mean(axis=0) - exact).max(axis=within)
    run_variance = runs.var(axis=0, ddof=1) / count

    def allowance(risk: float) -> np.ndarray:
        return np.sqrt(
            stats.t.isf(risk, count - 1) ** 2 * run_variance
            + stats.norm.isf(risk) ** 2 * exact_variance
        ).max(axis=within)

    stretch = np.zeros(len(difference), int)
    if steps is not None:
        length = int(steps.max()) + 1
        stretch = np.unique(steps * (length // _STRETCH) // length, return_inverse=True)[1]

    def by_stretch(values: np.ndarray) -> np.ndarray:
        return np.sqrt(np.bincount(stretch, values**2) / np.bincount(stretch))

    # By the triangle inequality these bounds hold however the elements are correlated.
    sizes, upper = by_stretch(difference), allowance(_AGREE_RISK)
    bounds = sizes + by_stretch(upper)
    # The root mean squares come first, and then each element.
    values, highs = np.append(sizes, difference), np.append(bounds, difference + upper)
    limits = np.repeat([margin, _WORST_ELEMENT * margin], [len(sizes), len(difference)])
    lower = np.array([allowance(_DISAGREE_RISK / len(each)) for each in (sizes, difference)])
    if statistic == "spread":
        # A spread is uncertain by a factor. However rough the weights of two modes, it is not near zero.
        lower = np.where(runs.mean(axis=0) < exact, -np.expm1(-lower), lower)
    errors = np.append(by_stretch(lower[0]), lower[1])
    inside, marginal = highs < limits, (values - errors > limits / 2) & (highs >= limits)
    is_off = np.any(marginal & (values > limits))
    verdict = DISAGREES if is_off else AGREES if inside.all() else INCONCLUSIVE
    value, bound, worst = (float(each.max()) for each in (sizes, bounds, difference))
    return Check(quantity, statistic, value, bound, worst, margin, verdict, bool(marginal.any()))


def _judge_noise(quantity: str, means: np.ndarray) -> Check:
    """A user runs the filter once, so being right on average is not enough."""
    spread, freedom = means.std(axis=0, ddof=1), len(means) - 1
    low, high = _rms(spread) * np.sqrt(
        freedom / stats.chi2.ppf([1 - _DISAGREE_RISK, _AGREE_RISK], freedom)
    )
    verdict = (
        AGREES if high < MARGINS["noise"] else DISAGREES if low > _HOPELESS_NOISE else INCONCLUSIVE
    )
    value, margin = _rms(spread), MARGINS["noise"]
    is_marginal = bool(value > margin and low > margin / 2)
    return Check(
        quantity, "noise", value, float(high), float(spread.max()), margin, verdict, is_marginal
    )


def judge_probabilities(
    quantity: str,
    runs: np.ndarray,
    exact: np.ndarray,
    exact_variance: np.ndarray,
    steps: np.ndarray | None,
) -> list[Check]:
    """Compares each run's probabilities, (runs, elements, ...), with `exact`."""
    noisiest = runs.reshape(*runs.shape[:2], -1)
    noisiest = noisiest[:, range(len(exact)), noisiest.std(axis=0).argmax(axis=-1)]
    # 0.5 is the largest standard deviation of an indicator.
    return [
        _judge(quantity, "distribution", runs, exact, exact_variance, steps),
        _judge_noise(quantity, noisiest / 0.5),
    ]


def over_modes(
    reference: Reference, means: list[np.ndarray], variances: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The reference's mean of something and that mean's variance, from those in each mode."""
    weights, covariance = reference.weights, reference.weight_covariance
    between = np.einsum("mn,m...,n...->...", covariance, np.array(means), np.array(means))
    return np.tensordot(weights, means, 1), np.tensordot(weights**2, variances, 1) + np.abs(between)


class Quantity:
    """One site's marginals under the reference, ready to be compared with a filter's draws."""

    def __init__(self, reference: Reference, site: str, last: bool = False) -> None:
        """`last` takes only what is known at the final step, where filter and smoother coincide."""
        self.site, self.last, self._reference = site, last, reference
        self.variable = reference.variables[site]
        whole = "static" if self.variable.static else "smoothed"
        self.label = f"{site}, {'last filtered' if last else whole}"
        self.steps = 0 if self.variable.static else reference.modes[0].draws[site].shape[2]
        cut = (slice(None), -1) if last and not self.variable.static else slice(None)
        pooled, period = reference.mixed(site)[cut], self.variable.period
        self._centre = centre_of(pooled, period) if period else np.zeros(())
        if period:
            # Chains may have gone round several times, which would only confuse a figure's reader.
            first = reference.mixed(site)[0]
            turns = np.round((first if self.variable.static else first[0]) / period)
            self._centre = self._centre - period * turns
        self.pooled = self.columns(pooled)
        self._modes = [
            np.stack([self.columns(chain[cut]) for chain in mode.draws[site]])
            for mode in reference.modes
        ]
        self._discrete = self.variable.outcomes is not None
        self._location = self.pooled.mean(axis=0)
        low, high = np.quantile(self.pooled, [0.01, 0.99], axis=0)
        # Clipped far out, so that a negligible mode at a distance does not decide the spread.
        self._limits = low - (high - low) / 2, high + (high - low) / 2
        # Below this, a spread is rounding and the element a constant.
        floor = (
            4 * np.finfo(np.result_type(pooled.dtype, np.float32)).eps * np.abs(self._location)
            + 1e-150
        )
        spread = np.clip(self.pooled, *self._limits).std(axis=0)
        self._varies, self._scale = (
            spread > floor,
            np.maximum(spread, 100 * floor * (spread <= floor)),
        )
        self._quantiles = np.quantile(self.pooled, _LEVELS, axis=0)
        self._exact = self._summarise_reference()

    def columns(self, draws: np.ndarray) -> np.ndarray:
        """(draws, ...) as real (draws, elements), with phases laid out around the reference's."""
        draws = np.asarray(draws)
        if self.variable.outcomes is not None:
            draws = draws[..., None] == self.variable.outcomes
        return real_columns(fold(draws, self._centre, self.variable.period), 1)

    def _features(self, columns: np.ndarray) -> Iterator[np.ndarray]:
        """What is averaged over draws, each in the shape of `columns`."""
        if self._discrete:
            yield columns
            return
        clipped = np.where(self._varies, np.clip(columns, *self._limits), columns)
        yield (standard := (clipped - self._location) / self._scale)
        yield standard**2
        for level in self._quantiles:
            yield 1.0 * (columns <= level + 1e-3 * self._scale)

    def _summarise_reference(self) -> tuple[np.ndarray, np.ndarray]:
        both = np.array(
            [[(x.mean(axis=(0, 1)), mcse(x) ** 2) for x in self._features(m)] for m in self._modes]
        )
        return over_modes(self._reference, list(both[:, :, 0]), list(both[:, :, 1]))

    def summarise(self, draws: np.ndarray) -> np.ndarray:
        """All that `checks` needs of one run's draws, (features, elements)."""
        return np.array([each.mean(axis=0) for each in self._features(self.columns(draws))])

    def checks(self, summaries: list[np.ndarray]) -> list[Check]:
        runs, (exact, variance) = np.array(summaries), self._exact
        count = exact.shape[1]
        steps = np.arange(count) * (1 if self.last else self.steps) // count
        if self._discrete:
            return judge_probabilities(self.label, runs[:, 0], exact[0], variance[0], steps)
        # Each run's own spread, which is what it would tell its user.
        spreads = np.sqrt(np.maximum(runs[:, 1] - runs[:, 0] ** 2, 0))
        exact_spread = np.sqrt(np.maximum(exact[1] - exact[0] ** 2, 0))
        return [
            _judge(self.label, "mean", runs[:, 0], exact[0], variance[0], steps),
            _judge(self.label, "spread", spreads, exact_spread, variance[1] / 4, steps),
            _judge(
                self.label,
                "distribution",
                runs[:, 2:].reshape(len(runs), -1),
                exact[2:].ravel(),
                variance[2:].ravel(),
                np.tile(steps, len(_LEVELS)),
            ),
            _judge_noise(self.label, runs[:, 0]),
        ]


def settled(checks: list[Check]) -> list[Check]:
    """The checks when no more runs will come."""
    return [replace(check, verdict=DISAGREES) if check.is_marginal else check for check in checks]


def deciding(checks: list[Check]) -> Check:
    """The check whose verdict is that of them all: among several, the furthest over its margin."""
    order = [AGREES, INCONCLUSIVE, DISAGREES]
    return max(checks, key=lambda check: (order.index(check.verdict), check.value / check.margin))


def conclude(
    checks: list[Check], subject: str = "The filter", cure: str = "more particles"
) -> tuple[str, str]:
    """The verdict, and one sentence on why."""
    check = deciding(checks)
    if check.verdict == AGREES:
        return AGREES, f"{subject} is shown to be within every margin."
    detail = (
        f"the {check.statistic} check of {check.quantity} is at {check.value:.2f} (upper bound "
        f"{check.bound:.2f}, worst element {check.worst:.2f}) against a margin of {check.margin}"
    )
    if check.verdict == DISAGREES:
        return DISAGREES, f"{subject} differs from the reference: {detail}."
    return INCONCLUSIVE, f"{subject} is not shown to be close: {detail}; {cure} may settle it."
