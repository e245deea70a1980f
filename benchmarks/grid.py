"""`exact` against a plain NumPy forward-backward on 256 phases, for 16,000 symbols of 8PSK at 6.5 dB."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from harness import race, timed
from numpyro.contrib.control_flow import scan

import carrierzoo as cz
from carrierzoo import models as zoo

jax.config.update("jax_enable_x64", True)

LENGTH, NOISE, CELLS = 16_000, 0.22, 256
POINTS, KEY = zoo.constellation("8psk").points, jax.random.key(0)
KNOWN = np.where(np.arange(LENGTH) % 20 == 0, POINTS[0], np.nan)


def link(received=None, degrees=3.0):
    def step(phase, inputs):
        phase = zoo.wiener_phase(phase, step_variance=jnp.deg2rad(degrees) ** 2)
        signal = zoo.data_symbol("8psk", inputs[0]) * jnp.exp(1j * phase)
        numpyro.sample("received", zoo.ComplexNormal(signal, NOISE), obs=inputs[1])
        return phase, None

    scan(step, zoo.initial_phase(), (KNOWN, received))


def by_hand(received, degrees):
    phasors = np.exp(2j * np.pi * np.arange(CELLS) / CELLS)
    matrix = np.exp(-((np.angle(np.outer(phasors, phasors.conj()), deg=True) / degrees) ** 2) / 2)
    sent = np.where(np.isnan(KNOWN)[:, None], POINTS, KNOWN[:, None])
    tables = np.array(
        [np.exp(-(abs(received[:, None] - np.outer(x, phasors)) ** 2) / NOISE) for x in sent.T]
    )
    likelihood, others = tables.sum(axis=0), np.ones((LENGTH, CELLS))
    for direction in (1, -1):
        message = np.ones(CELLS)
        for row, own in zip(others[::direction], likelihood[::direction], strict=True):
            row *= message
            message = matrix @ (own * message / (own @ message))
    return POINTS[np.einsum("stc,tc->ts", tables, others).argmax(axis=1)]


def compare(degrees):
    burst = cz.simulate(link, KEY, degrees=degrees)

    def errors(decide):
        return timed(lambda _: np.sum((decide() != burst.truth["symbols"])[np.isnan(KNOWN)]))

    def by(method):
        return errors(
            lambda: cz.estimate(link, KEY, burst.received, method=method, degrees=degrees)[
                "symbols"
            ]
        )

    rivals = {"NumPy": errors(lambda: by_hand(burst.received, degrees))}
    rivals |= {method: by(method) for method in ("exact", "best", "mixture-kalman")}
    race(f"Phase noise of {degrees:g}° a symbol", rivals, 3, "symbol errors")


if __name__ == "__main__":
    compare(3.0)
    compare(1.0)
