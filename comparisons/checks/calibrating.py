"""Simulation-based calibration: is a filter right on average over bursts?

A burst's true values are one draw from its posterior, so their ranks among a right filter's draws
are uniform. A filter that ignored the data would pass that for every site, so the log-likelihood,
which depends on the data, is ranked too (Modrák and others, 2023).
"""

import os
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...inference import FilterError, Progress
from ...inference.backend import Compiled
from ...inference.density import comparable_sites, replayed
from ...inference.mcmc import Target
from ...inference.numerics import centre_of, fold, host_random, real_columns
from ...inference.program import Plan, Site, Structure, Variable, read
from ...inference.receivers import Arrays, Settings, System
from ...inference.results import Engine, Result
from ...models.blocks import whole_number
from ..execution import describe, draw_batch, execution, fingerprint, model_identity
from ..subjects import Subject, draws_of, find_contender, one_burst, subject_system
from .calibration import FAILED, Calibration
from .ranks import uniform_ranks

_DRAWS = 99
_CHUNK = 20


def _ranked_sites(model: Any, key: jax.Array, arguments: Settings, truth: Arrays) -> list[Variable]:
    """The sites that `Comparison` would judge, with the periods that a blind posterior has."""
    structure, data = read(model, arguments)
    plan = Plan(structure, kalman=False)
    variables = plan.variables
    if plan.symbols and any(site.period == 2 * np.pi for site in plan.structure.latent()):
        target = Target(plan, plan)
        if not target.obstacle():
            flatten = Compiled(lambda data, sites: target.search.joint(data).flatten(sites))
            variables = target.symmetry(
                host_random(key), data, np.asarray(flatten(data, truth))
            ).variables
    return [variables[name] for name in comparable_sites(plan, variables)]


@partial(jax.jit, static_argnums=0)
def _log_likelihoods(structure: Structure, data: Any, draws: Arrays) -> jax.Array:
    def one(values: Any) -> jax.Array:
        trace = replayed(structure, data, values)
        terms = (
            Site(name, site["fn"], jnp.asarray(site["value"]), True).log_prob().sum()
            for name, site in trace.items()
            if site["type"] == "sample" and site["is_observed"]
        )
        return sum(terms, jnp.zeros(()))

    return jax.vmap(one)(draws)


