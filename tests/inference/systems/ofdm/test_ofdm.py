"""The OFDM receivers, against small formulas and against each other."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy.special import expit, softmax

from carrierzoo import recordings
from carrierzoo.comparisons import compare
from carrierzoo.inference import FilterWarning
from carrierzoo.inference.receivers.running import estimate
from carrierzoo.inference.receivers.system import Bursts
from carrierzoo.inference.systems.ofdm.system import SYSTEM
from carrierzoo.models import constellation, iq_imbalance, ofdm

pytestmark = [pytest.mark.more, pytest.mark.filterwarnings("ignore:The filter collapsed")]

KEY = jax.random.key(0)
SMALL = {"num_subcarriers": 16, "prefix_length": 4, "num_taps": 2}


def slow(*values):
    return [pytest.param(value, marks=pytest.mark.slow) for value in values]


def simulated(count, **settings):
    keys = jax.random.split(KEY, (2, count))
    received, shared, own, truth = SYSTEM.simulate_batch(keys[0], settings)
    return Bursts(keys[1], received, shared, own), truth


def run(name, bursts, truth):
    method = SYSTEM.methods.get(name)
    return (method(bursts) if method else SYSTEM.genies[name](bursts, truth)).arrays


def bits(symbols, name="16qam"):
    return constellation(name).bits[constellation(name).nearest(symbols)]


def error_rates(name, bursts, truth):
    decided, alphabet = run(name, bursts, truth)["symbols"], bursts.shared["constellation"]
    return (bits(decided, alphabet) != bits(truth["symbols"], alphabet)).mean(axis=(1, 2, 3))


def standard_error(values):
    return np.std(values, ddof=1) / np.sqrt(len(values))


def assert_mean(values, expected):
    assert abs(np.mean(values) - expected) < 4 * standard_error(values)


def assert_below(first, second):
    assert np.mean(second - first) > 3 * standard_error(second - first)


def white_model(taps, size, prefix):
    """The prior covariance of (preceding samples, prefix, body), and the channel's matrix."""
    length, extra = size + prefix, len(taps) - 1
    source = np.append(-1 - np.arange(extra), np.arange(length) % size)
    channel = np.array([np.convolve(unit, taps, "valid") for unit in np.eye(extra + length)]).T
    return 1.0 * (source[:, None] == source), channel


@pytest.mark.slow
def test_the_bound_is_equation_44_and_the_kalman_receiver_attains_it():
    bursts, truth = simulated(200, **SMALL)
    found = run("kalman", bursts, truth)
    prior, channel = white_model(bursts.own["channel"][0], 16, 4)
    gain = (
        prior
        @ channel.conj().T
        @ np.linalg.inv(channel @ prior @ channel.conj().T + 0.01 * np.eye(20))
    )
    assert found["signal_bound"][0] == pytest.approx(
        np.diag(prior - gain @ channel @ prior)[1:].real.mean()
    )
    turned = bursts.received[0, 0] * np.exp(-1j * truth["phase"][0, 0])
    np.testing.assert_allclose(found["signal"][0, 0], (gain @ turned)[1:], atol=1e-9)
    assert_mean(
        np.mean(np.abs(found["signal"] - truth["signal"]) ** 2, axis=(1, 2))
        / found["signal_bound"],
        1,
    )


def test_the_one_tap_equaliser_divides_by_the_channel():
    bursts, truth = simulated(200, **SMALL)
    turned = (bursts.received * np.exp(-1j * truth["phase"]))[:, 0, 4:]
    expected = np.fft.fft(turned) / 4 / np.fft.fft(bursts.own["channel"], 16)
    np.testing.assert_allclose(run("mmse", bursts, truth)["equalized"][:, 0], expected, atol=1e-8)


