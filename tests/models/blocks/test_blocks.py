"""Each building block against its physics. Tolerances are standard errors over independent runs."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from scipy import signal, special, stats

from carrierzoo import models as zoo
from carrierzoo.inference import SMC


def draws(function, runs=20_000):
    """The result of `function`, with independent runs along the first axis."""
    keys = jax.random.split(jax.random.key(0), runs)
    return jax.device_get(jax.jit(jax.vmap(lambda key: handlers.seed(function, key)()))(keys))


def paths(start, step, length, runs):
    """The states of a block, (runs, length, ...)."""
    return draws(lambda: scan(lambda s, _: (step(s),) * 2, start(), None, length=length)[1], runs)


def assert_mean(samples, expected):
    """The mean over the first axis is within 4.5 standard errors of `expected`."""
    error = np.std(samples, axis=0, ddof=1) / np.sqrt(len(samples))
    np.testing.assert_array_less(np.abs(np.mean(samples, axis=0) - expected), 4.5 * error + 1e-12)


def spectra(values, frequencies):
    """Each run's two-sided density per cycle per step, (runs, frequencies)."""
    window = signal.get_window("hann", values.shape[1])
    tones = np.exp(-2j * np.pi * np.outer(np.arange(len(window)), frequencies))
    return np.abs((values * window) @ tones) ** 2 / np.sum(window**2)


@pytest.mark.parametrize("gaussian", [False, True])
def test_an_initial_phase_is_uniform_on_its_circle(gaussian):
    phases = draws(lambda: zoo.initial_phase(period=np.pi / 2, gaussian=gaussian))
    first = np.exp(-(np.pi**2) / 2) if gaussian else 0
    assert_mean(np.exp(4j * phases[:, None] * np.arange(1, 4)), [first, 0, 0])


def test_a_wiener_carrier_is_a_lorentzian_of_the_stated_width():
    linewidth = 0.02
    phases = paths(lambda: 0.0, lambda phase: zoo.wiener_phase(phase, linewidth), 1024, 1000)
    offsets = linewidth * np.array([0, 0.5, 2])
    lorentzian = linewidth / (2 * np.pi) / (offsets**2 + (linewidth / 2) ** 2)
    assert_mean(spectra(np.exp(1j * phases), offsets), lorentzian)


def test_a_loop_is_stationary_and_falls_off_outside_its_bandwidth():
    rms, bandwidth = 0.05, 0.005
    phases = paths(
        lambda: zoo.pll_phase(None, rms, bandwidth),
        lambda phase: zoo.pll_phase(phase, rms, bandwidth),
        2048,
        1000,
    )
    assert_mean(phases[:, [0, -1]] ** 2, rms**2)
    offsets = bandwidth * np.array([0.2, 1, 10])
    density = rms**2 / (np.pi * bandwidth) / (1 + (offsets / bandwidth) ** 2)
    assert_mean(spectra(phases, offsets), density)


MASKS = {
    "synthesiser": ([1e3, 1e4, 1e5, 1e6], [-80, -85, -85, -115], 4e6),
    "flicker": ([10, 100, 1e3, 1e4, 1e5, 1e6], [-40, -70, -95, -115, -135, -150], 1e7),
    "peaking": ([1e3, 1e4, 1e5, 1e6], [-90, -92, -88, -120], 1e7),
    "beyond the sample rate": ([1e3, 1e4, 1e5, 1e6], [-80, -80, -100, -120], 1e5),
    "one point": ([1e3], [-90], 1e5),
}


@pytest.mark.parametrize("name", MASKS)
def test_a_fitted_mask_is_as_close_as_it_says(name):
    offsets, levels, rate = MASKS[name]
    mask = zoo.fit_mask(offsets, levels, rate)
    between = np.geomspace(offsets[0], rate / 2, 500)
    errors = mask.spectrum(between) - np.interp(np.log(between), np.log(offsets), levels)
    assert np.abs(errors).max() == pytest.approx(mask.error_db, abs=0.05)
    assert mask.error_db <= 1.5


@pytest.mark.parametrize("name", ["synthesiser", "flicker"])
def test_mask_noise_starts_with_its_integrated_power(name):
    mask = zoo.fit_mask(*MASKS[name])
    everywhere = np.geomspace(1e-3, mask.sample_rate / 2, 5000)
    power = 2 * np.trapezoid(10 ** (mask.spectrum(everywhere) / 10), everywhere)
    assert_mean(draws(lambda: zoo.mask_phase(zoo.mask_phase(None, mask), mask).phase) ** 2, power)


