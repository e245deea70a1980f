"""The block receiver's groups, clusters and solvers, against closed forms, enumeration and each other."""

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
from scipy.special import logsumexp, softmax

from carrierzoo import models as zoo
from carrierzoo.inference import MixtureKalman
from carrierzoo.inference.mixture.blocks.step.detector import Factors, detect

pytestmark = pytest.mark.filterwarnings("error::carrierzoo.inference.FilterWarning")

SENSORS, TAPS, ROWS, STEPS = 3, 22, 8, 4
MIXING = np.random.default_rng(0).normal(size=(TAPS, ROWS))
QPSK = zoo.constellation("qpsk").points


def levels(last, bias, drive, leak):
    level = 0.8 * last + 0.3 * drive
    signal = level @ MIXING + bias[:, None] + 0.5 * last[:, :ROWS]
    return level, signal + leak * signal[np.array([1, 0, 2])]


def array(received, leak):
    bias = numpyro.sample("bias", dist.Normal().expand([SENSORS]))
    first = numpyro.sample("first", dist.Normal().expand([SENSORS, TAPS]))

    def step(last, inputs):
        drive = numpyro.sample("drive", dist.Normal().expand([SENSORS, TAPS]))
        level, signal = levels(last, bias, drive, inputs[1])
        numpyro.sample("received", dist.Normal(signal, 0.5), obs=inputs[0])
        return numpyro.deterministic("level", level), None

    scan(step, first, (received, leak))


def array_sites(noise, leak):
    bias, first, drive = np.split(noise, [SENSORS, SENSORS + SENSORS * TAPS])
    level, drive, steps = first.reshape(SENSORS, TAPS), drive.reshape(STEPS, SENSORS, TAPS), []
    sites = {"bias": bias, "first": level, "drive": drive}
    for each in zip(drive, leak, strict=True):
        steps.append(levels(level, bias, *each))
        level = steps[-1][0]
    return sites | dict(
        zip(("level", "signal"), map(np.array, zip(*steps, strict=True)), strict=True)
    )


def array_posterior(received, leak):
    """Each site's mean and sd, and the evidence, from the joint Gaussian of all the noise."""
    columns = [array_sites(each, leak) for each in np.eye(SENSORS * (1 + TAPS + STEPS * TAPS))]
    slopes = {name: np.stack([each[name] for each in columns], -1) for name in columns[0]}
    present = ~np.isnan(received)
    seen, values = slopes.pop("signal")[present], received[present]
    covariance = np.linalg.inv(np.eye(len(columns)) + seen.T @ seen / 0.25)
    mean = covariance @ seen.T @ values / 0.25
    sites = {n: (x @ mean, np.sqrt(np.sum(x @ covariance * x, -1))) for n, x in slopes.items()}
    law = stats.multivariate_normal(cov=seen @ seen.T + 0.25 * np.eye(len(values)))
    return sites, law.logpdf(values)


def test_a_large_linear_model_is_exact_even_where_a_burst_couples_its_groups():
    engine, random = MixtureKalman(array), np.random.default_rng(1)
    for leak, groups in ((np.zeros(STEPS), 3), (np.array([0, 0, 0.5, 0]), 2)):
        signal = array_sites(random.normal(size=SENSORS * (1 + TAPS + STEPS * TAPS)), leak)[
            "signal"
        ]
        received = signal + random.normal(0, 0.5, signal.shape)
        received[np.arange(STEPS), :, np.arange(STEPS)] = np.nan
        posterior, (sites, evidence) = engine.run(received, leak), array_posterior(received, leak)
        assert f"block receiver: {groups} groups" in posterior.explain()
        assert posterior.log_evidence == pytest.approx(evidence)
        draws = posterior.sample(jax.random.key(0), 2000)
        for name, (mean, sd) in sites.items():
            np.testing.assert_allclose(posterior.smoothed()[name][:2], (mean, sd), atol=1e-7)
            scores = (draws[name] - mean) / sd
            assert np.abs(scores.mean(axis=0)).max() < 4.5 / np.sqrt(2000)
            assert np.abs(scores.std(axis=0) - 1).max() < 4.5 / np.sqrt(2 * 2000)
        np.testing.assert_allclose(posterior.carried()["level"][:2], sites["level"], atol=1e-7)
        received[2:] = np.nan
        early = np.array(array_posterior(received, leak)[0]["level"])[:, 1]
        np.testing.assert_allclose(
            np.array(posterior.filtered["level"][:2])[:, 1], early, atol=1e-7
        )


