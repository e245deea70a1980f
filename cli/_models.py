"""`carrierzoo models`."""

import inspect
import textwrap

import click


@click.command()
def models() -> None:
    """List the models, with their settings and methods."""
    from ..inference.receivers._catalogue import NAMES, find_system

    for name in NAMES:
        system = find_system(name)
        click.echo(f"{name}: {(inspect.getdoc(system.model) or '').splitlines()[0]}")
        settings = ", ".join(f"{setting}={value}" for setting, value in system.defaults.items())
        for line in (f"settings: {settings}", f"methods: {', '.join(system.methods)}"):
            click.echo(textwrap.fill(line, 100, initial_indent="  ", subsequent_indent="    "))
