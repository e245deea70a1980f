"""`carrierzoo reproduce`."""

from pathlib import Path
from typing import Any

import click

from . import _options as options
from ._sweep import worker_options


@click.command()
@click.argument("model")
@options.out_option("The folder for the figures; an interrupted run resumes there.")
@click.option(
    "--full", is_flag=True, help="Enough bursts to settle the claims; it says how long that takes."
)
@click.option(
    "--seed", type=click.IntRange(0, 2**32 - 1), default=0, metavar="N", help="The random seed."
)
@worker_options
def reproduce(model: str, out: Path, seed: int, **running: Any) -> None:
    """Draw the figures of a model's paper, and test its claims."""
    system, key = options.start(model, seed)
    from ..comparisons.papers import reproduce

    for path in reproduce(system, key, out, progress_bar=options.wants_progress(), **running):
        click.echo(f"Wrote {path}.")
