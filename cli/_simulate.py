"""`carrierzoo simulate`."""

from pathlib import Path
from typing import Any

import click

from ._options import code_option, inputs_of, model_options, out_option, read_code, start
from ._results import save_arrays


@click.command()
@model_options
@out_option("The recording: .npz, .mat and .sigmf-meta keep the settings too.")
@code_option
def simulate(model: str, settings: dict[str, Any], seed: int, out: Path, code: str | None) -> None:
    """Write a burst that `estimate` reads, and its truth beside it as NAME.truth.npz."""
    system, key = start(model, seed)
    from .. import recordings
    from ..inference import receivers

    truth = out.with_suffix(".truth.npz")
    inputs = inputs_of(system) + read_code(system, code, settings)
    for path in (out, truth):
        recordings.check_output(path, inputs=inputs)
    burst = receivers.simulate(system, key, **settings)
    recordings.write(out, burst.received, settings=burst.settings, inputs=inputs)
    save_arrays(truth, burst.truth)
    click.echo(f"Wrote {out} and {truth}.")
