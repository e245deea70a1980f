"""Information rates, against quadrature and against a forward recursion that is written here."""

import csv
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import xarray as xr
from numpyro.contrib.control_flow import scan
from scipy import optimize, stats
from scipy.special import logsumexp, softmax

from carrierzoo import models as zoo
from carrierzoo.comparisons import Method, Sweep, sweep
from carrierzoo.comparisons.sweeps.evidence import Density
from carrierzoo.comparisons.sweeps.gmi import at_best_scale, gmi_by_scale
from carrierzoo.comparisons.sweeps.rates import gmi_label, link_scores, pooled_rates, rate_interval
from carrierzoo.comparisons.sweeps.source import Sent
from carrierzoo.inference import ProgramError
from carrierzoo.inference.receivers import Received, UserSystem
from carrierzoo.inference.receivers.catalogue import NAMES, find_system

pytestmark = pytest.mark.more

KEY = jax.random.key(0)
QAM = zoo.constellation("16qam")
SHAPED = softmax(-1.5 * np.abs(QAM.points) ** 2)
LN2 = np.log(2)


def run(model, **options):
    return sweep(model, KEY, **{"target_errors": None, "information_rate": True} | options)


def quadrature(name, prior, noise_variance):
    """The mean and the sd of one symbol's bit-wise information, and of its whole, in bits."""
    points, bits = zoo.constellation(name).points, zoo.constellation(name).bits
    nodes, weights = np.polynomial.hermite.hermgauss(48)
    noise = np.sqrt(noise_variance) * (nodes[:, None] + 1j * nodes).ravel()
    chances = prior[:, None] * np.outer(weights, weights).ravel() / np.pi
    received = points[:, None, None] + noise[:, None]
    law = softmax(np.log(prior) - np.abs(received - points) ** 2 / noise_variance, axis=-1)
    by_bit = np.log2(np.einsum("xny,xyb->xnb", law, bits[:, None] == bits)).sum(axis=-1)
    found = []
    for logs in (by_bit, np.log2(np.einsum("xnx->xn", law))):
        density = logs - np.log2(prior)[:, None]
        mean = np.sum(chances * density)
        found.append((mean, np.sum(chances * (density - mean) ** 2) ** 0.5))
    return found


def awgn(received=None, noise_variance=0.1, constellation="16qam", prior=None, antennas=1):
    known = np.tile(np.where(np.arange(250) % 5, np.nan, 1)[:, None], antennas)

    def step(_, inputs):
        signal = zoo.data_symbol(constellation, inputs[0], probabilities=prior)
        numpyro.sample("received", zoo.ComplexNormal(signal, noise_variance), obs=inputs[1])
        return None, None

    scan(step, None, (known, received))


class Demapper(UserSystem):
    """`awgn` with a receiver that needs no compiling."""

    def __init__(self):
        super().__init__(awgn)
        self.methods = {"best": self.demap}

    def demap(self, bursts):
        settings = bursts.shared
        alphabet = zoo.constellation(settings["constellation"])
        logs = -(np.abs(bursts.received[..., None] - alphabet.points) ** 2)
        law = softmax(logs / settings["noise_variance"] + np.log(settings.get("prior", 1)), axis=-1)
        with np.errstate(divide="ignore"):
            llr = np.log(law @ (1 - alphabet.bits)) - np.log(law @ alphabet.bits)
        return Received({"llr": llr})


@pytest.mark.parametrize(
    ("make", "name", "prior"),
    [
        (Demapper, "16qam", SHAPED),
        pytest.param(lambda: awgn, "qpsk", None, marks=pytest.mark.slow),
        pytest.param(lambda: awgn, "16qam", None, marks=pytest.mark.slow),
        pytest.param(lambda: awgn, "16qam", SHAPED, marks=pytest.mark.slow),
    ],
)
def test_both_rates_meet_quadrature_in_white_noise(make, name, prior):
    model, size = make(), zoo.constellation(name).size
    data = run(model, values=[0, 8], max_bursts=100, constellation=name, prior=prior).dataset
    for snr in (0, 8):
        point = data.sel(snr_db=snr, receiver="best")
        law = np.full(size, 1 / size) if prior is None else prior
        energy = law @ abs(zoo.constellation(name).points) ** 2
        exact = quadrature(name, law, energy * 10 ** (-snr / 10))
        # A fifth of the symbols are pilots, which count and carry nothing.
        for measure, (mean, sd) in zip(("gmi", "information_rate"), exact, strict=True):
            error = 0.8 * sd / np.sqrt(100 * 200)
            assert point[measure] == pytest.approx(0.8 * mean, abs=4 * error)
            assert 3 * error < point[f"{measure}_high"] - point[f"{measure}_low"] < 6 * error
        assert point["information_rate_evidence"] == "exact"
        # Gray QPSK's bits are independent, so the two are equal burst by burst.
        if name == "qpsk":
            assert point["gmi"] == pytest.approx(point["information_rate"].item(), abs=1e-3)


