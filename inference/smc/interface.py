"""The particle filter's public face."""

from collections.abc import Callable, Mapping
from os import PathLike
from typing import Any

import jax
import numpy as np

from ...models.blocks import whole_number
from .. import resampling as resamplers
from ..density import LAPLACE, LINEARIZED, Proposal
from ..program import Cache, Data, Plan, Structure
from ..results import Engine, resumed
from .compiled import FilterParts
from .filter import Filter, FilterConfig, StepInfo
from .health import check_memory
from .moves import Move, population_move
from .posterior import Posterior
from .stream import ParticleStream
from .updates import FilterState


class SMC(Engine):
    """A particle filter for a NumPyro program with one `scan`.

    Arrays and floats among the model's arguments are data. Strings, integers, None and any number
    that the model needs concretely are constants, and a new value compiles again. So does an edit
    of a global that the model reads, after which older results refuse to compute more.

    NaN is a missing observation, also in single components of a multivariate normal. Conditioned
    data that are shorter than the scan leave the rest missing, which forecasts the states. If a
    step computes with a missing observed value, `run` draws it as the site `<site>_missing`;
    `stream` and `step` do not. A masked latent site may serve as padding.

    "conjugate" needs one scalar with a Normal or Uniform prior, which enters the means of sampled
    Gaussian sites linearly, stays out of the carry, and is the only sampled static site. With any
    proposal, the sites that a sampled site depends on are sampled too.

    Args:
        model: The program. Sites before the scan are static, and those in it are per step.
        num_particles: How many.
        marginalize: True sums out discrete sites, gives the conditionally linear-Gaussian ones to
            a Kalman filter, and filters the independent cells of a plate apart. False is the plain
            bootstrap filter. A mapping does as True, but insists on "sampled", "enumerated" or "kalman"
            for the sites that it names. For a nearly linear site it may ask for "extended", or
            for "second-order", which also corrects the predicted observation for its curvature.
            "conjugate" gives a static site Storvik's update in place of moves.
        proposal: By site, a function from a `ProposalContext` to a distribution, or
            "linearized" for a Gaussian site. "laplace" is that without a share of draws from the
            prior, and so finds one hump only. Other sites are drawn from their priors.
        resampling: "systematic", "stratified", "residual", "multinomial", or such a function.
        ess_threshold: Resample when the effective size falls below this share of the particles.
            0 never resamples, and so never moves; 1 always does.
        num_moves: Metropolis-Hastings proposals for the static sites, at each stage of tempering.
        move: What proposes the continuous ones: a function from a key and their unconstrained
            values (particles, size) to new values and log q(old | new) − log q(new | old).
        progress_bar: Whether `run` shows one.

    >>> import jax
    >>> from carrierzoo.inference.receivers import simulate
    >>> from carrierzoo.models import blind_cfo
    >>> received = simulate("blind-cfo", jax.random.key(0), num_symbols=20).received
    >>> posterior = SMC(blind_cfo, num_particles=1000).run(jax.random.key(1), received)
    >>> posterior.plan, posterior.filtered["cfo"].mean.shape
    ({'cfo': 'static', 'symbol': 'enumerated'}, (21,))
    """

    name = "smc"

    def __init__(
        self,
        model: Callable[..., Any],
        num_particles: int = 1000,
        *,
        marginalize: bool | Mapping[str, str] = True,
        proposal: Mapping[str, Proposal] | None = None,
        resampling: str | Callable[[jax.Array, jax.Array], jax.Array] = "systematic",
        ess_threshold: float = 0.5,
        num_moves: int = 6,
        move: Move = population_move,
        progress_bar: bool = False,
    ) -> None:
        if not callable(resampling) and resampling not in resamplers.__all__:
            raise ValueError(
                f"resampling must be one of {', '.join(resamplers.__all__)}, not {resampling!r}."
            )
        if not 0 <= ess_threshold <= 1:
            raise ValueError(f"ess_threshold must be from 0 to 1, not {ess_threshold!r}.")
        if not isinstance(marginalize, bool | Mapping):
            raise ValueError("marginalize must be True, False or a mapping by site.")
        if not isinstance(proposal or {}, Mapping) or not all(
            callable(each) or each in (LINEARIZED, LAPLACE) for each in (proposal or {}).values()
        ):
            raise ValueError(
                f"proposal must map the names of sites to functions, {LINEARIZED!r} or {LAPLACE!r}."
            )
        if not callable(move):
            raise ValueError(f"move must be a function, not {move!r}.")
        self._model, self._move = model, move
        self._num_particles = whole_number("num_particles", num_particles, 1)
        self._num_moves = whole_number("num_moves", num_moves, 0)
        self._marginalize, self._proposals = marginalize, dict(proposal or {})
        self._resample = resampling if callable(resampling) else getattr(resamplers, resampling)
        self._threshold, self._progress_bar = float(ess_threshold), progress_bar
        self._start_afresh()

    def _start_afresh(self) -> None:
        self._cache = Cache(self._model, self._build)

    @property
    def model(self) -> Callable[..., Any]:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self._model

    @property
    def num_particles(self) -> int:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self._num_particles

    def _plan(self, structure: Structure, joint: bool = False) -> Plan:
        marginalize = self._marginalize
        if joint and not isinstance(marginalize, bool):
            marginalize = {name: role for name, role in marginalize.items() if role != "enumerated"}
        if joint:
            return Plan(structure, marginalize, self._proposals)
        resamples = self._threshold > 0
        moves = resamples and self._num_moves > 0
        return Plan(
            structure, marginalize, self._proposals, chains=True, plates=resamples, moves=moves
        )

    def _build(self, structure: Structure) -> FilterParts:
        settings = FilterConfig(
            self._plan(structure),
            self._num_particles,
            self._resample,
            self._threshold,
            self._proposals,
            self._num_moves,
            self._move,
        )
        return FilterParts(settings, self._plan, self._cache.token)

    def run(self, key: jax.Array, /, *args: Any, **kwargs: Any) -> Posterior:
        """Filters the whole burst. `args` and `kwargs` go to the model.

        Raises:
            ProgramError: If the program cannot be filtered.
            FilterError: If all weights vanish, or the density is undefined.
        """
        compiled, data = self._cache.find(args, kwargs)
        compiled = compiled.filling(data)
        check_memory(compiled.settings, history=compiled.settings.moves)
        result = compiled.driver.run(key, data, progress=self._progress_bar)
        return Posterior(compiled.settings, compiled.smoother, key, data, result)

    def stream(self, key: jax.Array) -> ParticleStream:
        """A filter to be fed chunk by chunk."""
        return ParticleStream(self._model, self._cache.find, key)

    def resume(self, path: str | PathLike[str]) -> ParticleStream:
        """The stream that `Stream.save` wrote; this filter must have the same model and size."""
        return resumed(self.stream(jax.random.key(0)), path)

    def init(self, key: jax.Array, /, *args: Any, **kwargs: Any) -> FilterState:
        """The state before the first step. Pure: it works under `jit` and `vmap`."""
        compiled, data = self._cache.find(args, kwargs)
        return Filter(compiled.settings, data).init(key)

    def step(
        self, key: jax.Array, state: FilterState, /, *args: Any, **kwargs: Any
    ) -> tuple[FilterState, StepInfo]:
        """Takes step `state.step` of the burst that the arguments hold. Pure, like `init`.

        Being pure, it raises nothing about the data: a failure shows as a log-evidence that is
        not finite, as does a step beyond the end of the burst.
        """
        compiled, data = self._cache.find(args, kwargs)
        state, info, _, _ = Filter(compiled.settings, data).step(key, state)
        inside = state.step <= compiled.plan.structure.length
        return state._replace(
            log_evidence=jax.numpy.where(inside, state.log_evidence, np.nan)
        ), info


def configure(smc: SMC, keywords: dict[str, Any]) -> tuple[FilterConfig, Data]:
    """What `Filter` needs to run `smc` on the model's `keywords`, for a caller with its own loop."""
    compiled, data = smc._cache.find((), keywords)
    return compiled.settings, data