@pytest.mark.slow
def test_the_simulated_carrier_has_the_sidebands_of_its_mask():
    offsets, levels, rate = MASKS["synthesiser"]
    mask = zoo.fit_mask(offsets, levels, rate)
    noise = paths(
        lambda: zoo.mask_phase(None, mask), lambda state: zoo.mask_phase(state, mask), 8192, 400
    )
    # Whole bins of the window, in which the carrier itself leaves nothing.
    bins = np.array([10, 20, 60, 205, 600, 2048]) / 8192
    measured = spectra(np.exp(1j * noise.phase), bins) / rate
    assert_mean(measured, 10 ** (mask.spectrum(bins * rate) / 10))
    stated = np.interp(np.log(bins * rate), np.log(offsets), levels)
    three_errors_db = 10 * np.log10(1 + 3 / np.sqrt(len(measured)))
    assert np.abs(10 * np.log10(measured.mean(axis=0)) - stated).max() < 1.5 + three_errors_db


def test_a_spur_puts_a_sideband_of_its_level_on_each_side():
    tone = zoo.spur(frequency=5 / 64, level_dbc=-40, phase=0.7)
    lines = np.fft.fft(np.exp(1j * tone(np.arange(64))))
    np.testing.assert_allclose(20 * np.log10(np.abs(lines[[5, -5]] / lines[0])), -40, atol=1e-3)
    assert np.angle(lines[5]) == pytest.approx(0.7)


def test_a_parameter_is_a_site_only_if_it_is_given_a_prior():
    def model():
        zoo.spur(0.1, dist.Normal(-30, 3), name="mains")
        zoo.iq_imbalance(0.5, dist.Normal(0, 0.1))
        zoo.rapp_amplifier(dist.Normal(6, 1))

    trace = handlers.trace(handlers.seed(model, 0)).get_trace()
    assert list(trace) == ["mains_level_dbc", "mains_phase", "iq_skew", "amplifier_backoff_db"]
    assert trace["mains_phase"]["infer"] == {"period": 2 * np.pi}


def test_constant_and_drifting_offsets_have_their_priors():
    def offsets():
        return zoo.constant_cfo(0.02, name="bounded"), *zoo.drifting_cfo(0.01, 1e-4)

    laws = stats.uniform(-0.02, 0.04), stats.norm(0, 0.01), stats.norm(0, 1e-4)
    for values, law in zip(draws(offsets), laws, strict=True):
        assert stats.kstest(values, law.cdf).pvalue > 1e-4


def test_a_random_walk_of_frequency_has_an_allan_variance_that_grows_with_time():
    offsets = paths(lambda: 0.01, lambda cfo: zoo.random_walk_cfo(cfo, 1e-4), 64, 5000)
    for span in (1, 4, 32):
        change = offsets[:, span : 2 * span].mean(axis=1) - offsets[:, :span].mean(axis=1)
        assert_mean(change**2 / 2, 1e-8 * (2 * span**2 + 1) / (6 * span))


@pytest.mark.parametrize("subcarrier", [1, 26, -26])
def test_a_clock_offset_turns_a_subcarrier_as_resampling_its_waveform_does(subcarrier):
    size, prefix, index, ppm = 64, 16, 30, -80.0
    window = index * (size + prefix) + prefix
    times = (window + np.arange(size)) * (1 + ppm * 1e-6)
    lines = np.fft.fft(np.exp(2j * np.pi * subcarrier * (times - window) / size)) / size
    turn = float(zoo.sampling_clock_phase(ppm, index, size, prefix)[subcarrier])
    assert np.angle(lines[subcarrier]) == pytest.approx(turn, abs=1e-9)
    leakage = np.sum(np.abs(np.delete(lines, subcarrier)) ** 2)
    assert leakage == pytest.approx((np.pi * subcarrier * ppm * 1e-6) ** 2 / 3, rel=1e-3)


@pytest.mark.parametrize(("gain_db", "skew"), [(1.0, 0.0), (0.0, 0.05), (-0.7, -0.2)])
def test_iq_imbalance_is_that_of_a_real_mixer_and_has_its_image_rejection(gain_db, skew):
    gain, tone = 10 ** (gain_db / 20), np.exp(2j * np.pi * np.arange(16) / 16)
    mixed = zoo.iq_imbalance(gain_db, skew)(tone)
    carrier = 2 * np.pi * np.arange(8) / 8
    passband = np.real(tone[:, None] * np.exp(1j * carrier))
    oscillator = np.cos(carrier) - 1j * gain * np.sin(carrier + skew)
    np.testing.assert_allclose(mixed, 2 * np.mean(passband * oscillator, axis=1), atol=1e-12)
    lines, cross = np.abs(np.fft.fft(mixed)) ** 2, 2 * gain * np.cos(skew)
    assert lines[1] / lines[-1] == pytest.approx((1 + cross + gain**2) / (1 - cross + gain**2))


