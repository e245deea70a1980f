"""The `carrierzoo` command: a thin layer, whose every action is one call from Python too."""

from ._main import main

__all__ = ["main"]
