"""Outputs that appear whole or not at all, and never in the place of an input."""

import os
import secrets
from collections.abc import Generator, Iterable
from contextlib import contextmanager
from pathlib import Path

from .recording import RecordingError

PathLike = str | os.PathLike[str]


def check_output(path: PathLike, *, inputs: Iterable[PathLike] = ()) -> None:
    """Raise `RecordingError` if `path` cannot be written, or is one of `inputs` by any name."""
    target = Path(os.path.realpath(path))
    try:
        if target.is_dir():
            raise RecordingError(f"cannot write {path}: it is a directory")
        if not target.parent.is_dir():
            raise RecordingError(f"cannot write {path}: there is no folder {target.parent}")
        if target.exists() and not target.is_file():
            raise RecordingError(f"cannot write {path}: it is not a regular file")
        for source in inputs:
            if _same_file(target, Path(os.path.realpath(source))):
                raise RecordingError(
                    f"cannot write {path}: that would replace the input {source}; "
                    "choose another name"
                )
        if not os.access(target.parent, os.W_OK | os.X_OK):
            raise RecordingError(f"cannot write {path}: the folder {target.parent} is read-only")
    except OSError as error:
        raise _write_error(path, error) from error


@contextmanager
def atomic_output(path: PathLike, *, inputs: Iterable[PathLike] = ()) -> Generator[Path]:
    """Yield an empty temporary file that takes the place of `path` if the block succeeds.

    The temporary file has the same suffix and folder. If the block fails it is removed, and
    whatever was at `path` stays. A symbolic link is written through. The refusals are those of
    `check_output`, and an `OSError` such as a full disk becomes a `RecordingError`.

    >>> with atomic_output("notes.txt") as temporary:
    ...     _ = temporary.write_text("whole, or not at all")
    """
    check_output(path, inputs=inputs)
    target = Path(os.path.realpath(path))
    temporary = target.with_name(f".partial-{secrets.token_hex(8)}{Path(path).suffix}")
    try:
        # Not tempfile, whose files only their owner may read: this one follows the umask.
        temporary.touch(exist_ok=False)
        try:
            yield temporary
            with temporary.open("r+b") as file:
                os.fsync(file.fileno())
            temporary.replace(target)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise _write_error(path, error) from error


def _same_file(first: Path, second: Path) -> bool:
    return first == second or (first.exists() and second.exists() and first.samefile(second))


def _write_error(path: PathLike, error: OSError) -> RecordingError:
    return RecordingError(f"cannot write {path}: {error.strerror or error}")
