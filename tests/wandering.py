"""A QPSK link with phase noise and a CFO, and bursts of it that are made without the declaration."""

import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.contrib.control_flow import scan

from carrierzoo import models as zoo
from carrierzoo.inference import MixtureKalman

QPSK = zoo.constellation("qpsk")


def wandering(received, known=None):
    cfo = zoo.constant_cfo(0.05)

    def step(phase, inputs):
        phase = zoo.wiener_phase(phase + 2 * np.pi * cfo, step_variance=1e-3)
        signal = zoo.data_symbol("qpsk", inputs[0]) * jnp.exp(1j * phase)
        numpyro.sample("received", zoo.ComplexNormal(signal, 0.15), obs=inputs[1])
        return phase, None

    scan(step, zoo.initial_phase(), (known, received))


def wandering_burst(seed, length=400, pilots=True):
    """The samples, the pilots, the labels, and the decisions of a genie that knows the phase."""
    random = np.random.default_rng(seed)
    labels = random.integers(4, size=length)
    steps = 2 * np.pi * random.uniform(-0.05, 0.05) + random.normal(0, 1e-3**0.5, length)
    turn = np.exp(1j * (random.uniform(-np.pi, np.pi) + np.cumsum(steps)))
    received = QPSK.points[labels] * turn + random.normal(0, 0.075**0.5, (length, 2)) @ [1, 1j]
    known = np.where((np.arange(length) % 20 == 5) & pilots, QPSK.points[labels], np.nan)
    return received, known, labels, QPSK.nearest(received / turn)


RECEIVER = MixtureKalman(wandering)
