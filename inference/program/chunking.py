"""Whether a program means the same when its burst is cut into chunks."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from ..errors import ProgramError
from .reading import TRACING_ERRORS, Data, Program
from .structure import Structure


def takes_clock(model: Callable[..., Any]) -> bool:
    """Whether the model can be told the index of a chunk's first step."""
    return "first_step" in inspect.signature(model).parameters


def _counts_steps(structure: Structure, data: Data) -> bool:
    """Whether the scan's inputs vary in time even when all that the caller gave is constant."""
    values = structure.placeholders(static=True)
    for length in (max(64, structure.length), structure.length):
        steady = [
            np.repeat(np.asarray(leaf)[:1], length, 0)
            if np.shape(leaf)[:1] == (structure.length,)
            else leaf
            for leaf in data
        ]
        try:
            program = Program(structure.arguments.bind(structure.model, steady))
            inputs = map(np.asarray, program.start(lambda name, _: values[name]).inputs)
        except TRACING_ERRORS:
            continue
        return not all(np.array_equal(x[1:], x[:-1], equal_nan=True) for x in inputs)
    return False


def require_chunkable(structure: Structure, data: Data) -> None:
    """Raises a ProgramError if each chunk would repeat something that belongs to one step."""
    for name in structure.tail:
        raise ProgramError(
            f"Site {name!r} comes after the scan, which a stream never leaves; move it into the "
            "step function."
        )
    scanned = {name for leaf in structure.flow["inputs"] for name in leaf.sources}
    for site in structure.latent(static=True):
        if site.name in scanned and structure.length in site.shape:
            raise ProgramError(
                f"Site {site.name!r} is drawn for every step before the scan, so each chunk "
                "would use the same draws; draw it in the step function."
            )
    if not takes_clock(structure.model) and _counts_steps(structure, data):
        raise ProgramError(
            "The model makes its own time index, which would start again in every chunk; "
            "give it the keyword first_step, keep time in the carry, or pass time as data."
        )
