import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

import pytest
from click.testing import CliRunner

from carrierzoo.cli import main
from carrierzoo.cli._sweep import _parse_values


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("0:0.3:0.1", [0.0, 0.1, 0.2, 0.3]),
        ("4:-4:-4", [4, 0, -4]),
        ("1e-3, 2", [0.001, 2]),
        ("bpsk,8psk", ["bpsk", "8psk"]),
    ],
)
def test_values(text, values):
    assert _parse_values(None, None, text) == values


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("sweep blind-cfo --values 0:1:0", "START:STOP:STEP"),
        ("sweep blind-cfo --values 5:1:1", "from 1 to 1000 points"),
        ("sweep blind-cfo --values a,b", "decibels"),
        ("sweep blind-cfo --over max_cfo", "--values"),
        ("sweep blind-cfo --over max_cfo --values=-1,1", "max_cfo must be"),
        ("sweep blind-cfo --set max_bursts=3", "name of an option"),
        ("sweep blind-cfo --method bets", "did you mean 'best'"),
        ("sweep blind-cfo --evidence smcc", "did you mean 'smc'"),
        ("sweep blind-cfo --evidence smc:many", "whole number"),
        ("sweep blind-cfo --method none", "at least one method"),
        ("calibrate blind-cfo --set noise=1", "no setting 'noise'"),
        ("reproduce drifting-carrier", "no paper"),
    ],
)
def test_bad_input_exits_with_2_and_writes_nothing(arguments, message, tmp_path):
    result = CliRunner().invoke(main, [*arguments.split(), "--out", str(tmp_path / "out")])
    assert result.exit_code == 2 and message in result.output
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_an_unreliable_information_rate_is_marked(tmp_path):
    arguments = "sweep phase-noise --method none --values 10 --max-bursts 2 --evidence smc:4"
    result = CliRunner().invoke(main, [*arguments.split(), "--out", str(tmp_path)])
    assert "Warning: " in result.stderr and "unreliable" in result.stderr
    assert "smc, UNRELIABLE" in result.output
    assert "degenerated" in (tmp_path / "sweep.csv").read_text()


def test_reproduce_resumes_and_keeps_its_sizes_apart(tmp_path, monkeypatch):
    paper = ModuleType("carrierzoo.comparisons.papers.blind_cfo")
    paper.__spec__ = ModuleSpec(paper.__name__, None)

    def square(task):
        print("computing")
        return {"square": task**2}

    def reproduce(key, out, *, full, executor):
        return [out / f"{full}-{chunk['square']}" for chunk in executor.map(square, [2, 3])]

    paper.reproduce = reproduce
    monkeypatch.setitem(sys.modules, paper.__name__, paper)
    arguments = ["reproduce", "blind-cfo", "--out", str(tmp_path)]
    first, again = (CliRunner().invoke(main, [*arguments, "--full"]).output for _ in range(2))
    assert (first.count("computing"), again.count("computing")) == (2, 0)
    assert "True-4" in again and "True-9" in again
    assert "differs in its size" in CliRunner().invoke(main, arguments).output