def _elements(label: str, site: Variable, pooled: np.ndarray) -> Arrays:
    """The first and the last real element of the truth and its draws, (1 + draws, ...)."""
    if site.period:
        # The centre treats the truth as one more draw, which keeps its rank uniform.
        pooled = fold(pooled, centre_of(pooled, site.period), site.period)
    columns, parts = real_columns(pooled, 1), ["real", "imaginary"] * np.iscomplexobj(pooled)
    found = {}
    for column in sorted({0, columns.shape[1] - 1}):
        index = np.unravel_index(column // (len(parts) or 1), site.shape)
        name = site.name + (f"[{', '.join(map(str, index))}]" if index else "")
        found[name + (f", {parts[column % 2]}" if parts else "") + label] = columns[:, column]
    return found


def _rank_burst(
    posterior: Result,
    structure: Structure,
    data: Any,
    keys: jax.Array,
    truth: Arrays,
    sites: list[Variable],
) -> Arrays:
    (smooth_key, last_key, tie_key), quantities = keys, {}
    draws, last, _ = draws_of(posterior, smooth_key, last_key, _DRAWS, structure)
    # A causal method has no smoothed draws, and is ranked by its last filtering distribution alone.
    pooled = {
        name: np.concatenate([truth[name][None], draws[name]])
        for name in truth
        if draws.get(name) is not None
    }
    for site in sites:
        if site.name in pooled and site.static:
            quantities |= _elements("", site, pooled[site.name])
        elif site.name in pooled:
            for step in sorted({0, (structure.length - 1) // 2}):
                quantities |= _elements(f", step {step}", site, pooled[site.name][:, step])
        if site.name in last and not site.static:
            filtered = np.concatenate([truth[site.name][-1:], last[site.name]])
            quantities |= _elements(", last filtered", site, filtered)
    if pooled:
        latent = {site.name: pooled[site.name] for site in structure.latent()}
        quantities["log-likelihood"] = np.asarray(_log_likelihoods(structure, data, latent))
    random = np.random.default_rng(np.asarray(jax.random.bits(tie_key, (4,), "uint32")))
    return {
        label: uniform_ranks(values[0], values[1:], random)
        if not np.isnan(values).any()
        else np.array(np.nan)
        for label, values in quantities.items()
    }


def _simulated(model: Any, keys: jax.Array, arguments: Settings) -> tuple[np.ndarray, Arrays]:
    settings = {name: value for name, value in arguments.items() if name != "received"}
    truth = draw_batch(model, keys, settings)
    return truth.pop("received").reshape(len(keys), *arguments["received"].shape), truth


def _rank_chunk(
    system: System, filtering: tuple[Any, int | None], task: tuple[Any, ...]
) -> dict[str, Any]:
    key, arguments, given, assume, sites, start, stop = task
    contender = find_contender(system, *filtering)
    keys = jax.vmap(lambda index: jax.random.split(jax.random.fold_in(key, index)))(
        np.arange(start, stop)
    )
    received, truth = _simulated(contender.model, keys[:, 0], arguments)
    ranks, failures = [], []
    for index, samples in enumerate(received):
        own = {name: values[index] for name, values in truth.items()}
        told, own_keys = assume | {"received": samples}, jax.random.split(keys[index, 1], 4)
        try:
            posterior = contender.run(own_keys[0], **given | told)
            structure, data = read(contender.model, arguments | told)
            ranks.append(_rank_burst(posterior, structure, data, own_keys[1:], own, sites))
        except FilterError as error:
            failures.append(f"burst {start + index}: {error}")
    labels = ranks[0] if ranks else ()
    return {label: [each[label] for each in ranks] for label in labels} | {
        FAILED: np.array(failures, str)
    }


def calibrate(
    model: Subject,
    key: jax.Array,
    /,
    *,
    num_bursts: int = 200,
    method: str | Engine | None = None,
    num_particles: int | None = None,
    assume: Settings | None = None,
    out: str | os.PathLike[str] | None = None,
    scheduler: Any = None,
    num_processes: int = 1,
    progress_bar: bool = False,
    **settings: Any,
) -> Calibration:
    """Runs a method on bursts drawn from its own declaration, and ranks the truth among its draws.

    It ranks each static site; each per-step site, smoothed at the first and middle steps and
    filtered at the last; and the burst's log-likelihood, which covers the symbols. Of an array it
    takes the first and last elements. The ranks must keep to a simultaneous band, and the central
    50 % and 90 % intervals must cover as they claim. What a system draws beside the samples, such
    as the channel of `ofdm`, is drawn once for all bursts.

    Args:
        model: A name in the zoo, `file.py:function`, a NumPyro program, an `SMC`, a
            `MixtureKalman` or a `Grid`.
        num_bursts: How many. A pass needs at least 100.
        method: The receiver, which runs as under `estimate`. None takes the particle filter.
        num_particles: None takes the system's default.
        assume: Settings that only the filter is given, to see what a wrong belief costs.
        out: A folder for the results, and for the finished chunks from which a run resumes.
        scheduler: The address of a Dask scheduler, or a `distributed.Client`.
        num_processes: Without a scheduler, how many share a long run on this machine.
        settings: The model's keywords.

    >>> calibrate("blind-cfo", jax.random.key(0), num_symbols=20).verdict  # doctest: +SKIP
    """
    system, assume = subject_system(model), assume or {}
    contender = find_contender(system, method, num_particles)
    system.check_settings(settings | assume)
    num_bursts = whole_number("num_bursts", num_bursts, 2)
    program = contender.model
    # Stored folders have the particle filter as "best", so the receiver must be told from it.
    run = {"command": "calibrate", "key": key, "method": method or "best", "settings": settings}
    run |= {"num_particles": contender.num_particles, "assume": assume}
    run |= {"receiver": True} if contender.algorithm is None else {}
    pilot_key, bursts_key = jax.random.split(key)
    # What a system reads off the samples, or draws beside them, comes from one burst that is not
    # ranked: a prior taken from a burst's own samples would not be the prior that it came from.
    case = one_burst(system, pilot_key, None, settings, contender.as_estimated)
    arguments = dict(case.keywords)

    @cache
    def identity() -> str:
        given = {name: value for name, value in arguments.items() if name != "received"}
        traces = [model_identity(program, given | belief) for belief in ({}, assume)]
        return fingerprint((contender.algorithm, traces), program)

    with execution(
        lambda: run | {"model": identity()}, out, scheduler, num_processes, progress_bar
    ) as runner:
        received, truth = _simulated(program, jax.random.split(pilot_key, _CHUNK), arguments)
        first = {name: values[0] for name, values in truth.items()}
        sites = _ranked_sites(program, pilot_key, arguments | {"received": received[0]}, first)
        if not sites:
            raise ValueError(f"{system.name} has no latent site to calibrate.")
        # Only its shape is used, and its digits may differ between machines.
        arguments["received"] = np.zeros_like(received[0])
        given = contender.given(case) | {"received": None}
        tasks = [
            (bursts_key, arguments, given, assume, sites, start, min(start + _CHUNK, num_bursts))
            for start in range(0, num_bursts, _CHUNK)
        ]
        work = partial(_rank_chunk, system, (method, num_particles))
        name = None if out is None else fingerprint((identity(), work), program)
        with Progress("calibrate", len(tasks), progress_bar) as bar:
            chunks = runner.map(work, tasks, done=bar.update, name=name)
    result = Calibration.of(
        chunks, describe(run | {"model": system.name}), contender.name, case.note
    )
    if out is not None:
        result.save(out)
    return result
