"""`--code`: from its text to a code, and from a decoded result to a sentence."""

from pathlib import Path
from typing import Any

import click

_FORMS = "FILE.alist, ldpc:LENGTH[:3:6], conv:171,133:DIMENSION or FILE.py:NAME"

code_option = click.option("--code", metavar="CODE", help=f"A channel code: {_FORMS}.")


def _named(kind: str, parts: list[str], text: str) -> Any:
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
            f"--code must be {_FORMS}, with octal polynomials, not {text!r}."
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
        settings["code"] = _named(kind, parts, text)
        return []
    if file.endswith(".py"):
        settings["code"] = defined_in(file, name, "code", lambda each: hasattr(each, "encode"))
        return [Path(file)]
    if not Path(text).is_file():
        raise ValueError(f"There is no file {text}; --code must be {_FORMS}.")
    settings["code"] = LDPC.from_alist(text)
    return [Path(text)]


def describe_decoding(result: Any, truth: dict[str, Any] | None) -> str:
    passed, rounds, message = result["passed"], result["rounds"].max(), result["message"]
    text = f"Codewords: {passed.sum()} of {passed.size} passed, after {rounds} round{'s' * int(rounds > 1)}"
    if truth and (sent := truth.get("message")) is not None and sent.shape == message.shape:
        text += f"; {(sent != message).sum()} of {sent.size} message bits are wrong"
    if "ambiguous" in result and result["ambiguous"].any():
        text += "; the code does not settle the rotation"
    return f"{text}."
