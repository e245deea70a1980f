"""A posterior's sites as rows: a few for its short form, and the static ones for `summary`."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..numerics import fold, real_columns
from ..program import Variable
from .display import element_names, rounded
from .export import on_one_branch
from .summaries import Moments

if TYPE_CHECKING:
    import pandas as pd

_MOST_ELEMENTS = 4


def real_names(name: str, values: np.ndarray, leading: int) -> list[str]:
    """One for each real number of a site's `values`, behind their `leading` axes."""
    parts = (".real", ".imag") if np.iscomplexobj(values) else ("",)
    return [each + part for each in element_names(name, values.shape[leading:]) for part in parts]


def site_rows(
    variables: Mapping[str, Variable], found: Mapping[str, Moments], errors: Mapping[str, Any]
) -> list[list[str]]:
    """Static sites first; a site in the scan has its last step. Symbols are left out."""
    rows, has_errors = [], bool(errors)
    for name in sorted(found, key=lambda name: not variables[name].static):
        site = variables[name]
        if site.outcomes is not None and not site.static:
            continue
        columns = (*found[name][:2], errors.get(name, math.nan))
        mean, sd, error = (
            np.ravel(each if site.static else each[-1]) for each in np.broadcast_arrays(*columns)
        )
        names = element_names(name, site.shape)
        for index, label in enumerate(names[:_MOST_ELEMENTS]):
            label += "" if site.static else ", last step"
            own = "" if np.isnan(error[index]) else f"{error[index]:.2g}".replace("inf", "large")
            rows.append([label, rounded(mean[index], sd[index]), f"{sd[index]:.3g}", own])
        if len(names) > _MOST_ELEMENTS:
            rows.append([f"{name}: {len(names) - _MOST_ELEMENTS} more", "", "", ""])
    head = ["site", "mean", "standard deviation", "Monte Carlo error"]
    return [row[: 3 + has_errors] for row in [head, *rows]]


def static_table(
    variables: Mapping[str, Variable],
    found: Mapping[str, Moments],
    errors: Mapping[str, Any],
    draws: Mapping[str, np.ndarray],
) -> "pd.DataFrame":
    """Quantiles come from the `draws`, and so do the moments of the two parts of a complex site."""
    import pandas as pd  # late, as it takes half a second

    rows = {}
    for name, site in variables.items():
        if not site.static or name not in draws:
            continue
        values = on_one_branch(site, np.asarray(draws[name]) * 1.0)
        real = real_columns(values, 1)
        mean, sd, error = real.mean(axis=0), real.std(axis=0), np.ravel(errors.get(name, math.nan))
        if np.iscomplexobj(values):
            # The error of each part is at most that of the complex mean, to which the draws add theirs.
            error = np.hypot(
                np.repeat(np.broadcast_to(error, values[0].size), 2), sd / len(real) ** 0.5
            )
        elif name in found:
            real = real + fold(mean, np.ravel(found[name].mean), site.period) - mean
            mean, sd = map(np.ravel, found[name][:2])
        columns = np.broadcast_arrays(
            mean, sd, *np.quantile(real, [0.05, 0.5, 0.95], axis=0), error
        )
        rows |= dict(zip(real_names(name, values, 1), np.transpose(columns), strict=True))
    columns = ["mean", "sd", "5%", "50%", "95%", "mcse_mean"]
    return pd.DataFrame(
        np.reshape([*rows.values()], (-1, 6)), pd.Index(list(rows)), pd.Index(columns)
    )