@pytest.mark.slow
def test_paper_agrees_with_importance_sampling_of_the_dense_gaussian_model():
    bursts, _ = simulated(200, **SMALL)
    received, taps, random = (
        bursts.received[0, 0],
        bursts.own["channel"][0],
        np.random.default_rng(0),
    )
    prior, channel = white_model(taps, 16, 4)
    inverse = np.linalg.inv(channel @ prior @ channel.conj().T + 0.01 * np.eye(20))
    cfo = random.uniform(-0.5, 0.5, (400_000, 1))
    steps = random.normal(0, np.sqrt(2 * np.pi * 0.01 / 16), (len(cfo), 20))
    phase = steps.cumsum(axis=1) + 2 * np.pi * cfo * np.arange(20) / 16
    turned = received * np.exp(-1j * phase)
    weights = softmax(-np.sum(turned.conj() * (turned @ inverse.T), axis=1).real)
    signal = turned @ (prior @ channel.conj().T @ inverse)[1:].T

    copies = np.broadcast_to(received, (40, 1, 20))
    found = estimate(
        "ofdm", KEY, copies, method="paper", num_particles=1000, channel=taps, prefix_length=4
    )
    for name, draws in {"cfo": cfo, "phase": phase, "signal": signal}.items():
        runs, exact = found[name].reshape(40, -1), weights @ draws
        variance = runs.var(axis=0, ddof=1) / 40 + weights**2 @ np.abs(draws - exact) ** 2
        assert np.all(np.abs(runs.mean(axis=0) - exact) < 4.5 * np.sqrt(variance)), name


@pytest.fixture(scope="module")
def papers_size():
    bursts, truth = simulated(150, noise_variance=1e-3)
    return bursts, truth, run("best", bursts, truth)


def test_best_settles_the_offset_and_knows_its_own_errors(papers_size):
    _, truth, found = papers_size
    assert np.sum(np.abs(truth["cfo"]) > 0.45) > 5
    assert np.all(np.abs(found["cfo"] - truth["cfo"]) < 5 * found["cfo_sd"])
    assert_mean((found["cfo"] - truth["cfo"]) ** 2 / found["cfo_sd"] ** 2, 1)
    assert_mean(
        np.mean((found["phase"] - truth["phase"]) ** 2 / found["phase_sd"] ** 2, axis=(1, 2)), 1
    )
    wrong = (found["llr"] < 0) != bits(truth["symbols"])
    assert_mean(np.sum(wrong - expit(-np.abs(found["llr"])), axis=(1, 2, 3)), 0)


def test_best_beats_ideal_common_phase_correction_and_does_not_pull_its_soft_values(papers_size):
    bursts, truth, found = papers_size
    rates = (bits(found["symbols"]) != bits(truth["symbols"])).mean(axis=(1, 2, 3))
    assert_below(10 * rates, error_rates("common-phase", bursts, truth))
    # A value that its own decision had drawn in would be nearer than the noise allows.
    gains = np.abs(np.fft.fft(bursts.own["channel"], 64))[:, None] ** 2
    strong = gains > 0.5
    assert np.mean((np.abs(found["equalized"] - truth["symbols"]) ** 2 * gains)[strong]) > 1e-3


def test_best_bridges_a_missing_sample_and_warns_of_a_wrong_gain():
    taps = np.array([1, 0.3j, 0, 0.1])
    burst = SYSTEM.simulate(KEY, {"noise_variance": 1e-6, "linewidth": 1e-4, "channel": taps})
    received = np.where(np.arange(72) == 30, np.nan, burst.received)
    found = estimate("ofdm", KEY, received, **burst.settings)
    np.testing.assert_array_equal(found["symbols"], burst.truth["symbols"])
    with pytest.warns(FilterWarning, match="does not fit"):
        estimate("ofdm", KEY, 1.5 * burst.received, **burst.settings)


@pytest.mark.slow
def test_the_variational_detector_beats_no_correction():
    bursts, truth = simulated(150, noise_variance=1e-3, max_cfo=0.0)
    # With no pilots and no offset, `pilot` corrects nothing.
    assert_below(*(error_rates(name, bursts, truth) for name in ("variational", "pilot")))