def test_a_dc_offset_has_its_power_and_no_preferred_direction():
    offsets = draws(lambda: zoo.dc_offset(-20.0))
    assert_mean(np.stack([np.abs(offsets) ** 2, offsets, offsets**2], axis=1), [0.01, 0, 0])


@pytest.mark.parametrize("smoothness", [0.8, 2.0, 500.0])
def test_an_amplifier_is_linear_then_compresses_then_saturates(smoothness):
    amplifier, saturation = zoo.rapp_amplifier(6.0, smoothness), 10 ** (6 / 20)
    one_db = saturation * (10 ** (smoothness / 10) - 1) ** (1 / (2 * smoothness))
    sent = np.array([0, 1e-6, one_db, 1e8]) * np.exp(0.4j)
    expected = np.array([0, 1e-6, one_db * 10 ** (-1 / 20), saturation]) * np.exp(0.4j)
    np.testing.assert_allclose(amplifier(sent), expected, rtol=1e-8)
    assert jax.grad(amplifier)(0.0) == pytest.approx(1)


def test_a_tube_follows_salehs_curves():
    alpha_a, beta_a, alpha_phi, beta_phi = 2.1587, 1.1517, 4.0033, 9.104
    radius = np.linspace(0, 2, 9)
    turned = np.exp(0.4j + 1j * alpha_phi * radius**2 / (1 + beta_phi * radius**2))
    settings = -10 * np.log10(beta_a), alpha_phi / beta_a, beta_phi / beta_a
    sent, amplitude = radius * np.exp(0.4j), alpha_a * radius / (1 + beta_a * radius**2)
    np.testing.assert_allclose(alpha_a * zoo.saleh_amplifier(*settings)(sent), amplitude * turned)
    np.testing.assert_allclose(
        zoo.saleh_amplifier(*settings, compress=False)(sent), radius * turned
    )


def test_impulsive_noise_has_the_tail_of_its_mixture():
    def noise():
        return numpyro.sample("w", zoo.ComplexNormal(0, zoo.impulsive_noise(0.1, 0.05, 10)))

    levels = np.array([0.05, 0.5, 1, 3])
    tail = 0.95 * np.exp(-levels / 0.1) + 0.05 * np.exp(-levels / 1.1)
    assert_mean(np.abs(draws(noise, 200_000))[:, None] ** 2 > levels, tail)


def fading(length, runs, doppler, **options):
    def step(state):
        return zoo.rayleigh_fading(state, doppler, **options)

    return paths(lambda: step(None), step, length, runs).gain


@pytest.mark.parametrize("order", [1, 2])
def test_fading_is_stationary_rayleigh_with_clarkes_correlation_around_its_offset(order):
    gains = fading(40, 20_000, 0.08, power=2.0, cfo=0.1, order=order)
    for time in (0, 1, 38):
        assert stats.kstest(np.abs(gains[:, time]), stats.rayleigh.cdf).pvalue > 1e-4
        expected = 2 * special.j0(2 * np.pi * 0.08)
        following = gains[:, time + 1] * np.exp(-2j * np.pi * 0.1)
        assert_mean(np.abs(following - gains[:, time]) ** 2, 2 * (2 - expected))


def test_second_order_fading_follows_clarke_and_crosses_levels_at_rices_rate():
    doppler, levels = 0.005, np.array([0.3, 1.0])
    gains = fading(400, 4000, doppler)
    lags = np.arange(int(0.5 / doppler))
    correlation = np.mean(gains[:, lags] * gains[:, :1].conj(), axis=0).real
    # The model's own distance from J₀ over half a Doppler period is 0.17.
    limit = 0.17 + 4 / np.sqrt(len(gains))
    assert np.abs(correlation - special.j0(2 * np.pi * doppler * lags)).max() < limit
    below = np.abs(gains)[..., None] < levels
    rate = np.sqrt(2 * np.pi) * doppler * levels * np.exp(-(levels**2))
    assert_mean(np.mean(below[:, :-1] & ~below[:, 1:], axis=1), rate)


def test_rician_fading_has_rices_envelope():
    gains = draws(lambda: zoo.rician_fading(zoo.rayleigh_fading(None, 0.01).gain, 4.0, 1.0))
    law = stats.rice(np.sqrt(2 * 4), scale=np.sqrt(1 / 10))
    assert stats.kstest(np.abs(gains), law.cdf).pvalue > 1e-4
    assert_mean(gains, np.sqrt(0.8) * np.exp(1j))


