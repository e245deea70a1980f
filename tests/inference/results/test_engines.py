"""Every engine has the same face, with the shortcuts and without, alone and in threads."""

import pickle
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from scipy import stats

import carrierzoo as cz
from carrierzoo.inference.results import Mode, Reference, solve

KEY = jax.random.key(0)
RECEIVED = np.random.default_rng(0).normal(0.5, 1, 6)


def level(received=None, noise_variance=1.0):
    value = numpyro.sample("level", dist.Normal(0, 1))

    def step(_, sample):
        numpyro.sample("received", dist.Normal(value, jnp.sqrt(noise_variance)), obs=sample)
        return None, None

    scan(step, None, received, length=6)


# Each with a bound on its Monte Carlo error in posterior deviations: four over the root of its least ESS.
ENGINES = {
    "smc": (lambda: cz.SMC(level, 2000, marginalize=False, num_moves=0), 4 / 400**0.5),
    "mixture-kalman": (lambda: cz.MixtureKalman(level), 1e-6),
    "guided": (lambda: cz.GuidedSMC(level), 4 / 200**0.5),
    "exact": (lambda: cz.Grid(level), 1e-4),
    "grid": (lambda: cz.GridReference(level), 4 / 4000**0.5),
    "nuts": (lambda: cz.NUTSReference(level), 4 / 400**0.5),
    "pmmh": (lambda: cz.PMMH(level), 4 / 400**0.5),
}


@pytest.mark.parametrize("plain", "01")
@pytest.mark.parametrize("name", ENGINES)
def test_each_engine_is_a_method_and_gives_the_closed_form(name, plain, monkeypatch):
    monkeypatch.setenv("CARRIERZOO_PLAIN_JAX", plain)
    make, tolerance = ENGINES[name]
    engine, mean, sd = pickle.loads(pickle.dumps(make())), RECEIVED.sum() / 7, 7**-0.5
    found = cz.estimate(level, KEY, RECEIVED, method=engine, noise_variance=1.0)
    assert engine.name == name
    np.testing.assert_allclose([found["level"], found["level_sd"]], [mean, sd], atol=tolerance * sd)
    assert found.explain().endswith("on level(noise_variance=1, received=(6,) array)")

    result = found._result.posteriors[0]
    draws = result.sample(KEY, 500)["level"]
    assert draws.shape == (500,) and abs(draws.mean() - mean) < (tolerance + 4 / 500**0.5) * sd
    assert result.explain().startswith(found.explain().splitlines()[0] + "\non level(")


@pytest.mark.parametrize("name", ["smc", "mixture-kalman", "exact"])
def test_draws_do_not_depend_on_the_default_generator(name):
    result = solve(ENGINES[name][0](), KEY, RECEIVED)
    usual = result.sample(KEY, 3)["level"]
    with jax.default_prng_impl("rbg"):
        np.testing.assert_allclose(result.sample(KEY, 3)["level"], usual)


def test_a_reference_mixes_its_modes_by_weight_and_warns_only_as_a_method():
    variables = cz.GridReference(level, num_draws=4).run(KEY, RECEIVED).variables
    modes = [Mode({"level": np.full((4, n), value)}) for n, value in ((10, -1.0), (30, 1.0))]
    both = Reference("two points", variables, modes=modes, weights=np.array([0.8, 0.2]))
    np.testing.assert_allclose(both.smoothed()["level"][:2], [-0.6, 0.8])
    assert np.sum(both.sample(KEY, 100)["level"] > 0) == 20
    with pytest.raises(cz.FilterError, match="no draws"):
        solve(cz.GridReference(level), KEY, np.full(6, np.inf))


def test_an_engine_goes_into_a_sweep_and_a_verdict_but_not_with_another_model():
    engines = [cz.Grid(level), cz.MixtureKalman(level)]
    found = cz.sweep(level, KEY, values=[1.0], over="noise_variance", methods=engines, max_bursts=8)
    errors = found.dataset["mse_level"]
    assert errors.sel(receiver="exact") == pytest.approx(
        errors.sel(receiver="mixture-kalman"), 1e-3
    )
    report = cz.compare(level, KEY, RECEIVED, method=engines[1], reference="grid")
    assert (report.verdict, report.method) == ("agrees", "mixture-kalman")
    with pytest.raises(ValueError, match="made for another model"):
        cz.estimate("blind-cfo", KEY, np.ones(5, complex), method=engines[0])
    with pytest.raises(ValueError, match="Two methods have one name"):
        cz.sweep(level, KEY, values=[1], methods=[cz.SMC(level, 10), cz.SMC(level, 20)])


def test_threads_give_the_serial_results_and_lose_no_warning():
    def fresh(received=None):
        return level(received)

    def one(index):
        received = RECEIVED * (1 if index % 2 else 30)  # every other one does not fit
        method = ("best", "mixture-kalman", "smc")[index % 3]
        return float(cz.estimate(fresh, KEY, received, method=method)["level"])

    found = []
    with ThreadPoolExecutor(4) as pool:
        for mapped in (pool.map, map):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                means = list(mapped(one, range(12)))
                warnings.warn("the user's own", stacklevel=1)
            found.append((means, sorted(str(each.message) for each in caught)))
            assert {each.filename for each in caught} == {__file__}
    assert found[0] == found[1] and len(found[0][1]) > 6


def test_one_import_loads_nothing_until_it_is_asked():
    program = """
import sys, carrierzoo as cz
assert "jax" not in sys.modules and {"estimate", "SMC", "models"} <= set(dir(cz))
assert all(getattr(cz, name) for name in cz.__all__) and cz.SMC is cz.inference.SMC
"""
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize("operation", ["digitize", "custom_root", "callback"])
def test_an_edit_inside_an_operation_is_noticed(operation):
    shifts = {
        "digitize": lambda: jnp.digitize(1.0, jnp.arange(3.0), right=not edited) - 1.0,
        "custom_root": lambda: jax.lax.custom_root(
            lambda v: v - edited, 0.0, lambda f, v: v - f(v), lambda g, b: b / g(1.0)
        ),
        "callback": lambda: shifted_by(stats.uniform(edited - 1, 2)),
    }

    def shifted_by(table):
        return jax.pure_callback(lambda: np.float64(table.mean()), jnp.zeros(()))

    def model(received):
        def step(_, sample):
            return None, numpyro.sample("received", dist.Normal(shifts[operation](), 1), obs=sample)

        scan(step, None, received)

    smc = cz.SMC(model, 1)
    for edited in (0, 1):
        exact = stats.norm.logpdf(RECEIVED, edited).sum()
        assert smc.run(KEY, RECEIVED).log_evidence == pytest.approx(exact)


def test_a_state_behind_a_sine_is_no_phase_even_in_chunks_of_one_step():
    def swing(received):
        def step(angle, sample):
            angle = numpyro.sample("angle", dist.Normal(0.5 * angle, 4.0))
            numpyro.sample("received", dist.Normal(jnp.sin(angle), 0.3), obs=sample)
            return angle, None

        scan(step, 0.0, received)

    samples, smc = np.array([0.2, -0.5, 0.7, 0.9]), cz.SMC(swing, 1000)
    stream = smc.stream(KEY)
    chunks = [stream.feed(each).filtered["angle"].sd for each in samples[:, None]]
    np.testing.assert_allclose(np.ravel(chunks), smc.run(KEY, samples).filtered["angle"].sd)
