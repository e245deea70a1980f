"""One Kalman update against its closed form, in each of the ways that it is computed."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from carrierzoo.inference.numerics import kalman


@pytest.mark.parametrize(("measurements", "states"), [(2, 0), (2, 3), (12, 0), (12, 3), (12, 14)])
def test_an_update_has_the_closed_form(measurements, states):
    rng = np.random.default_rng(0)
    mean, root = rng.normal(size=states), rng.normal(size=(states, states))
    covariance = root @ root.T + np.eye(states)
    value, jacobian = rng.normal(size=measurements), rng.normal(size=(measurements, states))
    prior = kalman.Belief(jnp.asarray(mean), jnp.asarray(covariance))
    residual = kalman.Affine(jnp.asarray(value), jnp.asarray(jacobian), jnp.zeros(states))
    belief, log_density, *_ = kalman.update(prior, residual)

    error, spread = (
        value + jacobian @ mean,
        np.eye(measurements) + jacobian @ covariance @ jacobian.T,
    )
    gain = covariance @ jacobian.T @ np.linalg.inv(spread)
    constant = measurements * np.log(2 * np.pi) / 2
    assert log_density == pytest.approx(
        stats.multivariate_normal(cov=spread).logpdf(error) + constant
    )
    np.testing.assert_allclose(belief.mean, mean - gain @ error, atol=1e-9)
    np.testing.assert_allclose(belief.covariance, covariance - gain @ spread @ gain.T, atol=1e-9)
