"""What any declaration gets: a chosen method, decisions, batches, a genie and error counts."""

import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from click.testing import CliRunner
from numpyro.contrib.control_flow import scan
from scipy import stats

from carrierzoo import models as zoo
from carrierzoo.cli import main
from carrierzoo.comparisons import sweep
from carrierzoo.inference.program import cache
from carrierzoo.inference.receivers import NAMES, estimate, find_system, simulate

KEY = jax.random.key(0)
POINTS = np.array([1, 1j, -1, -1j])
KNOWN = np.where(np.arange(60) < 6, 1.0, np.nan)


def faded(received=None, noise_variance=0.2):
    """It has no setting named constellation."""
    gain = numpyro.sample("gain", zoo.ComplexNormal(1, 0.01))

    def step(_, inputs):
        signal = gain * zoo.data_symbol(POINTS, inputs[0])
        numpyro.sample("received", zoo.ComplexNormal(signal, noise_variance), obs=inputs[1])
        return None, None

    scan(step, None, (KNOWN, received))


def test_a_users_model_gets_decisions_and_batches():
    bursts = [simulate(faded, key, noise_variance=0.02) for key in jax.random.split(KEY, 2)]
    received, variances = np.stack([each.received for each in bursts]), np.array([0.02, 0.03])
    batch = estimate(faded, KEY, received, noise_variance=variances)
    assert batch.explain().startswith("mixture-kalman") and "grid" in batch.explain()
    for index, burst in enumerate(bursts):
        one = estimate(faded, KEY, burst.received, noise_variance=float(variances[index]))
        np.testing.assert_array_equal(one["symbols"], burst.truth["symbols"])
        np.testing.assert_allclose(one["equalized"], burst.received / one["gain"])
        labels = burst.truth["symbol"][6:, None] >> np.array([1, 0]) & 1
        np.testing.assert_array_equal(one["llr"][6:] < 0, labels)
        assert {"gain_sd", "symbol", "symbol_sd", "symbol_probabilities"} <= one.keys()
        for name in one:
            np.testing.assert_allclose(batch[name][index], one[name], rtol=1e-9, err_msg=name)


def test_a_sweep_gives_its_ber_and_a_genie_that_meets_theory():
    curves = sweep(faded, KEY, values=[6], methods=["best", "genie"], max_bursts=40).dataset
    best, genie = (curves.sel(receiver=name).squeeze() for name in ("best", "genie"))
    gains = np.abs(1 + np.random.default_rng(0).normal(0, 0.005**0.5, (10_000, 2)) @ [1, 1j])
    expected = np.mean(1 - stats.norm.cdf(gains * 10**0.3) ** 2)
    assert genie["ser_low"] < expected < genie["ser_high"]
    assert genie["ser"] * 0.9 < best["ser"] < genie["ser"] * 1.5
    assert best["ser"] / 2 <= best["ber"] <= best["ser"]


@pytest.mark.slow
def test_the_command_counts_errors_and_the_result_has_every_group(tmp_path):
    model, burst = f"{__file__}:faded", tmp_path / "burst.npz"
    CliRunner().invoke(main, ["simulate", model, "--out", str(burst)], catch_exceptions=False)
    truth, out = tmp_path / "burst.truth.npz", tmp_path / "out.npz"
    result = CliRunner().invoke(
        main, ["estimate", model, str(burst), "--truth", str(truth), "--out", str(out)]
    )
    wrong = np.sum(np.load(out)["symbols"] != np.load(truth)["symbols"])
    assert f"Errors: {wrong} of 54 symbols" in result.output and "Method: mixture" in result.output
    groups = estimate(faded, KEY, np.load(burst)["received"]).to_arviz()
    assert groups["posterior"]["gain"].shape == (8, 125, 2)
    assert groups["filtered"]["gain_sd"].shape == groups["observed_data"]["received"].shape[:1]


def level(received, law=dist.Normal):
    mean = numpyro.sample("mean", dist.Normal(0, 1))
    scan(lambda _, y: (None, numpyro.sample("received", law(mean), obs=y)), None, received)


def product(received):
    gains = numpyro.sample("gains", dist.Normal(jnp.ones(2), 0.3))
    law = dist.Normal(gains.prod(), 0.05)
    scan(lambda _, y: (None, numpyro.sample("received", law, obs=y)), None, received)


def simplex(received):
    shares = numpyro.sample("shares", dist.Dirichlet(jnp.ones(3)))
    scan(
        lambda _, y: (None, numpyro.sample("received", dist.Normal(shares[0]), obs=y)),
        None,
        received,
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "spread", "choice"),
    [
        (level, 1, "^exact"),
        (product, 0.05, "^smc with 500 particles, since mixture-kalman fails its check.*Gaussian"),
        (simplex, 1, "^smc with 500 particles, since .*'shares' has a Dirichlet prior"),
    ],
)
def test_best_says_which_and_why(model, spread, choice):
    received = np.random.default_rng(0).normal(1, spread, 20)
    result = estimate(model, KEY, received, num_particles=500)
    assert re.search(choice, result.explain())
    if model is level:
        assert result["mean"] == pytest.approx(received.sum() / 21, abs=1e-4)


