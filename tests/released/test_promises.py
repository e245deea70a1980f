"""A program written against a release keeps working, and the files that it stored stay as they were."""

import hashlib
import json
from pathlib import Path

import pytest
from released import outputs
from released.interface import describe

HERE = Path(__file__).parent
RECORDS = sorted(HERE.glob("*.json"))


def _parse(parameters):
    parsed = [each.split(" ", 1) for each in parameters]
    return [(kind, *rest.partition("=")[::2]) for kind, rest in parsed]


def broken_calls(before, now):
    """Why a call that fitted the parameters `before` might not fit those of `now`."""
    before, now = _parse(before), _parse(now)
    by_name = {name: (index, kind, default) for index, (kind, name, default) in enumerate(now)}
    for index, (kind, name, default) in enumerate(before):
        if name not in by_name:
            yield f"{name} is gone"
            continue
        new_index, new_kind, new_default = by_name[name]
        if new_kind not in (kind, "positional_or_keyword") or kind.startswith("var") != (
            new_kind.startswith("var")
        ):
            yield f"{name} is now {new_kind}"
        if kind.startswith("positional") and new_index != index:
            yield f"{name} has moved"
        if default and not new_default:
            yield f"{name} has lost its default"
        elif default not in ("", "...", new_default):
            yield f"{name} has the default {new_default}, and had {default}"
    known = {name for _, name, _ in before}
    for kind, name, default in now:
        if name not in known and not default and not kind.startswith("var"):
            yield f"{name} is new, and has no default"


@pytest.mark.parametrize("record", RECORDS, ids=lambda path: path.stem)
def test_every_released_name_parameter_flag_and_method_is_still_there(record):
    released, now = json.loads(record.read_text(encoding="utf-8")), describe()
    assert [name for name in released if name not in now] == []
    # The default None judges the particle filter, which is what a038e5e called "best" there.
    for name in ("calibrate", "check_fit", "compare", "particle_study"):
        parameters = released[f"comparisons.{name}"]
        parameters[:] = [each.replace("method='best'", "method=None") for each in parameters]
    # One mode of several was a wrong posterior; with a single mode nothing has changed.
    export = released["NUTSReference.run()[0].to_arviz"]
    export[:] = [each.replace("mode=0", "mode=None") for each in export]
    faults = {name: list(broken_calls(released[name], now[name])) for name in released}
    # Users are handed these, and never construct them.
    handed = ("inference.Posterior", "inference.Stream", "inference.receivers.Estimate")
    assert {name: each for name, each in faults.items() if each and name not in handed} == {}


@pytest.mark.parametrize(
    "now",
    [
        ["positional_or_keyword a"],
        ["positional_or_keyword b=1", "positional_or_keyword a=0"],
        ["positional_or_keyword a", "keyword_only b=1"],
        ["positional_or_keyword a", "positional_or_keyword b"],
        ["positional_or_keyword a", "positional_or_keyword b=2"],
        ["positional_or_keyword a", "positional_or_keyword b=1", "keyword_only c"],
    ],
)
def test_the_guard_notices_a_break(now):
    before = ["positional_or_keyword a", "positional_or_keyword b=1"]
    assert list(broken_calls(before, now))
    assert not list(broken_calls(before, [*before, "keyword_only c=None"]))


def test_the_stored_files_of_each_release_are_unchanged():
    lines = (HERE / "fixtures.sha256").read_text(encoding="utf-8").splitlines()
    assert lines and RECORDS
    for digest, name in map(str.split, lines):
        content = (HERE.parent / "fixtures" / name).read_bytes()
        assert hashlib.sha256(content).hexdigest() == digest, name


def _outputs():
    for record in sorted((HERE / "arrays").glob("*.json")):
        for case, arrays in json.loads(record.read_text(encoding="utf-8")).items():
            # The other models take half a minute each to compile, and assemble their arrays alike.
            is_quick = case in ("blind-cfo best", "phase-noise best")
            marks = () if is_quick else pytest.mark.slow
            yield pytest.param(*case.split(), arrays, id=f"{record.stem} {case}", marks=marks)


@pytest.mark.parametrize(("model", "method", "released"), list(_outputs()))
def test_every_released_array_is_still_there(model, method, released):
    now = outputs.describe(model, method)
    assert {name: now.get(name) for name in released} == released
