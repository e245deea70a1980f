"""The mixture's public face."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from os import PathLike
from typing import Any

import jax
import numpy as np

from ...models.blocks import whole_number
from ..backend import one_blas_thread
from ..errors import ProgramError
from ..program import Cache, Structure
from ..results import Engine, resumed
from .blocks import BlockPosterior, BlockReceiver, detected, is_large
from .posterior import MixturePosterior, checked
from .space import Declaration, Roles, Space
from .stream import MixtureStream
from .survivors import SurvivorReceiver


def plain_space(structure: Structure) -> Space:
    return Space(Declaration(Roles(structure)))


def receiver_for(
    structure: Structure, width: int = 32, as_block: bool = False
) -> BlockReceiver | SurvivorReceiver:
    space = Space(Declaration(Roles(structure, as_block)))
    return (BlockReceiver if space.roles.is_block else SurvivorReceiver)(space, width)


class MixtureKalman(Engine):
    """A receiver for a NumPyro program with one `scan`, with nothing random in it.

    Its posterior is a sum of Gaussians over all the continuous unknowns, the survivors. Each step splits
    those across which the model bends, extends them by every outcome of the discrete sites, drops what
    has no weight, and merges what has become alike. So there are many while it acquires, and few once
    it is locked. That is an approximation, so every run checks itself. The model is evaluated in JAX's
    precision, and the rest in float64.

    A step with many symbols or many unknowns, as in OFDM or a multi-antenna link, goes to a block
    receiver, which finds their structure and keeps one Gaussian for each mode.

    Bounded priors go through their quantile functions. Gamma, beta, von Mises and Student's priors
    are matched in their bulk only. A block of symbols that is too large to list must look its
    points up in a table, as `data_symbol` does.

    Args:
        model: The program, as for `SMC`.
        num_survivors: Sets the limit. Any step may keep 8 times as many. From a reserve,
            small steps may keep more for a while, up to 8,192 by default. Only those that are needed take
            time. For blocks of symbols it is the number that are kept after the first few blocks.

    >>> import jax
    >>> from carrierzoo.inference.receivers import simulate
    >>> from carrierzoo.models import blind_cfo
    >>> received = simulate("blind-cfo", jax.random.key(0), num_symbols=20).received
    >>> MixtureKalman(blind_cfo).run(received).smoothed()["symbol"].probabilities.shape
    (21, 2)
    """

    name, is_random = "mixture-kalman", False
    _is_large = staticmethod(is_large)

    def __init__(self, model: Callable[..., Any], num_survivors: int = 32) -> None:
        self._model, self._width = model, whole_number("num_survivors", num_survivors)
        self._start_afresh()

    def _start_afresh(self) -> None:
        self._cache = Cache(self._model, partial(receiver_for, width=self._width))
        self._blocks = Cache(self._model, partial(receiver_for, width=self._width, as_block=True))

    @property
    def model(self) -> Callable[..., Any]:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self._model

    @property
    def num_survivors(self) -> int:
        return self._width

    def stream(self, lag: int = 32) -> MixtureStream:
        """A receiver to be fed chunk by chunk. It decides a step once it has seen `lag` more."""
        return MixtureStream(self._model, self._cache.find, whole_number("lag", lag, 0))

    def resume(self, path: str | PathLike[str]) -> MixtureStream:
        """The stream that `MixtureStream.save` wrote, with the same model."""
        return resumed(self.stream(), path)

    def run(self, /, *args: Any, **kwargs: Any) -> MixturePosterior:
        """Filters and smooths one burst. `args` and `kwargs` go to the model.

        It warns, and the result has a `problem`, if it has lost lock or dropped weight that counts,
        or if the model does not fit or is too far from Gaussian.

        Raises:
            ProgramError: If the program is of a kind that it cannot read.
            FilterError: If no survivor can explain some step.
        """
        # JAX keeps a NumPy constant in the precision that it first had, so the model is traced in
        # the caller's. The Kalman algebra needs float64 in any case.
        receiver, data = self._cache.find(args, kwargs)
        if not receiver.roles.is_block and self._is_large(receiver.space):
            with suppress(ProgramError):
                receiver = self._blocks.find(args, kwargs)[0]
        with jax.enable_x64(), one_blas_thread():
            if isinstance(receiver, BlockReceiver):
                return checked(BlockPosterior(receiver, data))
            return checked(MixturePosterior(receiver, receiver.run(data)))


def space_of(engine: MixtureKalman, args: Any, kwargs: Any) -> Space:
    """The model as the engine sees it under these arguments."""
    return engine._cache.find(args, kwargs)[0].space


class BlockKalman(MixtureKalman):
    """`MixtureKalman` that prefers its block receiver, however small the step."""

    _is_large = staticmethod(lambda space: True)

    def detect(self, sites: dict[str, np.ndarray], /, **kwargs: Any) -> tuple[dict[str, Any], ...]:
        """The symbols' probabilities and equalised values by site, told the `sites` of the carry."""
        receiver, data = self._blocks.find((), kwargs)
        assert isinstance(receiver, BlockReceiver)
        with jax.enable_x64(), one_blas_thread():
            return receiver.regrouping(partial(detected, receiver, data, sites))