def bpsk_bursts(count=20, length=500):
    random = np.random.default_rng(0)
    values = random.integers(2, size=(count, length))
    llr = 4 * (1 - 2 * values + random.normal(0, 0.5**0.5, values.shape))
    surprisal = np.full(count, length * LN2)
    return Sent("symbol", values, values >= 0, zoo.constellation("bpsk"), surprisal, length), llr


def gmi(sent, llr, **arrays):
    nats, scale = at_best_scale(gmi_by_scale({"llr": llr[..., None]} | arrays, sent, {}))
    return nats.sum() / llr.size / LN2, scale


@pytest.mark.parametrize("factor", [0.01, 1, 1.2, 500])
def test_the_scale_undoes_any_confidence(factor):
    sent, llr = bpsk_bursts()
    margins = llr * (1 - 2 * sent.values)
    best = optimize.minimize_scalar(lambda s: np.logaddexp(0, -s * margins).mean(), (0.5, 1.5))
    rate, scale = gmi(sent, factor * llr)
    assert rate == pytest.approx(1 - best.fun / LN2, abs=2e-4)
    assert scale * factor == pytest.approx(best.x, rel=0.01)


def test_infinite_missing_and_useless_llrs():
    sent, llr = bpsk_bursts()
    signs, soft = 1 - 2 * sent.values, gmi(sent, llr)[0]
    symmetric = 1 - stats.bernoulli.entropy(np.mean(llr * signs < 0)) / LN2
    assert gmi(sent, np.inf * llr)[0] == pytest.approx(symmetric, abs=2e-4)
    assert gmi(sent, np.inf * signs) == pytest.approx((1, np.nan), nan_ok=True)
    erased = np.where(np.arange(500) < 100, np.nan, np.inf * signs)
    assert gmi(sent, erased)[0] == pytest.approx(0.8)
    assert -1e-4 < gmi(sent, -llr)[0] <= 0
    llr[0, 0] = -np.inf * signs[0, 0]
    assert soft - 30 / llr.size < gmi(sent, llr)[0] < soft


def test_a_blind_receiver_pays_for_its_rotation():
    sent, llr = bpsk_bursts()
    turned = llr * np.resize([1, -1], 20)[:, None]
    found = gmi(sent, turned, ambiguous=np.ones(20, bool))[0]
    assert found == pytest.approx(gmi(sent, llr)[0] - 1 / 500)


@pytest.mark.parametrize("lost", [0, 0.05])
def test_intervals_cover_when_some_bursts_are_lost(lost):
    random, covered = np.random.default_rng(0), 0
    for _ in range(300):
        _, low, high = rate_interval(random.normal(300, 10, 80) * (random.random(80) >= lost), 200)
        covered += low < 300 * (1 - lost) < high
    assert covered >= stats.binom.ppf(0.001, 300, 0.95)
    assert rate_interval(np.full(10, 400.0), 200)[1] < 400


def test_a_receiver_above_the_rate_condemns_it_and_a_genie_does_not():
    sent, llr = bpsk_bursts()
    by_scale = gmi_by_scale({"llr": llr[..., None]}, sent, {})
    low = [Density(nats - 10, "smc") for nats in at_best_scale(by_scale)[0]]
    scores = [link_scores(sent, low) | {gmi_label(0): sent.record(by_scale)}]
    for genies, problem in (([], "the GMI of mine lies above it"), (["mine"], "")):
        data = pooled_rates(scores, ["mine"], genies, "snr_db", "symbol")
        assert data["information_rate_problem"].item() == problem


