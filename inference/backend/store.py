"""The folder of compiled code: bounded in size, and proof against a full disk and a killed process.

A file is written whole or not at all, and begins with the hash of its content. When the folder is
over its limit, the files that have been unused for longest go. Loading a file runs the code in it,
so whoever can write to the folder can run code as the user.
"""

import contextlib
import hashlib
import logging
import os
import time
import uuid
from collections.abc import Generator
from functools import cache
from pathlib import Path

import jax
from jax._src import compilation_cache

from .switch import uses

_LIMIT = 2**30  # bytes, unless JAX's option `jax_compilation_cache_max_size` gives another
_SILENT, _PATIENCE = 3.0, 20.0  # seconds of waiting for another process


class Store:
    """Bytes by name. Nothing here raises: what cannot be read or written is compiled again."""

    def __init__(self, folder: Path) -> None:
        self._path, self._size = folder, float("inf")

    def get(self, name: str) -> bytes | None:
        with contextlib.suppress(OSError):
            content = (self._path / name).read_bytes()
            if hashlib.sha256(content[32:]).digest() == content[:32]:
                with contextlib.suppress(OSError):
                    os.utime(self._path / name)
                return content[32:]
        return None

    def put(self, name: str, content: bytes) -> None:
        temporary = self._path / f"tmp{uuid.uuid4().hex}"
        with contextlib.suppress(OSError), contextlib.ExitStack() as stack:
            self._path.mkdir(0o700, parents=True, exist_ok=True)
            stack.callback(temporary.unlink, missing_ok=True)
            temporary.write_bytes(hashlib.sha256(content).digest() + content)
            temporary.replace(self._path / name)
            self._trim(len(content) + 32)

    def _trim(self, added: int) -> None:
        limit = jax.config.values["jax_compilation_cache_max_size"]
        limit, self._size = _LIMIT if limit < 0 else limit, self._size + added
        if self._size <= limit:
            return
        files = [(each.stat(), each) for each in self._path.iterdir()]
        self._size = sum(status.st_size for status, _ in files)
        # With room to spare, so that not every new file has the folder listed.
        for status, path in sorted(files, key=lambda each: each[0].st_mtime):
            if self._size > 0.9 * limit:
                path.unlink(missing_ok=True)
                self._size -= status.st_size

    @contextlib.contextmanager
    def claimed(self, name: str) -> Generator[None]:
        """Waits a while if another process is making `name`, as a sweep's others are."""
        claim, start, is_silent = self._path / f"{name}.lock", time.time(), True
        with contextlib.suppress(OSError):
            self._path.mkdir(0o700, parents=True, exist_ok=True)
            # The claim of a process that was suspended or killed runs out.
            while (
                not _created(claim) and time.time() - min(claim.stat().st_mtime, start) < _PATIENCE
            ):
                if is_silent and time.time() > start + _SILENT:
                    logging.getLogger("carrierzoo").warning(
                        "Waiting for another process to compile."
                    )
                    is_silent = False
                time.sleep(0.05)
        try:
            yield
        finally:
            with contextlib.suppress(OSError):
                claim.unlink()


def _created(path: Path) -> bool:
    try:
        path.touch(exist_ok=False)
    except FileExistsError:
        return False
    return True


@cache
def _store_in(folder: str) -> Store:
    return Store(Path(folder) / "carrierzoo")


def current_store() -> Store | None:
    """That in the folder of JAX's compilation cache, if that is on and is a local one."""
    options = jax.config.values
    folder = options["jax_enable_compilation_cache"] and options["jax_compilation_cache_dir"]
    usable = folder and "://" not in str(folder) and uses("cache")
    return _store_in(str(folder)) if usable else None


_jax_file_cache = compilation_cache.get_file_cache


def share_with_jax() -> None:
    """Has JAX keep what it compiles here too. Its own files are never mended once they are cut short."""

    def file_cache(path: str) -> object:
        return (store, path) if (store := current_store()) else _jax_file_cache(path)

    compilation_cache.get_file_cache = file_cache
    # JAX looks for its cache only once, at the first thing that it compiles.
    compilation_cache.reset_cache()
