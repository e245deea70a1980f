"""What `estimate` returns, and the ways in which it shows itself."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..density import rotations_in
from ..errors import noted_problems
from ..results import (
    TIME,
    Card,
    Carded,
    Result,
    burst_of,
    dataset,
    datasets,
    default_chains,
    draw,
    drawn,
    first_values,
    inference_data,
)
from . import plots
from .system import Bursts, Received, System

if TYPE_CHECKING:
    import pandas as pd


class Estimate(Carded, Mapping[str, np.ndarray]):
    """A receiver's output: arrays by name, with a first axis of bursts if the input had one.

    `symbols` and `equalized` are complex, (steps, ...). `llr` is log P(0)/P(1), (steps, ..., bits).
    Each site has its posterior mean under its name, and `<site>_sd`, in the site's shape and unit.

    Where `best` takes the mixture, its guided filter runs when a continuous site, `equalized` or the
    evidence is first read. `<site>_mcse` and `log_evidence_mcse` are then the Monte Carlo errors, unless
    `approximate` is true.

    Attributes:
        problems: What the receiver has warned of.
    """

    def __init__(
        self, result: Received, batched: bool, system: System, bursts: Bursts, problems: list[str]
    ) -> None:
        self._result, self._batched, self._system, self._bursts = result, batched, system, bursts
        self.problems = problems

    def __getitem__(self, name: str) -> np.ndarray:
        with noted_problems(self.problems):
            array = self._result.corrected(name).arrays[name]
        return array if self._batched else array[0]

    def __iter__(self) -> Iterator[str]:
        return iter(sorted(self._result.arrays))

    def __contains__(self, name: object) -> bool:
        return name in self._result.arrays

    def __len__(self) -> int:
        return len(self._result.arrays)

    def _card(self) -> Card:
        rows = [["array", "shape", "first values", "standard deviations"]]
        for name in self:
            if not (name.endswith(("_sd", "_mcse")) and name.rpartition("_")[0] in self):
                spread = first_values(self[f"{name}_sd"]) if f"{name}_sd" in self else ""
                error = self.get(f"{name}_mcse", np.nan)
                known = f"; Monte Carlo error {np.max(error):.2g}" * bool(np.isfinite(error).all())
                values = first_values(self[name], self.get(f"{name}_sd", np.nan)) + known
                rows.append([name, str(self[name].shape), values, spread])
        return Card(f"Estimate: {self.explain()}".splitlines(), rows, self.problems)

    def explain(self) -> str:
        """The algorithm that ran and why; and in a second line the model, with the settings it got.

        In a batch, each algorithm has those of the first burst that it ran on.
        """
        notes = [note.partition("\n") for note in self._result.corrected().notes]
        counts, calls = Counter(each[0] for each in notes), {a: b for a, _, b in notes[::-1]}
        share = " ({} of {} bursts)" * (len(counts) > 1)
        parts = ((a + share.format(count, len(notes)), calls[a]) for a, count in counts.items())
        return "\n".join(line for part in parts for line in part if line)

    def _index(self, burst: int | None) -> int:
        count = len(self._bursts.received)
        if burst not in range(count) and (count > 1 or burst is not None):
            raise ValueError(f"Choose one of the bursts, with burst=0 to {count - 1}.")
        return burst or 0

    def _posterior(self, burst: int | None) -> Result:
        index, posteriors = self._index(burst), list(self._result.posteriors)
        if len(posteriors) != len(self._bursts.received):
            raise ValueError("This receiver keeps no posterior; its arrays have all that it found.")
        return posteriors[index]

    def summary(self, burst: int | None = None) -> "pd.DataFrame":
        """The table of the static sites, as any result gives it. In a batch, `burst` picks one."""
        return self._posterior(burst).summary()

    def forecast(
        self,
        key: Any,
        steps: int,
        num_samples: int = 1000,
        *,
        burst: int | None = None,
        **settings: Any,
    ) -> dict[str, Any]:
        """Draws of the states and samples of the next `steps` steps, as any result gives them."""
        if "extrinsic_llr" in self:
            raise ValueError("The priors end with the burst; forecast without a code or prior_llr.")
        posterior = self._posterior(burst)
        padding = burst_of(posterior)[0].length - (self._result.steps or math.inf)
        if padding > 0:
            raise ValueError("This receiver pads its burst; forecast with method='mixture-kalman'.")
        return posterior.forecast(key, steps, num_samples, **settings)

    def plot(
        self,
        *sites: str,
        truth: Any = None,
        ax: Any = None,
        filtered: bool = True,
        burst: int | None = None,
    ) -> np.ndarray:
        """Densities of static sites and bands of states, as any result draws them."""
        return draw([self._drawn(None, sites if filtered else None, burst)], sites, truth, ax)

    def _drawn(self, label: str | None, filtered: Any, burst: int | None = None) -> Any:
        found = drawn(self._posterior(burst), label, filtered)
        timed = [name for name, site in found.variables.items() if not site.static]
        cut = {n: found.draws[n][:, : self._result.steps] for n in timed if n in found.draws}
        return found._replace(draws={**found.draws, **cut})

    def plot_constellation(self, ax: Any = None, burst: int | None = None) -> np.ndarray:
        """Draws the samples as received, and beside them `equalized`. Returns the two axes."""
        if "equalized" not in self:
            raise ValueError(
                "This receiver gives no `equalized` symbols, so there is none to draw."
            )
        index = self._index(burst)
        after = self["equalized"][index] if self._batched else self["equalized"]
        return plots.constellations(self._bursts.received[index], after, ax)

    def plot_reliability(self, truth: Any, ax: Any = None) -> Any:
        """Draws how often bits are wrong against how often their LLRs say so. Returns the axes.

        Args:
            truth: A simulated burst or its `truth`, or the sent symbols; of all bursts in a batch.
        """
        truth = getattr(truth, "truth", truth)
        sent = np.asarray(truth["symbols"] if isinstance(truth, Mapping) else truth)
        settings = self._system.defaults | self._bursts.shared
        if "llr" not in self or (alphabet := self._system.alphabet(settings)) is None:
            raise ValueError("This receiver gives no LLRs.")
        if sent.shape != self["llr"].shape[:-1]:
            raise ValueError(
                f"The sent symbols have the shape {sent.shape}, and the LLRs {self['llr'].shape}."
            )
        arrays, count = self._result.arrays, len(self._bursts.received)
        declared = rotations_in(self._system.periods(settings).get("phase"))
        turns = np.where(arrays.get("ambiguous", [False] * count), alphabet.symmetry, declared)
        each = zip(arrays["llr"], sent.reshape(count, -1), turns, strict=True)
        return plots.reliability([plots.bit_errors(alphabet, *own) for own in each], ax)

    def to_arviz(self, *, predictive: bool = True, prior: bool = False) -> Any:
        """These arrays as the group `estimate`, with the groups of a result's `to_arviz` if a filter ran.

        Args:
            predictive: Whether to have `log_likelihood` and `posterior_predictive`.
            prior: Whether to add `prior` and `prior_predictive`.
        """
        leading = ["burst"] * self._batched
        arrays = {
            name: (
                leading + [f"{name}_dim_{axis}" for axis in range(array.ndim - self._batched)],
                array,
            )
            for name, array in self.items()
        }
        posteriors = list(self._result.posteriors)
        chains = max(map(default_chains, posteriors), default=1)
        parts = [datasets(posterior, chains, predictive, prior) for posterior in posteriors]
        groups = {"estimate": dataset(arrays).assign_attrs(format_version=1)}
        for name in parts[0] if parts else ():
            if all(name in part for part in parts):
                groups[name] = self._joined([part[name] for part in parts])
        if self.problems:
            groups.get("posterior", groups["estimate"]).attrs["problem"] = " ".join(self.problems)
        return inference_data(groups)

    def _joined(self, groups: Sequence[Any]) -> Any:
        """One group of each burst, without the steps that are only padding."""
        import xarray as xr

        if (steps := self._result.steps) and TIME in groups[0].dims:
            groups = [group.sel({TIME: slice(steps - 1)}) for group in groups]
        if not self._batched:
            return groups[0]
        joined = xr.concat(groups, "burst", join="outer", combine_attrs="drop_conflicts")
        if "approximate" in groups[0].attrs:
            joined.attrs["approximate"] = max(group.attrs["approximate"] for group in groups)
        return joined.transpose("chain", "draw", ..., missing_dims="ignore")


def posteriors_for(earlier: Any, bursts: Bursts) -> list[Result]:
    """Those of an earlier `estimate`, if that had the same samples."""
    if not isinstance(earlier, Estimate):
        raise ValueError(
            f"last_round must be a result of estimate, not a {type(earlier).__name__}."
        )
    if not np.array_equal(earlier._bursts.received, bursts.received, equal_nan=True):
        raise ValueError("last_round is the result for other samples than these.")
    return list(earlier._result.posteriors)


def plot(results: Any, /, *sites: str, truth: Any = None, ax: Any = None) -> np.ndarray:
    """Lays the posteriors of several results over each other: densities, and smoothed 90 % bands.

    Args:
        results: Those of any engines or of `estimate`; as a list, or by the labels that they are to have.
        sites: As for a result's own `plot`, and so are `truth` and `ax`.
    """
    results = [results] if isinstance(results, Result | Estimate) else results
    pairs = results.items() if isinstance(results, Mapping) else [(None, each) for each in results]
    if not pairs or not all(isinstance(each, Result | Estimate) for _, each in pairs):
        raise ValueError("plot takes the results of engines or of estimate, as a list or a dict.")
    found = [
        each._drawn(label, None) if isinstance(each, Estimate) else drawn(each, label)
        for label, each in pairs
    ]
    return draw(found, sites, truth, ax)