@pytest.mark.slow
def test_the_pilot_receiver_follows_a_packet_that_is_lost_without_pilots():
    layout = {"pilot_subcarriers": np.array([1, 5, 9, 13]), "pilots": np.array([[1, -1, 1j, 1]])}
    settings = {
        "num_symbols": 40,
        "constellation": "qpsk",
        "linewidth": 2e-3,
        "noise_variance": 1e-4,
    }
    bursts, truth = simulated(20, channel=np.array([1, 0.3j]), **SMALL, **layout, **settings)
    assert not error_rates("pilot", bursts, truth).any()
    shared = {name: value for name, value in bursts.shared.items() if name not in layout}
    shared["data_subcarriers"] = np.setdiff1d(np.arange(16), layout["pilot_subcarriers"])
    assert error_rates("pilot", Bursts(bursts.keys, bursts.received, shared), truth).mean() > 0.05


@pytest.mark.slow
def test_best_learns_what_a_recording_leaves_out():
    occupied = np.r_[1:14, 19:32]
    response = np.fft.fft([0, 1, 0.4j, -0.2], 32) * np.isin(np.arange(32), occupied)
    told = {"frequency_response": response, "prefix_length": 8}
    hidden = {"linewidth": 2e-4, "clock_sd_ppm": 40.0, "channel_error_variance": 1e-3}
    settings = (
        told | hidden | {"noise_variance": 2e-3, "num_symbols": 60, "data_subcarriers": occupied}
    )
    burst = SYSTEM.simulate(KEY, settings)
    received = burst.received * np.exp(0.1j)
    received[:, :5] = np.roll(received, 1, axis=0)[:, :5]
    found = estimate(
        "ofdm", KEY, received, noise_variance=6e-4, data_subcarriers=occupied[2:], **told
    )
    np.testing.assert_array_equal(found["symbols"], burst.truth["symbols"][:, 2:])
    for name in ("cfo", "clock_ppm"):
        assert abs(found[name] - burst.truth[name]) < 4 * found[f"{name}_sd"]
    assert 1e-4 < found["linewidth"] < 4e-4
    assert found["noise_variance"] == pytest.approx(2e-3, rel=0.2)


@pytest.mark.parametrize("name", ["mmse", *slow("best", "paper", "kalman")])
@pytest.mark.slow
def test_mc_cdma_at_half_load_with_the_phase_restarting(name):
    settings = {"num_users": 8, "num_symbols": 3, "restart_phase": True, "max_cfo": 0.3}
    settings |= {"constellation": "qpsk", "linewidth": 1e-3, "channel": np.array([1, 0.5j])}
    bursts, truth = simulated(5, **SMALL, **settings)
    found = run(name, Bursts(bursts.keys, bursts.received, bursts.shared, {}, 1000), truth)
    np.testing.assert_array_equal(found["symbols"], truth["symbols"])
    assert np.shape(found.get("cfo", truth["cfo"])) == (5, 3)


def test_best_gives_the_posterior_that_its_arrays_come_from():
    bursts, _ = simulated(2, noise_variance=1e-3)
    found = SYSTEM.methods["best"](bursts)
    means = [each.smoothed()["cfo"].mean for each in found.posteriors]
    np.testing.assert_array_equal(means, found.arrays["cfo"])


