"""The guided filter's public face."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ...models.blocks import whole_number
from ..backend import one_blas_thread
from ..errors import ProgramError, announce, collected_problems
from ..mixture import BlockPosterior, MixtureKalman, MixturePosterior, space_of
from ..progress import Progress
from ..results import Engine
from .density import check, refusal
from .islands import ISLANDS
from .posterior import GuidedPosterior

NUM_PARTICLES = 256


def corrected(
    quick: MixturePosterior,
    key: jax.Array,
    num_particles: int = NUM_PARTICLES,
    most_work: float = math.inf,
) -> GuidedPosterior:
    """The guided filter's result, from the mixture's. It gives no warning."""
    if isinstance(quick, BlockPosterior):
        sites = [name for name, role in quick.plan.items() if role == "propagated"]
        many = f"site {sites[0]!r} has too many joint outcomes to sum" if sites else ""
        raise refusal(many or "its steps have too many unknowns")
    # A particle without weight may hold anything.
    with Progress("correcting"), jax.enable_x64(), one_blas_thread(), np.errstate(invalid="ignore"):
        return GuidedPosterior(quick, key, num_particles, most_work)


class GuidedSMC(Engine):
    """A particle filter that looks ahead, for a NumPyro program with one `scan`.

    `MixtureKalman` finds the posterior's modes, and a Gaussian is fitted to each over the whole burst. The
    particles are drawn from those and weighed by the declared density, with the discrete sites summed.
    So the result is exact as they grow in number, and a few hundred serve for thousands of steps. They
    run as independent islands, whose spread gives every number its error.

    A mode that the mixture has lost, or to which it gives under a few percent, may be missed.

    Args:
        model: The program, as for `SMC`.
        num_particles: For a posterior with one mode. Each further mode gets at least a quarter as many.
        num_survivors: As for `MixtureKalman`.

    >>> from carrierzoo.inference.receivers import simulate
    >>> from carrierzoo.models import blind_cfo
    >>> received = simulate("blind-cfo", jax.random.key(0), num_symbols=20).received
    >>> GuidedSMC(blind_cfo).run(jax.random.key(1), received).log_evidence_error < 0.1
    True
    """

    name = "guided"

    def __init__(
        self,
        model: Callable[..., Any],
        num_particles: int = NUM_PARTICLES,
        *,
        num_survivors: int = 32,
    ) -> None:
        self.model, self._mixture = model, MixtureKalman(model, num_survivors)
        self._num_particles = whole_number("num_particles", num_particles, 2 * ISLANDS)

    def _start_afresh(self) -> None:
        self._mixture = MixtureKalman(self.model, self._mixture.num_survivors)

    @property
    def num_particles(self) -> int:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self._num_particles

    def run(self, key: jax.Array, /, *args: Any, **kwargs: Any) -> GuidedPosterior:  # pyright: ignore[reportIncompatibleVariableOverride]
        """The posterior of one burst. `args` and `kwargs` go to the model.

        It warns, and the result has a `problem`, if its guide is poor or the mixture may have lost a mode.

        Raises:
            ProgramError: If the program is of a kind that it cannot take.
            FilterError: If it has no answer for these samples.
        """
        try:
            space = space_of(self._mixture, args, kwargs)
        except ProgramError as error:
            raise ProgramError(f"GuidedSMC needs the mixture for its guide. {error}") from None
        check(space)
        with collected_problems():
            quick = self._mixture.run(*args, **kwargs)
        found = corrected(quick, key, self._num_particles)
        announce(found.problem and f"GuidedSMC may be wrong: {found.problem}.")
        return found