@pytest.mark.parametrize(
    ("failed", "spread", "warns"), [(1, 5, False), (1, 500, True), (9, 1, True)]
)
def test_only_a_few_slight_failures_pass(failed, spread, warns):
    densities = [Density(300, "smc", "it failed", spread)] * failed
    scores = [link_scores(bpsk_bursts()[0], densities + [Density(300, "exact")] * (20 - failed))]
    data = pooled_rates(scores, [], [], "snr_db", "symbol")
    assert data["information_rate_problem"].item() == f"in {failed} of 20 bursts it failed" * warns
    assert data["information_rate_evidence"].item() == f"exact ({20 - failed}), smc ({failed})"


def on_a_grid(received, symbols, is_data, points, noise_variance, step_variance, first):
    """log p(y | symbols) − log p(y) in bits, for a Wiener phase; `first` is its first law."""
    phases = np.linspace(-np.pi, np.pi, 512, endpoint=False)
    apart = np.angle(np.exp(1j * (phases[:, None] - phases)))
    transition = softmax(-(apart**2) / (2 * step_variance), axis=1)

    def evidence(told):
        law, total = first(phases) / first(phases).sum(), 0
        for sample, symbol, is_told in zip(received, symbols, told, strict=True):
            options = np.array([symbol]) if is_told else points
            logs = -(np.abs(sample - options[:, None] * np.exp(1j * phases)) ** 2) / noise_variance
            law = law * np.exp(logsumexp(logs, axis=0)) / len(options)
            total, law = total + np.log2(law.sum()), law / law.sum() @ transition
        return total

    return evidence(np.ones(len(received), bool)) - evidence(~is_data)


def wiener(evidence, values, bursts, step_variance=0.01, length=100):
    """A sweep of the zoo's Wiener phase, whose measure `grid` is the rate of the same bursts."""

    def measures(arrays, truth, bursts):
        mask = find_system("phase-noise").data_mask(bursts, truth)
        fixed = mask, QAM.points, bursts.shared["noise_variance"], step_variance, np.ones_like
        pairs = zip(bursts.received, truth["symbols"], strict=True)
        return {"grid": np.array([on_a_grid(*pair, *fixed) for pair in pairs]) / length}

    options = {"methods": "paper", "measures": measures, "information_rate": evidence}
    options |= {"constellation": "16qam", "phase_step_variance": step_variance}
    return run("phase-noise", values=values, max_bursts=bursts, num_symbols=length, **options)


@pytest.mark.slow
def test_the_grid_is_chosen_for_a_wiener_phase_and_is_exact():
    data = wiener(True, [10], 3).dataset
    assert data["information_rate_evidence"].item() == "exact"
    assert data["information_rate"].item() == pytest.approx(data["grid"].item(), abs=1e-4)
    assert data["gmi"].item() < data["information_rate"].item()


@pytest.mark.slow
@pytest.mark.parametrize("evidence", ["smc", "mixture-kalman", Method("smc", 8)], ids=str)
def test_an_approximate_evidence_is_right_or_warns(evidence):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = wiener(evidence, [8, 16], 8, length=200)
    data = result.dataset
    error = data["information_rate"].values - data["grid"].values[0]
    warned = data["information_rate_problem"].values != ""
    assert np.all(warned | (np.abs(error) < 0.01))
    assert warned.any() == any("unreliable" in str(each.message) for each in caught)
    assert warned.any() == ("UNRELIABLE" in repr(result))
    if isinstance(evidence, Method):
        assert warned.all()
    elif evidence == "smc":
        assert not warned.any()


def blind(received=None, noise_variance=0.3):
    def step(phase, sample):
        phase = zoo.wiener_phase(phase, step_variance=0.05, period=np.pi / 2)
        signal = zoo.data_symbol("qpsk") * jnp.exp(1j * phase)
        numpyro.sample("received", zoo.ComplexNormal(signal, noise_variance), obs=sample)
        return phase, None

    scan(step, 0.0, received, length=60)