@pytest.mark.slow
def test_near_the_bound_of_the_offset_best_agrees_with_importance_sampling():
    random, taps = np.random.default_rng(0), np.array([1, 0.3j, 0, 0.1])
    slope = np.c_[2 * np.pi * np.arange(24) / 16, np.sqrt(2 * np.pi * 0.01 / 16) * np.tri(24)]
    body = np.fft.ifft(random.choice(constellation("qpsk").points, 16), norm="ortho")
    channel = white_model(taps, 16, 8)[1]
    arriving, echo = channel[:, 3:] @ body[np.r_[-8:16]], channel[:, :3]
    truth = np.append(0.48, random.normal(size=24))
    received = arriving * np.exp(1j * slope @ truth) + random.normal(0, 0.005**0.5, (24, 2)) @ [
        1,
        1j,
    ]
    whiten = np.linalg.inv(np.linalg.cholesky(echo @ echo.conj().T + 0.01 * np.eye(24))) * 2**0.5

    # At this SNR the symbols are certain. The proposal is the posterior as linearised at the truth.
    def residual(unknowns):
        return (received * np.exp(-1j * unknowns @ slope.T) - arriving) @ whiten.T

    prior, jacobian = (
        np.arange(25) > 0,
        (residual(truth + 1e-6 * np.eye(25)) - residual(truth)) / 1e-6,
    )
    covariance = np.linalg.inv((jacobian @ jacobian.conj().T).real + np.diag(prior))
    normals = random.normal(size=(40_000, 25))
    draws = truth - covariance @ ((jacobian @ residual(truth).conj()).real + prior * truth)
    draws = draws + normals @ np.linalg.cholesky(covariance).T
    logs = (np.sum(normals**2, 1) - np.sum(np.abs(residual(draws)) ** 2, 1) - draws**2 @ prior) / 2
    weights = softmax(np.where(np.abs(draws[:, 0]) < 0.5, logs, -np.inf))

    settings = {"channel": taps, "constellation": "qpsk", "linewidth": 0.01}
    (posterior,) = SYSTEM.methods["best"](
        Bursts(KEY[None], received[None, None], settings)
    ).posteriors
    drawn, smoothed = posterior.sample(KEY, 2000), posterior.smoothed()
    for name, values in {"cfo": draws[:, :1], "phase": draws @ slope.T}.items():
        mean, own = weights @ values, drawn[name].reshape(2000, -1)
        sd = np.sqrt(weights @ (values - mean) ** 2)
        for found in (smoothed[name][:2], (own.mean(axis=0), own.std(axis=0))):
            assert np.abs((found[0].ravel() - mean) / sd).max() < 0.1 + 4 / np.sqrt(2000)
            np.testing.assert_allclose(found[1].ravel(), sd, rtol=0.1)


@pytest.mark.slow
def test_the_receivers_leave_a_program_in_float32_working():
    """JAX keeps a NumPy constant in the precision of its first trace; no other test has this one."""
    alphabet = constellation(np.exp(1j * (0.1 + np.arange(4) * np.pi / 2)))
    settings = SMALL | {"constellation": alphabet, "noise_variance": 1e-3, "max_cfo": 0.01}
    settings |= {"channel": np.array([1, 0.2j]), "linewidth": 1e-4}
    samples = np.fft.ifft(np.resize(alphabet.points, 16) * np.fft.fft([1, 0.2j], 16), norm="ortho")
    with jax.enable_x64(False):
        for method in ("variational", "paper", "best", "pilot"):
            found = estimate("ofdm", KEY, samples[None, np.r_[-4:16]], method=method, **settings)
            np.testing.assert_array_equal(found["symbols"][0], np.resize(alphabet.points, 16))
            assert jax.jit(lambda gain: gain * alphabet.points)(2.0).dtype == np.complex64
            assert ("posterior" in found.to_arviz()) == (method == "best")


def test_refusals():
    with pytest.raises(ValueError, match="channel or frequency_response"):
        estimate("ofdm", KEY, np.ones((1, 72), complex))
    with pytest.raises(ValueError, match="signal=gaussian"):
        SYSTEM.tractable(np.ones((1, 72), complex), {"signal": "constellation"})


@pytest.mark.parametrize("method", ["paper", "variational", "pilot"])
def test_the_other_receivers_refuse_a_changed_declaration_by_name(method):
    changes = {"front_end": {"front_end": iq_imbalance(1.0, 0.1)}, "'gain'": {"gain_sd": 0.1}}
    for name, change in changes.items():
        with pytest.raises(ValueError, match=name):
            estimate("ofdm", KEY, np.ones((1, 16), complex), method=method, channel=[1], **change)


