"""The example that a new user starts from."""

from pathlib import Path

import jax
import pytest

from carrierzoo.comparisons import compare
from carrierzoo.inference.receivers import simulate

EXAMPLE = Path(__file__).parents[1] / "examples/my_radio.py"


def test_phase_noise_a_spur_and_iq_imbalance_take_twenty_lines():
    assert len(EXAMPLE.read_text().splitlines()) <= 20
    burst = simulate(f"{EXAMPLE}:my_radio", jax.random.key(0))
    assert {"phase", "spur_level_dbc", "iq_gain_db", "iq_skew"} <= burst.truth.keys()


@pytest.mark.slow
def test_its_filter_agrees_with_nuts():
    report = compare(f"{EXAMPLE}:my_radio", jax.random.key(0))
    assert report.verdict == "agrees", str(report)
