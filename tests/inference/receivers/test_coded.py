"""Bit priors against enumeration, and the loop with a decoder against the sent messages."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from scipy import stats
from scipy.special import i0e, logsumexp

import carrierzoo as cz
from carrierzoo import models as zoo
from carrierzoo.inference.backend import Compiled
from carrierzoo.inference.mixture.survivors import SurvivorReceiver

KEY = jax.random.key(0)
QPSK = zoo.constellation("qpsk")
PILOT = QPSK.points[0]
SHAPING = np.array([0.4, 0.3, 0.2, 0.1])


def turned(received=None, noise_variance=0.5):
    phase = zoo.initial_phase()

    def step(_, inputs):
        signal = zoo.data_symbol("qpsk", inputs[0]) * jnp.exp(1j * phase)
        numpyro.sample("received", zoo.ComplexNormal(signal, noise_variance), obs=inputs[1])
        return None, None

    scan(step, None, (zoo.pilot_pattern(5, [1], PILOT), received))


def echoed(received=None, noise_variance=0.5):
    def step(last, inputs):
        symbol = zoo.data_symbol("qpsk", inputs[0], probabilities=SHAPING)
        signal = symbol + 0.6j * last
        numpyro.sample("received", zoo.ComplexNormal(signal, noise_variance), obs=inputs[1])
        return symbol, None

    with handlers.scope(prefix="radio"):
        scan(step, 0j, (zoo.pilot_pattern(5, [1], PILOT), received))


def noisy(received=None, noise_variance=0.3, degrees=8.0, spacing=21, period=2 * np.pi):
    """240 data symbols."""
    pilots = zoo.pilot_pattern(252, slice(0, None, spacing), PILOT) if spacing else None
    if degrees is None:
        degrees = numpyro.sample("degrees", dist.LogNormal(np.log(5), 0.5))

    def step(phase, inputs):
        phase = zoo.wiener_phase(phase, step_variance=jnp.deg2rad(degrees) ** 2, period=period)
        signal = zoo.data_symbol("qpsk", inputs[0]) * jnp.exp(1j * phase)
        numpyro.sample("received", zoo.ComplexNormal(signal, noise_variance), obs=inputs[1])
        return phase, None

    scan(step, zoo.initial_phase(period=period), (pilots, received), length=252 if spacing else 240)


def enumerated_llr(model, received, prior):
    """Of the four data symbols of `turned` or `echoed`."""
    labels = np.array(list(itertools.product(range(4), repeat=4)))
    sent, bits = np.insert(QPSK.points[labels], 1, PILOT, axis=1), QPSK.bits[labels].reshape(-1, 8)
    if model is turned:
        size = 2 * np.abs(sent.conj() @ received) / 0.5
        logs = np.log(i0e(size)) + size
    else:
        signal = sent + 0.6j * np.pad(sent[:, :-1], ((0, 0), (1, 0)))
        logs = np.log(SHAPING[labels]).sum(axis=1) - np.sum(abs(received - signal) ** 2, 1) / 0.5
    logs = logs - bits @ np.delete(prior, 1, axis=0).ravel()
    return np.reshape([logsumexp(logs[b == 0]) - logsumexp(logs[b == 1]) for b in bits.T], (4, 2))


@pytest.mark.parametrize(
    ("model", "method", "spread", "reach"),
    [
        (turned, "best", 10, 20),
        (echoed, "mixture-kalman", 2, 15),
        pytest.param(turned, "exact", 10, 50, marks=pytest.mark.more),
    ],
)
def test_llrs_under_a_prior_match_enumeration(model, method, spread, reach):
    """Each method drops what is `reach` nats behind the best, so up to 100 such terms may be missing."""
    received = np.stack([cz.simulate(model, key).received for key in jax.random.split(KEY, 2)])
    prior = np.random.default_rng(0).normal(0, spread, (2, 5, 2))
    found = cz.estimate(model, KEY, received, method=method, prior_llr=prior)
    exact = np.array([enumerated_llr(model, *each) for each in zip(received, prior, strict=True)])
    error = np.abs(np.delete(found["llr"], 1, axis=1) - exact)
    np.testing.assert_array_less(error, 1e-4 + 100 * np.exp(np.abs(exact) - reach))
    extrinsic = (found["llr"] - prior) * (np.arange(5) != 1)[:, None]
    np.testing.assert_allclose(found["extrinsic_llr"], extrinsic, atol=1e-9)


def test_a_certain_prior_leaves_the_samples_their_say():
    """The mixture prunes at 15 nats, of which the prior takes 8. Larger LLRs are only known to be large."""
    burst = cz.simulate(echoed, KEY)
    signs = 1 - 2.0 * QPSK.bits[QPSK.nearest(burst.truth["symbols"])]
    options = {"method": "mixture-kalman", "prior_llr": np.inf * signs}
    found = cz.estimate(echoed, KEY, burst.received, **options)["extrinsic_llr"]
    exact = enumerated_llr(echoed, burst.received, 30 * signs) - np.delete(30 * signs, 1, axis=0)
    np.testing.assert_allclose(np.delete(found, 1, axis=0).clip(-7, 7), exact.clip(-7, 7), atol=0.2)


def test_a_further_round_compiles_nothing(monkeypatch):
    received = cz.simulate(turned, KEY).received
    first = cz.estimate(turned, KEY, received, prior_llr=None)
    monkeypatch.setattr(Compiled, "_begin", lambda *_: pytest.fail("compiled again"))
    second = cz.estimate(turned, KEY, received, prior_llr=np.ones((5, 2)), last_round=first)
    assert not np.allclose(first["llr"], second["llr"])
    with pytest.raises(ValueError, match="forecast without"):
        second.forecast(KEY, 1)


@pytest.mark.more
def test_a_further_round_takes_one_pass_from_the_last_ones_fit(monkeypatch):
    burst, passes, run = cz.simulate(noisy, KEY), [], SurvivorReceiver.filter
    signs = 1 - 2.0 * QPSK.bits[burst.truth["symbol"]]
    first = cz.estimate(noisy, KEY, burst.received, prior_llr=0, degrees=None)
    monkeypatch.setattr(SurvivorReceiver, "filter", lambda *x: passes.append(1) or run(*x))
    options = {"prior_llr": 3 * signs, "last_round": first, "degrees": None}
    second = cz.estimate(noisy, KEY, burst.received, **options)["extrinsic_llr"]
    assert len(passes) == 1
    exact = cz.estimate(noisy, KEY, burst.received, prior_llr=3 * signs)["extrinsic_llr"]
    assert np.std(second - exact) < np.std(first["extrinsic_llr"] - exact) / 2


@pytest.mark.slow
def test_a_further_round_on_blocks_searches_for_no_start_and_fits_nothing(monkeypatch):
    burst = cz.simulate("ofdm", KEY, constellation="qpsk", noise_variance=0.1, num_symbols=3)
    link = burst.settings | {"linewidth_sd_db": 3.0}
    first = cz.estimate("ofdm", KEY, burst.received, prior_llr=0, **link)
    link["prior_llr"] = 3 * (1 - 2.0 * QPSK.bits[QPSK.nearest(burst.truth["symbols"])])
    afresh = cz.estimate("ofdm", KEY, burst.received, **link)
    for name in ("tilings", "fit"):
        place = f"carrierzoo.inference.mixture.blocks.receiver.{name}"
        monkeypatch.setattr(place, lambda *_: pytest.fail("began afresh"))
    second = cz.estimate("ofdm", KEY, burst.received, last_round=first, **link)
    apart = [np.std(x["extrinsic_llr"] - afresh["extrinsic_llr"]) for x in (second, first)]
    assert apart[0] < apart[1] / 2 and set(second) == set(first)


def test_coded_bits_fill_the_data_symbols_in_order():
    code = zoo.ConvolutionalCode([0o7, 0o5], 2)
    bursts = [cz.simulate(turned, key, code=code) for key in jax.random.split(KEY, 3)]
    for burst in bursts:
        bits = QPSK.bits[QPSK.nearest(np.delete(burst.truth["symbols"], 1))]
        np.testing.assert_array_equal(bits.reshape(1, 8), code.encode(burst.truth["message"]))
    assert len({burst.truth["message"].tobytes() for burst in bursts}) > 1


def test_the_loop_gets_what_one_pass_gets_and_more():
    code, options = zoo.LDPC.regular(240), {"noise_variance": 0.45}
    bursts = [cz.simulate(noisy, key, code=code, **options) for key in jax.random.split(KEY, 12)]
    received, sent = np.stack([b.received for b in bursts]), [b.truth["message"] for b in bursts]
    once, loop = (
        cz.estimate(noisy, KEY, received, code=code, method=method, **options)
        for method in ("single-pass", "best")
    )
    for found in (once, loop):
        np.testing.assert_array_equal(found["passed"], (found["message"] == sent).all(axis=-1))
    assert np.all(loop["passed"] >= once["passed"]) and loop["passed"].sum() > once["passed"].sum()
    np.testing.assert_array_equal(loop["rounds"] == 1, once["passed"].all(axis=1))


@pytest.mark.parametrize(
    "order",
    [
        pytest.param(1, marks=pytest.mark.more, id="found blind"),
        pytest.param(4, marks=pytest.mark.slow, id="declared blind"),
    ],
)
def test_a_code_settles_the_rotation_where_it_can(order):
    options = {"spacing": 0, "degrees": 2.0, "noise_variance": 0.3, "period": 2 * np.pi / order}
    # With checks of even weight, half a turn gives a codeword too.
    odd, even = zoo.LDPC.regular(480, 3, 5), zoo.LDPC.regular(480, 3, 6)
    burst = cz.simulate(noisy, KEY, code=odd, **options)
    for turn in np.pi / 2 * np.arange(4):
        found = cz.estimate(noisy, KEY, burst.received * np.exp(1j * turn), code=odd, **options)
        np.testing.assert_array_equal(found["message"], burst.truth["message"])
        assert found["passed"].all() and not found["ambiguous"]
        for name in ("symbols", "equalized"):
            assert np.mean(found[name] * burst.truth["symbols"].conj()).real > 0.8
        assert np.mean(np.cos(order * (found["phase"] - burst.truth["phase"] - turn))) > 0.7
    received = cz.simulate(noisy, KEY, code=even, **options).received
    found = cz.estimate(noisy, KEY, received, code=even, **options)
    assert found["passed"].all() and found["ambiguous"]
    del options["noise_variance"]
    curves = cz.sweep(noisy, KEY, values=[6], code=even, max_bursts=6, **options)
    assert curves.dataset["fer_errors"].item() == 0


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        pytest.param("phase-noise", {"method": "paper"}, marks=pytest.mark.more),
        pytest.param("drifting-carrier", {"num_symbols": 200}, marks=pytest.mark.slow),
        pytest.param("ofdm", {}, marks=pytest.mark.slow),
        pytest.param("mimo-ofdma", {"training_blocks": 1, "num_blocks": 3}, marks=pytest.mark.slow),
    ],
)
def test_the_zoo_sends_and_decodes_a_code(name, settings):
    settings = dict(settings)
    method = settings.pop("method", "best")
    plain = cz.simulate(name, KEY, **settings)
    system = cz.inference.receivers.find_system(name)
    frame = cz.inference.receivers.Frame.of(system, plain.received, plain.settings)
    code = zoo.ConvolutionalCode([0o7, 0o5], frame.is_data.sum() * frame.shape[-1] // 2 - 2)
    code = zoo.Interleaved(code)
    burst = cz.simulate(name, KEY, code=code, **settings)
    found = cz.estimate(name, KEY, burst.received, code=code, method=method, **burst.settings)
    np.testing.assert_array_equal(found["message"], burst.truth["message"])
    # The codewords must not stay in a system's compiled simulator.
    np.testing.assert_array_equal(cz.simulate(name, KEY, **settings).received, plain.received)


def test_a_models_own_settings_keep_their_names():
    def spread(received=None, code=1.0, prior_llr=0.0):
        def step(_, sample):
            signal = code * zoo.data_symbol("bpsk") + prior_llr
            numpyro.sample("received", zoo.ComplexNormal(signal, 1.0), obs=sample)
            return None, None

        scan(step, None, received, length=4)

    burst = cz.simulate(spread, KEY, code=0.5, prior_llr=2.0)
    found = cz.estimate(spread, KEY, burst.received, code=0.5, prior_llr=2.0)
    np.testing.assert_allclose(found["llr"][:, 0], 2 * (burst.received.real - 2), atol=1e-4)
    assert not {"message", "extrinsic_llr"} & {*found, *burst.truth}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"code": zoo.LDPC.regular(12)},
            "12 bits .* 4 data symbols hold 8 bits, which is 4 too few",
        ),
        ({"code": zoo.LDPC.regular(6)}, "4 too few for 2 and 2 too many for 1"),
        ({"code": zoo.LDPC.regular(8), "prior_llr": 0}, "either code or prior_llr"),
        ({"prior_llr": np.zeros(8)}, r"shape of a burst's llr, \(5, 2\)"),
        ({"prior_llr": np.full((5, 2), np.nan)}, "not NaN"),
        ({"last_round": 1}, "must be a result of estimate"),
        ({"method": "single-pass"}, "no method 'single-pass'"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        cz.estimate(turned, KEY, np.ones(5, complex), **options)


def test_what_cannot_take_a_prior_or_send_a_code_says_so():
    def sticky(received=None):
        def step(last, sample):
            symbol = zoo.data_symbol("bpsk", probabilities=2 + last * jnp.array([1, -1]))
            numpyro.sample("received", zoo.ComplexNormal(symbol, 1.0), obs=sample)
            return symbol.real * numpyro.sample("memory", dist.Uniform()), None

        scan(step, 0.0, received, length=4)

    with pytest.raises(ValueError, match="depend on site 'memory'"):
        cz.estimate(sticky, KEY, np.ones(4, complex), prior_llr=0)
    with pytest.raises(ValueError, match="'pll' of phase-noise reads no declaration"):
        cz.estimate("phase-noise", KEY, np.ones(50, complex), method="pll", prior_llr=0)
    with pytest.warns(UserWarning, match="do not keep their probabilities"):
        cz.simulate(echoed, KEY, code=zoo.LDPC.regular(8))


@pytest.mark.filterwarnings("error::UserWarning")
def test_parity_on_the_bits_that_a_shaping_leaves_free_keeps_the_source():
    def shaped(received=None):
        def step(_, sample):
            symbol = zoo.data_symbol("qpsk", probabilities=[0.4, 0.1, 0.4, 0.1])
            numpyro.sample("received", zoo.ComplexNormal(symbol, 0.3), obs=sample)
            return None, None

        scan(step, None, received, length=400)

    # The first bit of each symbol is free, and takes one of the parity bits.
    inner = zoo.LDPC.regular(800)
    parity_first = np.argsort(np.isin(range(800), inner.message_positions), kind="stable")
    code = zoo.Interleaved(inner, parity_first.reshape(2, -1).T.ravel())
    burst = cz.simulate(shaped, KEY, code=code)
    counts = np.bincount(burst.truth["symbol"])
    assert stats.chisquare(counts, [160, 40, 160, 40]).pvalue > 1e-3
    found = cz.estimate(shaped, KEY, burst.received, code=code)
    np.testing.assert_array_equal(found["message"], burst.truth["message"])
