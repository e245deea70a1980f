"""The trellis against a sum over every path, and the smoother against one dense solve."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from carrierzoo.inference.numerics import bcjr, smoothing


@pytest.mark.parametrize("changes", [False, True])
def test_the_trellis_sums_every_path(changes):
    random, (steps, states, outcomes) = np.random.default_rng(0), (4, 3, 2)
    first, tables = random.normal(size=states), random.normal(size=(steps, states, outcomes))
    tables[1, 0, 1] = -np.inf
    successors = random.integers(states, size=tables.shape if changes else tables.shape[1:])
    exact = np.zeros(tables.shape)
    for state, *path in itertools.product(range(states), *[range(outcomes)] * steps):
        weight, visited = first[state], np.zeros(tables.shape)
        for time, outcome in enumerate(path):
            weight, visited[time, state, outcome] = weight + tables[time, state, outcome], 1
            state = np.broadcast_to(successors, tables.shape)[time, state, outcome]
        exact += np.exp(weight) * visited
    total, successors = exact[0].sum(), jnp.asarray(successors) if changes else successors

    before, totals = bcjr.forward(jnp.asarray(first), jnp.asarray(tables), successors)
    assert totals.sum() == pytest.approx(np.log(total))
    filtered, exact = before[..., None] + tables, exact / total
    np.testing.assert_allclose(bcjr.smooth(filtered, successors), exact, atol=1e-12)
    keys = jax.random.split(jax.random.key(0), 4000)
    state, outcome = jax.vmap(lambda key: bcjr.sample(key, filtered, successors))(keys)
    shares = np.eye(states * outcomes)[state * outcomes + outcome].mean(axis=0).reshape(exact.shape)
    assert np.all(abs(shares - exact) <= 4 * np.sqrt(exact * (1 - exact) / len(keys)))


@pytest.mark.parametrize("noise", [1, 10])
def test_the_smoother_solves_the_whole_burst(noise):
    random, steps, size = np.random.default_rng(0), 5, 2

    def made(entering):
        shapes = 3, (3, entering + noise), size, (size, entering + noise), noise
        return smoothing.LinearStep(*(random.normal(size=s) for s in shapes), np.full(noise, 2.0))

    parts = [made(0), *(made(size) for _ in range(steps))]
    # Each point as an affine map of all the noise, with the constant in the last column.
    basis, state, points, rows = np.eye(len(parts) * noise + 1), None, [], []
    for own, part in zip(np.split(basis[:-1], len(parts)), parts, strict=True):
        points.append(point := own if state is None else np.vstack([state, own]))
        rows += [part.jacobian @ point + np.outer(part.error, basis[-1])]
        rows += [2**0.5 * (own + np.outer(part.offset, basis[-1]))]
        state = part.transition @ point + np.outer(part.defect, basis[-1])
    rows = np.vstack(rows)
    covariance = np.linalg.inv(rows[:, :-1].T @ rows[:, :-1])
    mean = np.append(-covariance @ rows[:, :-1].T @ rows[:, -1], 1)

    later, maps = jax.tree.map(lambda *x: np.stack(x), *parts[1:]), np.array(points[1:])
    start, conditionals = smoothing.backward(parts[0], later)
    found = smoothing.marginals(parts[0], later, start, conditionals)[1]
    np.testing.assert_allclose(found.mean, maps @ mean, atol=1e-8)
    exact = maps[..., :-1] @ covariance @ maps[..., :-1].transpose(0, 2, 1)
    np.testing.assert_allclose(found.covariance, exact, atol=1e-8)
    path = smoothing.draw_path(parts[0], later, start.shift, conditionals, np.zeros((steps, noise)))
    np.testing.assert_allclose(path, maps @ mean, atol=1e-8)
