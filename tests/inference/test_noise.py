import jax
import numpy as np
import pytest
from scipy import stats

from carrierzoo.inference import _noise

KEY = _noise.quick_key(jax.random.key(0))


def test_every_level_of_the_quick_normal_is_at_its_quantile(monkeypatch):
    levels = np.arange(2**23, dtype=np.uint32)
    monkeypatch.setattr(jax.random, "bits", lambda *_: jax.numpy.asarray(levels << 9))
    draws = np.asarray(jax.jit(lambda: _noise.quick_normal(KEY, levels.shape))())
    assert draws.dtype == np.float64
    assert np.abs(stats.norm.cdf(draws) - (levels + 0.5) / 2**23).max() < 1.4e-7
    assert draws[-1] == -draws[0] == pytest.approx(stats.norm.isf(2.0**-24), rel=1e-3)


def test_quick_normal_draws():
    assert stats.kstest(_noise.quick_normal(KEY, (100_000,)), "norm").pvalue > 0.001


@pytest.mark.parametrize(("low", "high"), [(-1, 2), (3, 50), (-1e-3, 5e-4)])
def test_truncated_normal_draws(low, high):
    draws = _noise.truncated_normal(KEY, np.full(20_000, low * 1.0), np.full(20_000, high * 1.0))
    assert stats.kstest(draws, stats.truncnorm(low, high).cdf).pvalue > 0.001
