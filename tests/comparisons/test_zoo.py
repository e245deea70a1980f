"""The particle filter of every zoo model, in the runs that make the manual's table of verdicts."""

import runpy
from pathlib import Path

import pytest

TABLE = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "verdicts.py"))
CASES = {model: rest for model, *rest, methods in TABLE["CASES"] if TABLE["FILTER"] in methods}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::carrierzoo.inference.FilterWarning")
@pytest.mark.parametrize("model", CASES)
def test_the_filter_agrees_and_is_calibrated(model):
    ((_, report, calibration),) = TABLE["judged"](model, *CASES[model], [TABLE["FILTER"]])
    assert report.verdict == "agrees", str(report)
    assert calibration.verdict == "passes", repr(calibration)
