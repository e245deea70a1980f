"""Each observation against replicates from its one-step predictive distribution, which the declaration gives.

Before a step, some particles run that step of the model forwards. One set of them makes a cloud
of the noiseless values that the model expects. The observation and a second set of replicates are
then measured against the cloud in the same way, so under the model the observation's rank among
the replicates is uniform, and independent of those of the steps before.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import logsumexp

from ...inference import collected_problems
from ...inference.density import Particle, covering, particle_axes, replayed
from ...inference.numerics import kalman
from ...inference.program import Data, Structure, Values, read, unedited
from ...inference.smc import Filter, FilterConfig, FilterState, StepInfo
from ..subjects import Case, Contender, draws_of

REPLICATES = 199
_CLOUD = 256
# Without Gaussian noise to give it, a kernel's variance is this share of the cloud's.
_BANDWIDTH = 0.05


def _forecast(
    engine: Filter, time: jax.Array, particle: Particle, key: jax.Array
) -> dict[str, Any]:
    """By observed site: a replicate, its noiseless value, and the observation, NaN where missing."""
    order = list(engine.plan.variables)

    def choose(name: str, distribution: Any) -> jax.Array:
        value = distribution.sample(jax.random.fold_in(key, order.index(name)))
        return jnp.asarray(value, engine.plan.variables[name].dtype)

    belief = engine.kernel.prior_belief(particle)
    noise = jax.random.normal(jax.random.fold_in(key, len(order)), belief.mean.shape)
    run, found = engine.kernel.execute(particle, time, choose, kalman.draw(belief, noise)), {}
    for name, site in run.sites.items():
        if not site.observed or site.infer.get("is_auxiliary"):
            continue
        # Not `site.base`, which is altered where a value is missing.
        distribution = site.distribution.expand(
            site.shape[: len(site.shape) - site.distribution.event_dim]
        )
        replicate = distribution.sample(jax.random.fold_in(key, order.index(name))) * 1.0
        centre = (
            replicate if site.gaussian is None else jnp.broadcast_to(site.base.mean, site.shape)
        )
        present = site.masked(jnp.ones(site.shape), site.base.event_dim) > 0
        observed = jnp.where(present, site.value, jnp.nan)
        found[name] = replicate.ravel(), centre.ravel(), observed.ravel()
    return found


def _features(
    replicates: jax.Array, centres: jax.Array, observed: jax.Array
) -> dict[str, jax.Array]:
    """Each (1 + REPLICATES,), the observation's first, as a mean over the elements that are there."""
    present, cloud = ~jnp.isnan(observed[0]), centres[:_CLOUD]
    values = jnp.concatenate([observed[:1], replicates[_CLOUD:]])
    variance = jnp.mean(jnp.abs(replicates[:_CLOUD] - cloud) ** 2, axis=0)
    variance = jnp.where(variance > 0, variance, _BANDWIDTH * cloud.var(axis=0) + 1e-12)
    apart = values[:, None] - cloud
    closeness = -(apart.real**2 + apart.imag**2) / variance
    features = {"surprise": -logsumexp(closeness, axis=1)}
    if jnp.iscomplexobj(values):
        # Against the values that could have been meant, so that the symbols drop out.
        meant = jnp.sum(jax.nn.softmax(closeness, axis=1) * cloud, axis=1)
        error = (values - meant) * jnp.exp(-1j * jnp.angle(meant))
        features |= {"amplitude": error.real, "phase": error.imag}
        features |= {"in-phase": values.real, "quadrature": values.imag}
    else:
        features["value"] = values
    return {name: jnp.mean(each, axis=1, where=present) for name, each in features.items()}


@partial(jax.jit, static_argnums=0)
def predictive_pass(
    settings: FilterConfig, key: jax.Array, data: Data
) -> tuple[dict[str, dict[str, jax.Array]], StepInfo]:
    """By observed site, the features (steps, 1 + REPLICATES); and what the filter's steps report."""
    engine, count = Filter(settings, data), _CLOUD + REPLICATES

    def step(state: FilterState, key: jax.Array) -> tuple[FilterState, Any]:
        pick_key, forecast_key, step_key = jax.random.split(key, 3)
        chosen = jax.random.choice(pick_key, engine.count, (count,), p=jnp.exp(state.log_weights))
        forecast = jax.vmap(
            partial(_forecast, engine, state.step), (particle_axes(engine.shared), 0)
        )
        found = forecast(
            engine.pick(state.particles, chosen), jax.random.split(forecast_key, count)
        )
        state, info, *_ = engine.step(step_key, state)
        return state, ({name: _features(*parts) for name, parts in found.items()}, info)

    keys = jax.random.split(key, 1 + settings.plan.structure.length)
    return jax.lax.scan(step, engine.init(keys[0]), keys[1:])[1]


@partial(jax.jit, static_argnums=0)
def _features_at(
    structure: Structure, data: Data, draws: Values, key: jax.Array, time: jax.Array
) -> dict[str, dict[str, jax.Array]]:
    """By observed site, the features of step `time`, from joint draws that have not seen it."""

    def forecast(values: Values, key: jax.Array) -> dict[str, Any]:
        found = {}
        for index, (name, site) in enumerate(replayed(structure, data, values).items()):
            variable = structure.variables.get(name)
            if variable is None or variable.kind != "observed" or variable.static:
                continue
            if site["infer"].get("is_auxiliary"):
                continue
            distribution, shape = covering(site), jnp.shape(site["value"])
            replicate = distribution.sample(jax.random.fold_in(key, index)) * 1.0
            centre = jnp.broadcast_to(distribution.mean, shape) if variable.gaussian else replicate
            present = jnp.ones(distribution.batch_shape, bool)
            while hasattr(distribution, "base_dist"):
                present, distribution = (
                    present & getattr(distribution, "_mask", True),
                    distribution.base_dist,
                )
            present = present.reshape(present.shape + (1,) * (len(shape) - present.ndim))
            observed = jnp.where(present, site["value"], jnp.nan)
            found[name] = tuple(each[time].ravel() for each in (replicate, centre, observed))
        return found

    found = jax.vmap(forecast)(draws, jax.random.split(key, _CLOUD + REPLICATES))
    return {name: _features(*parts) for name, parts in found.items()}


def predictive_reruns(
    contender: Contender, key: jax.Array, case: Case
) -> dict[str, dict[str, np.ndarray]]:
    """The features of `predictive_pass`, from a method that has only a posterior to give.

    For each step it runs again, with the samples from that step on marked as missing.
    """
    structure, data = read(contender.model, case.keywords)
    received, found = case.keywords["received"], []
    if len(received) != structure.length:
        raise ValueError(
            f"To predict with {contender.name}, received needs the steps on its first axis; "
            "use the particle filter."
        )
    # What a receiver reads off the samples is given to it, as its model must be the same each time.
    given = contender.given(case) | case.keywords
    with unedited(), collected_problems():
        # The residuals are the verdict on the fit, so the method's own would only repeat it.
        for time, own_key in enumerate(jax.random.split(key, structure.length)):
            past, (draw_key, noise_key) = received * 1.0, jax.random.split(own_key)
            past[time:] = np.nan
            posterior = contender.run(draw_key, **given | {"received": past})
            draws = draws_of(posterior, draw_key, draw_key, _CLOUD + REPLICATES, structure)[0]
            latent = {site.name: draws[site.name] for site in structure.latent()}
            found.append(jax.device_get(_features_at(structure, data, latent, noise_key, time)))
    return jax.tree.map(lambda *steps: np.stack(steps), *found)
