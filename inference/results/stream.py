"""What the algorithms that take their data in chunks have in common."""

import json
import os
import zipfile
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from ..program import Data, Structure, require_chunkable, takes_clock
from .files import replacing

Kind = TypeVar("Kind", bound="Stream")


class Stream:
    """An engine that is given its data in chunks. Get one from the engine's `stream` or `resume`.

    Attributes:
        steps: How many it has given its answer for.
        log_evidence: Of all of them.
        log_evidence_error: Its Monte Carlo standard error; zero if nothing is random.

    >>> import jax
    >>> from carrierzoo.inference import SMC
    >>> from carrierzoo.models import blind_cfo
    >>> stream = SMC(blind_cfo).stream(jax.random.key(0))
    >>> chunk = stream.feed(received[:50])  # doctest: +SKIP
    >>> stream.save("state.npz")  # doctest: +SKIP
    """

    # The entry of the file that holds its header, and what such a file is called in a message.
    _HEADER: str
    _KIND: str
    _VERSION = 1

    def __init__(self, model: Callable[..., Any]) -> None:
        self.steps, self.log_evidence, self.log_evidence_error = 0, 0.0, 0.0
        self._takes_clock, self._plan = takes_clock(model), dict[str, str]()
        self._checked: list[Structure] = []

    def feed(self, *args: Any, **kwargs: Any) -> Any:
        """Takes the next chunk; the arguments are the model's, for this chunk alone.

        A model with the keyword `first_step` is given the index of the chunk's first step. If the
        engine fails, the stream stays as it was.
        """
        raise NotImplementedError

    def _clock(self) -> dict[str, Any]:
        return {"first_step": np.asarray(self.steps)} if self._takes_clock else {}

    def _require_chunkable(self, structure: Structure, data: Data) -> None:
        if structure not in self._checked:
            require_chunkable(structure, data)
            self._checked = [structure, *self._checked[:8]]

    def _stored(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """The engine's own part of the header, and its arrays."""
        raise NotImplementedError

    def _restore(self, header: dict[str, Any], arrays: dict[str, Any]) -> None:
        raise NotImplementedError

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the state, atomically, as an `.npz` file for the engine's `resume`."""
        header, arrays = self._stored()
        header |= {"steps": self.steps, "log_evidence": self.log_evidence, "plan": self._plan}
        arrays = arrays | {self._HEADER: json.dumps(header), "format_version": self._VERSION}
        with replacing(path) as temporary, temporary.open("wb") as file:
            np.savez(file, **arrays)


def resumed(stream: Kind, path: str | os.PathLike[str]) -> Kind:
    """A fresh `stream`, with the state that `Stream.save` wrote."""
    try:
        with np.load(path, allow_pickle=False) as file:
            arrays = dict(file)
        if (version := int(arrays.pop("format_version"))) <= stream._VERSION:
            header = json.loads(str(arrays.pop(stream._HEADER)))
            stream.steps, stream.log_evidence = int(header["steps"]), float(header["log_evidence"])
            stream._plan = header["plan"]
            stream._restore(header | {"format_version": version}, arrays)
            return stream
    except (
        KeyError,
        TypeError,
        ValueError,
        EOFError,
        RuntimeError,
        zipfile.BadZipFile,
    ) as error:
        raise ValueError(f"{path} is not {stream._KIND}, or is damaged.") from error
    raise ValueError(f"{path} has format version {version}; update carrierzoo to read it.")
