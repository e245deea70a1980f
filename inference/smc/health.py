"""The checks that keep a filter from handing over a wrong answer in silence."""

import os
from collections.abc import Iterator, Mapping

import numpy as np

from ..errors import FilterError, announce
from ..numerics import real_size
from ..program import Plan, Values, count_configurations
from ..results import Moments, residual_problem
from .accuracy import Accuracy
from .filter import FilterConfig, StepInfo

_MOST_UNDEFINED = 0.05
_MOST_ROUNDING = 0.01
# Monte Carlo errors: in nats, and in posterior standard deviations.
_MOST_EVIDENCE_ERROR = 1.0
_MOST_STATIC_ERROR = 0.3
# However healthy the particles, the evidence's error grows with the root of the steps. Past this
# many, so does its limit.
_LONG_BURST = 1000
# Up to this error of the evidence, a bad fit is not the particles' fault.
_TRUSTED_EVIDENCE_ERROR = 0.5


def check_memory(settings: FilterConfig, history: bool) -> None:
    """Refuses a filter whose particles, by a rough count, need more than the machine's memory."""
    plan = settings.plan
    states = real_size(plan.linear) + real_size(plan.structure.carry_types)
    numbers = real_size(v for v in plan.variables.values() if v.kind != "deterministic") + states
    numbers += 0 if settings.shared_covariance else states**2
    branches = count_configurations(plan.symbols, jointly=not plan.cell_shape)
    numbers *= 4 + (plan.trellis.successors.size if plan.trellis else branches)
    if history and plan.stored:
        numbers += 4 * plan.structure.length * (1 + real_size(plan.stored))
    needed = 8 * numbers * settings.num_particles
    try:
        available = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        available = 2**36
    if needed > available:
        raise ValueError(
            f"{settings.num_particles} particles over {plan.structure.length} steps need about "
            f"{needed / 2**30:.0f} GiB, and the machine has {available / 2**30:.0f}; use fewer "
            "particles or a shorter range."
        )


def _check_failure(steps: StepInfo, first_step: int) -> Iterator[str]:
    log_predictive, undefined = np.asarray(steps.log_predictive), np.asarray(steps.undefined)
    failed = np.flatnonzero(~np.isfinite(log_predictive) | (undefined > _MOST_UNDEFINED))
    if len(failed) and log_predictive[failed[0]] == -np.inf and not undefined[failed[0]]:
        raise FilterError(
            f"All weights vanished at step {first_step + failed[0]}: no particle can explain that "
            "observation; check that it is finite and possible, or use more particles."
        )
    if len(failed):
        raise FilterError(
            f"The model's density is undefined (NaN or +inf) at step {first_step + failed[0]}; look "
            "for an infinite sample, a scale that is not positive, or a missing value that the "
            "model computes with."
        )
    if undefined.any():
        yield (
            f"The model's density is NaN for {undefined.max():.1%} of the weight at step "
            f"{first_step + undefined.argmax()}, which was dropped; that is harmless only if it is "
            "an overflow far out in a prior."
        )


def _check_resolution(settings: FilterConfig, steps: StepInfo) -> Iterator[str]:
    for variable in settings.plan.structure.latent():
        mean, sd, _ = steps.filtered[variable.name]
        if variable.discrete or variable.family == "Delta" or np.finfo(sd.dtype).bits == 64:
            continue
        epsilon = np.finfo(sd.dtype).eps
        # A support may fix an element, as that of a correlation matrix puts ones on its diagonal.
        fixed = np.all(np.abs(mean - 1) + sd < 1000 * epsilon, axis=0) & (variable.shape != ())
        coarse = epsilon * np.abs(mean) > 0.02 * sd
        if np.mean(coarse & ~(fixed & (not variable.gaussian))) > 0.01:
            yield (
                f"Site {variable.name!r} reaches {np.abs(mean).max():.3g}, where float32 is too coarse "
                "for its spread; turn on jax_enable_x64, or wrap a growing phase in the carry."
            )


def _undefined(name: str, where: str) -> str:
    return (
        f"Site {name!r} is NaN {where}; look for a missing value that the model computes with, an "
        "overflow, or a function outside its domain."
    )


