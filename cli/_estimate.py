"""`carrierzoo estimate`."""

import math
from pathlib import Path
from typing import Any

import click

from . import _options as options
from ._results import count_errors, describe_decoding, read_truth, save_arrays

_MANY = 50_000  # samples; a particle filter takes about a millisecond for each
_MOST_ROWS = 20


def _print_table(table: list[list[str]]) -> None:
    shown = table[: 1 + _MOST_ROWS]
    widths = [max(map(len, column)) for column in zip(*shown, strict=True)]
    for row in shown if len(shown) > 1 else ():
        click.echo("  ".join(map(str.rjust, row, widths)))
    if len(table) > len(shown):
        click.echo(f"… and {len(table) - len(shown)} more bursts.")


@click.command()
@options.model_options
@click.argument("recording", type=click.Path(path_type=Path))
@options.out_option("The result: .npz, or .nc for ArviZ.")
@options.method_options
@options.code_option
@click.option(
    "--truth",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="An .npz with the sent `symbols`, as `simulate` writes it; the errors are counted.",
)
@click.option(
    "--report",
    type=click.Path(path_type=Path),
    metavar="FILE.html",
    help="For drifting-carrier: the waterfall, the bursts, the constellation and the SNR.",
)
@click.option(
    "--annotate",
    type=click.Path(path_type=Path),
    metavar="FILE.sigmf-meta",
    help="For drifting-carrier: a SigMF copy of the capture, with its bursts as annotations.",
)
@options.recording_options
def estimate(
    model: str,
    recording: Path,
    out: Path,
    settings: dict[str, Any],
    seed: int,
    method: str,
    particles: int | None,
    code: str | None,
    truth: Path | None,
    report: Path | None,
    annotate: Path | None,
    **reading: Any,
) -> None:
    """Run a receiver on a recording."""
    if out.suffix.lower() not in (".npz", ".nc"):
        raise ValueError(f"--out must end in .npz or .nc, not {out.name!r}.")
    system, key = options.start(model, seed)
    import numpy as np

    from .. import recordings
    from . import _capture

    finds_bursts = hasattr(system, "for_capture") and method == "best" and code is None
    if (report or annotate) and not finds_bursts:
        raise ValueError(
            "--report and --annotate need drifting-carrier and its method best, without --code."
        )
    code_files = options.read_code(system, code, settings)
    # Once before the front end's long work, and once when all the inputs are known.
    recordings.check_output(out)
    _capture.check_outputs(report, annotate, [])
    source, settings = options.load(system, recording, settings, reading)
    inputs = options.inputs_of(system, source) + code_files + ([truth] if truth else [])
    sent = read_truth(truth) if truth else None
    recordings.check_output(out, inputs=inputs)
    _capture.check_outputs(report, annotate, inputs)
    is_row = source.received.ndim == 1
    if (report or annotate) and not is_row:
        raise ValueError("--report and --annotate need one capture, and this is a batch.")
    if source.received.size > _MANY and not (finds_bursts and is_row):
        click.echo(f"{source.received.size:,} samples may take minutes.", err=True)
    with options.kept_warnings() as remarks:
        result = _capture.run_receiver(
            system,
            key,
            source,
            method=method,
            num_particles=particles,
            progress_bar=options.wants_progress(),
            **settings,
        )
    if out.suffix.lower() == ".npz":
        save_arrays(out, result, inputs)
    else:
        with recordings.atomic_output(out, inputs=inputs) as temporary:
            result.to_arviz(predictive=False).to_netcdf(str(temporary), engine="h5netcdf")
    if method == "best":
        click.echo(f"Method: {result.explain()}.")
    if sent is not None:
        own = {name: value for name, value in settings.items() if name in system.defaults}
        click.echo(count_errors(system, result, sent, source.received, own))
    if code is not None:
        click.echo(describe_decoding(result, sent))
    rate = source.sample_rate if system.cfo_in_cycles_per_sample else None
    if finds_bursts and is_row:
        found = _capture.CaptureView(source, result)
        for sentence in found.lines():
            click.echo(sentence)
        _print_table(found.table())
        rate = rate and found.offset(found.starts[:1], np.ones(1)).sum()
        if report or annotate:
            _capture.write_outputs(recording, reading, found, report, annotate, remarks)
            click.echo(f"Wrote {' and '.join(str(each) for each in (report, annotate) if each)}.")
    if "cfo_sd" in result and result["cfo"].ndim == 0 and math.isfinite(result["cfo"]):
        offset, spread = float(result["cfo"]), float(result["cfo_sd"])
        click.echo(
            f"cfo: {offset:.6g} ± {spread:.2g}"
            + (f" ({offset * rate:.5g} ± {spread * rate:.2g} Hz)" if rate else "")
        )
    click.echo(f"Wrote {out}: {', '.join(result)}.")
