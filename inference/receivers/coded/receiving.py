"""The receivers for `code=` and `prior_llr=`, made of a system's own."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from ...decoding import decode
from ...program import unedited
from ...results import Engine, Result, for_received, with_particles
from ..catalogue import find_receiver
from ..declared import METHODS, DeclaredSystem
from ..system import Arrays, Bursts, Received, System
from ..user import UserSystem
from .detector import SoftDetector, StandIn
from .frames import Frame
from .loop import MOST_ROUNDS, decoded_arrays, iterate

SINGLE_PASS = "single-pass"

Work = Callable[[SoftDetector, int], Arrays]
"""Runs the detector of the burst with this index, and gives arrays to add to its result."""


class _EachBurst:
    """Does `work` on each burst in turn, and keeps what that adds to a system's own arrays."""

    def __init__(
        self, system: System, bursts: Bursts, work: Work, earlier: Sequence[Result] = ()
    ) -> None:
        self._frames = [Frame.of(system, received, settings) for _, received, settings in bursts]
        self._work, self._earlier = work, earlier
        self._added: list[Arrays] = []
        self._turns: list[complex] = []

    def solve(self, engine: Engine, key: jax.Array, keywords: dict[str, Any]) -> Result:
        index = len(self._added)
        frame, earlier = self._frames[index], self._earlier[index] if self._earlier else None
        detector = SoftDetector(engine, frame, key, keywords, earlier)
        added = self._work(detector, index)
        self._added.append(detector.decisions() | added)
        self._turns.append(np.exp(-2j * np.pi * detector.turn / len(frame.rotations)))
        return detector.posterior()

    def completed(self, arrays: Arrays) -> Arrays:
        added = {
            name: np.stack([each.get(name, False) for each in self._added])
            for name in set().union(*self._added)
        }
        if "equalized" in arrays:
            added["equalized"] = (arrays["equalized"].T * self._turns).T
        return arrays | added


def _reads_declaration(system: System, method: str | Engine) -> bool:
    return isinstance(method, Engine) or isinstance(system, DeclaredSystem) and method in METHODS


def _with_detectors(
    system: System, method: str | Engine, bursts: Bursts, work: Work, earlier: Sequence[Result] = ()
) -> Received:
    declared = system if isinstance(system, DeclaredSystem) else UserSystem(system.model)
    if isinstance(method, str):
        engine = declared.engine(method, bursts.num_particles)
    else:
        engine = with_particles(for_received(method), bursts.num_particles)
    with unedited():
        batch = _EachBurst(declared, bursts, work, earlier)
        return declared.receive(StandIn(batch.solve, engine), bursts).mapped(batch.completed)


def _decoded_once(system: System, code: Any, bursts: Bursts, result: Received) -> Received:
    """For a receiver that takes no priors."""
    if "llr" not in result.arrays:
        raise ValueError(
            f"This method of {system.name} gives no LLRs, so there is nothing to decode."
        )
    found = []
    with unedited():
        for (_, received, settings), llr in zip(bursts, result.arrays["llr"], strict=True):
            channel = Frame.of(system, received, settings).gathered(llr, code)
            found.append((decoded_arrays(decode(code, channel), 1), None))
    return result.mapped(lambda arrays: arrays | Received.stack(found).arrays)


def coded_receiver(system: System, method: str | Engine, code: Any, bursts: Bursts) -> Received:
    """The loop around `method`; or one pass, for `SINGLE_PASS` and a method that takes no priors."""
    method, rounds = ("best", 1) if method == SINGLE_PASS else (method, MOST_ROUNDS)
    if not _reads_declaration(system, method):
        return _decoded_once(system, code, bursts, find_receiver(system, method)(bursts))
    return _with_detectors(system, method, bursts, lambda each, _: iterate(each, code, rounds))


def coded_genie(system: System, name: str, code: Any, bursts: Bursts, truth: Arrays) -> Received:
    """A declaration's `genie` iterates too, as priors help it where symbols or their bits interfere."""
    if name != "genie" or not isinstance(system, DeclaredSystem):
        return _decoded_once(system, code, bursts, system.genies[name](bursts, truth))
    with unedited():
        batch = _EachBurst(system, bursts, lambda each, _: iterate(each, code, MOST_ROUNDS))
        return system.told(bursts, truth, partial(StandIn, batch.solve)).mapped(batch.completed)


def informed_receiver(
    system: System,
    method: str | Engine,
    prior_llr: np.ndarray,
    earlier: Sequence[Result],
    bursts: Bursts,
) -> Received:
    """`method` under `prior_llr`, which is one number, or has the bursts first.

    Args:
        earlier: Each burst's posterior of the last round, or none.
    """
    if not _reads_declaration(system, method):
        raise ValueError(
            f"The method {method!r} of {system.name} reads no declaration, and so takes no prior_llr."
        )

    def work(detector: SoftDetector, index: int) -> Arrays:
        own, shape = prior_llr[index] if prior_llr.ndim else prior_llr, detector.frame.shape
        if prior_llr.ndim and own.shape != shape:
            raise ValueError(
                f"prior_llr must have the shape of a burst's llr, {shape}, with the pilots' places "
                f"too, and not {own.shape}."
            )
        detector.run(np.broadcast_to(own, shape))
        return {}

    return _with_detectors(system, method, bursts, work, earlier)