@pytest.mark.slow
def test_a_period_that_rests_on_unknown_symbols_goes_once_they_are_given():
    def measures(arrays, truth, bursts):
        fixed = np.ones(60, bool), zoo.constellation("qpsk").points, 0.1, 0.05
        pairs = zip(bursts.received, truth["symbols"], strict=True)
        found = [on_a_grid(*pair, *fixed, stats.norm(0, 0.05**0.5).pdf) for pair in pairs]
        return {"grid": np.array(found) / 60}

    data = run(blind, values=[10], max_bursts=4, measures=measures).dataset
    assert data["information_rate"].item() == pytest.approx(data["grid"].item(), abs=1e-3)


def plain(received=None, noise_sd=0.05, hidden=False):
    """A Markov source in plain NumPyro."""
    stay = numpyro.sample("stay", dist.Beta(9, 1)) if hidden else 0.9

    def step(last, sample):
        bit = numpyro.sample("symbol", dist.Bernoulli(jnp.where(last, stay, 1 - stay)))
        numpyro.sample("received", dist.Normal(bit, noise_sd), obs=sample)
        return bit, None

    scan(step, 0, received, length=100)


@pytest.mark.slow
def test_a_plain_markov_source_without_noise_has_its_entropy():
    data = run(plain, over="noise_sd", values=[0.05], max_bursts=50).dataset
    entropy, error = stats.bernoulli.entropy(0.9) / LN2, 0.3 * np.log2(9) / np.sqrt(5000)
    assert data["information_rate"].item() == pytest.approx(entropy, abs=4 * error)
    assert data["gmi"].item() == pytest.approx(data["information_rate"].item(), abs=1e-5)
    with pytest.raises(ProgramError, match="depends on the unknown 'stay'"):
        run(plain, over="noise_sd", values=[0.05], hidden=True)


def test_units_files_plots_and_crossings(tmp_path):
    options = {"values": [0, 6, 40], "max_bursts": 4, "constellation": "bpsk", "antennas": 2}
    result = run(Demapper(), out=tmp_path, **options)
    data, by_step = result.dataset, run(Demapper(), rates_per="step", batch_size=3, **options)
    assert data["information_rate"][-1] == pytest.approx(0.8) == data["gmi"][0, -1].item()
    for name in ("gmi", "information_rate_low"):
        np.testing.assert_allclose(by_step.dataset[name], 2 * data[name])
    assert "per step" in str(by_step) and "n = 500 a burst" in str(result)
    xr.testing.assert_identical(Sweep.load(tmp_path).dataset, data)
    with (tmp_path / "sweep.csv").open(newline="") as file:
        *_, row = csv.DictReader(file)
    assert (row["method"], row["units"], row["evidence"]) == ("link", "bit/symbol", "exact")
    assert float(row["estimate"]) == data["information_rate"][-1]
    (axes,) = result.plot("gmi").axes
    assert [line.get_label() for line in axes.lines][::2] == ["best", "information rate"]
    halfway = data["information_rate"][:2].mean().item()
    assert result.crossing("link", halfway, "information_rate") == pytest.approx(3)
    assert result.crossing("best", halfway, "gmi") == pytest.approx(3, abs=0.1)
    alone = run(Demapper(), methods=[], out=tmp_path / "alone", **options)
    assert (
        Sweep.load(tmp_path / "alone").dataset["information_rate"].equals(data["information_rate"])
    )
    assert len(alone.plot().axes) == 1


def test_a_users_measure_keeps_the_name_gmi():
    options = {"measures": lambda *_: {"gmi": np.full(2, 7.0)}, "information_rate": False}
    result = run(Demapper(), values=[0], max_bursts=2, prior=SHAPED, **options)
    assert result.dataset["gmi"].item() == 7 and "bits" not in str(result)


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_the_zoos_symbols_are_equiprobable(name):
    system = find_system(name)
    trace = numpyro.handlers.trace(numpyro.handlers.seed(system.model, 0))
    law = jax.eval_shape(lambda: trace.get_trace()["symbol"]["fn"])
    while hasattr(law, "base_dist"):
        law = law.base_dist
    assert isinstance(law, dist.CategoricalLogits)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"information_rate": "smcc"}, "did you mean 'smc'"),
        ({"information_rate": 500}, "True, a name or a Method"),
        ({"information_rate": Method("best", 100)}, "take a size"),
        ({"information_rate": Method("smc", settings={"antennas": 2})}, "no settings"),
        ({"rates_per": "second"}, "rates_per"),
        ({"methods": [], "information_rate": False}, "at least one method"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        run(awgn, values=[0], **options)
