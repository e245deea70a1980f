"""Compiled passes serve other lengths and other copies of a model, and never another program."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan

from carrierzoo.inference import MixtureKalman
from carrierzoo.inference.backend.compiling import Compiled
from carrierzoo.inference.mixture.space import Declaration, Roles, Space
from carrierzoo.inference.program import read


def gain_of(received, response=lambda gain, weights, time: gain * weights[time], whole=False):
    weights = 1 + np.arange(len(received)) / len(received)
    gain = numpyro.sample("gain", dist.Normal(0, 1))

    def step(_, inputs):
        sample, weight, time = inputs
        mean = response(gain, jnp.asarray(weights), time) if whole else gain * weight
        numpyro.sample("received", dist.Normal(mean, 0.5), obs=sample)
        return None, None

    scan(step, None, (received, weights, np.arange(len(received))))


def digest(length, **settings):
    structure = read(gain_of, {"received": np.zeros(length)} | settings)[0]
    return Space(Declaration(Roles(structure))).digest


def test_other_lengths_get_their_exact_posteriors_and_compile_no_pass(monkeypatch):
    begun, begin = [], Compiled._begin

    def counted(self, *call):
        begun.extend([self._name] * isinstance(self._name, str))
        return begin(self, *call)

    monkeypatch.setattr(Compiled, "_begin", counted)
    for length in (20, 5, 128, 77):
        received, before = np.random.default_rng(length).normal(1, 0.5, length), len(begun)
        weights = 1 + np.arange(length) / length
        precision = 1 + weights @ weights / 0.25
        found = MixtureKalman(gain_of, 1).run(received).smoothed()["gain"]
        exact = weights @ received / 0.25 / precision, precision**-0.5
        np.testing.assert_allclose(found[:2], exact, rtol=1e-9)
        assert (len(begun) == before) == (length != 20)


def test_a_step_that_depends_on_the_length_or_is_edited_has_another_digest():
    assert digest(20) == digest(30)
    assert digest(20, whole=True) != digest(30, whole=True)
    edits = [lambda gain, *_: 2 * gain, lambda gain, *_: 3 * gain, lambda gain, *_: jnp.sin(gain)]
    assert len({digest(20, whole=True, response=edit) for edit in edits} - {None}) == 3


@pytest.mark.parametrize("rule", ["defjvps", "defjvp"])
def test_a_users_own_derivative_is_part_of_the_digest(rule):
    def with_slope(slope):
        rounded = jax.custom_jvp(jnp.floor)
        if rule == "defjvps":
            rounded.defjvps(lambda tangent, *_: slope * tangent)
        else:
            rounded.defjvp(lambda values, tangents: (rounded(*values), slope * tangents[0]))
        return digest(20, whole=True, response=lambda gain, *_: rounded(gain))

    assert with_slope(1.0) == with_slope(1.0) is not None
    assert with_slope(1.0) != with_slope(0.0)
