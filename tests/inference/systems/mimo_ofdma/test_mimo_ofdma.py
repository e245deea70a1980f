import jax
import numpy as np
import pytest
from mimo_formulas import samples
from scipy.special import expit, j0

from carrierzoo.comparisons import compare
from carrierzoo.inference import FilterWarning
from carrierzoo.inference.receivers import estimate, simulate
from carrierzoo.inference.receivers.system import Bursts
from carrierzoo.inference.systems.mimo_ofdma import passes
from carrierzoo.inference.systems.mimo_ofdma.detection import QrdDetector
from carrierzoo.inference.systems.mimo_ofdma.filters import ExtendedKalman
from carrierzoo.inference.systems.mimo_ofdma.links import Block
from carrierzoo.inference.systems.mimo_ofdma.schmidt import Partition, SchmidtBank
from carrierzoo.inference.systems.mimo_ofdma.system import SYSTEM, _Job
from carrierzoo.models import constellation

pytestmark = [
    pytest.mark.more,
    pytest.mark.filterwarnings("error::carrierzoo.inference.FilterWarning"),
]

KEY, QPSK = jax.random.key(0), constellation("qpsk")
SMALL = {
    "num_subcarriers": 48,
    "num_users": 3,
    "subcarriers_per_user": 10,
    "num_transmit_antennas": 2,
    "num_receive_antennas": 2,
    "num_blocks": 8,
    "max_cfo": 0.3,
    "noise_variance": 0.02,
}
SEMI_BLIND = SMALL | {"training_blocks": 1, "scattered_pilots": 2}


def _batch(count, settings):
    bursts = [simulate("mimo-ofdma", jax.random.key(seed), **settings) for seed in range(count)]
    known = np.stack([burst.settings["known_symbols"] for burst in bursts])
    truth = {name: np.stack([each.truth[name] for each in bursts]) for name in bursts[0].truth}
    received = np.stack([burst.received for burst in bursts])
    return received, bursts[0].settings | {"known_symbols": known}, truth


def _assert_mean(by_burst, expected):
    assert abs(by_burst.mean() - expected) < 4 * by_burst.std(ddof=1) / np.sqrt(len(by_burst))


def _assert_calibrated(result, truth):
    for name in ("cfo", "channel"):
        squares = np.abs((result[name] - truth[name]) / result[f"{name}_sd"]) ** 2
        assert squares.mean() < 2
        _assert_mean(squares.reshape(len(squares), -1).mean(axis=1), 1)


@pytest.fixture(scope="module")
def burst():
    return simulate("mimo-ofdma", KEY, **SEMI_BLIND)


@pytest.mark.slow
def test_proposition_1_matches_simulation(burst):
    inputs, carriers = (
        _Job.of(KEY, burst.received, burst.settings).inputs,
        burst.settings["subcarriers"],
    )
    cfo, channel = burst.truth["cfo"][:1], burst.truth["channel"][:1]

    @jax.jit
    def predicted(states):
        detector = QrdDetector(inputs.links(), QPSK.points)
        coupling = detector.coupling(states)
        return coupling.gains, *detector.interference(coupling)

    gains, own, others = jax.device_get(predicted(passes.states_of(cfo, channel)[0]))
    random, count = np.random.default_rng(0), 2000
    symbols = QPSK.points[random.integers(4, size=(count, 3, 2, 10))]
    noise = random.normal(0, 0.1, (count, 2, 48, 2)) @ [1, 1j]
    spectra = np.fft.fft(samples(cfo, channel, symbols, carriers, 48) + noise, norm="ortho")
    errors = spectra[..., carriers] / own - (gains * symbols[:, None]).sum(axis=-2)
    ratios = np.abs(errors) ** 2 / ((0.02 + others) / np.abs(own) ** 2)
    assert others.mean() > 0.02
    assert np.all(np.abs(ratios.mean(axis=0) - 1) < 4.5 * ratios.std(axis=0) / np.sqrt(count))


