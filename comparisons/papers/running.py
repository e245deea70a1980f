"""Finds a paper's experiments, and runs them.

Those of `some-name` are `reproduce(key, out, *, full, executor) -> list[Path]` in
`papers/some_name.py`. The folder `out` exists. Work that goes through the executor, by
`sweep(..., executor=executor)` or `executor.map`, is spread over a cluster and can be resumed.
"""

import importlib
import logging
import os
from pathlib import Path
from typing import Any

import jax

from ...inference.receivers import Model, find_system
from ..execution import execution

# At the quick and at the full size, on one core of an AMD EPYC, compilation included.
_CPU_MINUTES = {
    "blind-cfo": (2, 6),
    "phase-noise": (2, 5),
    "ofdm": (3, 5),
    "mimo-ofdma": (5, 14),
}
_LOG = logging.getLogger("carrierzoo")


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

    `claims.md` and `claims.csv` set each of the paper's claims beside our measurement, with its
    95 % interval and a verdict. The time that the run will take is logged to `carrierzoo`.

    Args:
        out: A folder. An interrupted run resumes from the chunks that it has finished there.
        full: The full size, in place of the quick one.
        scheduler: The address of a Dask scheduler, or a `distributed.Client`.
        num_processes: Without a scheduler, how many share a long run on this machine.

    >>> paths = reproduce("blind-cfo", jax.random.key(0), "figures")  # doctest: +SKIP
    """
    name = find_system(model).name
    if name not in _CPU_MINUTES:
        raise ValueError(
            f"{name} has no paper to reproduce; choose from {', '.join(_CPU_MINUTES)}."
        )
    run = {"command": "reproduce", "model": name, "key": key, "size": "full" if full else "quick"}
    with execution(lambda: run, out, scheduler, num_processes, progress_bar) as executor:
        _LOG.info(
            f"The {run['size']} size takes about {_CPU_MINUTES[name][bool(full)]} minutes on one "
            "core. If it is interrupted, the same command resumes it."
        )
        paper = importlib.import_module(f"{__package__}.{name.replace('-', '_')}")
        return paper.reproduce(key, Path(out), full=full, executor=executor)