def test_multipath_has_the_frequency_correlation_of_its_delay_profile():
    profile = [0.6, 0.3, 0.1]
    responses = np.fft.fft(draws(lambda: zoo.multipath(profile)), 8)
    assert_mean(responses * responses[:, :1].conj(), np.fft.fft(profile, 8))


def test_a_delay_line_convolves():
    sent, taps = np.exp(1j * np.arange(9.0) ** 2), np.array([1, 0.5j, -0.2])
    start = jnp.zeros(2, complex)
    arrived = jax.lax.scan(lambda line, x: zoo.delay_line(line, x, taps), start, sent)[1]
    np.testing.assert_allclose(arrived, np.convolve(sent, taps)[:9])


def test_pilots_are_sent_as_they_are_and_data_are_equiprobable():
    def burst():
        known = zoo.pilot_pattern(3, [2, 0], [1j, -1])
        return scan(lambda _, pilot: (None, zoo.data_symbol("16qam", pilot)), None, known)[1]

    sent = draws(burst)
    assert (sent[:, [0, 2]] == [-1, 1j]).all()
    assert_mean(sent[:, 1, None] == zoo.constellation("16qam").points, 1 / 16)


def test_the_engine_marginalises_the_blocks_that_allow_it():
    def model(received, doppler, probability):
        dc, mask = zoo.dc_offset(-20.0), zoo.fit_mask(*MASKS["flicker"])

        def step(carry, sample):
            channel = zoo.rayleigh_fading(carry[0], doppler)
            noise = zoo.mask_phase(carry[1], mask)
            mean = zoo.rician_fading(channel.gain, 3.0) * jnp.exp(1j * noise.phase) + dc
            variance = zoo.impulsive_noise(0.1, probability, 20.0)
            numpyro.sample("received", zoo.ComplexNormal(mean, variance), obs=sample)
            return (channel, noise), None

        scan(step, (zoo.rayleigh_fading(None, doppler), zoo.mask_phase(None, mask)), received)

    compiled, data = SMC(model)._cache.find((np.ones(5, complex), 0.01, 0.1), {})
    roles = compiled.plan.roles
    assert len(data) == 3, "the settings are traced"
    expected = {"dc": "kalman", "fading": "kalman", "impulse": "enumerated", "jitter": "sampled"}
    assert expected.items() <= roles.items()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: zoo.wiener_phase(0.0), "exactly one of linewidth and step_variance"),
        (lambda: zoo.wiener_phase(0.0, -1e-4), "linewidth must be a positive"),
        (lambda: zoo.constant_cfo(0.1, sd=0.1), "exactly one of max_cfo and sd"),
        (lambda: zoo.iq_imbalance(np.nan, 0.0), "iq_gain_db must be a finite"),
        (lambda: zoo.rapp_amplifier(3.0, 0.0), "smoothness must be a positive"),
        (lambda: zoo.impulsive_noise(0.1, 5, 20), "probability must be from 0 to 1"),
        (lambda: zoo.rayleigh_fading(None, 100.0), "doppler must be from 0 to 0.5"),
        (lambda: zoo.rayleigh_fading(None, 0.01, order=3), "order must be 1 or 2"),
        (lambda: zoo.rayleigh_fading(zoo.Fading(1j), 0.01), "same order"),
        (lambda: zoo.rician_fading(0j, -3.0), "k_factor must be at least 0"),
        (lambda: zoo.multipath([0, -3, -6]), "delay_profile must be a positive"),
        (lambda: zoo.delay_line(np.zeros(3), 1.0, np.ones(3)), "one more tap"),
        (lambda: zoo.pilot_pattern(10, [1, 10], 1), "from 0 to 9"),
        (lambda: zoo.pilot_pattern(10, [1, 1], 1), "distinct"),
        (lambda: zoo.pilot_pattern(10, [1, 2], [1, 1, 1]), "2 pilot positions, but 3 pilots"),
        (lambda: zoo.pilot_pattern(10, [1], np.nan), "pilots must be finite"),
        (lambda: zoo.fit_mask([1e4, 1e3], [-90, -80], 1e6), "must increase"),
        (lambda: zoo.fit_mask([1e3, 1e4], [-80], 1e6), "same length"),
        (lambda: zoo.fit_mask([1e6], [-80], 1e6), "half the sample rate"),
        (lambda: zoo.fit_mask([1e5, 1.01e5, 1.02e5], [-90, -50, -90], 1e6), "as a spur"),
    ],
)
def test_bad_settings_are_refused_by_name(call, message):
    with pytest.raises(ValueError, match=message):
        call()