def test_users_filters_that_exchange_everything_equal_a_joint_ekf_of_the_equations(burst):
    inputs, settings = _Job.of(KEY, burst.received, burst.settings).inputs, burst.settings
    states = passes.states_of(burst.truth["cfo"], burst.truth["channel"])[:, 0]
    symbols, root = burst.truth["symbols"][1], np.random.default_rng(0).normal(0, 0.01, (27, 27))

    @jax.jit
    def step(mean, covariance):
        bank = ExtendedKalman(inputs.links(), parallel=True, paper_start=False)
        bank._partition = Partition(bank.links.labels, exchange_all=True)
        block = Block(inputs.burst.spectra[1, 0], np.full(48, 0.02), jax.numpy.asarray(symbols))
        return bank.update(KEY, bank.predict(KEY, SchmidtBank(mean, covariance)), block)

    def sites(state):
        state = state.reshape(1, 3, 9)
        return state[..., 0], (state[..., 1::2] + 1j * state[..., 2::2]).reshape(1, 3, 2, 2)

    def move(state):
        cfo, channel = sites(state)
        channel = alpha * np.exp(2j * np.pi * 54 / 48 * cfo)[..., None, None] * channel
        return passes.states_of(0.9999 * cfo[None], channel[None]).ravel()

    def residual(state):
        error = (
            samples(*sites(state), symbols, settings["subcarriers"], 48)[0] - burst.received[1, 0]
        )
        return np.concatenate([error.real, error.imag]) / np.sqrt(0.02 / 2)

    def slope(function, at):
        return np.stack([function(at + h) - function(at - h) for h in 1e-6 * np.eye(27)], 1) / 2e-6

    alpha = j0(2 * np.pi * 1e-3)
    noise = np.tile([1e-5, *np.tile([0.3, 0.3, 0.2, 0.2], 2) * (1 - alpha**2)], 3)
    moving, mean = slope(move, states[0]), move(states[0])
    covariance, sensor = moving @ root @ root.T @ moving.T + np.diag(noise), slope(residual, mean)
    gain = covariance @ sensor.T @ np.linalg.inv(sensor @ covariance @ sensor.T + np.eye(96))
    found = step(states[0], root @ root.T)
    np.testing.assert_allclose(found.mean, mean - gain @ residual(mean), atol=1e-7)
    np.testing.assert_allclose(found.rows, covariance - gain @ sensor @ covariance, atol=1e-9)


@pytest.mark.slow
def test_best_knows_its_errors_and_those_of_its_bits():
    received, settings, truth = _batch(24, SEMI_BLIND)
    result = estimate("mimo-ofdma", KEY, received, **settings)
    _assert_calibrated(result, truth)
    data = np.isnan(settings["known_symbols"])
    np.testing.assert_array_equal(result["symbols"][~data], truth["symbols"][~data])
    wrong = (result["llr"] < 0) != QPSK.bits[QPSK.nearest(truth["symbols"])]
    surprise = (wrong - expit(-np.abs(result["llr"]))) * data[..., None]
    assert 0 < wrong[data].mean() < 0.02
    _assert_mean(surprise.sum(axis=(1, 2, 3, 4, 5)), 0)
    _assert_mean((result["equalized"] / truth["symbols"]).real.mean(axis=(1, 2, 3, 4)), 1)


@pytest.mark.slow
def test_each_burst_of_a_batch_has_the_posterior_that_its_arrays_come_from():
    received, settings, _ = _batch(2, SEMI_BLIND)
    own = {"known_symbols": settings.pop("known_symbols")}
    found = SYSTEM.methods["best"](Bursts(jax.random.split(KEY), received, settings, own))
    means = [each.carried()["cfo"].mean for each in found.posteriors]
    np.testing.assert_allclose(means, found.arrays["cfo"], atol=1e-9)


def test_a_missing_block_is_bridged(burst):
    received = burst.received.copy()
    received[4] = np.nan
    result = estimate("mimo-ofdma", KEY, received, **burst.settings)
    assert np.abs(result["llr"][4]).max() < 1e-3
    assert np.abs((result["cfo"] - burst.truth["cfo"]) / result["cfo_sd"]).max() < 4.5


def test_a_missing_sample_costs_no_more_than_itself(burst):
    received = burst.received.copy()
    received[4, :, 7] = np.nan
    llrs = [
        estimate("mimo-ofdma", KEY, x, **burst.settings)["llr"][4]
        for x in (received, burst.received)
    ]
    np.testing.assert_array_equal(*np.sign(llrs))
    assert 0.8 < np.abs(llrs[0]).sum() / np.abs(llrs[1]).sum() < 1


