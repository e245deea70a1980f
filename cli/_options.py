"""The options that commands share, and the steps from them to a model, samples and a key."""

import ast
import contextlib
import logging
import sys
import warnings
from collections.abc import Callable, Generator
from pathlib import Path
from typing import Any

import click


def _parse_settings(_: Any, __: Any, pairs: tuple[str, ...]) -> dict[str, Any]:
    settings = {}
    for pair in pairs:
        name, equals, text = pair.partition("=")
        if not equals or not name:
            raise click.BadParameter(f"write name=value, not {pair!r}.")
        try:
            value = ast.literal_eval(
                {"true": "True", "false": "False", "none": "None"}.get(text, text)
            )
        except (ValueError, SyntaxError):
            value = text
        settings[name.strip().replace("-", "_")] = value
    return settings


def _parse_range(_: Any, __: Any, text: str | None) -> slice | None:
    if text is None:
        return None
    try:
        start, stop = (int(end) if end else None for end in text.split(":"))
    except ValueError:
        raise click.BadParameter(f"write START:STOP, as in 0:200, not {text!r}.") from None
    return slice(start, stop)


def _number_or_auto(_: Any, __: Any, text: str | None) -> float | str | None:
    try:
        return text if text in (None, "auto") else float(text)
    except ValueError:
        raise click.BadParameter(f"write a number or auto, not {text!r}.") from None


