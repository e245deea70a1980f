"""The declaration against the paper's equations, written out again."""

import jax
import numpy as np
import pytest
from numpyro import handlers
from scipy.linalg import hadamard

from carrierzoo.inference.receivers.system import draw_sites
from carrierzoo.models import constellation
from carrierzoo.models.blocks.multicarrier import fit_taps
from carrierzoo.models.systems.ofdm import ofdm

pytestmark = pytest.mark.more

QUIET = {"noise_variance": 1e-24, "num_subcarriers": 8, "prefix_length": 3, "num_symbols": 2}


def draw(**settings):
    return jax.device_get(draw_sites(ofdm, jax.random.key(0), QUIET | settings))


def unturned(sites):
    return sites["received"] * np.exp(-1j * sites["phase"])


def test_samples_follow_equations_5_to_9():
    pilots = np.array([[1j], [-1]])
    sites = draw(data_subcarriers=[1, 2, 6], pilot_subcarriers=[7], pilots=pilots)
    grid = np.zeros((2, 8), complex)
    grid[:, [1, 2, 6]], grid[:, [7]] = constellation("16qam").points[sites["symbol"]], pilots
    sent = grid @ np.exp(2j * np.pi * np.outer(np.arange(8), np.arange(-3, 8)) / 8) / np.sqrt(8)
    line = np.append(sites["preceding"], sent)
    np.testing.assert_allclose(
        unturned(sites).ravel(), np.convolve(line, sites["channel"], "valid"), atol=1e-9
    )
    np.testing.assert_allclose(sites["signal"], sent, atol=1e-9)


@pytest.mark.parametrize("restart", [False, True])
def test_a_step_is_an_ofdm_symbol_with_the_density_of_its_samples(restart):
    settings = QUIET | {"noise_variance": 0.1, "restart_phase": restart, "num_symbols": 3}
    sites = draw(**settings)
    shapes = {name: sites[name].shape for name in ("phase_steps", "phase", "signal", "received")}
    assert set(shapes.values()) == {(3, 11)} and sites["symbol"].shape == (3, 8)
    runs = sites["phase_steps"].reshape(3 if restart else 1, -1)
    ramp = 2 * np.pi * np.reshape(sites["cfo"], (-1, 1)) * np.arange(runs.shape[1]) / 8
    phase = (ramp + runs.cumsum(axis=1)).ravel()
    np.testing.assert_allclose(sites["phase"].ravel(), phase, atol=1e-12)

    latent = jax.device_put(
        {name: sites[name] for name in sites.keys() - {"received", "phase", "signal"}}
    )
    site = handlers.trace(handlers.substitute(ofdm, latent)).get_trace(
        sites["received"], **settings
    )["received"]
    arrived = np.convolve(np.append(sites["preceding"], sites["signal"]), sites["channel"], "valid")
    noise = sites["received"].ravel() - arrived * np.exp(1j * phase)
    expected = -(abs(noise) ** 2) / 0.1 - np.log(0.1 * np.pi)
    np.testing.assert_allclose(site["fn"].log_prob(site["value"]).ravel(), expected, atol=1e-9)


def test_codes_response_error_and_clock_act_on_the_subcarriers():
    response = np.exp(1j * np.arange(8)) * np.arange(1, 9)
    sites = draw(
        num_users=2, frequency_response=response, channel_error_variance=0.1, clock_sd_ppm=1e3
    )
    chips = constellation("16qam").points[sites["symbol"]] @ hadamard(8)[:2] / np.sqrt(2)
    slip = 1e-6 * sites["clock_ppm"] * np.array([[6.5], [17.5]])
    turn = np.exp(2j * np.pi * slip * np.array([0, 1, 2, 3, -4, -3, -2, -1]) / 8)
    seen = np.fft.fft(unturned(sites).reshape(2, 11)[:, 3:]) / np.sqrt(8)
    np.testing.assert_allclose(seen, chips * (response + sites["channel_error"]) * turn, atol=1e-9)


