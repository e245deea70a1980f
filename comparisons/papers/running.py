"""Finds a paper's experiments, and runs them.

Those of `some-name` are `reproduce(key, out, *, full, executor) -> list[Path]` in
`papers/some_name.py`. The folder `out` exists. Work that goes through the executor, by
`sweep(..., executor=executor)` or `executor.map`, is spread over a cluster and can be resumed.
"""

import importlib
import importlib.util
import os
from pathlib import Path
from typing import Any

import jax

from ...inference.receivers import NAMES, Model, find_system
from ..execution import execution


def _module(name: str) -> str:
    return f"{__package__}.{name.replace('-', '_')}"


def reproduce(
    model: Model,
    key: jax.Array,
    out: str | os.PathLike[str],
    /,
    *,
    full: bool = False,
    scheduler: Any = None,
    num_processes: int = 1,
    progress_bar: bool = False,
) -> list[Path]:
    """Writes the figures of a model's paper, and their numbers, and returns the paths.

    Args:
        out: A folder. An interrupted run resumes from the chunks that it has finished there.
        full: The full size, in place of the quick one.
        scheduler: The address of a Dask scheduler, or a `distributed.Client`.
        num_processes: Without a scheduler, how many share a long run on this machine.

    >>> paths = reproduce("blind-cfo", jax.random.key(0), "figures")  # doctest: +SKIP
    """
    name = find_system(model).name
    published = [each for each in NAMES if importlib.util.find_spec(_module(each))]
    if name not in published:
        raise ValueError(f"{name} has no paper to reproduce; choose from {', '.join(published)}.")
    run = {"command": "reproduce", "model": name, "key": key, "size": "full" if full else "quick"}
    with execution(lambda: run, out, scheduler, num_processes, progress_bar) as executor:
        paper = importlib.import_module(_module(name))
        return paper.reproduce(key, Path(out), full=full, executor=executor)
