"""Writes a file whole or not at all, and reads a stream's state back."""

import contextlib
import os
import uuid
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yields a temporary path with the same suffix, which becomes `path` if the block succeeds."""
    path = Path(path)
    temporary = path.with_name(f".{path.stem}.{uuid.uuid4().hex}{path.suffix}")
    try:
        yield temporary
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


@contextlib.contextmanager
def stored_state(path: str | os.PathLike[str], kind: str, newest: int) -> Iterator[dict[str, Any]]:
    """Yields the arrays of a stream's `.npz` file. Whatever the block finds amiss is a ValueError.

    Args:
        kind: What the file should be, for the message.
        newest: The last format version that the caller can read.
    """
    try:
        with np.load(path, allow_pickle=False) as file:
            arrays = dict(file)
        if (version := int(arrays.pop("format_version"))) <= newest:
            yield arrays
            return
    except (KeyError, TypeError, ValueError, EOFError, RuntimeError, zipfile.BadZipFile) as error:
        raise ValueError(f"{path} is not {kind}, or is damaged.") from error
    raise ValueError(f"{path} has format version {version}; update carrierzoo to read it.")
