"""`carrierzoo compare`."""

from pathlib import Path
from typing import Any

import click

from . import _options as options


@click.command()
@options.model_options
@click.argument("recording", type=click.Path(path_type=Path), required=False)
@options.out_option("The HTML report.", default="comparison.html")
@click.option(
    "--method",
    help="The receiver, as for estimate.  [default: the particle filter, with best beside it]",
)
@options.particles_option
@click.option(
    "--reference",
    type=click.Choice(["nuts", "grid", "pmmh"]),
    default="nuts",
    show_default=True,
    help="The grid is exact, for one real unknown. PMMH takes the static sites of a long series.",
)
@click.option("--burst", type=int, help="One burst of a batch, from zero.")
@options.recording_options
def compare(
    model: str,
    recording: Path | None,
    out: Path,
    settings: dict[str, Any],
    seed: int,
    method: str | None,
    particles: int | None,
    reference: str,
    burst: int | None,
    **reading: Any,
) -> None:
    """Judge a method by NUTS, on a simulated burst unless a recording is given.

    The exit status is 0 for "agrees", and 1 for "disagrees" or "inconclusive". Without
    --method, it is the particle filter's verdict that counts. The lines before the last judge
    the symbols and the other unknowns apart.
    """
    system, key = options.start(model, seed)
    from .. import comparisons, recordings

    source = None
    if recording is not None:
        source, settings = options.load(system, recording, settings, reading)
    elif given := [name for name, value in reading.items() if value is not None]:
        raise ValueError(f"--{given[0].replace('_', '-')} needs a recording.")
    inputs = options.inputs_of(system, source)
    recordings.check_output(out, inputs=inputs)
    report = comparisons.compare(
        system,
        key,
        source and source.received,
        method=method,
        num_particles=particles,
        reference=reference,
        burst=burst,
        sample_rate=source and source.sample_rate,
        progress_bar=options.wants_progress(),
        **settings,
    )
    click.echo(report)
    with recordings.atomic_output(out, inputs=inputs) as temporary:
        report.save(temporary)
    click.echo(f"Wrote {out}.")
    raise SystemExit(0 if report.verdict == "agrees" else 1)
