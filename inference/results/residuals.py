"""Whether the observations lie as far from a posterior's predictions as the model says."""

import math

from scipy.special import chdtr, chdtrc

_MISFIT_RATIO = 2.0
_MISFIT_RISK = 1e-6


def residual_problem(power: float, count: float) -> str | None:
    """Under the model, a posterior draw's `count` standardised residuals are standard normal."""
    if count == 0 or not math.isfinite(power):
        return None
    ratio, unlikely = power / count, min(chdtr(count, power), chdtrc(count, power)) < _MISFIT_RISK
    if not unlikely or 1 / _MISFIT_RATIO < ratio < _MISFIT_RATIO:
        return None
    return (
        f"The model does not fit: the residuals have {ratio:.3g} times the power that it "
        "expects, so the posterior's spread is wrong; check the noise variance and the model."
    )
