"""`direct-conversion` and `fading-carrier`, whose receiver is the engine's smoother."""

import jax
import numpy as np
import numpyro
import pytest
from numpyro.contrib.control_flow import scan
from scipy import special, stats

from carrierzoo.comparisons import compare
from carrierzoo.inference import SMC
from carrierzoo.inference.program import read
from carrierzoo.inference.receivers import estimate, simulate
from carrierzoo.inference.receivers.catalogue import find_system
from carrierzoo.inference.receivers.link import link_of
from carrierzoo.inference.receivers.system import Bursts
from carrierzoo.inference.systems.single_carrier.piloted import PilotedSystem
from carrierzoo.models import (
    ComplexNormal,
    constellation,
    data_symbol,
    fading_carrier,
    pilot_pattern,
)

pytestmark = pytest.mark.more

KEY = jax.random.key(0)
NAMES = ["direct-conversion", "fading-carrier"]


def test_direct_conversion_follows_its_equation():
    burst = simulate("direct-conversion", KEY, noise_variance=1e-12, linewidth=1e-14)
    truth = burst.truth
    gain, skew = 10 ** (truth["iq_gain_db"] / 20), truth["iq_skew"]
    phase = truth["initial_phase"] + 2 * np.pi * truth["cfo"] * np.arange(100)
    clean = truth["symbols"] * np.exp(1j * phase)
    direct, image = (1 + gain * np.exp(-1j * skew)) / 2, (1 - gain * np.exp(1j * skew)) / 2
    expected = direct * clean + image * clean.conj() + truth["dc"]
    np.testing.assert_allclose(burst.received, expected, atol=1e-4)
    assert burst.settings["pilot_positions"].tolist() == [0, 1, 2, 3, *range(10, 100, 10)]


def test_the_imbalance_can_be_switched_off():
    burst = simulate("direct-conversion", KEY, noise_variance=1e-12, imbalance=False)
    truth = burst.truth
    assert not {"iq_gain_db", "iq_skew"} & truth.keys()
    expected = truth["symbols"] * np.exp(1j * truth["phase"]) + truth["dc"]
    np.testing.assert_allclose(burst.received, expected, atol=1e-5)


@pytest.mark.parametrize("name", NAMES)
def test_equalising_at_the_true_sites_gives_back_the_symbols(name):
    burst = simulate(name, KEY, constellation="16qam", noise_variance=1e-14)
    structure, data = read(find_system(name).model, burst.settings | {"received": burst.received})
    labels = {"symbol": constellation("16qam").nearest(burst.truth["symbols"]) ^ 1}
    values = link_of(structure).equalize(data, burst.truth | labels)[1]["symbol"]
    np.testing.assert_allclose(values, burst.truth["symbols"], atol=1e-4)


def test_sweeps_leave_the_pilots_out():
    system, layout = find_system(NAMES[0]), {"pilot_positions": np.array([0, 3]), "pilots": 2.0}
    bursts = Bursts(jax.random.split(KEY, 1), np.ones((1, 4), complex), layout)
    assert system.data_mask(bursts, {}).tolist() == [[False, True, True, False]]
    assert system.data_fraction(system.defaults | layout | {"num_symbols": 4}) == 0.2


@pytest.mark.slow
def test_fading_is_carried_by_a_kalman_filter_whose_evidence_is_exact():
    """With every symbol a pilot and no offset, the burst is one Gaussian vector."""
    length, doppler, noise = 12, 0.03, 0.1
    pilots = np.exp(1j * np.arange(length) ** 2)
    settings = {"doppler": doppler, "noise_variance": noise, "max_cfo": 1e-12}
    settings |= {"pilot_positions": np.arange(length), "pilots": pilots}
    received = simulate("fading-carrier", KEY, num_symbols=length, **settings).received
    posterior = SMC(fading_carrier, 4, num_moves=0).run(KEY, received, **settings)
    assert posterior.plan == {
        "cfo": "static",
        "initial_fading": "kalman",
        "earlier_fading": "kalman",
        "fading": "kalman",
        "symbol": "enumerated",
    }

    inertia, lags = np.exp(-0.8 * np.pi * doppler), [1, special.j0(2 * np.pi * doppler)]
    while len(lags) < length:
        lags.append((1 + inertia) * lags[1] * lags[-1] - inertia * lags[-2])
    apart = np.abs(np.subtract.outer(range(length), range(length)))
    law = stats.multivariate_normal(cov=(np.array(lags)[apart] + noise * np.eye(length)) / 2)
    gains = received / pilots
    assert posterior.log_evidence == pytest.approx(law.logpdf([gains.real, gains.imag]).sum())


def turned(received=None, constellation="bpsk", pilot_positions=None, pilots=None):
    def step(_, inputs):
        signal = 2j * data_symbol(constellation, inputs[0]) + 0.3
        numpyro.sample("received", ComplexNormal(signal, 4.0), obs=inputs[1])
        return None, None

    scan(step, None, (pilot_pattern(len(received), pilot_positions, pilots), received))


def test_on_a_known_channel_the_soft_output_is_the_textbooks():
    values = np.array([0.5, -0.2 + 1j, 0.9, 0.1j - 1.3])
    system = PilotedSystem("turned", turned, num_particles=2)
    result = estimate(system, KEY, 2j * values + 0.3, pilot_positions=[0], pilots=[-1.0])
    np.testing.assert_allclose(result["equalized"], values)
    np.testing.assert_allclose(result["llr"][1:, 0], 4 * values.real[1:])
    assert result["llr"][0, 0] < -100, "a pilot is certain, whatever was received"
    assert result["symbols"].tolist() == [-1, -1, 1, -1]


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_the_receiver_decodes_without_ambiguity(name):
    burst = simulate(name, KEY, noise_variance=0.003, num_symbols=30)
    result = estimate(name, KEY, burst.received, num_particles=300, **burst.settings)
    sent, alphabet = burst.truth["symbols"], constellation("qpsk")
    np.testing.assert_array_equal(result["symbols"], sent)
    np.testing.assert_array_equal(result["llr"] < 0, alphabet.bits[alphabet.nearest(sent)])
    np.testing.assert_array_equal(alphabet.nearest(result["equalized"]), alphabet.nearest(sent))
    for site in burst.truth.keys() - {"symbols"}:
        error = result[site] - burst.truth[site]
        error = np.angle(np.exp(1j * error)) if site.endswith("phase") else error
        np.testing.assert_array_less(np.abs(error), 4.5 * result[f"{site}_sd"])


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_the_filter_agrees_with_nuts(name):
    report = compare(name, KEY)
    assert report.verdict == "agrees", str(report)
