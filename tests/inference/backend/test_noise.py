import jax
import numpy as np
import pytest
from scipy import stats

from carrierzoo.inference.backend import noise as _noise
from carrierzoo.inference.backend.phasor import phasor, with_quick_phasors
from carrierzoo.inference.program import gaussian_of
from carrierzoo.models import ComplexNormal

KEY = jax.random.key(0)


def test_every_level_of_the_quick_normal_is_at_its_quantile(monkeypatch):
    levels = np.arange(2**23, dtype=np.uint32)
    monkeypatch.setattr(jax.random, "bits", lambda *_: jax.numpy.asarray(levels << 9))
    draws = np.asarray(jax.jit(lambda: _noise.quick_normal(KEY, levels.shape))())
    assert draws.dtype == np.float64
    assert np.abs(stats.norm.cdf(draws) - (levels + 0.5) / 2**23).max() < 1.4e-7
    assert draws[-1] == -draws[0] == pytest.approx(stats.norm.isf(2.0**-24), rel=1e-3)


def test_quick_normal_draws():
    assert stats.kstest(_noise.quick_normal(KEY, (100_000,)), "norm").pvalue > 0.001


@pytest.mark.parametrize(("low", "high"), [(-1, 2), (3, 50), (11, 12), (-50, -9), (-1e-3, 5e-4)])
def test_truncated_normal_draws(low, high):
    draws = _noise.truncated_normal(KEY, np.full(20_000, low * 1.0), np.full(20_000, high * 1.0))
    assert stats.kstest(draws, stats.truncnorm(low, high).cdf).pvalue > 0.001


def test_a_range_far_out_in_a_tail_gives_its_nearer_end():
    draws = _noise.truncated_normal(KEY, np.array([30.0, -90]), np.array([90.0, -30]))
    assert draws.tolist() == [30, -30]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("reach", [1e-6, 7, 1e5])
def test_the_phasor_and_its_slope(dtype, reach):
    angle, scale = np.linspace(-reach, reach, 10_001, dtype=dtype), dtype(0.5)
    found, slope = jax.jvp(jax.jit(phasor), (angle, scale), (np.ones_like(angle), dtype(1)))
    expected, limit = np.exp(1j * angle.astype(float)), np.finfo(dtype).eps * (8 + reach / 1000)
    assert np.abs(found * scale - expected).max() < limit
    assert np.abs(slope * scale - expected * (1j - 2)).max() < 3 * limit


def test_complex_exponentials_are_replaced_at_any_depth():
    values = np.array([0.3 + 40j, -800 + 1j, -2j, np.nan])

    def nested():
        def step(total, value):
            return total + jax.numpy.exp(value.real), jax.jit(jax.numpy.exp)(value)

        return jax.lax.cond(values[0].real > 0, *[lambda: jax.lax.scan(step, 0.0, values)] * 2)

    np.testing.assert_allclose(with_quick_phasors(nested)[1], np.exp(values), rtol=1e-14)
    code = [
        jax.jit(each).lower().as_text() for each in (nested, lambda: with_quick_phasors(nested))
    ]
    lines = [
        [line for line in text.splitlines() if "stablehlo.exponential" in line] for text in code
    ]
    assert ["complex" in "".join(each) for each in lines] == [True, False]


def test_the_slope_of_an_exponential_that_underflows_is_zero():
    def pulse(at):
        return with_quick_phasors(lambda: jax.numpy.exp((1j - 1000) * at).real)

    assert jax.grad(pulse)(1.0) == 0
    assert jax.grad(pulse)(0.0) == pytest.approx(-1000)
    with jax.disable_jit():
        assert pulse(0.0) == 1


def test_a_whole_number_as_the_rotation():
    def error(variance):
        return gaussian_of(ComplexNormal(0, variance, rotation=0)).whiten(1 + 0j).real

    assert jax.grad(error)(2.0) == pytest.approx(-0.25)


def test_the_quantile_has_the_digits_of_float32():
    tails = np.geomspace(1e-36, 0.5, 4000), 1 - np.geomspace(1e-7, 0.5, 4000)
    levels = np.concatenate(tails).astype(np.float32)
    exact = stats.norm.ppf(levels.astype(float))
    np.testing.assert_allclose(jax.jit(_noise._quantile)(levels), exact, rtol=1e-6, atol=1e-7)


def test_a_failed_rewriting_leaves_the_function_as_it_is(monkeypatch):
    monkeypatch.delattr("jax.extend.core.ClosedJaxpr")
    found = with_quick_phasors(lambda: jax.numpy.exp(1j * np.arange(3.0)))
    np.testing.assert_allclose(found, np.exp(1j * np.arange(3.0)))


def test_a_simplified_function_has_the_same_results_and_does_its_work_once():
    def halvings(value, scale):
        def halve(state):
            return state[0] / 2 + 0 * jax.numpy.tanh(scale), state[1] + 1

        start = value * jax.numpy.tanh(scale), 0
        return jax.lax.while_loop(lambda state: state[0] > 1, halve, start)

    def function(values, scale):
        signs = [1 / (zero * jax.jit(jax.numpy.tanh)(scale)) for zero in (0.0, -0.0)]
        chosen = jax.lax.cond(
            scale > 0, lambda: (scale + 1, jax.numpy.cosh(scale)), lambda: (scale, scale)
        )
        return jax.vmap(halvings, (0, None))(values, scale), signs, chosen[0]

    quick = jax.jit(lambda *inputs: with_quick_phasors(lambda: function(*inputs), simplify=True))
    inputs = np.array([0.5, 3, 100]), 2.0
    jax.tree.map(np.testing.assert_array_equal, quick(*inputs), jax.jit(function)(*inputs))
    code = str(quick.trace(*inputs).jaxpr)
    assert (code.count("tanh"), code.count("cosh")) == (1, 0)


def test_sines_are_replaced_and_keep_their_digits_near_zero():
    values = np.array([0, 1e-200, -1e-9, 0.4, 1, -777.3, np.nan])

    def quick():
        return with_quick_phasors(lambda: (jax.numpy.sinc(values), jax.numpy.cos(values)))

    np.testing.assert_allclose(jax.jit(quick)(), (np.sinc(values), np.cos(values)), atol=1e-14)
    assert "sine" not in jax.jit(quick).lower().as_text()
