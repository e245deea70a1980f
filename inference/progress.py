"""One line that says what is running, for a terminal and for a notebook.

Work marks its stages with `Progress`. A thread shows those that are open, so the line also moves while JAX
compiles. It appears by itself in a terminal or a notebook, and goes when the work ends.
"""

import logging
import multiprocessing
import shutil
import sys
import threading
import time
from collections.abc import Collection, Iterator
from typing import Any, Self, TypeVar

from jax import monitoring
from tqdm import tqdm

Item = TypeVar("Item")

# In seconds: before the line appears by itself, before a notice goes to the log, and between two lines.
_QUICK, _SILENCE, _TICK = 2.0, 5.0, 0.3
_COMPILING = "/jax/core/compile/"

_LOG, _LOCK = logging.getLogger("carrierzoo"), threading.Lock()
_stages: list["Progress"] = []
_compiling: dict[int, int] = {}


def _count(event: str, change: int) -> None:
    if event.startswith(_COMPILING):
        thread = threading.get_ident()
        _compiling[thread] = _compiling.get(thread, 0) + change


# JAX reports a scalar when it begins to trace, lower or compile, and a duration when it has ended.
monitoring.register_scalar_listener(lambda event, value, **_: _count(event, 1))
monitoring.register_event_duration_secs_listener(
    lambda event, duration_secs, **_: _count(event, -1)
)


def _notebook() -> Any:
    """IPython's display module, within a kernel."""
    shell = "IPython" in sys.modules and sys.modules["IPython"].get_ipython()
    return sys.modules.get("IPython.display") if hasattr(shell, "kernel") else None


def _is_watched() -> bool:
    if multiprocessing.parent_process() or not _LOG.isEnabledFor(logging.WARNING):
        return False
    return bool(_notebook() or sys.stderr and not sys.stderr.closed and sys.stderr.isatty())


class _Line(threading.Thread):
    """It lives as long as any stage is open."""

    def __init__(self) -> None:
        super().__init__(daemon=True)
        self._is_watched, self._shown, self._handle = _is_watched(), "", None
        self.ended = threading.Event()

    def run(self) -> None:
        while not self.ended.wait(_TICK):
            with _LOCK:
                if not self.ended.is_set():
                    self.refresh()

    def refresh(self) -> None:
        now = time.monotonic()
        is_long = self._is_watched and now - _stages[0].start > _QUICK
        if is_long or any(stage.at_once for stage in _stages):
            parts = [stage.name for stage in _stages[:-1] if not stage.total]
            parts += [stage.meter(now) for stage in _stages if stage.total or stage is _stages[-1]]
            self.show(
                " > ".join(parts + ["compiling"] * any(n > 0 for n in [*_compiling.values()]))
            )
            return
        noticed = [stage for stage in _stages if stage.notice]
        if noticed and now - noticed[-1].start > _SILENCE:
            _LOG.warning(noticed[-1].notice)
            for stage in noticed:
                stage.notice = None

    def show(self, text: str) -> None:
        if text == self._shown:
            return
        if display := _notebook():
            content = {"text/plain": text} if text else {"text/html": ""}
            if self._handle is None:
                self._handle = display.display(content, raw=True, display_id=True)
            else:
                self._handle.update(content, raw=True)
        elif sys.stderr and not sys.stderr.closed:
            text = text[1 - shutil.get_terminal_size().columns :]
            # The cursor goes back, so that a warning is written over the line and not after it.
            print(f"\r{text.ljust(len(self._shown))}\r", end="", file=sys.stderr, flush=True)
        self._shown = text


class Progress:
    """A stage of work, as a context manager.

    Args:
        total: Its units, of which `update` counts those that are done.
        at_once: Whether to show it from the start, also where no one seems to watch.
        notice: For the log, if it takes long and no line is shown.
    """

    _line: _Line

    def __init__(
        self, name: str, total: int | None = None, at_once: bool = False, notice: str | None = None
    ) -> None:
        self.name, self.total, self.at_once, self.notice = name, total, at_once, notice
        self.n, self.start = 0, time.monotonic()

    def update(self, count: int = 1) -> None:
        self.n += count

    def meter(self, now: float) -> str:
        form = (
            "{desc} {percentage:.0f}% [{elapsed}<{remaining}]"
            if self.total
            else "{desc} [{elapsed}]"
        )
        done, seconds = min(self.n, self.total or 0), now - self.start
        return tqdm.format_meter(done, self.total or 0, seconds, prefix=self.name, bar_format=form)

    def __enter__(self) -> Self:
        with _LOCK:
            _stages.append(self)
            if len(_stages) == 1:
                Progress._line = _Line()
                Progress._line.start()
            if self.at_once:
                self._line.refresh()
        return self

    def __exit__(self, *_: Any) -> None:
        with _LOCK:
            _stages.remove(self)
            if not _stages:
                self._line.ended.set()
            if not _stages or self.at_once:
                self._line.show("")


def counted(items: Collection[Item], name: str, at_once: bool = False) -> Iterator[Item]:
    """Goes through `items` as a stage."""
    with Progress(name, len(items), at_once) as stage:
        for item in items:
            yield item
            stage.update()
