"""Learning a model's parameters from many bursts, by `fit` or in a sampler of the user's own."""

import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from ..inference import Progress, announce
from ..inference.backend import in_threads
from ..inference.learning import Campaign, SharedPosterior, log_evidence, shareable
from ..inference.program import TRACING_ERRORS, read, trace_sites, unedited
from ..inference.receivers import Model, Settings, System, checked_samples, find_system
from ..models.blocks import whole_number
from .execution import execution
from .subjects import estimated_keywords


def _differs(system: System, name: str, value: Any, count: int) -> bool:
    """Whether a setting has one value for each of `count` bursts. A tuple never has."""
    if not isinstance(value, list | np.ndarray | jax.Array) or not len(value):
        return False
    default = system.defaults[name]
    if system.burst_rank is not None:
        rank = system.setting_ranks.get(name, 0)
    elif default is not None and default is not inspect.Parameter.empty:
        rank = np.ndim(default)
    else:
        return len(value) == count and (isinstance(value, list) or count > 1 or np.ndim(value) > 1)
    is_list = isinstance(value, list)
    if (differs := np.ndim(value[0]) == rank) and len(value) != count and is_list:
        raise ValueError(f"The setting {name} has {len(value)} values, for {count} bursts.")
    return differs and len(value) == count


def _fits_whole(system: System, received: Any, settings: Settings) -> bool:
    """Whether the model runs on a burst, and has as many distributions as observations."""
    sizes = []

    def run() -> None:
        trace = trace_sites(system.model, 0, settings | {"received": np.asarray(received)})
        observed = (site for site in trace.values() if site.get("is_observed"))
        sizes.extend(math.prod(site["fn"].shape()) == np.size(site["value"]) for site in observed)

    try:
        jax.eval_shape(run)
    except (*TRACING_ERRORS, AssertionError):
        return False
    return all(sizes)


def _keywords(system: System, bursts: Any, settings: Settings) -> tuple[list[Settings], Settings]:
    """The model's for each burst; and the settings that all have in common."""
    if not hasattr(bursts, "__len__") or not len(bursts) or np.ndim(bursts[0]) == 0:
        raise ValueError(
            "bursts must be a list of bursts, or an array with one more leading axis than a burst; "
            "for one series, give [received]."
        )
    system.check_settings(settings)
    is_array = {n: getattr(x, "ndim", 1) > 0 for n, x in settings.items()}
    own = {n: x for n, x in settings.items() if is_array[n] and _differs(system, n, x, len(bursts))}
    found, first = [], settings | {name: values[0] for name, values in own.items()}
    for name, value in own.items():
        is_open = system.burst_rank is None and not isinstance(value, list) and len(bursts) > 1
        if is_open and _fits_whole(system, bursts[0], first | {name: value}):
            raise ValueError(
                f"The setting {name} could be one array for all bursts, or a value for each. Give "
                f"list({name}) for one each, or [{name}] * {len(bursts)} for the same in all."
            )
    for index, burst in enumerate(bursts):
        given = settings | {name: values[index] for name, values in own.items()}
        given = {n: np.asarray(x) if isinstance(x, list) else x for n, x in given.items()}
        try:
            received = checked_samples(system, burst)[0][0]
            if not index:
                system.check_values(received, given)
        except ValueError as error:
            raise ValueError(f"Burst {index}: {error}") from error
        found.append(estimated_keywords(system, received, given))
    return found, {name: value for name, value in settings.items() if name not in own}


def shareable_sites(model: Model, bursts: Any, settings: Settings) -> list[str]:
    system = find_system(model)
    return shareable(read(system.model, _keywords(system, bursts, settings)[0][0])[0])


def _in_threads(work: Callable[[Any], Any], tasks: list[Any], done: Callable[[], Any]) -> list[Any]:
    return in_threads(lambda task: (work(task), done())[0], [(task,) for task in tasks])


def fit(
    model: Model,
    key: jax.Array,
    bursts: Any,
    /,
    shared: str | Sequence[str] | None = None,
    *,
    num_draws: int | None = None,
    keep_misfits: bool = False,
    num_processes: int = 1,
    scheduler: Any = None,
    progress_bar: bool = False,
    **settings: Any,
) -> SharedPosterior:
    """The posterior of the static sites that all bursts share. Each burst keeps its other unknowns.

    Args:
        model: A name in the zoo, `file.py:function`, or a NumPyro program for one burst.
        bursts: (bursts, steps, ...), or a list of bursts of any lengths.
        shared: The names of those sites. Without them, the error says which there are.
        num_draws: Of the shared sites, rounded up to a power of two. By default 64 for each real
            parameter and at least 512; eight times as many if the evidence is exact.
        keep_misfits: Whether a burst that does not fit is only named, and not left out too.
        num_processes: With 1, this process uses all cores.
        scheduler: As for `sweep`. Neither changes the result.
        settings: The model's keywords. One that differs is a list, or has a first axis of bursts.

    >>> import numpyro, numpyro.distributions as dist
    >>> from numpyro.contrib.control_flow import scan
    >>> def noise(received=None):
    ...     sd = numpyro.sample("sd", dist.LogNormal(0, 1))
    ...     scan(lambda _, y: (None, numpyro.sample("y", dist.Normal(0, sd), obs=y)), None, received)
    >>> bursts = np.random.default_rng(0).normal(0, 2, (10, 500))
    >>> print(f"{fit(noise, jax.random.key(0), bursts, ['sd']).smoothed()['sd'].mean:.1f}")
    2.0
    """
    system = find_system(model)
    keywords, common = _keywords(system, bursts, settings)
    names = [shared] if isinstance(shared, str) else list(shared or ())
    num_draws = None if num_draws is None else whole_number("num_draws", num_draws, 1)
    prior_key, own_key = jax.random.split(key)
    with (
        execution(dict, None, scheduler, num_processes, progress_bar) as runner,
        Progress("fit", at_once=progress_bar, notice=f"Still fitting {system.name}."),
        unedited(),
    ):

        def on_workers(work: Any, tasks: list[Any], done: Any) -> list[Any]:
            return runner.map(work, tasks, done=done)

        spread = _in_threads if scheduler is None and num_processes == 1 else on_workers
        campaign = Campaign(system.model, keywords, names, spread, prior_key)
        found = SharedPosterior(campaign, own_key, common, num_draws, keep_misfits)
    announce(found.problem)
    return found


def marginal_log_likelihood(model: Model, received: Any, /, **settings: Any) -> jax.Array:
    """log p(received | settings), with every latent site averaged out; for `numpyro.factor`.

    It works under `jit`, `vmap` and `grad`, in the settings and in the samples. It is exact if the model is
    linear and Gaussian, or has only discrete unknowns that can be summed. Otherwise it comes from a sum
    of up to 24 Gaussians, which is near the truth if the burst locks within some tens of steps. That
    cannot warn, so compare it with `GuidedSMC`'s evidence at a typical setting.

    Raises:
        ProgramError: If it is not exact, and the model has blocks of symbols or a latent static site that
            sets a state's spread, or `MixtureKalman` cannot read it.
    """
    system = find_system(model)
    system.check_settings(settings)
    return log_evidence(system.model, settings | {"received": received})