@pytest.mark.slow
def test_an_unknown_iq_imbalance_costs_a_users_model_little(papers_size):
    def mine(received=None, channel=None):
        mixer = iq_imbalance(dist.Normal(0, 1), dist.Normal(0, 0.1))
        ofdm(received, channel=channel, noise_variance=1e-3, front_end=mixer)

    bursts, truth = simulated(150, noise_variance=1e-3, front_end=iq_imbalance(1.5, 0.15))
    found = [
        estimate(mine, KEY, received, channel=channel)
        for received, channel in zip(bursts.received, bursts.own["channel"], strict=True)
    ]
    errors = np.sum(bits(np.array([each["symbols"] for each in found])) != bits(truth["symbols"]))
    plain = np.sum(bits(papers_size[2]["symbols"]) != bits(papers_size[1]["symbols"]))
    assert errors <= 1.5 * plain
    sites = {"iq_gain_db": 1.5, "iq_skew": 0.15}.items()
    assert_mean([((f[name] - x) / f[f"{name}_sd"]) ** 2 for f in found for name, x in sites], 1)


@pytest.mark.slow
def test_best_learns_the_channel_from_pilots_and_takes_a_clock():
    pilots = np.exp(2j * np.pi * np.random.default_rng(0).uniform(size=(3, 8)))
    settings = {"pilot_subcarriers": np.arange(0, 32, 4), "pilots": pilots, "clock_sd_ppm": 40.0}
    settings |= {"num_subcarriers": 32, "num_symbols": 3, "noise_variance": 1e-3, "linewidth": 1e-3}
    bursts, truth = simulated(30, **settings)
    found = estimate("ofdm", KEY, bursts.received, **bursts.shared)
    errors = np.mean(bits(found["symbols"]) != bits(truth["symbols"]), axis=(1, 2, 3))
    told = error_rates("mmse", bursts, truth)
    assert np.mean(errors - 1.5 * told) < 3 * standard_error(errors - 1.5 * told)
    assert np.mean(errors) < 0.01
    wrong = np.abs(found["channel"] - bursts.own["channel"]) / found["channel_sd"]
    assert_mean(np.mean(wrong**2, axis=1), 1)


def test_the_shared_case(shared):
    recording, truth = (
        recordings.read(shared / "cases/ofdm.npz"),
        np.load(shared / "cases/ofdm.truth.npz"),
    )
    found = estimate("ofdm", KEY, recording.received, **recording.settings)
    assert np.all(np.abs(found["cfo"] - truth["cfo"]) < 4 * found["cfo_sd"])
    assert found["phase"].shape == truth["phase"].shape
    errors = [
        np.sum(bits(each) != bits(truth["symbols"]))
        for each in (found["symbols"], truth["undistorted"])
    ]
    assert errors[0] <= errors[1] + 3 * np.sqrt(errors[1] + 1)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["64qam", "bpsk", "qpsk", "16qam"])
def test_wifi_packets_decode_without_their_pilots(shared, name):
    recording = recordings.read(shared / f"recordings/wifi/{name}.npz")
    truth = np.load(shared / f"recordings/wifi/{name}.truth.npz")
    found = estimate("ofdm", KEY, recording.received, **recording.settings)
    np.testing.assert_allclose(found["symbols"], truth["symbols"], atol=1e-6)
    evm = 10 * np.log10(np.mean(np.abs(found["equalized"] - truth["symbols"]) ** 2))
    assert evm < truth["pilot_receiver_evm_db"]


@pytest.mark.slow
def test_best_removes_the_error_floor_of_paper():
    bursts, truth = simulated(1000, noise_variance=1e-3)
    ideal, paper, best = (error_rates(name, bursts, truth) for name in ("mmse", "paper", "best"))
    assert best.mean() < 1.5 * ideal.mean()
    assert_below(3 * ideal, paper)


@pytest.mark.slow
def test_the_filter_agrees_with_nuts_at_the_papers_size():
    assert compare("ofdm", KEY).verdict == "agrees"


