"""OptiCommPy's blind phase search, and its decision-directed Costas loop.

Both use the pilots, and get the window or the gain that makes the fewest errors on other bursts.
"""

import sys
from functools import partial

import numpy as np
from harness import serve

TEST_PHASES = 32


def errors_per_thousand(link, part, derotated):
    def bits(values):
        return link["bits"][np.abs(values[..., None] - link["points"]).argmin(axis=-1)]

    wrong = bits(derotated) != bits(link["sent"][part])
    return 1000 * np.delete(wrong, link["positions"], axis=1).mean()


def search(link, received, half_window):
    from optic.dsp.carrierRecovery import bps

    phase = bps(received.T.copy(), half_window, link["points"], TEST_PHASES).T
    derotated = received * np.exp(1j * np.unwrap(phase, period=np.pi / 2))
    # The search leaves quarter turns open, and slips by them. The nearest pilots decide.
    distances = np.abs(np.arange(received.shape[1])[:, None] - link["positions"])
    votes = (derotated[:, link["positions"]] * link["pilots"].conj()) @ 0.5**distances.T
    return derotated * 1j ** -np.round(np.angle(votes) / (np.pi / 2))


def costas(link, received, gain):
    from optic.dsp.carrierRecovery import ddpll

    # The loop starts at zero, so the first pilot sets the phase.
    start = np.angle(received[:, link["positions"][0]] / link["pilots"][0])
    samples = (received * np.exp(-1j * start[:, None])).T.copy()
    known = np.zeros_like(samples)
    known[link["positions"]] = link["pilots"][:, None]
    # There is no offset to follow, so the integrator is weak.
    integral = gain**2 / 100
    constants = 1 / integral, 1 / (2 * np.arctan(integral / (2 * gain)))
    phase = ddpll(samples, 1.0, 1.0, *constants, link["points"], known, link["positions"])
    return (samples * np.exp(1j * phase)).T


if __name__ == "__main__":
    link = dict(np.load(sys.argv[2]))
    receive, choices = {
        "search": (search, (3, 4, 5, 6, 8, 11, 15)),
        "costas": (costas, (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.8)),
    }[sys.argv[1]]

    judged, other = link["received"]
    chosen = min(choices, key=lambda each: errors_per_thousand(link, 1, receive(link, other, each)))
    print(f"{sys.argv[1]} takes {chosen}", file=sys.stderr)
    serve(lambda _: receive(link, judged, chosen), partial(errors_per_thousand, link, 0))
