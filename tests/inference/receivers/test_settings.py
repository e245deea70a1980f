"""Every setting of every model takes a second value, from simulation to the receiver's reading of it.

Compiling a receiver for each would take half an hour, so this stops just before.
"""

import jax
import numpy as np
import pytest

from carrierzoo import models as zoo
from carrierzoo.inference.mixture.interface import receiver_for
from carrierzoo.inference.program import read
from carrierzoo.inference.receivers import NAMES, find_system, simulate

TAPS = np.array([1, 0.3j])
SMALL = {"ofdm": {"num_subcarriers": 16, "prefix_length": 4}}

# Where half or twice the default will not do. A mapping has the other settings that it needs.
SECOND = {
    "constellation": "8psk",
    "front_end": zoo.iq_imbalance(1.0, 0.1),
    "noise_variance": 0.03,
    "cfo_sd": 0.01,
    "pilot_positions": np.array([0, 7, 30]),
    "pilots": {"pilots": np.array([1j, -1]), "pilot_positions": np.array([0, 9])},
    "prior": {"prior": "dct", "dct_terms": 5},
    "dct_terms": 5,
    "fading_order": 1,
    "channel": TAPS,
    "frequency_response": np.fft.fft(TAPS, 16),
    "channel_error_variance": {"channel_error_variance": 1e-3, "channel": TAPS},
    "channel_error_modes": {"channel_error_modes": 0.03 * np.eye(2), "channel": TAPS},
    "gain_sd": {"gain_sd": 0.1, "channel": TAPS},
    "clock_sd_ppm": 40.0,
    "data_subcarriers": np.arange(2, 14),
    "pilot_subcarriers": np.array([0, 8]),
    "ofdm pilots": {"pilots": np.array([[1, -1]]), "pilot_subcarriers": np.array([0, 8])},
    "ofdm known_symbols": np.where(np.arange(16)[None] % 2, np.nan, 1),
    "ofdm doppler": {"doppler": 0.01, "pilot_subcarriers": np.array([0, 8])},
    "num_users": 2,
    "signal": "gaussian",
    "preceding_samples": np.ones(3),
    "linewidth_sd_db": 5.0,
    "noise_sd_db": 3.0,
    "start_phase_sd": 0.1,
    "subcarrier_noise": np.full(16, 0.01),
    "noisy_subcarriers": {"noisy_subcarriers": np.array([3]), "subcarrier_noise": np.ones(1)},
    "prefix_noise": np.full(4, 0.1),
    "prefix_length": 3,
    "num_subcarriers": 32,
    "delay_profile": (0.8, 0.2),
    "subcarriers": np.arange(12).reshape(3, 4),
    "known_symbols": np.exp(1j * np.arange(48) ** 2).reshape(4, 3, 1, 4),
    "user_powers": np.array([1, 0.5, 2]),
    "allocation": "random",
    "num_transmit_antennas": {"num_transmit_antennas": 2, "num_receive_antennas": 2},
    "training_blocks": 2,
    "beam_width": 2,
}


def second_value(model, name, default):
    if (given := SECOND.get(f"{model} {name}", SECOND.get(name))) is not None:
        return given if isinstance(given, dict) else {name: given}
    assert isinstance(default, int | float), f"give {name} a second value above"
    if isinstance(default, bool):
        return {name: not default}
    return {name: default + 1 if isinstance(default, int) else default / 2}


@pytest.mark.parametrize("model", NAMES)
def test_no_setting_is_left_out(model):
    for name, default in find_system(model).defaults.items():
        assert not np.array_equal(second_value(model, name, default)[name], default)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "name"), [(model, name) for model in NAMES for name in find_system(model).defaults]
)
def test_a_second_value_reaches_the_receiver(model, name):
    system = find_system(model)
    settings = SMALL.get(model, {}) | second_value(model, name, system.defaults[name])
    burst = simulate(model, jax.random.key(0), **settings)
    assert np.isfinite(burst.received).all()
    settings = burst.settings | settings
    system.check_settings(settings)
    system.check_values(burst.received, settings)
    structure = read(system.model, system.keywords(burst.received, settings))[0]
    assert set(receiver_for(structure, 4).roles.summary) == {v.name for v in structure.latent()}
