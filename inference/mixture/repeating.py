"""Filters a burst again under new priors, from what an earlier run has found.

The fitted sites keep that run's estimate, which spares the seven or so passes of their search. The survivors'
continuous sites are smoothed only if a result is asked for.
"""

from typing import Any

import jax
import numpy as np

from ..backend import one_blas_thread
from ..program import Data, Structure
from ..results import Result, burst_of
from .blocks import BlockPosterior
from .posterior import MixturePosterior, checked, discrete_moments, filtered_pass, has_lost_lock


def repeated(earlier: Result, structure: Structure, data: Data) -> "RepeatedPass | Result | None":
    """For `data` that differ from those of `earlier` in a prior alone; None if it must begin afresh."""
    if not isinstance(earlier, MixturePosterior) or burst_of(earlier)[0] is not structure:
        return None
    if isinstance(earlier, BlockPosterior):
        return None if has_lost_lock(earlier) else checked(earlier.repeated(data))
    return RepeatedPass(earlier, data)


class RepeatedPass:
    """One pass of the survivors' filter."""

    def __init__(self, earlier: Any, data: Data) -> None:
        (receiver, done), self._algorithm = filtered_pass(earlier), earlier.algorithm
        with jax.enable_x64(), one_blas_thread():
            prepared = receiver.prepare(data, np.asarray(done.fitted.mean))[0]
            lattice = receiver.filter(prepared, receiver.starts(prepared))
        evidence = done.log_evidence + lattice.log_evidence - done.lattice.log_evidence
        self._receiver = receiver
        self._pass = done._replace(data=data, lattice=lattice, log_evidence=float(evidence))

    def probabilities(self, site: str) -> Any:
        """Of a discrete site in the step, (steps, ..., outcomes)."""
        lattice, space = self._pass.lattice, self._receiver.space
        pmf = lattice.outcomes(lattice.edge_weights())
        return discrete_moments(space.roles.variables[site], space.choices[site], pmf).probabilities

    def posterior(self) -> MixturePosterior:
        """The whole result, with a warning of any problem."""
        with jax.enable_x64(), one_blas_thread():
            found = MixturePosterior(self._receiver, self._pass)
        found.algorithm = self._algorithm
        return checked(found)
