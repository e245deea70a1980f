"""The banded metric against dense linear algebra, and the guard against chains that are stuck."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from carrierzoo.inference.numerics import Hamiltonian
from carrierzoo.inference.results import bulk_ess, rhat

RANDOM = np.random.default_rng(0)


def bordered(static, length, width, lag):
    """A random precision in which a step meets the static unknowns and the `lag` steps before it."""
    steps = np.repeat(np.arange(1 + length), [static] + [width] * length)
    ages = steps[static:, None] - steps
    jacobian = RANDOM.normal(size=ages.shape) * ((ages >= 0) & (ages <= lag) | (steps == 0))
    return jacobian.T @ jacobian + np.eye(len(steps)), steps


def quadratic(vector, _, precision):
    return -vector @ precision @ vector / 2


@pytest.mark.parametrize(
    ("static", "length", "width", "lag", "blocks"),
    [(3, 101, 3, 2, 10), (0, 520, 1, 40, 9), (2, 300, 1, 300, 0)],
)
def test_the_metric_inverts_the_curvature(static, length, width, lag, blocks):
    precision, steps = bordered(static, length, width, lag)
    hamiltonian, points = Hamiltonian(quadratic, steps=steps), RANDOM.normal(size=(8, len(steps)))
    for active in (steps >= 0, (steps > 0) & (steps < 70)):
        metric = hamiltonian.metric(points, np.zeros(8), precision, active)
        factor, transposed = (
            np.asarray(jax.jit(jax.vmap(each))(np.eye(len(steps)))).T
            for each in (metric.color, metric.transposed)
        )
        exact = np.zeros_like(precision)
        exact[np.ix_(active, active)] = np.linalg.inv(precision[np.ix_(active, active)])
        assert len(metric.roots) == blocks
        np.testing.assert_allclose(factor @ factor.T, exact, atol=1e-10)
        np.testing.assert_allclose(transposed, factor.T, atol=1e-12)
        np.testing.assert_allclose(metric.variances()[: len(steps)], np.diag(exact), atol=1e-10)


def test_chains_that_miss_a_trade_with_all_phases_pass_the_usual_checks_but_not_this_one():
    def log_density(vector, *_):
        offset, phases = vector[0], vector[1:]
        moves = jnp.diff(phases, prepend=0) / jnp.full(300, 0.05).at[0].set(0.3)
        return -(offset**2 + jnp.sum(moves**2) + jnp.sum((offset + phases) ** 2) / 0.04) / 2

    covariance = np.linalg.inv(-jax.jit(jax.hessian(log_density))(np.zeros(301)))
    exact = RANDOM.multivariate_normal(np.zeros(301), covariance, (4, 250))
    stuck = exact - 0.6 * exact[..., :1] * covariance[0] / covariance[0, 0]
    assert rhat(stuck[..., :1]) < 1.01 and bulk_ess(stuck[..., :1]) > 400

    ratio, none = Hamiltonian(log_density, steps=np.arange(301)).spread_ratio, np.zeros((4, 250, 0))
    # A deviation from 1,000 draws has a standard error of 2.2 %.
    assert ratio(exact, none, None) == pytest.approx(1, rel=4 * 0.022)
    assert ratio(stuck, none, None) == pytest.approx(0.4, rel=4 * 0.022)
