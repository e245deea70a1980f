"""The public face of PMMH."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache, partial
from typing import Any

import jax

from ....models.blocks import whole_number
from ...density import Proposal
from ...numerics import real_size, take
from ...program import Cache, Structure
from ...results import Reference, ReferenceEngine, failed_check
from ..interface import SMC
from .chains import NoChains, PmmhRun
from .evidence import FilterEvidence

_MAX_SIZE = 30


def _obstacle(structure: Structure) -> str | None:
    sites = structure.latent(static=True)
    if not sites:
        return "the model has no static site for PMMH to sample"
    if discrete := [site.name for site in sites if site.discrete]:
        return f"static site {discrete[0]!r} is discrete, and PMMH samples continuous ones only"
    if (size := real_size(sites)) > _MAX_SIZE:
        return f"{size} static unknowns exceed PMMH's limit of {_MAX_SIZE}"
    return None


class PMMH(ReferenceEngine):
    """The posterior of a program's static sites, for series that are too long for NUTS.

    Four Metropolis-Hastings chains run a particle filter at each point that they try.

    Args:
        model: The program, as for `SMC`.
        num_particles: The least number for the filter. It is raised until the log-evidence has
            a standard deviation near 1. A filter that samples nothing gets one particle.
        num_draws: For each chain. Chains that fail their checks go on, up to eight times as long.
        marginalize: As for `SMC`, for the sites in the scan.
        proposal: As for `SMC`.
        progress_bar: Whether `run` shows progress.

    >>> import jax
    >>> from carrierzoo.inference.receivers import simulate
    >>> from carrierzoo.models import blind_cfo
    >>> received = simulate("blind-cfo", jax.random.key(0), num_symbols=20).received
    >>> reference = PMMH(blind_cfo).run(jax.random.key(1), received)  # doctest: +SKIP
    >>> reference.problem, reference.to_arviz()  # doctest: +SKIP
    """

    name = "pmmh"

    def __init__(
        self,
        model: Callable[..., Any],
        num_particles: int = 200,
        *,
        num_draws: int = 1000,
        marginalize: bool | Mapping[str, str] = True,
        proposal: Mapping[str, Proposal] | None = None,
        progress_bar: bool = False,
    ) -> None:
        options: dict[str, Any] = {"marginalize": marginalize, "proposal": proposal}
        self._num_particles = SMC(model, num_particles, **options).num_particles
        self._num_draws, self._progress_bar = whole_number("num_draws", num_draws, 4), progress_bar
        self.model, self._options = model, options
        self._start_afresh()

    def _start_afresh(self) -> None:
        self._cache = Cache(
            self.model, lambda s: (s, cache(partial(FilterEvidence, s, self._options)))
        )

    def obstacle(self, /, *args: Any, **kwargs: Any) -> str | None:
        """Why `run` could give no reference for the model's arguments, or None. It samples nothing."""
        return _obstacle(self._cache.find(args, kwargs)[0][0])

    def _reference(self, key: jax.Array, args: Any, kwargs: Any) -> Reference:
        (structure, evidence), data = self._cache.find(args, kwargs)
        reference = Reference("PMMH", structure.variables, problem=_obstacle(structure))
        if reference.problem:
            return reference
        run = PmmhRun(evidence(), key, data, self._num_particles, self._progress_bar)
        try:
            mode = run.sample(run.search(), self._num_draws)
        except NoChains as error:
            return replace(reference, problem=str(error))
        observed = structure.program(data).replay(key, take(mode.draws, (0, 0)))[1]
        return replace(
            reference,
            method=f"PMMH with {run.count} particles"
            if run.spread
            else "PMMH with an exact filter",
            compared=[site.name for site in structure.latent(static=True)],
            observed=jax.device_get(observed),
            modes=[mode],
            _paths=run.paths,
            problem=failed_check(mode.diagnostics),
        )
