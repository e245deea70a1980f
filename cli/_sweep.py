"""`carrierzoo sweep`."""

import contextlib
import os
from decimal import Decimal
from pathlib import Path
from typing import Any

import click

from . import _options as options

_MOST_POINTS = 1000
_MOST_PROCESSES = 8
_BYTES_PER_PROCESS = 2**31


def _default_processes() -> int:
    from loky import cpu_count

    try:
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        memory = 2 * _BYTES_PER_PROCESS
    return max(min(cpu_count(), memory // _BYTES_PER_PROCESS, _MOST_PROCESSES), 1)


def worker_options(command: Any) -> Any:
    scheduler = click.option(
        "--scheduler", metavar="ADDRESS", help="A Dask scheduler; without one, the work runs here."
    )
    processes = click.option(
        "--processes",
        "num_processes",
        type=click.IntRange(1, 1024),
        default=_default_processes,
        metavar="N",
        help="How many share a long run here.  [default: one a core, up to 8]",
    )
    return scheduler(processes(command))


def _number(text: str) -> Any:
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(text)
    return text


def _parse_values(_: Any, __: Any, text: str | None) -> list[Any] | None:
    if text is None:
        return None
    if ":" not in text:
        return [_number(part.strip()) for part in text.split(",")]
    try:
        # In decimals, so that 0:1:0.1 has 0.3 in it, and ends at 1.
        start, stop, step = map(Decimal, text.split(":"))
        count = int((stop - start) / step + 1)
    except (ValueError, ArithmeticError):
        raise click.BadParameter(f"write START:STOP:STEP or A,B,C, not {text!r}.") from None
    if not 1 <= count <= _MOST_POINTS:
        raise click.BadParameter(f"{text} must give from 1 to {_MOST_POINTS} points.")
    return [_number(str(start + index * step)) for index in range(count)]


def refuse_options_as_settings(function: Any, settings: dict[str, Any]) -> None:
    """A model's settings share the keywords of `function` with its own options."""
    import inspect

    for name, parameter in inspect.signature(function).parameters.items():
        if parameter.kind is parameter.KEYWORD_ONLY and name in settings:
            raise ValueError(
                f"{name} is the name of an option, so --set cannot give it to a model."
            )


@click.command()
@options.model_options
@options.out_option("The folder for the results; an interrupted run resumes there.")
@click.option(
    "--over",
    default="snr_db",
    show_default=True,
    metavar="NAME",
    help="What to sweep: snr_db (Es/N0), ebn0_db, num_particles, or a setting.",
)
@click.option(
    "--values",
    callback=_parse_values,
    metavar="LIST",
    help="A,B,C or START:STOP:STEP, with STOP.  [default for decibels: 0:12:3]",
)
@click.option(
    "--method",
    "methods",
    multiple=True,
    default=["best"],
    show_default=True,
    help="A receiver or a genie; repeat it for several, or say 'all' or 'none'.",
)
@options.particles_option
@options.code_option
@click.option(
    "--information-rate", is_flag=True, help="Also give the link's own rate, from two evidences."
)
@click.option(
    "--evidence",
    metavar="NAME[:N]",
    help="For that rate: exact, guided, smc or mixture-kalman, with N particles or survivors.  "
    "[default: the quickest that passes its checks]",
)
@click.option(
    "--rates-per",
    type=click.Choice(["symbol", "step"]),
    default="symbol",
    show_default=True,
    help="Bits per symbol of one antenna and subcarrier, or per step of the scan. Pilots count.",
)
@click.option(
    "--target-errors",
    type=click.IntRange(min=0),
    default=200,
    show_default=True,
    metavar="N",
    help="Stop a point when every method has so many; 0 spends the whole budget.",
)
@click.option(
    "--max-bursts",
    type=click.IntRange(1, 2**32 - 1),
    default=200,
    show_default=True,
    metavar="N",
    help="The budget of a point.",
)
@click.option(
    "--batch-size",
    type=click.IntRange(min=1),
    default=50,
    show_default=True,
    metavar="N",
    help="The bursts in one chunk of work; it changes no result.",
)
@worker_options
def sweep(
    model: str,
    settings: dict[str, Any],
    seed: int,
    out: Path,
    over: str,
    values: list[Any] | None,
    methods: tuple[str, ...],
    particles: int | None,
    code: str | None,
    information_rate: bool,
    evidence: str | None,
    target_errors: int,
    **running: Any,
) -> None:
    """Measure error rates, MSEs and information rates against SNR or any setting."""
    over = over.replace("-", "_")
    if values is None and over not in ("snr_db", "ebn0_db"):
        raise ValueError(f"Give the values of {over} with --values.")
    system, key = options.start(model, seed)
    from ..comparisons.sweeps import Method, sweep

    refuse_options_as_settings(sweep, settings)
    options.read_code(system, code, settings)
    names = [name.strip() for each in methods for name in each.split(",")]
    name, colon, size = (evidence or "").partition(":")
    chosen = Method(name, _number(size) if colon else None)
    result = sweep(
        system,
        key,
        over=over,
        values=values or range(0, 13, 3),
        methods="all" if "all" in names else [] if names == ["none"] else names,
        target_errors=target_errors or None,
        num_particles=particles,
        information_rate=information_rate if evidence is None else chosen,
        out=out,
        progress_bar=options.wants_progress(),
        **running,
        **settings,
    )
    click.echo(result)
    click.echo(f"Wrote sweep.nc, sweep.csv and sweep.png in {out}.")