@pytest.mark.parametrize(("count", "tolerance"), [(4, 1e-9), (6, 1e-3)])
def test_a_cluster_is_weighed_as_by_listing_its_outcomes(count, tolerance):
    random = np.random.default_rng(0)
    points = np.tile(np.c_[QPSK.real, QPSK.imag], (count, 1, 1))
    points[1] = [0.6, -0.8]
    prior, slope = (
        random.dirichlet(np.full(4, 5), count),
        random.normal(size=(2 * count - 1, 2 * count)),
    )
    received = slope @ points[:, 0].ravel() + random.normal(size=len(slope))
    # The detector is given the posterior under standard normal factors.
    covariance = np.linalg.inv(slope.T @ slope + np.eye(2 * count))
    factors, mean = (
        Factors(np.zeros(2 * count), np.ones(2 * count)),
        covariance @ slope.T @ received,
    )
    soft = detect(
        *jax.tree.map(lambda x: x[None], (points, np.log(prior), factors, mean, covariance))
    )

    def log_likelihood(symbols):
        return -np.sum((symbols.reshape(-1, 2 * count) @ slope.T - received) ** 2, axis=1) / 2

    labels, every = np.array(list(itertools.product(range(4), repeat=count))), np.arange(count)
    scores = log_likelihood(points[every, labels]) + np.log(prior[every, labels]).sum(axis=1)
    exact = np.tensordot(softmax(scores), labels[..., None] == np.arange(4), 1)
    np.testing.assert_allclose(soft.pmf[0], exact, atol=tolerance)
    gaussian = stats.multivariate_normal.logpdf(received, cov=slope @ slope.T + np.eye(len(slope)))
    expected = logsumexp(scores) - len(slope) * np.log(2 * np.pi) / 2 - gaussian
    assert soft.log_ratio[0] == pytest.approx(expected, abs=10 * tolerance)


def two_antennas(received, known, noise="normal", image=False):
    """Two streams on 12 subcarriers, with a gain and a phase that wander at each antenna."""
    mixer = zoo.iq_imbalance(dist.Normal(0, 1), dist.Normal(0, 0.1)) if image else lambda x: x
    first = numpyro.sample("first", zoo.ComplexNormal(jnp.eye(2), 0.1))

    def step(last, inputs):
        gain = numpyro.sample("gain", zoo.ComplexNormal(last[0], 1e-3))
        phase = numpyro.sample("phase", dist.Normal(last[1], 0.03))
        sent = jnp.fft.ifft(zoo.data_symbol("qpsk", known=inputs[0]), norm="ortho")
        signal = mixer(jnp.exp(1j * phase[:, None] * jnp.linspace(-1, 1, 12)) * (gain @ sent))
        parts = jnp.stack([signal.real, signal.imag])
        law = dist.Normal(parts, 0.25) if noise == "normal" else dist.StudentT(4, parts, 0.2)
        numpyro.sample("received", law, obs=inputs[1])
        return (gain, phase), None

    scan(step, (first, jnp.zeros(2)), (known, received), length=len(known))


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"image": True}], ids=str)
def test_the_solver_by_clusters_agrees_with_the_dense_one(options, monkeypatch):
    known = np.full((12, 2, 12), np.nan, complex)
    known[0] = np.random.default_rng(0).choice(QPSK, (2, 12))
    trace = handlers.trace(handlers.seed(two_antennas, 0)).get_trace(None, known, **options)
    received, labels = (np.asarray(trace[name]["value"]) for name in ("received", "symbol"))
    whole = MixtureKalman(two_antennas).run(received, known, **options)
    theirs = whole.smoothed()
    assert "solved whole" in whole.explain()
    for name in ("_DENSE", "_DENSE_IF_LEAKY"):
        monkeypatch.setattr(f"carrierzoo.inference.mixture.blocks.step.burst.{name}", 0)
    apart = MixtureKalman(two_antennas).run(received, known, **options)
    ours = apart.smoothed()
    assert "solved apart" in apart.explain()
    laws = ours.pop("symbol").probabilities[1:], theirs.pop("symbol").probabilities[1:]
    errors = [np.sum(law.argmax(axis=-1) != labels[1:]) for law in laws]
    assert errors[0] <= errors[1] + 2 * np.sqrt(errors[1] + 1)
    assert np.abs(laws[0] - laws[1]).sum(axis=-1).mean() < 0.05
    # The margins by which `compare` judges a filter.
    for name, (mean, sd, _) in theirs.items():
        assert np.mean(np.abs(ours[name].mean - mean) / sd) < 0.2
        assert np.mean(np.abs(ours[name].sd / sd - 1)) < 0.12
    drawn = apart.sample(jax.random.key(0), 500)["symbol"][:, 1:, ..., None] == np.arange(4)
    assert np.abs(drawn.mean(axis=0) - laws[0]).max() < 4.5 * 0.5 / np.sqrt(500)
