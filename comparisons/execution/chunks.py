"""Computes one chunk of work, in the same way in whatever process."""

import json
from collections.abc import Callable, Hashable, Mapping
from typing import Any, Protocol

import numpy as np

from ...inference import collected_problems
from ...inference.backend import one_blas_thread
from ...inference.program import unedited
from .store import versions

Chunk = dict[str, np.ndarray]
Work = Callable[[Any], Mapping[str, Any]]

WARNINGS, VERSIONS = " warnings ", " versions "


class Backlog(Protocol):
    """The tasks of one run. Which come next may depend on the chunks so far."""

    def take(self) -> tuple[Hashable, Any] | None:
        """A label and its task; None if there is none, or none until more are finished."""

    def wants(self, label: Any) -> bool:
        """Whether a task that was taken is still needed."""
        ...

    def finish(self, label: Any, chunk: Chunk) -> None: ...


def compute(work: Work, task: Any) -> Chunk:
    """The arrays of `work(task)`, with its `WARNINGS` and the `VERSIONS` that computed it."""
    with one_blas_thread(), unedited(), collected_problems() as caught:
        arrays = {name: np.asarray(value) for name, value in work(task).items()}
    messages = np.array(caught, str)
    return arrays | {WARNINGS: messages, VERSIONS: np.array(json.dumps(versions()))}