SMALL = {
    "blind-cfo": {"num_symbols": 40, "max_cfo": 0.1},
    "drifting-carrier": {"num_symbols": 60, "noise_variance": 0.003, "phase_step_variance": 1e-4},
    "phase-noise": {"num_symbols": 60, "phase_step_variance": 1e-3},
    "direct-conversion": {"num_symbols": 40},
    "fading-carrier": {"num_symbols": 40, "doppler": 1e-3},
    "ofdm": {
        "num_subcarriers": 16,
        "prefix_length": 4,
        "constellation": "qpsk",
        "channel": np.array([1, 0.2j]),
        "max_cfo": 0.1,
        "linewidth": 1e-3,
    },
    "mimo-ofdma": {
        "num_users": 2,
        "num_receive_antennas": 2,
        "delay_profile": (1.0,),
        "training_blocks": 1,
    },
}


def shifted(signal):
    return signal + (1.5 - 2j)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::carrierzoo.inference.FilterWarning")
@pytest.mark.parametrize("name", NAMES)
def test_every_method_follows_a_front_end_or_refuses_it(name):
    """The offset is larger than the signal, so a method that ignores it errs on most symbols."""
    system, followed = find_system(name), []
    burst = simulate(name, KEY, **{"noise_variance": 0.003} | SMALL[name], front_end=shifted)
    settings = burst.settings | {"front_end": shifted}
    for method in system.methods:
        try:
            found = estimate(
                name, KEY, burst.received, method=method, num_particles=200, **settings
            )
        except ValueError as error:
            assert any(word in str(error) for word in ("front_end", "grid")), (method, error)
            continue
        signs = (1, -1) if name == "drifting-carrier" else (1,)
        right = max(
            np.mean(np.isclose(sign * found["symbols"], burst.truth["symbols"])) for sign in signs
        )
        assert right > 0.85, method
        followed.append(method)
    assert "best" in followed


class StudentNoise(dist.Distribution):
    """Student's law with three degrees of freedom, on the real and on the imaginary part."""

    support, pytree_data_fields = zoo.ComplexNormal.support, ("loc", "scale")

    def __init__(self, loc, scale):
        self.loc, self.scale = loc, scale
        super().__init__(jnp.shape(loc))

    def sample(self, key, sample_shape=()):
        parts = dist.StudentT(3).sample(key, (2, *sample_shape, *self.batch_shape))
        return self.loc + self.scale * (parts[0] + 1j * parts[1])

    def log_prob(self, value):
        law, error = dist.StudentT(3, 0, self.scale), value - self.loc
        return law.log_prob(error.real) + law.log_prob(error.imag)


# They use no model, so there is none for them to follow.
CLASSICAL = {"mth-power", "mean-phase", "interpolation", "viterbi-viterbi", "pll", "phase-search"}
CLASSICAL |= {"phase-noise paper", "pilot"}


def _outputs(name, burst, methods):
    """By method, its soft values, or the error with which it refused."""
    # The zoo's own models count as beyond editing, so their analyses must be forgotten by hand.
    cache._structures.clear()
    jax.clear_caches()
    found = {}
    for method in methods:
        try:
            result = estimate(
                name, KEY, burst.received, method=method, num_particles=50, **burst.settings
            )
            found[method] = result["equalized"]
        except ValueError as error:
            found[method] = error
    return found


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::carrierzoo.inference.FilterWarning")
@pytest.mark.parametrize("name", NAMES)
def test_every_method_follows_students_noise_or_refuses_it(name, monkeypatch, request):
    system, burst = find_system(name), simulate(name, KEY, **SMALL[name])
    methods = [each for each in system.methods if not {each, f"{name} {each}"} & CLASSICAL]
    module = sys.modules[system.model.__module__]
    gaussian = module.received_law

    def student(*arguments, **keywords):
        law = gaussian(*arguments, **keywords)
        return StudentNoise(law.mean, jnp.sqrt(law.variance))

    request.addfinalizer(lambda: _outputs(name, burst, []))
    monkeypatch.setattr(module, "received_law", student)
    after = _outputs(name, burst, methods)
    assert not isinstance(after["best"], ValueError), after["best"]
    followers = [each for each in methods if not isinstance(after[each], ValueError)]
    monkeypatch.undo()
    for method, before in _outputs(name, burst, followers).items():
        assert not np.allclose(after[method], before), method
