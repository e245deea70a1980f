import itertools

import jax
import numpy as np
import pytest
from scipy.special import softmax

from carrierzoo.inference.systems.mimo_ofdma.tree_search import equalize, qrd_m
from carrierzoo.models import constellation

POINTS = constellation("qpsk").points


@pytest.fixture(scope="module")
def problems():
    """Three streams at four antennas, in so much noise that a narrow beam goes wrong."""
    random = np.random.default_rng(0)
    matrices = random.normal(size=(300, 4, 3, 2)) @ [0.5, 0.5j]
    sent = POINTS[random.integers(4, size=(300, 3))]
    vectors = (matrices @ sent[..., None])[..., 0] + random.normal(size=(300, 4, 2)) @ [0.7, 0.7j]
    known = np.full((300, 3), np.nan, complex)
    known[:100, 1] = sent[:100, 1]
    every = np.array(list(itertools.product(range(4), repeat=3)))
    distances = np.sum(np.abs(vectors[..., None] - matrices @ POINTS[every].T) ** 2, axis=1)
    distances[:100][POINTS[every[:, 1]] != sent[:100, 1:2]] = np.inf
    return matrices, vectors, known, every, distances


def _search(problems, beam_width):
    def one(matrix, vector, known):
        survivors = qrd_m(matrix, vector, jax.numpy.asarray(POINTS), known, beam_width)
        return survivors.labels[survivors.distances.argmin()], survivors.distances

    return jax.device_get(jax.jit(jax.vmap(one))(*problems[:3]))


def test_a_full_beam_equals_exhaustive_search(problems):
    _, _, known, every, distances = problems
    (labels, found), free = _search(problems, 64), np.isnan(known)
    np.testing.assert_array_equal(labels[free], every[distances.argmin(axis=1)][free])
    weights, exact = (np.sort(softmax(-each, axis=1)) for each in (found, distances))
    np.testing.assert_allclose(weights[free.all(axis=1)], exact[free.all(axis=1)], atol=1e-10)


def test_a_narrow_beam_is_mostly_but_not_always_right(problems):
    _, _, known, every, distances = problems
    right = (_search(problems, 2)[0] == every[distances.argmin(axis=1)]) | ~np.isnan(known)
    assert 0.8 < right.all(axis=1).mean() < 1


def test_equalised_values_are_the_unbiased_mmse_estimates(problems):
    matrices, vectors = problems[:2]
    adjoint = matrices.conj().mT
    weights = adjoint @ np.linalg.inv(matrices @ adjoint + np.eye(4))
    exact = np.einsum("nsq,nq->ns", weights, vectors) / np.einsum("nsq,nqs->ns", weights, matrices)
    np.testing.assert_allclose(jax.jit(jax.vmap(equalize))(matrices, vectors), exact, atol=1e-10)
