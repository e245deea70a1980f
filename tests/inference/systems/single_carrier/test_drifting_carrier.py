"""The receiver for real signals."""

import jax
import numpy as np
import pytest

from carrierzoo.inference.receivers import estimate
from carrierzoo.models import constellation
from carrierzoo.recordings import read

KEY = jax.random.key(0)


def errors(decided, sent, symmetry):
    """Symbol errors under the best of the rotations that a blind receiver cannot tell apart."""
    turns = np.exp(2j * np.pi * np.arange(symmetry) / symmetry)
    return min(np.sum(np.abs(decided * turn - sent) > 1e-6) for turn in turns)


@pytest.mark.parametrize("name", ["il01", "kr01", "picsat", "picsat_9k6", "pwsat2"])
@pytest.mark.slow
def test_satellite_frames_have_no_error(shared, name):
    folder = shared / "recordings/satellites"
    received, sent = (
        read(folder / f"{name}.sigmf-meta").received,
        np.loadtxt(folder / f"{name}.truth.txt"),
    )
    result = estimate("drifting-carrier", KEY, received, constellation="bpsk")
    assert errors(result["symbols"], sent, 2) == 0
    np.testing.assert_array_equal(np.sign(result["llr"][:, 0]), result["symbols"].real)
    np.testing.assert_array_equal(np.sign(result["equalized"].real), result["symbols"].real)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "snr_db", "gain", "cfo", "drift", "jump"),
    [
        ("bpsk", 9.5, 1.0, 0.2, -1e-4, 0),
        ("bpsk", 9.5, 3e4, -0.05, 2e-4, 0),
        ("bpsk", 12, 1e-3, 0.02, -8e-5, 0.03),
        ("bpsk", 60, 1.0, -0.1, 1e-5, 0),
        ("qpsk", 14, 1.0, 0.08, -1e-4, 0),
        ("16qam", 23, 1.0, -0.02, 3e-5, 0),
    ],
)
def test_harder_simulated_frames(name, snr_db, gain, cfo, drift, jump):
    """Beyond the shared frames in offset, drift, noise and scale. `jump` is a step in the offset."""
    alphabet, random, times = constellation(name), np.random.default_rng(0), np.arange(386)
    sent = random.choice(alphabet.points, (3, 386))
    phase = (
        2
        * np.pi
        * (np.cumsum(cfo + drift * times + jump * (times > 200)) + random.uniform(size=(3, 1)))
    )
    noise = random.normal(0, np.sqrt(0.5 * 10 ** (-snr_db / 10)), (3, 386, 2)) @ [1, 1j]
    result = estimate(
        "drifting-carrier", KEY, gain * (sent * np.exp(1j * phase) + noise), constellation=name
    )
    ideal = alphabet.points[alphabet.nearest(sent + noise * np.exp(-1j * phase))]
    for burst in range(3):
        assert errors(result["symbols"][burst], ideal[burst], alphabet.symmetry) == 0
    assert np.all(np.abs(result["gain"] - gain) < 4 * result["gain_sd"])
    if not jump:
        assert np.all(np.abs(result["cfo"] - cfo) < 4 * result["cfo_sd"])
