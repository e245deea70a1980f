"""The groups of `to_arviz`, from chains of joint draws."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from ..density import predictor_of
from ..numerics import centre_of, fold, take
from ..program import Data, Structure, Variable
from .arviz import TIME, dataset, dimensions, draws_dataset
from .summaries import Moments

Arrays = dict[str, np.ndarray]


class Exported(NamedTuple):
    """Draws by site, (chains, draws, ...), and what the algorithm says of each, (chains, draws)."""

    draws: Arrays
    stats: Arrays

    @property
    def shape(self) -> tuple[int, ...]:
        return next(iter(self.draws.values())).shape[:2]


def on_one_branch(site: Variable | None, draws: np.ndarray) -> np.ndarray:
    """(draws, ...) of a circular site, moved by whole periods until they lie together."""
    if site is None or not site.period:
        return draws
    centre = centre_of(draws, site.period)
    centre = centre if site.static else np.unwrap(centre, period=site.period, axis=0)
    return fold(draws, centre, site.period).astype(draws.dtype)


def _pooled(draws: Arrays) -> Arrays:
    return {name: each.reshape(-1, *each.shape[2:]) for name, each in draws.items()}


def _chained(variables: Mapping[str, Variable], draws: Arrays, shape: tuple[int, ...]) -> Any:
    return draws_dataset(variables, {n: x.reshape(*shape, *x.shape[1:]) for n, x in draws.items()})


def posterior_groups(variables: Mapping[str, Variable], found: Exported) -> dict[str, Any]:
    draws = {n: on_one_branch(variables.get(n), x) for n, x in _pooled(found.draws).items()}
    return {
        "posterior": _chained(variables, draws, found.shape),
        "sample_stats": draws_dataset({}, found.stats),
    }


def filtered_group(
    variables: Mapping[str, Variable], filtered: Mapping[str, Moments], by_step: Arrays
) -> Any:
    arrays: dict[str, Any] = {name: ([TIME], each) for name, each in by_step.items()}
    for name, summary in filtered.items():
        axes = dimensions(name, variables[name], 0, timed=True)
        arrays |= {f"{name}_mean": (axes, summary.mean), f"{name}_sd": (axes, summary.sd)}
        if summary.probabilities is not None:
            arrays[f"{name}_probabilities"] = [*axes, f"{name}_outcome"], summary.probabilities
    return dataset(arrays)


def observed_group(variables: Mapping[str, Variable], observed: Mapping[str, Any]) -> Any:
    return dataset(
        {n: (dimensions(n, variables.get(n), np.ndim(x)), x) for n, x in observed.items()}
    )


def predictive_groups(
    structure: Structure, data: Data, found: Exported, random: np.random.Generator
) -> dict[str, Any]:
    """`posterior_predictive`; and `log_likelihood`, with one term for each step that has data."""
    variables, predictor = structure.shown, predictor_of(structure)
    pooled, count = _pooled(found.draws), int(np.prod(found.shape))
    latent = {site.name: pooled[site.name].astype(site.dtype) for site in structure.latent()}
    replicates = predictor.replicates(random, data, latent, count)[1]
    groups = {"posterior_predictive": _chained(variables, replicates, found.shape)}
    stepping = [name for name in replicates if name in variables and not variables[name].static]
    if stepping:
        terms, held = predictor.log_likelihoods(data, latent, count)
        # A step without data has the term 0, and nothing to leave out.
        seen = np.flatnonzero(np.abs(terms).max(axis=0) > 100 * np.finfo(terms.dtype).eps)
        name = "+".join(stepping)
        group = dataset({name: (["chain", "draw", TIME], terms.reshape(*found.shape, -1))})
        group = group.isel({group[name].dims[-1]: seen})
        groups["log_likelihood"] = group.assign_attrs(
            {"not_summed": ", ".join(held)} if held else {}
        )
    return groups


def prior_groups(
    structure: Structure, data: Data, count: int, random: np.random.Generator
) -> dict[str, Any]:
    both = predictor_of(structure).replicates(random, data, {}, count)
    groups = (draws_dataset(structure.shown, take(jax.device_get(x), None)) for x in both)
    return dict(zip(("prior", "prior_predictive"), groups, strict=True))
