"""`marginal_log_likelihood` and its gradient, against finite differences of exact evidences."""

import campaigns
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import programs
import pytest
from campaigns import level, level_bursts, level_evidence, link, link_bursts, link_evidence
from numpyro import handlers
from numpyro.infer.util import log_density

import carrierzoo as cz

pytestmark = pytest.mark.more


def differences(function, point):
    """In the logarithms."""
    steps = np.exp(1e-4 * np.eye(len(point)))
    return np.array([function(*point * x) - function(*point / x) for x in steps]) / 2e-4


def test_a_kalman_filter_is_exact_under_jit_vmap_and_grad():
    def evidence(sds, y):
        return cz.marginal_log_likelihood(level, y, step_sd=sds[0], noise_sd=sds[1])

    points, bursts = np.array([[0.3, 0.8], [0.05, 2.0]]), level_bursts(2)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(evidence)))(points, bursts)
    for value, slope, point, y in zip(values, slopes, points, bursts, strict=True):
        assert value == pytest.approx(level_evidence(y, *point))
        exact = differences(lambda *sds, y=y: level_evidence(y, *sds), point)
        np.testing.assert_allclose(slope * point, exact, rtol=1e-5)


def test_a_hidden_markov_chain_is_exact():
    y = np.random.default_rng(0).normal(size=12)

    def exact(noise_sd):
        return programs.hidden_markov_exact(y, noise_sd)[0]

    value, slope = jax.value_and_grad(
        lambda sd: cz.marginal_log_likelihood(programs.hidden_markov, y, noise_sd=sd)
    )(0.8)
    np.testing.assert_allclose(
        [value, 0.8 * slope], [exact(0.8), *differences(exact, np.array([0.8]))], rtol=1e-5
    )


def test_it_is_a_factor_of_a_users_model_whose_handlers_do_not_reach_it():
    bursts = level_bursts(3)

    def devices():
        with numpyro.plate("devices", 3):
            sds = numpyro.sample("step_sd", dist.LogNormal(-1.5, 1))
            each = jax.vmap(
                lambda y, sd: cz.marginal_log_likelihood(level, y, step_sd=sd, noise_sd=0.8)
            )
            numpyro.factor("bursts", each(bursts, sds))

    sds = np.array([0.1, 0.2, 0.3])
    exact = sum(level_evidence(y, sd, 0.8) for y, sd in zip(bursts, sds, strict=True))
    exact += dist.LogNormal(-1.5, 1).log_prob(sds).sum()
    assert log_density(devices, (), {}, {"step_sd": sds})[0] == pytest.approx(exact)
    assert set(handlers.trace(handlers.seed(devices, 0)).get_trace()) == {
        "devices",
        "step_sd",
        "bursts",
    }


@pytest.mark.parametrize(
    "point",
    [
        (1e-3, 0.05),
        pytest.param((3e-3, 0.15), marks=pytest.mark.slow),
        pytest.param((1e-2, 0.3), marks=pytest.mark.slow),
    ],
)
def test_a_link_is_near_its_exact_evidence(point):
    def evidence(logs, received):
        variances = dict(zip(("step_variance", "noise_variance"), jnp.exp(logs), strict=True))
        return cz.marginal_log_likelihood(link, received, **variances)

    bursts, point = link_bursts(12, 0, *point), np.array(point)
    values, slopes = jax.vmap(jax.value_and_grad(evidence), (None, 0))(np.log(point), bursts)
    exact = np.array([link_evidence([y], *point, 256) for y in bursts])
    scores = np.array(
        [differences(lambda *x, y=y: link_evidence([y], *x, 256), point) for y in bursts]
    )
    # Against their spread between bursts, the scores' error is that of a posterior mean in its deviations.
    errors = np.sqrt(np.mean((slopes - scores) ** 2, axis=0)) / scores.std(axis=0)
    assert np.abs(values - exact).max() < 1
    # Where the phase slips, the slope in its variance is known to be rough: see docs/learning.md.
    assert np.all(errors[int(point[0] > 5e-3) :] < 0.2)


def test_a_latent_linewidth_is_refused_with_the_way_out():
    with pytest.raises(cz.ProgramError, match="'step_variance' sets the spread.*your own model"):
        cz.marginal_log_likelihood(campaigns.link, link_bursts(1)[0], noise_variance=0.1)
