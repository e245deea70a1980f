"""Streams of each format version, saved after 200 samples, go on with the next 100."""

from pathlib import Path

import numpy as np
import pytest
from wandering import QPSK, RECEIVER, wandering_burst

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "seed", "pilots", "lag"),
    [
        ("mixture-stream-v1", 2, True, 100),
        ("mixture-stream-v1-blind", 3, False, 32),
        ("mixture-stream-v2", 2, True, 100),
    ],
)
def test_a_stored_mixture_goes_on(name, seed, pilots, lag):
    received, known, labels, genie = wandering_burst(seed, pilots=pilots)
    stream = RECEIVER.resume(FIXTURES / f"{name}.npz")
    undecided = stream.undecided().smoothed["symbol"].probabilities
    part = stream.feed(received[200:300], known[200:300])
    assert (part.first_step, stream.steps, len(undecided)) == (200 - lag, 300 - lag, lag)

    steps, law = slice(200 - lag, 300 - lag), part.smoothed["symbol"].probabilities
    is_data, decided = np.isnan(known[steps]), QPSK.points[law.argmax(axis=1)]
    # A blind stream keeps to the rotation that it had when it was saved.
    assert np.mean(law[:lag].argmax(axis=1) == undecided.argmax(axis=1), where=is_data[:lag]) > 0.9
    errors = [np.sum((QPSK.nearest(decided * 1j**k) != labels[steps])[is_data]) for k in range(4)]
    assert (errors[0] if pilots else min(errors)) <= np.sum((genie != labels)[steps]) + 2