def _check_moments(settings: FilterConfig, steps: StepInfo, first_step: int) -> Iterator[str]:
    """Names the earliest NaN, from which the others may follow."""
    found = {}
    for variable in settings.plan.reported:
        mean, sd, _ = steps.filtered[variable.name]
        if (undefined := np.isnan(mean) | np.isnan(sd)).any():
            found[variable.name] = np.nonzero(undefined)[0][0]
    if found:
        name = min(found, key=found.__getitem__)
        yield _undefined(name, f"at step {first_step + found[name]}")


def check_draws(plan: Plan, filtered: Mapping[str, Moments], draws: Values) -> Iterator[str]:
    """The problems of smoothed draws."""
    # Going backwards, a Kalman smoother magnifies rounding by the ratio of the filter's variances.
    for variable in plan.linear:
        sd = filtered[variable.name].sd
        widest, last = sd.max(axis=0), sd[-1]
        lost = (last > 0) & (np.finfo(sd.dtype).eps * widest**2 > _MOST_ROUNDING * last**2)
        if not variable.static and lost.any():
            yield (
                f"The spread of site {variable.name!r} shrinks too far for this precision, so its "
                "early smoothed draws may be wrong; narrow its prior, or turn on jax_enable_x64."
            )
    for name in dict.fromkeys([*plan.variables, *draws]):
        if name in draws and (share := np.isnan(np.asarray(draws[name])).mean()) > 0:
            yield _undefined(name, f"in {100 * share:.2g}% of its smoothed values")
            break


def _inaccuracy(settings: FilterConfig, accuracy: Accuracy) -> str | None:
    name, relative = max(accuracy.relative.items(), key=lambda item: item[1], default=("", 0.0))
    limit = _MOST_EVIDENCE_ERROR * max(settings.plan.structure.length / _LONG_BURST, 1) ** 0.5
    faults, excess = [], max(relative / _MOST_STATIC_ERROR, accuracy.evidence / limit)
    if relative > _MOST_STATIC_ERROR:
        faults.append(
            f"the mean of site {name!r} has a Monte Carlo error of {relative:.2g} standard "
            "deviations, and its spread may be too small"
        )
    if accuracy.evidence > limit:
        faults.append(
            f"the log-evidence has a Monte Carlo error of {accuracy.evidence:.2g} or more"
        )
    if not faults:
        return None
    # An error falls with the root of the particles; this aims at half of the limit.
    wanted = int(float(f"{settings.num_particles * 4 * min(excess, 5) ** 2:.1g}"))
    other = "more moves (num_moves)" if settings.moves else "a proposal"
    return (
        f"The particles have degenerated: {'; '.join(faults)}. Use about {wanted} particles, "
        f"{other}, or a shorter burst."
    )


def _check_particles(
    settings: FilterConfig, steps: StepInfo, first_step: int, accuracy: Accuracy | None
) -> Iterator[str | None]:
    """A misfit makes particles degenerate, and lost particles misfit. The earlier is the cause."""
    misfit = np.asarray(steps.misfit, float)
    collapsed = steps.ess < min(3, settings.num_particles / 10)
    problem = accuracy and _inaccuracy(settings, accuracy)
    if collapsed.any():
        step = collapsed.argmax()
        problem = (
            f"The filter collapsed at step {first_step + step}, to an effective "
            f"{steps.ess[step]:.1f} of {settings.num_particles} particles, so it may be wrong and "
            "overconfident; use more particles or a proposal, and check that sample."
        )
    overall = residual_problem(*misfit.sum(axis=0))
    if not problem:
        yield overall
        return
    variance = steps.evidence_variance - steps.evidence_variance[0] * (first_step > 0)
    trusted = np.cumsum(collapsed | (variance > _TRUSTED_EVIDENCE_ERROR**2)) == 0
    early = residual_problem(*misfit[trusted].sum(axis=0))
    yield early
    if overall and not early:
        problem += (
            f" The residuals have {misfit[:, 0].sum() / misfit[:, 1].sum():.3g} times the expected "
            "power; if more particles do not mend that, check the noise variance and the model."
        )
    yield problem


def check_steps(
    settings: FilterConfig, steps: StepInfo, first_step: int = 0, accuracy: Accuracy | None = None
) -> str | None:
    """Raises if the filter failed at some step. Warns of each problem, and returns the first."""
    problems = [
        *_check_failure(steps, first_step),
        *_check_resolution(settings, steps),
        *_check_particles(settings, steps, first_step, accuracy),
        *_check_moments(settings, steps, first_step),
    ]
    return announce(*problems)
