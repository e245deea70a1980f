"""The group of commands, and how errors and warnings reach the user.

Commands import the library inside their functions, so that `--help` need not wait for JAX.
"""

import gc
import importlib
import os
import sys
import warnings
from typing import Any

import click

# Each is the function of that name in the module of that name.
_COMMANDS = ("models", "simulate", "estimate", "fit", "compare", "calibrate", "sweep", "reproduce")


class _BadInput(click.ClickException):
    exit_code = 2


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    click.echo(f"Warning: {message}", err=True)


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        return getattr(importlib.import_module(f"._{cmd_name}", __package__), cmd_name)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            with warnings.catch_warnings():
                warnings.showwarning = _show_warning
                return super().invoke(ctx)
        except click.UsageError as error:
            raise _BadInput(error.format_message()) from error
        except (ValueError, OSError, MemoryError) as error:
            if os.environ.get("CARRIERZOO_DEBUG") or isinstance(error, BrokenPipeError):
                raise
            raise _BadInput(
                str(error).strip().partition("\n")[0] or type(error).__name__
            ) from error


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="carrierzoo")
def main() -> None:
    """Radio-impairment models, their particle filters, and the references that check them.

    MODEL is a name from `carrierzoo models`, or file.py:function.
    """
    # Our matrices are small. More threads only spin, on cores that other processes need.
    if "numpy" not in sys.modules:
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        # Importing and tracing make objects that live on, and Python would keep going through them.
        gc.set_threshold(50_000, 20, 20)
