"""`carrierzoo fit`."""

from pathlib import Path
from typing import Any

import click

from . import _options as options
from ._sweep import refuse_options_as_settings


def _bursts_of(system: Any, files: Any, settings: Any, reading: Any) -> Any:
    """The bursts, their names, their settings as `fit` takes them, and the files that were read."""
    from ..inference.receivers import checked_samples, split_settings

    bursts, names, given, sources = [], [], [], []
    for path in files:
        source, stored = options.load(system, path, settings, reading)
        samples, is_batch = checked_samples(system, source.received, stored)
        common, own = split_settings(system, stored, len(samples) if is_batch else None)
        bursts += list(samples)
        names += [f"{path}" + f", burst {index}" * is_batch for index in range(len(samples))]
        given += [common | {n: x[index] for n, x in own.items()} for index in range(len(samples))]
        sources += options.inputs_of(system, source)
    stored = {name for each in given for name in each} - settings.keys()
    by_burst = {name: [each.get(name, system.defaults[name]) for each in given] for name in stored}
    return bursts, names, settings | by_burst, sources


@click.command()
@options.model_options
@click.argument(
    "files", metavar="FILE...", nargs=-1, required=True, type=click.Path(path_type=Path)
)
@click.option(
    "--shared",
    multiple=True,
    metavar="SITE,SITE",
    help="The static sites that all bursts have in common. Without it, the error lists them.",
)
@click.option(
    "--out", type=click.Path(path_type=Path), metavar="FILE.nc", help="The draws, for ArviZ."
)
@click.option("--keep-misfits", is_flag=True, help="Only name a burst that does not fit.")
@click.option(
    "--scheduler", metavar="ADDRESS", help="A Dask scheduler; without one, the work runs here."
)
@options.recording_options
def fit(
    model: str,
    files: tuple[Path, ...],
    settings: dict[str, Any],
    seed: int,
    shared: tuple[str, ...],
    out: Path | None,
    keep_misfits: bool,
    scheduler: str | None,
    **reading: Any,
) -> None:
    """Learn the parameters that many bursts share. A file is one burst, or a batch."""
    if out is not None and out.suffix.lower() != ".nc":
        raise ValueError(f"--out must end in .nc, not {out.name!r}.")
    system, key = options.start(model, seed)
    from .. import recordings
    from ..comparisons import fit

    refuse_options_as_settings(fit, settings)
    bursts, names, settings, inputs = _bursts_of(system, files, settings, reading)
    if out is not None:
        recordings.check_output(out, inputs=inputs)
    sites = [name.strip() for each in shared for name in each.split(",")]
    result = fit(
        system, key, bursts, sites, keep_misfits=keep_misfits, scheduler=scheduler, **settings
    )
    click.echo(result)
    for index, why in result.misfits.items():
        click.echo(f"Burst {index} is {names[index]}: {why}.")
    if out is not None:
        with recordings.atomic_output(out, inputs=inputs) as temporary:
            result.to_arviz().to_netcdf(str(temporary), engine="h5netcdf")
        click.echo(f"Wrote {out}.")
