"""What all models of the zoo share: a front end, the shape of their samples, and streaming."""

from functools import partial

import jax
import numpy as np
import pytest
from numpyro import handlers

from carrierzoo import models as zoo
from carrierzoo.inference import SMC
from carrierzoo.inference.receivers import estimate, simulate
from carrierzoo.inference.receivers.system import draw_sites

pytestmark = pytest.mark.more

KEY = jax.random.key(0)
SINGLE = ("blind_cfo", "phase_noise", "drifting_carrier", "direct_conversion", "fading_carrier")
SMALL_OFDM = {"num_subcarriers": 4, "prefix_length": 1, "num_symbols": 2, "num_taps": 2}
MODELS = {name: partial(getattr(zoo, name), num_symbols=6) for name in SINGLE} | {
    "ofdm": partial(zoo.ofdm, **SMALL_OFDM),
    "gaussian ofdm": partial(zoo.ofdm, signal="gaussian", **SMALL_OFDM),
    "mimo_ofdma": partial(zoo.mimo_ofdma, num_blocks=2, num_receive_antennas=2),
}


def distort(signal):
    """It does not commute with a rotation, so it shows whether it came after one."""
    return signal + 0.3 * signal.conj() + 0.1


@pytest.mark.parametrize("name", MODELS)
def test_a_front_end_acts_after_all_but_the_noise(name):
    def mean_and_noise(front_end):
        traced = handlers.trace(handlers.seed(MODELS[name], KEY))
        site = traced.get_trace(front_end=front_end)["received"]
        return site["fn"].mean, site["value"] - site["fn"].mean

    (mean, noise), (distorted, same) = jax.jit(lambda: list(map(mean_and_noise, (None, distort))))()
    np.testing.assert_allclose(distorted, distort(mean), atol=1e-12)
    np.testing.assert_allclose(same, noise, atol=1e-12)


@pytest.mark.parametrize("front_end", ["iq_imbalance", lambda x: x.sum(), lambda x: None])
def test_a_front_end_must_be_a_function_that_keeps_the_shape(front_end):
    with pytest.raises(ValueError, match="front_end must"):
        jax.eval_shape(lambda: draw_sites(MODELS["ofdm"], KEY, {"front_end": front_end}))


@pytest.mark.parametrize("name", ["ofdm", "mimo-ofdma"])
def test_a_receiver_that_would_ignore_a_front_end_refuses_it(name):
    burst = simulate(name, KEY, noise_variance=1e-12, front_end=lambda x: 0 * x + 2)
    np.testing.assert_allclose(burst.received, 2, atol=1e-4)
    with pytest.raises(ValueError, match="front_end"):
        estimate(name, KEY, burst.received, method="paper", **burst.settings)


@pytest.mark.parametrize("name", SINGLE)
def test_one_carrier_has_one_sample_a_step(name):
    with pytest.raises(ValueError, match=r"\(symbols,\)"):
        handlers.seed(MODELS[name], KEY)(np.ones((6, 1), complex))


@pytest.mark.parametrize("model", [zoo.direct_conversion, zoo.fading_carrier])
def test_the_default_pilots_run_on_from_chunk_to_chunk(model):
    def pilot_times(first_step):
        settings = {"num_symbols": 9, "first_step": first_step, "pilots": 1e6}
        return abs(draw_sites(model, KEY, settings)["received"]) > 100

    traced = jax.jit(pilot_times)
    found = np.concatenate([pilot_times(0), traced(9), traced(18)])
    assert np.flatnonzero(found).tolist() == [0, 1, 2, 3, 10, 20]


@pytest.mark.slow
@pytest.mark.parametrize("model", [zoo.direct_conversion, zoo.fading_carrier, zoo.drifting_carrier])
def test_a_stream_of_chunks_has_the_evidence_of_one_pass(model):
    received = np.asarray(draw_sites(model, KEY, {"num_symbols": 14})["received"])
    smc = SMC(model, 2000, num_moves=0)
    whole, parts = smc.stream(KEY), smc.stream(KEY)
    whole.feed(received)
    for chunk in received.reshape(2, 7):
        parts.feed(chunk)
    assert parts.log_evidence == pytest.approx(whole.log_evidence, abs=1e-6)
