"""The one adapter for ArviZ 0.23 and 1.x. Both read plain xarray datasets alike."""

import json
import sys
import threading
import warnings
from collections.abc import Container, Mapping
from functools import cache, partial
from importlib import import_module
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

import numpy as np

from ..program import Variable

if TYPE_CHECKING:
    import xarray as xr

TIME = "time"
_IMPORTING = threading.Lock()
_SAMPLE_AXES = {"chain", "draw"}
_ORIGINAL_NAMES = "original_names"


@cache
def _arviz() -> Any:
    # Imported late, as it takes seconds; 0.23 announces 1.x at each day's first import.
    with _IMPORTING, warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        try:
            return import_module("arviz")
        except OSError:
            return _import_without_home()


def _import_without_home() -> Any:
    """ArviZ 0.23 notes that day in the user's cache folder, and fails if it cannot."""
    from unittest.mock import patch

    for name in [name for name in sys.modules if name.startswith("arviz.")]:
        del sys.modules[name]
    with TemporaryDirectory() as folder, patch("platformdirs.user_cache_dir", return_value=folder):
        return import_module("arviz")


def _unused(name: str, taken: Container[Any]) -> str:
    while name in taken:
        name += "_"
    return name


def dimensions(name: str, variable: Variable | None, rank: int, timed: bool = False) -> list[str]:
    """Names for the axes of a site over a whole burst; `timed` gives a static site time too."""
    if variable is None:
        return [f"{name}_dim_{axis}" for axis in range(rank)]
    return [TIME] * (timed or not variable.static) + list(variable.dimensions)


def dataset(arrays: Mapping[str, tuple[list[str], Any]]) -> "xr.Dataset":
    """From (dimensions, values) by name. ArviZ has no complex numbers: they get an axis `part`.

    xarray has one namespace for arrays and axes. An axis whose name is taken gets an underscore at
    its end; so does an array named `chain` or `draw`, as ArviZ needs those axes.
    """
    import xarray as xr  # late, as it takes half a second

    variables, coordinates = {}, {}
    for name, (axes, values) in arrays.items():
        values = np.asarray(values)
        labels: list[Any] = [range(size) for size in values.shape]
        if np.iscomplexobj(values):
            axes, values = [*axes, "part"], np.stack([np.real(values), np.imag(values)], axis=-1)
            labels.append(["real", "imag"])
        own: dict[str, Any] = {}
        for axis, along in zip(axes, labels, strict=True):
            unlike = [other for other, each in coordinates.items() if each != along]
            own[_unused(axis, {*arrays.keys() - _SAMPLE_AXES, *own, *unlike})] = along
        coordinates |= own
        if name in _SAMPLE_AXES:
            name = _unused(name, arrays)
        variables[name] = (list(own), values)
    return xr.Dataset(variables, {axis: np.array(along) for axis, along in coordinates.items()})


def draws_dataset(variables: Mapping[str, Variable], draws: Mapping[str, Any]) -> "xr.Dataset":
    """From each site's draws, (chains, draws, ...)."""
    axes = {name: dimensions(name, variables.get(name), x.ndim - 2) for name, x in draws.items()}
    return dataset({name: (["chain", "draw", *axes[name]], x) for name, x in draws.items()})


def without_slashes(data: "xr.Dataset") -> "xr.Dataset":
    """With "." for the "/" of `handlers.scope`, which netCDF and `DataTree` take for a path."""
    taken, original = {str(name) for name in (*data.variables, *data.dims)}, {}
    for name in sorted(name for name in taken if "/" in name):
        original[_unused(name.replace("/", "."), {*taken, *original})] = name
    if not original:
        return data
    renamed = data.rename({old: new for new, old in original.items()})
    return renamed.assign_attrs({_ORIGINAL_NAMES: json.dumps(original)})


def with_slashes(data: "xr.Dataset") -> "xr.Dataset":
    """Undoes `without_slashes`."""
    data = data.copy()
    return data.rename(json.loads(data.attrs.pop(_ORIGINAL_NAMES, "{}")))


def _to_netcdf(data: Any, *args: Any, **kwargs: Any) -> Any:
    groups = {name: without_slashes(data[name]) for name in data.groups()}
    return type(data)(attrs=data.attrs, **groups).to_netcdf(*args, **kwargs)


def inference_data(groups: Mapping[str, "xr.Dataset"]) -> Any:
    """An `InferenceData` on ArviZ 0.23, and the `DataTree` that replaces it on 1.x."""
    import xarray as xr

    groups = {name: group for name, group in groups.items() if group.data_vars}
    storable = {name: without_slashes(group) for name, group in groups.items()}
    own = next((groups[name].attrs for name in ("posterior", "estimate") if name in groups), {})
    attrs = {name: own[name] for name in ("algorithm", "approximate", "problem") if name in own}
    if not _arviz().__version__.startswith("0."):
        return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs)} | storable)
    data = _arviz().InferenceData(attrs=attrs, **groups)
    if any(storable[name] is not group for name, group in groups.items()):
        data.to_netcdf = partial(_to_netcdf, data)
    return data


def _diagnose(function: str, draws: np.ndarray, method: str) -> np.ndarray:
    import xarray as xr

    values = xr.Dataset({"x": (("chain", "draw", "element"), draws)})
    with np.errstate(all="ignore"):  # a constant has no variance to divide by
        return np.asarray(getattr(_arviz(), function)(values, method=method)["x"])


def rhat(draws: np.ndarray) -> np.ndarray:
    """Rank-normalised split R-hat of each element of (chains, draws, elements)."""
    return _diagnose("rhat", draws, "rank")


def bulk_ess(draws: np.ndarray) -> np.ndarray:
    return _diagnose("ess", draws, "bulk")


def mcse(draws: np.ndarray) -> np.ndarray:
    """The Monte Carlo standard error of the mean of each element of (chains, draws, elements)."""
    return np.nan_to_num(_diagnose("mcse", draws, "mean"))
