"""What the engine raises and warns."""

import sys
import warnings
from collections.abc import Generator
from contextlib import contextmanager
from contextvars import ContextVar


class ProgramError(ValueError):
    """The program has a form that the engine cannot read. The message gives the way out."""


class FilterError(ValueError):
    """The filter has no answer for these data. The message names the step."""


class FilterWarning(UserWarning):
    """There is an answer, but it should not be trusted as it stands."""


class Problem(str):
    """What was announced, with the index of its burst in a batch, if that is known."""

    burst: int | None = None


_problems: ContextVar[list[Problem] | None] = ContextVar("problems", default=None)
_noted: ContextVar[tuple[list[str], object] | None] = ContextVar("noted", default=None)
_burst: ContextVar[int | None] = ContextVar("burst", default=None)


@contextmanager
def in_burst(index: int) -> Generator[None]:
    """Problems within the block are this burst's, also if it is handed on as a batch of one."""
    token = _burst.set(index if _burst.get() is None else _burst.get())
    try:
        yield
    finally:
        _burst.reset(token)


@contextmanager
def collected_problems() -> Generator[list[Problem]]:
    """What is announced within the block goes into the list, and gives no warning.

    Unlike `warnings.catch_warnings`, it holds for this thread alone.
    """
    token = _problems.set(found := [])
    try:
        yield found
    finally:
        _problems.reset(token)


@contextmanager
def noted_problems(found: list[str] | None = None) -> Generator[list[str]]:
    """What is announced within the block, and not collected there, goes into the list as well."""
    found, outer = [] if found is None else found, _problems.get()
    token = _noted.set((found, outer))
    try:
        yield found
    finally:
        _noted.reset(token)


def announce(*problems: str | None) -> str | None:
    """Gives a `FilterWarning` at the user's line for each problem, and returns the first."""
    found, frame, level = list(filter(None, problems)), sys._getframe(), 1
    if (noted := _noted.get()) and noted[1] is _problems.get():
        noted[0].extend(each for each in found if each not in noted[0])
    if (collected := _problems.get()) is not None:
        for problem in map(Problem, found):
            problem.burst = _burst.get()
            collected.append(problem)
    elif found:
        while frame.f_back and frame.f_globals.get("__name__", "").startswith("carrierzoo."):
            frame, level = frame.f_back, level + 1
        for problem in found:
            warnings.warn(problem, FilterWarning, stacklevel=level)
    return found[0] if found else None