def test_what_a_recording_leaves_open_acts_where_it_is_said_to():
    response, modes = np.exp(1j * np.arange(8)), np.arange(16).reshape(8, 2) / 10
    noise = {"noisy_subcarriers": [5], "subcarrier_noise": [4.0], "prefix_noise": [9.0, 1, 0]}
    spreads = {"gain_sd": 0.1, "start_phase_sd": 1.0, "noise_sd_db": 1.0, "linewidth_sd_db": 1.0}
    sites = draw(frequency_response=response, channel_error_modes=modes, **noise, **spreads)
    grid = constellation("16qam").points[sites["symbol"]] * sites["gain"]
    grid *= response + modes @ sites["mode_weights"]
    grid[:, [5]] += 2 * sites["on_subcarriers"]
    body = np.fft.ifft(grid) * np.sqrt(8)
    prefix = body[:, 5:] + [3, 1, 0] * sites["on_prefix"]
    np.testing.assert_allclose(unturned(sites), np.hstack([prefix, body]), atol=1e-9)
    ramp = sites["start_phase"] + 2 * np.pi * sites["cfo"] * np.arange(22) / 8
    np.testing.assert_allclose(sites["phase"].ravel(), ramp + sites["phase_steps"].cumsum())


@pytest.mark.parametrize("restart", [False, True])
def test_the_phase_follows_equation_4(restart):
    settings = {"num_symbols": 400, "linewidth": 0.02, "restart_phase": restart}
    sites = draw(**settings)
    phase = sites["phase"].reshape(400 if restart else 1, -1)
    ramp = 2 * np.pi * np.reshape(sites["cfo"], (-1, 1)) * np.arange(phase.shape[1]) / 8
    steps = np.diff(phase - ramp, prepend=0)
    assert np.mean(steps**2) == pytest.approx(2 * np.pi * 0.02 / 8, rel=4 * np.sqrt(2 / steps.size))
    assert np.shape(sites["cfo"]) == ((400,) if restart else ())


@pytest.mark.parametrize("name", ["bpsk", "16qam"])
def test_the_gaussian_signal_repeats_its_prefix_and_is_real_where_appendix_a_says(name):
    sites = draw(signal="gaussian", constellation=name, num_symbols=500)
    signal = sites["signal"].reshape(500, 11)
    np.testing.assert_array_equal(signal[:, :3], signal[:, 8:])
    real = np.flatnonzero(np.all(signal[:, 3:].imag == 0, axis=0))
    assert real.tolist() == ([0, 4] if name == "bpsk" else [])
    np.testing.assert_allclose(np.mean(np.abs(signal) ** 2, axis=0), 1, atol=4 * np.sqrt(2 / 500))
    line = np.append(sites["preceding"], signal)
    np.testing.assert_allclose(
        unturned(sites), np.convolve(line, sites["channel"], "valid"), atol=1e-9
    )


def test_taps_are_found_from_a_response_with_empty_subcarriers():
    taps = np.array([0.8, 0.3j, -0.2, 0])
    response = np.fft.fft(taps, 16) * ~np.isin(np.arange(16), [0, 7, 8, 9])
    np.testing.assert_allclose(fit_taps(response, 4), taps, atol=1e-3)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"channel": [1], "frequency_response": np.ones(64)}, "not both"),
        ({"channel": [0, 0]}, "zero throughout"),
        ({"channel": [1, np.nan]}, "finite"),
        ({"received": np.ones((1, 70)), "frequency_response": np.ones(64)}, "leaves 62"),
        ({"received": np.ones(72)}, "shape"),
        ({"prefix_length": 65}, "too long"),
        ({"prefix_length": 1.5}, "whole number"),
        ({"data_subcarriers": [-1, 2]}, "from 0 to 63"),
        ({"data_subcarriers": [2, 2]}, "twice"),
        ({"data_subcarriers": [2], "pilot_subcarriers": [2]}, "both"),
        ({"pilots": np.ones((1, 2))}, "pilot_subcarriers"),
        ({"num_users": 65}, "Walsh"),
        ({"linewidth": -1.0}, "linewidth"),
        ({"signal": "white"}, "gaussian"),
        ({"gain_sd": 0.1}, "need a channel"),
        ({"channel": [1, 0], "channel_error_modes": np.ones((3, 1))}, r"\(2, modes\)"),
        ({"prefix_noise": -np.ones(8)}, "prefix_noise must be at least 0"),
        ({"noisy_subcarriers": [1], "subcarrier_noise": [1, 1]}, r"\(1,\)"),
        ({"linewidth": 0.0, "linewidth_sd_db": 3.0}, "linewidth"),
        ({"preceding_samples": [1]}, r"\(3,\)"),
    ],
)
def test_bad_settings_are_named(settings, cause):
    with pytest.raises(ValueError, match=cause):
        handlers.seed(ofdm, 0)(**settings)
