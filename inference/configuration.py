"""The settings of JAX that suit this library, for a program or a notebook to ask for."""

import contextlib
import tempfile
from os import PathLike
from pathlib import Path

import jax
from platformdirs import user_cache_dir

from .backend import share_with_jax


def _writable(folder: str | PathLike[str]) -> str:
    Path(folder).mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=folder).close()
    return str(folder)


def configure(cache: bool | str | PathLike[str] = True) -> None:
    """Gives this process what the command has: float64, and compiled code kept on disk.

    Call it once, before making any JAX array. Importing carrierzoo changes no setting.

    Args:
        cache: The folder for compiled code. True takes the one that JAX has been given, or else the
            user's cache folder. False leaves JAX's cache as it is. Whoever can write to the
            folder can run code as you.

    Raises:
        OSError: If a folder was named, and cannot be written.

    Example:
        >>> from carrierzoo.inference import configure
        >>> configure()
    """
    jax.config.update("jax_enable_x64", True)
    folder = None
    if not isinstance(cache, bool):
        folder = _writable(cache)
    elif cache and jax.config.values["jax_compilation_cache_dir"] is None:
        # Without a home folder that can be written, each process compiles for itself.
        with contextlib.suppress(OSError, RuntimeError):
            folder = _writable(user_cache_dir("carrierzoo"))
    if folder is not None:
        jax.config.update("jax_compilation_cache_dir", folder)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    if cache is not False:
        share_with_jax()