def _together(*decorators: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def decorate(function: Any) -> Any:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return decorate


model_options = _together(
    click.argument("model"),
    click.option(
        "--set",
        "settings",
        multiple=True,
        metavar="NAME=VALUE",
        callback=_parse_settings,
        help="A setting of the model; repeat it for several.",
    ),
    click.option(
        "--seed", type=click.IntRange(0, 2**32 - 1), default=0, metavar="N", help="The random seed."
    ),
)
particles_option = click.option(
    "--particles", type=click.IntRange(min=1), metavar="N", help="The number of particles."
)
method_options = _together(
    click.option("--method", default="best", show_default=True, help="The receiver."),
    particles_option,
)
recording_options = _together(
    click.option(
        "--samples",
        metavar="START:STOP",
        callback=_parse_range,
        help="A range of the file's samples, from zero and without STOP.",
    ),
    click.option("--format", help="The file's format, where its name does not tell."),
    click.option(
        "--variable", help="The array that holds the samples; or I,Q; or one for each antenna."
    ),
    click.option("--channel", type=int, help="One of several channels, from zero."),
    click.option(
        "--real", is_flag=True, default=None, help="Audio tracks are real signals, not I and Q."
    ),
    click.option("--annotation", help="A SigMF annotation: its number, its label, or 'all'."),
    click.option("--columns", metavar="I,Q", help="The columns of a text file."),
    click.option(
        "--decimal", type=click.Choice(["point", "comma"]), help="A text file's decimal mark."
    ),
    click.option(
        "--sample-rate", type=float, metavar="HZ", help="Where the file does not state it."
    ),
    click.option(
        "--samples-per-symbol",
        metavar="N|auto",
        callback=_number_or_auto,
        help="Filter and time an oversampled single carrier first.",
    ),
    click.option(
        "--symbol-rate",
        metavar="HZ|auto",
        callback=_number_or_auto,
        help="In place of --samples-per-symbol.  [default: auto for real audio]",
    ),
    click.option(
        "--roll-off", type=float, help="Of its root-raised-cosine pulse.  [default: 0.35]"
    ),
    click.option(
        "--center-offset",
        metavar="HZ|auto",
        callback=_number_or_auto,
        help="Its distance from the recording's centre; in real audio, its frequency.  "
        "[default: auto for real audio, else 0]",
    ),
    click.option(
        "--keep-lines",
        is_flag=True,
        default=None,
        help="For drifting-carrier: leave DC and steady tones in.",
    ),
    click.option(
        "--ofdm-start",
        type=click.IntRange(min=0),
        metavar="N",
        help="The sample at which a flat OFDM stream's first symbol starts.  [default: found]",
    ),
)


def out_option(text: str, default: str | None = None) -> Callable[[Any], Any]:
    presence: dict[str, Any] = (
        {"default": default, "show_default": True} if default else {"required": True}
    )
    return click.option("--out", type=click.Path(path_type=Path), help=text, **presence)


class _Echo(logging.Handler):
    """What the library found, or how long it will take, goes where the warnings go."""

    def emit(self, record: logging.LogRecord) -> None:
        click.echo(record.getMessage(), err=True)


def start(model: str, seed: int) -> tuple[Any, Any]:
    """Sets JAX up for the command, and returns the model's system and the key."""
    import jax

    from ..inference import configure
    from ..inference.receivers import find_system

    configure()
    log = logging.getLogger("carrierzoo")
    log.handlers, log.propagate = [_Echo()], False
    log.setLevel(logging.INFO)
    return find_system(model), jax.random.key(seed)


def wants_progress() -> bool:
    return sys.stderr.isatty()


@contextlib.contextmanager
def kept_warnings() -> Generator[list[str]]:
    """Gives the texts of the block's warnings, which are still shown."""
    texts, show = [], warnings.showwarning

    def keep(message: Any, *rest: Any, **keywords: Any) -> None:
        texts.append(str(message))
        show(message, *rest, **keywords)

    warnings.showwarning = keep
    try:
        yield texts
    finally:
        warnings.showwarning = show


def inputs_of(system: Any, recording: Any = None) -> list[Path]:
    """The files that an output must not replace."""
    model_file = getattr(system, "path", None)
    return [*(recording.sources if recording else ()), *([model_file] if model_file else [])]


def load(
    system: Any,
    path: Path,
    settings: dict[str, Any],
    options: dict[str, Any],
    progress_bar: bool | None = None,
) -> tuple[Any, dict[str, Any]]:
    """The recording, and its settings overridden by `settings`."""
    from ..inference.receivers import nearest_name
    from ._front_end import read_symbols

    options = dict(options)
    ofdm_start = options.pop("ofdm_start", None)
    progress = wants_progress() if progress_bar is None else progress_bar
    recording = read_symbols(system, path, options, settings, progress)

    stored = {name: value for name, value in recording.settings.items() if name in system.defaults}
    for name in sorted(recording.settings.keys() - stored.keys()):
        warnings.warn(
            f"{name!r} in {path.name} is no setting of {system.name} and is ignored; "
            f"{nearest_name(name, system.defaults)}",
            stacklevel=1,
        )
    settings = stored | settings
    is_ofdm = system.burst_rank == 2 and {"prefix_length", "num_subcarriers"} <= {*system.defaults}
    if is_ofdm and recording.received.ndim == 1:
        recording = _in_ofdm_symbols(recording, system.defaults, settings, ofdm_start)
    elif ofdm_start is not None:
        raise ValueError("--ofdm-start needs an OFDM model, and samples that come as one row.")
    return recording, settings


def _in_ofdm_symbols(
    recording: Any, defaults: dict[str, Any], given: dict[str, Any], first: int | None
) -> Any:
    """Cut a flat stream so that its rows start where the model's channel has its first tap."""
    import numpy as np

    from .. import recordings

    settings = defaults | given
    size, response = settings["num_subcarriers"], settings.get("frequency_response")
    if response is not None and "num_subcarriers" not in given:
        size = np.size(response)
    return recordings.to_ofdm_symbols(
        recording,
        num_subcarriers=size,
        prefix_length=settings["prefix_length"],
        channel=settings.get("channel"),
        frequency_response=response,
        num_taps=settings.get("num_taps", 1),
        start=first,
    )


_CODES = "FILE.alist, ldpc:LENGTH[:3:6], conv:171,133:DIMENSION or FILE.py:NAME"

code_option = click.option("--code", metavar="CODE", help=f"A channel code: {_CODES}.")


def _named_code(kind: str, parts: list[str], text: str) -> Any:
    from ..models import LDPC, ConvolutionalCode

    try:
        if kind == "conv":
            polynomials, dimension = parts
            numbers: list[Any] = [[int(each, 8) for each in polynomials.split(",")], int(dimension)]
        else:
            length, column_weight, row_weight = parts + ["3", "6"] * (len(parts) == 1)
            numbers = [int(length), int(column_weight), int(row_weight)]
    except ValueError:
        raise ValueError(
            f"--code must be {_CODES}, with octal polynomials, not {text!r}."
        ) from None
    return ConvolutionalCode(*numbers) if kind == "conv" else LDPC.regular(*numbers)


def read_code(system: Any, text: str | None, settings: dict[str, Any]) -> list[Path]:
    """Puts the code that `text` names among `settings`. It gives the file that it read, if any."""
    if text is None:
        return []
    from ..inference.receivers import defined_in
    from ..models import LDPC

    if "code" in system.defaults:
        raise ValueError(f"{system.name} has a setting named code; rename it to use --code.")
    (kind, *parts), (file, _, name) = text.split(":"), text.rpartition(":")
    if kind in ("ldpc", "conv") and parts:
        settings["code"] = _named_code(kind, parts, text)
        return []
    if file.endswith(".py"):
        settings["code"] = defined_in(file, name, "code", lambda each: hasattr(each, "encode"))
        return [Path(file)]
    if not Path(text).is_file():
        raise ValueError(f"There is no file {text}; --code must be {_CODES}.")
    settings["code"] = LDPC.from_alist(text)
    return [Path(text)]