def test_offsets_beyond_a_subcarrier_are_searched_for():
    received, settings, truth = _batch(4, SEMI_BLIND | {"max_cfo": 1.2})
    assert np.abs(truth["cfo"]).max() > 1
    assert (
        np.abs(estimate("mimo-ofdma", KEY, received, **settings)["cfo"] - truth["cfo"]).max() < 0.03
    )


def test_the_ideal_cancelling_receiver_errs_no_more_than_best():
    received, settings, truth = _batch(8, SEMI_BLIND)
    own = {"known_symbols": settings.pop("known_symbols")}
    bursts = Bursts(jax.random.split(KEY, 8), received, settings, own)
    found = SYSTEM.genies["ideal-cancelling"](bursts, truth), SYSTEM.methods["best"](bursts)
    ideal, best = (np.sum(each.arrays["symbols"] != truth["symbols"]) for each in found)
    assert 0 < ideal <= best + 2 * np.sqrt(best) < 0.05 * truth["symbols"].size


@pytest.mark.slow
def test_best_follows_a_front_end():
    def front_end(signal):
        return (signal + 0.3 * signal.conj()) / (1 + 0.1 * abs(signal) ** 2)

    received, settings, truth = _batch(12, SEMI_BLIND | {"front_end": front_end})
    result = estimate("mimo-ofdma", KEY, received, **settings)
    _assert_calibrated(result, truth)
    wrong = (result["llr"] < 0) != QPSK.bits[QPSK.nearest(truth["symbols"])]
    data = np.isnan(settings["known_symbols"])
    surprise = (wrong - expit(-np.abs(result["llr"]))) * data[..., None]
    assert wrong[data].mean() < 0.02
    _assert_mean(surprise.sum(axis=(1, 2, 3, 4, 5)), 0)


def test_equal_pilots_on_all_antennas_get_a_warning(burst):
    known = burst.settings["known_symbols"][:, :, [0, 0]]
    with pytest.warns(FilterWarning) as caught:
        estimate("mimo-ofdma", KEY, burst.received, **burst.settings | {"known_symbols": known})
    assert "cannot identify the channel of user 0: they fix 2 of its 4" in str(caught[0].message)


def test_a_burst_that_does_not_fit_gets_a_warning(burst):
    with pytest.warns(FilterWarning, match="innovations"):
        estimate("mimo-ofdma", KEY, burst.received, **burst.settings | {"noise_variance": 0.002})


def test_bad_input_is_named(burst):
    for received, changes, message in (
        (burst.received[:, :1], {}, "as many receive as transmit antennas"),
        (burst.received[:5], {}, r"call for \(5, 3, transmit antennas, 10\)"),
        (burst.received, {"known_symbols": None}, "needs the setting known_symbols"),
        (burst.received, {"prefix_length": 1}, "longer than the prefix"),
        (burst.received, {"subcarriers": np.tile(np.arange(10), (3, 1))}, "overlap"),
        (burst.received, {"beam_width": 0}, "beam_width"),
    ):
        with pytest.raises(ValueError, match=message):
            estimate("mimo-ofdma", KEY, received, **burst.settings | changes)


@pytest.mark.slow
def test_the_particle_filter_with_many_particles_is_calibrated():
    received, settings, truth = _batch(24, SMALL)
    result = estimate("mimo-ofdma", KEY, received, method="paper", num_particles=400, **settings)
    _assert_calibrated(result, truth)
    assert result["cfo_sd"][:, -1].mean() < 0.005


@pytest.mark.slow
@pytest.mark.parametrize("method", ["best", "paper"])
def test_the_shared_case(shared, method):
    settings = dict(np.load(shared / "cases/mimo-ofdma.npz"))
    truth = np.load(shared / "cases/mimo-ofdma.truth.npz")
    settings = {
        name: value.item() if value.ndim == 0 else value for name, value in settings.items()
    }
    result = estimate("mimo-ofdma", KEY, settings.pop("received"), method=method, **settings)
    assert np.mean(np.abs(result["symbols"] - truth["symbols"]) > 0.1) < 5e-3
    assert np.abs(result["cfo"] - truth["cfo"]).mean() < 4e-3
    assert np.mean(np.abs(result["channel"] - truth["channel"]) ** 2) < 1e-3


@pytest.mark.slow
def test_the_exact_filter_agrees_with_nuts():
    assert compare("mimo-ofdma", KEY).verdict == "agrees"