@pytest.mark.slow
def test_a_wrong_offset_whose_rounds_diverge_does_not_win_at_full_load():
    bursts, truth = simulated(200, noise_variance=1e-3, num_users=64)
    assert np.all(np.abs(run("best", bursts, truth)["cfo"] - truth["cfo"]) < 0.5)


@pytest.mark.slow
def test_best_follows_a_fading_channel_from_a_late_training_symbol_and_scattered_pilots():
    known, random = np.full((6, 16), np.nan, complex), np.random.default_rng(0)
    known[2], known[:, ::8] = (1j ** random.integers(4, size=x) for x in (16, (6, 2)))
    settings = {"known_symbols": known, "doppler": 0.01, "num_symbols": 6, "constellation": "qpsk"}
    bursts, truth = simulated(30, **SMALL, **settings, linewidth=1e-3, noise_variance=3e-3)
    assert not bursts.own and truth["channel"].shape == (30, 6, 2)
    found, is_data = run("best", bursts, truth), SYSTEM.data_mask(bursts, truth)
    np.testing.assert_array_equal(is_data, np.isnan(known))
    np.testing.assert_array_equal(found["symbols"][:, ~is_data], truth["symbols"][:, ~is_data])
    spectra = np.fft.fft((bursts.received * np.exp(-1j * truth["phase"]))[..., 4:], norm="ortho")
    told, ours = (
        np.sum((bits(x, "qpsk") != bits(truth["symbols"], "qpsk"))[:, is_data])
        for x in (spectra / np.fft.fft(truth["channel"], 16), found["symbols"])
    )
    assert ours <= 1.5 * told + 3 * np.sqrt(told + 1)
    squares = np.abs((found["channel"] - truth["channel"]) / found["channel_sd"]) ** 2
    assert_mean(squares.mean(axis=(1, 2)), 1)


@pytest.mark.slow
def test_best_finds_a_channel_with_more_taps_than_there_are_pilots():
    settings = {"pilot_subcarriers": np.array([7, 21, 43, 57]), "prefix_length": 16, "num_taps": 6}
    bursts, truth = simulated(4, **settings, num_symbols=12, linewidth=1e-4, noise_variance=1e-4)
    found = estimate("ofdm", KEY, bursts.received, **bursts.shared)
    assert np.all(np.abs(found["cfo"] - truth["cfo"]) < 4 * found["cfo_sd"])
    assert np.mean(found["symbols"] != truth["symbols"]) < 0.01


def test_known_symbols_count_against_the_energy_of_a_bit():
    settings = SYSTEM.defaults | SMALL | {"num_symbols": 4, "known_symbols": np.full((1, 16), 2.0)}
    assert SYSTEM.data_fraction(settings) == pytest.approx(3 / (3 + 4) * 16 / 20)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"known_symbols": np.ones((2, 64))}, r"known_symbols must have the shape \(up to 1, 64\)"),
        ({"known_symbols": np.full((1, 64), np.inf)}, "finite numbers, and NaN for data"),
        ({"doppler": 0.01, "channel": [1]}, "With doppler the taps are unknown"),
        ({"known_symbols": np.ones((1, 64)), "channel": [1], "method": "pilot"}, "known_symbols"),
    ],
)
def test_a_grid_of_pilots_that_does_not_suit_is_named(settings, message):
    with pytest.raises(ValueError, match=message):
        estimate("ofdm", KEY, np.ones((1, 72), complex), **settings)


@pytest.mark.slow
def test_under_strong_phase_noise_best_errs_about_as_the_undistorted_equaliser():
    noise = 72 / 64 / 4 / 10**2.4  # an Eb/N0 of 24 dB
    bursts, truth = simulated(120, noise_variance=noise, restart_phase=True, num_symbols=4)
    best, ideal = (
        np.sum((bits(run(name, bursts, truth)["symbols"]) != bits(truth["symbols"]))[:, 1:])
        for name in ("best", "mmse")
    )
    assert best <= 1.5 * ideal
