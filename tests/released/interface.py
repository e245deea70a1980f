"""Describes the public interface. Run at a release, it writes the record that later ones must keep."""

import dataclasses
import dis
import importlib
import inspect
import json
import sys
from pathlib import Path

import click

PACKAGES = (
    "models",
    "inference",
    "inference.resampling",
    "inference.receivers",
    "comparisons",
    "recordings",
)


def _default(value):
    """A plain value as it is written, and a function by its name."""
    if value is None or isinstance(value, bool | int | float | complex | str | tuple):
        return f"={value!r}"
    return f"={value.__name__}" if inspect.isfunction(value) else "=..."


def _parameters(function):
    """Each as "kind name", with "=" and the default if it has one."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [
        f"{each.kind.name.lower()} {each.name}"
        + ("" if each.default is each.empty else _default(each.default))
        for each in parameters
    ]


def _ours(value):
    return getattr(value, "__module__", "").startswith("carrierzoo")


def _members(kind):
    """The public attributes that our own classes give to `kind`, and those set on its instances."""
    found = {}
    for base in filter(_ours, reversed(kind.__mro__)):
        for name, member in vars(base).items():
            member = getattr(member, "__func__", member)
            if inspect.isfunction(member):
                code = member.__code__
                stored = [
                    each.argval
                    for each in dis.get_instructions(code)
                    if each.opname == "STORE_ATTR" and name == "__init__"
                ]
                found |= {each: [] for each in stored if each not in found}
            found[name] = _parameters(member) if inspect.isfunction(member) else []
        if dataclasses.is_dataclass(base):
            found |= {field.name: [] for field in dataclasses.fields(base)}
    return {name: value for name, value in found.items() if not name.startswith("_")}


def _returned(call):
    returned = inspect.signature(call, eval_str=True).return_annotation
    return getattr(returned, "__args__", [returned])


def _returned_classes():
    """Results that users hold without importing their classes, by the call that returns them."""
    from carrierzoo import comparisons, inference, models
    from carrierzoo.inference import receivers

    calls = [
        inference.SMC.init,
        inference.SMC.step,
        inference.SMC.stream,
        inference.MixtureKalman.run,
        inference.MixtureKalman.stream,
        inference.Grid.run,
        inference.NUTSReference.run,
        receivers.simulate,
        models.constellation,
        comparisons.check_fit,
        comparisons.particle_study,
        comparisons.rank_models,
        comparisons.reproduce,
    ]
    for call in calls:
        for index, kind in enumerate(_returned(call)):
            name = call.__qualname__.replace(
                "ReferenceEngine", "NUTSReference"
            )  # it inherits `run`
            yield f"{name}()[{index}]", kind
    for name, start in (("Stream", inference.SMC), ("MixtureStream", inference.MixtureKalman)):
        yield f"{name}.feed()[0]", _returned(_returned(start.stream)[0].feed)[0]


def describe():
    """By name, the parameters of a callable, or the flags of a command; otherwise nothing."""
    from carrierzoo.cli import main

    found = {}
    for package in PACKAGES:
        module = importlib.import_module(f"carrierzoo.{package}")
        for name in module.__all__:
            value, path = getattr(module, name), f"{package}.{name}"
            found[path] = _parameters(value) if callable(value) else []
            if inspect.isclass(value):
                found |= {f"{path}.{each}": part for each, part in _members(value).items()}
    for path, kind in _returned_classes():
        found |= {f"{path}.{each}": part for each, part in _members(kind).items()}

    context = click.Context(main)
    for name in main.list_commands(context):
        parameters = main.get_command(context, name).params
        arguments = [each for each in parameters if isinstance(each, click.Argument)]
        found[f"carrierzoo {name}"] = [
            f"positional_only {each.name}{'' if each.required else '=None'}" for each in arguments
        ] + [
            f"keyword_only {flag}{'' if each.required else _default(each.default)}"
            for each in parameters
            if each not in arguments
            for flag in each.opts + each.secondary_opts
        ]

    from carrierzoo.inference.receivers import NAMES, find_system

    for name in NAMES:
        system = find_system(name)
        found[f"{name} --set"] = [
            f"keyword_only {setting}{_default(value)}" for setting, value in system.defaults.items()
        ]
        found |= {f"{name} --method {method}": [] for method in system.methods}
        found |= {f"sweep {name} --method {method}": [] for method in system.genies}
    return found


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(part)}" for name, part in describe().items())
    Path(sys.argv[1]).write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
