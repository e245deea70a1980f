"""The moves of static sites."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import programs
import pytest
from numpyro.contrib.control_flow import scan
from programs import assert_unbiased, keys

from carrierzoo.inference import SMC

RECEIVED = programs.autoregression_data(8, seed=2)


@pytest.mark.slow
def test_a_move_of_ones_own_is_used_and_corrected_for():
    shapes = []

    def lopsided(key, points):
        shapes.append(points.shape)
        proposed = 1 + 2 * jax.random.normal(key, points.shape)
        return proposed, jnp.sum((proposed - 1) ** 2 - (points - 1) ** 2, axis=1) / 8

    smc = SMC(programs.unknown_coefficient, 1000, move=lopsided)
    runs = [smc.run(key, RECEIVED).filtered["coefficient"] for key in keys(16)]
    _, mean, sd, *_ = programs.static_grid(RECEIVED, "coefficient", -1, 1)
    assert set(shapes) == {(1000, 1)}
    assert_unbiased([(run.mean[-1], run.sd[-1]) for run in runs], np.array([mean, sd]))


def test_a_move_of_the_wrong_form_is_refused():
    with pytest.raises(ValueError, match="must be a function"):
        SMC(programs.unknown_coefficient, move="walk")
    with pytest.raises(ValueError, match="must return a pair"):
        SMC(programs.unknown_coefficient, move=lambda _, points: points).run(keys(1)[0], RECEIVED)


def test_a_static_site_that_only_steers_the_paths_is_moved_with_them():
    def model(received):
        level = numpyro.sample("level", dist.Normal())
        step_sd = numpyro.sample("step_sd", dist.HalfNormal())

        def step(power, sample):
            power = numpyro.sample("power", dist.Normal(level + 0.9 * (power - level), step_sd))
            numpyro.sample("received", dist.Normal(0, jnp.exp(power)), obs=sample)
            return power, None

        scan(step, level, received)

    moved, unmoved = (SMC(model, num_moves=n)._cache.find((RECEIVED,), {})[0].plan for n in (6, 0))
    assert moved.roles["level"] == "static" and moved.forgets
    assert unmoved.roles["level"] == "kalman"
