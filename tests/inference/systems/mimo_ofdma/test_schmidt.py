import jax
import numpy as np
import pytest

from carrierzoo.inference.numerics.linearising import Affine
from carrierzoo.inference.systems.mimo_ofdma.schmidt import Partition, SchmidtBank, predict

LABELS = np.array([2, 0, 1, 2, 0, 2, 1])
SIZE = len(LABELS)


def _problem(labels, steps=6, measurements=9):
    """Blocks that move on their own and are seen together, through a mildly nonlinear sensor."""
    random, same = np.random.default_rng(0), labels[:, None] == labels
    moving = 0.9 * np.eye(SIZE) + 0.1 * random.normal(size=(SIZE, SIZE)) * same
    sensors = random.normal(size=(steps, measurements, SIZE))
    return moving, 0.1 * np.eye(SIZE), sensors, random.normal(size=(steps, measurements))


def _linearised(sensor, mean):
    return sensor @ (mean + 0.3 * np.sin(mean)), sensor * (1 + 0.3 * np.cos(mean))


def _bank(labels, **options):
    moving, noise, sensors, data = _problem(labels)
    update, bank = (
        jax.jit(Partition(labels, **options).update),
        SchmidtBank(np.zeros(SIZE), np.eye(SIZE)),
    )
    for sensor, seen in zip(sensors, data, strict=True):
        bank = predict(bank, Affine(moving @ bank.mean, moving, bank.mean), noise)
        value, slope = _linearised(sensor, np.asarray(bank.mean))
        bank = update(bank, Affine(value - seen, slope, bank.mean))
    return bank


def _joint_filter(labels):
    moving, noise, sensors, data = _problem(labels)
    mean, covariance = np.zeros(SIZE), np.eye(SIZE)
    for sensor, seen in zip(sensors, data, strict=True):
        mean, covariance = moving @ mean, moving @ covariance @ moving.T + noise
        value, slope = _linearised(sensor, mean)
        gain = (
            covariance @ slope.T @ np.linalg.inv(slope @ covariance @ slope.T + np.eye(len(seen)))
        )
        mean, covariance = mean + gain @ (seen - value), covariance - gain @ slope @ covariance
    return mean, covariance


@pytest.mark.parametrize(
    ("labels", "exchange_all"), [(LABELS, True), (LABELS % 2, False), (0 * LABELS, False)]
)
def test_filters_that_exchange_everything_equal_the_joint_ekf(labels, exchange_all):
    for found, exact in zip(
        _bank(labels, exchange_all=exchange_all), _joint_filter(labels), strict=True
    ):
        np.testing.assert_allclose(found, exact, atol=1e-10)


def test_three_filters_that_exchange_their_own_blocks_are_an_approximation():
    assert 1e-4 < np.abs(_bank(LABELS).mean - _joint_filter(LABELS)[0]).max() < 0.5


def test_an_update_is_schmidts_with_no_gain_for_the_others():
    random = np.random.default_rng(1)
    root = np.eye(SIZE) + 0.1 * random.normal(size=(SIZE, SIZE))
    prior, mean = root @ root.T, random.normal(size=SIZE)
    slope, error = random.normal(size=(9, SIZE)), random.normal(size=9)
    bank = jax.jit(Partition(LABELS).update)(SchmidtBank(mean, prior), Affine(error, slope, mean))
    for label in range(3):
        own = label == LABELS
        view = prior * ((LABELS[:, None] == LABELS) | own | own[:, None])
        gain = own[:, None] * view @ slope.T @ np.linalg.inv(slope @ view @ slope.T + np.eye(9))
        keep = np.eye(SIZE) - gain @ slope
        np.testing.assert_allclose(bank.mean[own], (mean - gain @ error)[own], atol=1e-10)
        np.testing.assert_allclose(
            bank.rows[own], (keep @ view @ keep.T + gain @ gain.T)[own], atol=1e-10
        )


def test_a_filter_forgets_cross_covariances_only_when_they_contradict_what_it_is_told():
    # Element 0 cannot be correlated at 0.8 with each of two uncorrelated others.
    rows = np.array([[1, 0.8, 0.8], [0.8, 1, 0.5], [0.8, 0.5, 1]])
    views = jax.jit(Partition([0, 1, 2]).views)(rows)
    np.testing.assert_array_equal(views[0], np.eye(3))
    np.testing.assert_array_equal(views[1], [[1, 0.8, 0], [0.8, 1, 0.5], [0, 0.5, 1]])
