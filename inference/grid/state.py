"""The posterior of one state, by the forward-backward recursion on an even grid.

With the transition matrix A and a step's likelihood ℓₜ at each point, its symbols summed out,

    αₜ ∝ ℓₜ ⊙ (αₜ₋₁ A),   βₜ₋₁ ∝ A (ℓₜ ⊙ βₜ),   p(xₜ | all) ∝ αₜ ⊙ βₜ.

This is the point-mass filter and smoother of Kitagawa (1987).

The transition matrix is the declared distribution of the state, evaluated from every point at every other,
and for a phase summed over whole turns. Bursts with the same matrices share each product.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import sparse

from ..backend import padded_length
from ..program import Data, Values
from ..results import LEVELS, Moments
from .tables import Axis, Solution, Tables, TooSlow, check_peaks

_MIN_CELLS, _MAX_CELLS = 128, 8192
_MAX_ENTRIES = 2**25
_BATCH_ENTRIES = 2**21
_ROWS = 32
_MAX_TURNS = 64
_CACHED = 8
# Products of these floors stay clear of subnormal numbers, which are a hundred times slower.
_FLOOR, _SMALLEST_TRANSITION, _IMPOSSIBLE = 1e-140, 1e-100, 1e-80
_NEGLIGIBLE_AT_EDGE = 1e-7
_SETTLED = {False: 1e-3, True: 1e-2}
# In standard deviations of a Gaussian step. Its variance on the grid is then right to 4e-4, or to 5e-3.
_WIDEST_CELL = {False: 1.3, True: 1.5}
_LARGEST_WEIGHT = {False: 0.25, True: 0.45}


class Mesh(NamedTuple):
    """The axes of the state and of the static site that starts it, and their number of cells."""

    axis: Axis
    first_axis: Axis
    cells: int

    @property
    def points(self) -> tuple[np.ndarray, np.ndarray]:
        return self.axis.centres(self.cells), self.first_axis.centres(self.cells)


class Dynamics(NamedTuple):
    """The state's distributions, one for each run of steps that share it; and each step's run."""

    distributions: Any
    runs: np.ndarray

    @property
    def key(self) -> bytes:
        return b"".join(leaf.tobytes() for leaf in jax.tree.leaves(self))


class Recursion(NamedTuple):
    """Laws on the grid, (1 + steps, bursts, cells); the first row is for the static site."""

    filtered: np.ndarray
    smoothed: np.ndarray
    log_predictive: np.ndarray
    overlap: np.ndarray


class StateSolver:
    """Smooths, filters and draws for a program whose unknown is a state."""

    def __init__(self, tables: Tables, fast: bool, most_work: float) -> None:
        self.tables, self.fast, self._most_work = tables, fast, most_work
        # With smooth densities the error falls so fast with the spacing that no finer grid need confirm it.
        sites = [v for v in tables.plan.variables.values() if v.kind == "observed"]
        self._is_smooth = all(v.gaussian or v.wrapped for v in [tables.site, *sites])
        self._matrices: dict[Any, Any] = {}
        self._spreads: dict[Any, float] = {}

    def _dynamics(self, mesh: Mesh, data: Data) -> Dynamics:
        distributions = jax.device_get(self.tables.distributions(*mesh.points, data))
        changes = np.arange(self.tables.length) < 2
        for leaf in jax.tree.leaves(distributions):
            changes[1:] |= np.any(leaf[1:] != leaf[:-1], axis=tuple(range(1, leaf.ndim)))
        return Dynamics(
            jax.tree.map(lambda leaf: leaf[changes], distributions), changes.cumsum() - 1
        )

    def _rows(self, mesh: Mesh, distributions: Any, data: Data) -> np.ndarray:
        site, points, shifts = self.tables.site, mesh.points[0], [0.0]
        if site.period and not site.wrapped:
            low, high, _ = jax.device_get(self.tables.reach(distributions, data))
            first, last = np.round(np.array([low.min(), high.max()]) / site.period)
            spare = max(last - first - _MAX_TURNS, 0) // 2
            shifts = site.period * np.arange(first + spare, last - spare + 1)
        logs = np.array(
            [self.tables.transition(distributions, points + s, data) for s in shifts], float
        )
        if not site.period:
            return np.exp(logs[0]) * mesh.axis.width(mesh.cells)
        # Nothing leaves a circle.
        rows = np.exp(logs - logs.max(axis=(0, 2), keepdims=True)).sum(axis=0)
        return rows / rows.sum(axis=1, keepdims=True)

    def _matrix(self, mesh: Mesh, dynamics: Dynamics, run: int, data: Data) -> Any:
        """P(point j | previous point i) in one run of steps."""
        distributions = jax.tree.map(lambda leaf: leaf[run], dynamics.distributions)
        key = mesh, b"".join(leaf.tobytes() for leaf in jax.tree.leaves(distributions))
        if key not in self._matrices:
            alike = all(np.all(leaf == leaf[0]) for leaf in jax.tree.leaves(distributions))
            blocks = []
            for start in range(0, _ROWS if alike else mesh.cells, _ROWS):
                some = jax.tree.map(lambda leaf, at=start: leaf[at : at + _ROWS], distributions)
                rows = self._rows(mesh, some, data)
                check_peaks(rows.sum(keepdims=True)[0], np.flatnonzero(dynamics.runs == run))
                blocks.append(sparse.csr_array(np.where(rows > _SMALLEST_TRANSITION, rows, 0)))
            matrix: Any = sparse.vstack(blocks, format="csr")
            if alike:
                matrix = np.broadcast_to(matrix[:1].toarray(), (mesh.cells, mesh.cells))
            elif mesh.cells <= 512 or matrix.nnz > mesh.cells**2 / 8:
                matrix = matrix.toarray()
            self._matrices = dict([*self._matrices.items()][-_CACHED:]) | {key: matrix}
        return self._matrices[key]

    def _steps(
        self, mesh: Mesh, dynamics: Dynamics, data: Data, backwards: bool = False
    ) -> Iterator[tuple[int, Any]]:
        """Each row of a `Recursion` after the first, with the matrix that leads to it."""
        order = -1 if backwards else 1
        for run in range(dynamics.runs[-1] + 1)[::order]:
            matrix = self._matrix(mesh, dynamics, run, data)
            for step in np.flatnonzero(dynamics.runs == run)[::order]:
                yield step + 1, matrix

    def _sweep(self, mesh: Mesh, dynamics: Dynamics, bursts: list[Data]) -> Recursion:
        terms = [self.tables.terms(*mesh.points, data) for data in bursts]
        logs = np.stack([np.asarray(each, float) for each in terms], axis=1)
        logs[0] += np.log(
            mesh.first_axis.width(mesh.cells) if self.tables.static else 1 / mesh.cells
        )
        peaks = logs.max(axis=-1)
        check_peaks(peaks.sum(axis=1), np.maximum(np.arange(len(peaks)) - 1, 0))
        logs -= peaks[..., None]
        likelihoods = np.exp(np.maximum(logs, np.log(_FLOOR), out=logs), out=logs)

        # In place, as a step's arrays are so small that making them would take most of its time.
        filtered, totals = np.empty_like(likelihoods), np.empty((*peaks.shape, 1))
        smoothed, ones = np.ones_like(filtered), np.ones((mesh.cells, 1))

        def weighed(message: np.ndarray, row: int, out: np.ndarray) -> np.ndarray:
            np.multiply(message, likelihoods[row], out=out)
            out /= (total := out.dot(ones))
            out += _FLOOR
            return total

        totals[0] = weighed(smoothed[0], 0, filtered[0])
        for row, matrix in self._steps(mesh, dynamics, bursts[0]):
            totals[row] = weighed(filtered[row - 1] @ matrix + _FLOOR, row, filtered[row])
        totals, later = totals[..., 0], np.empty_like(filtered[0])
        for row, matrix in self._steps(mesh, dynamics, bursts[0], backwards=True):
            weighed(smoothed[row], row, later)
            np.add(later @ matrix.T, _FLOOR, out=smoothed[row - 1])
        smoothed *= filtered
        overlap = smoothed.sum(axis=-1)
        smoothed /= overlap[..., None]
        return Recursion(filtered, smoothed, peaks + np.log(totals), np.minimum(overlap, totals))

    def _spread(self, mesh: Mesh, dynamics: Dynamics, data: Data) -> float:
        """That of the narrowest transition, of some that are looked at."""
        key = mesh, dynamics.key
        if key not in self._spreads:
            chosen = np.linspace(0, (dynamics.runs[-1] + 1) * mesh.cells - 1, 4 * _ROWS).astype(int)
            distributions = jax.tree.map(
                lambda leaf: leaf[*divmod(chosen, mesh.cells)], dynamics.distributions
            )
            self._spreads = {key: float(self.tables.reach(distributions, data)[2].min())}
        return self._spreads[key]

    def _can_hold(self, cells: int) -> bool:
        return cells <= _MAX_CELLS and cells * self.tables.length <= _MAX_ENTRIES

    def _require_quick(self, cells: int, dynamics: Dynamics) -> None:
        """A step's work is its likelihoods, and its part of the transition matrices."""
        work = cells * (self.tables.outcomes + cells * dynamics.runs[-1] / self.tables.length)
        if work > self._most_work or self._most_work < np.inf and not self._can_hold(cells):
            raise TooSlow

    def _first_mesh(self, data: Data) -> tuple[Mesh, Dynamics, bool]:
        """The coarsest on which a step of the state can be seen, and whether there is one."""
        tables = self.tables
        axis = tables.axis(tables.site, data)
        mesh = Mesh(axis, tables.axis(tables.static, data) if tables.static else axis, _MIN_CELLS)
        self._require_quick(mesh.cells, Dynamics(None, np.zeros(1, int)))
        dynamics = self._dynamics(mesh, data)
        widest, cells = _WIDEST_CELL[self.fast] * self._spread(mesh, dynamics, data), _MIN_CELLS
        while axis.width(cells) > widest and self._can_hold(more := padded_length(cells + 1, True)):
            cells = more
        self._require_quick(cells, dynamics)
        if cells > mesh.cells:
            mesh = mesh._replace(cells=cells)
            dynamics = self._dynamics(mesh, data)
        return mesh, dynamics, axis.width(cells) <= widest

    def _next_mesh(self, mesh: Mesh, sweep: Recursion, coarser: np.ndarray | None) -> Mesh | None:
        """A wider or a finer one, unless one burst's `sweep` shows that `mesh` will do."""
        at_edge = np.maximum(sweep.filtered[:, [0, -1]], sweep.smoothed[:, [0, -1]]).max(axis=1)
        finer = mesh._replace(cells=2 * mesh.cells)
        if not mesh.axis.closed and at_edge[1:].max() > _NEGLIGIBLE_AT_EDGE:
            return finer._replace(axis=mesh.axis.widened())
        if self.tables.static and not mesh.first_axis.closed and at_edge[0] > _NEGLIGIBLE_AT_EDGE:
            return finer._replace(first_axis=mesh.first_axis.widened())
        change = np.inf if coarser is None else np.abs(sweep.log_predictive - coarser).max()
        is_resolved = sweep.smoothed.max() <= _LARGEST_WEIGHT[self.fast]
        return None if is_resolved and (self._is_smooth or change < _SETTLED[self.fast]) else finer

    def _solution(self, mesh: Mesh, sweep: Recursion, data: Data, resolved: bool) -> Solution:
        problem, name = None, self.tables.site.name
        if sweep.overlap.min() < _IMPOSSIBLE:
            step = max(sweep.overlap.argmin() - 1, 0)
            problem = f"the data near step {step} are all but impossible under the model"
        elif not resolved:
            problem = f"{mesh.cells} points, the most for this burst, do not resolve {name!r}"
        smoothed = jax.device_get(self.tables.summarise(*mesh.points, sweep.smoothed[1:], data))
        start = self.tables.start_moments(mesh.points[1], sweep.smoothed[0], data)
        smoothed = smoothed._replace(sites=jax.device_get(start) | smoothed.sites)
        return Solution(float(sweep.log_predictive.sum()), smoothed, problem, mesh)

    def _solve_batch(self, bursts: list[Data]) -> list[Solution]:
        meshes, dynamics, seen = map(list, zip(*map(self._first_mesh, bursts), strict=True))
        coarser: dict[int, np.ndarray] = {}
        solutions: dict[int, Solution] = {}
        while pending := [index for index in range(len(bursts)) if index not in solutions]:
            mesh, shared = meshes[pending[0]], dynamics[pending[0]]
            alike = [i for i in pending if meshes[i] == mesh and dynamics[i].key == shared.key]
            alike = alike[: max(_BATCH_ENTRIES // (mesh.cells * self.tables.length), 1)]
            sweeps = self._sweep(mesh, shared, [bursts[index] for index in alike])
            for column, index in enumerate(alike):
                sweep, data = Recursion(*(part[:, column] for part in sweeps)), bursts[index]
                better = self._next_mesh(mesh, sweep, coarser.get(index))
                if better is None or not self._can_hold(better.cells):
                    solutions[index] = self._solution(mesh, sweep, data, seen[index] and not better)
                else:
                    self._require_quick(better.cells, shared)
                    meshes[index], dynamics[index] = better, self._dynamics(better, data)
                    coarser[index] = sweep.log_predictive
        return [solutions[index] for index in range(len(bursts))]

    def solve(self, bursts: list[Data]) -> Iterator[Solution]:
        for start in range(0, len(bursts), 32):
            yield from self._solve_batch(bursts[start : start + 32])

    def filtered(self, data: Data, mesh: Mesh) -> dict[str, Moments]:
        weights = self._sweep(mesh, self._dynamics(mesh, data), [data]).filtered[1:, 0]
        return jax.device_get(self.tables.summarise(*mesh.points, weights, data).sites)

    def filtered_quantiles(self, data: Data, mesh: Mesh) -> np.ndarray:
        """Of the state, (steps, levels, 1)."""
        site, places, edges = self.tables.site, [], np.arange(mesh.cells + 1) - 0.5
        for row in np.asarray(
            self._sweep(mesh, self._dynamics(mesh, data), [data]).filtered[1:, 0]
        ):
            first = row.argmax() - mesh.cells // 2 if site.period else 0
            totals = np.cumsum(np.append(0, np.roll(row, -first)))
            places.append(first + np.interp(LEVELS * totals[-1], totals, edges))
        points = mesh.axis.centres(mesh.cells, np.array(places))
        return np.asarray(self.tables.values(site.name, points, data))[..., None]

    def draw(self, random: np.random.Generator, data: Data, mesh: Mesh, count: int) -> Values:
        """Paths, by drawing each step given the next."""
        tables, dynamics = self.tables, self._dynamics(mesh, data)
        filtered = self._sweep(mesh, dynamics, [data]).filtered[:, 0]
        cells = np.empty((len(filtered), count), int)
        cells[-1] = random.choice(mesh.cells, count, p=filtered[-1] / filtered[-1].sum())
        for row, matrix in self._steps(mesh, dynamics, data, backwards=True):
            later, which = np.unique(cells[row], return_inverse=True)
            columns: Any = matrix[:, later]
            columns = columns.toarray() if sparse.issparse(columns) else columns
            distributions = np.cumsum((columns.T + _FLOOR) * filtered[row - 1], axis=1)
            # Laid end to end, all the distributions are searched at once.
            distributions = distributions / distributions[:, -1:] + np.arange(len(later))[:, None]
            found = np.searchsorted(
                distributions.ravel(), which + random.random(count), side="right"
            )
            cells[row - 1] = np.minimum(found - which * mesh.cells, mesh.cells - 1)
        within = cells + random.uniform(-0.5, 0.5, cells.shape)
        path, draws = mesh.axis.centres(mesh.cells, within[1:].T), {}
        if tables.site.period and not tables.site.wrapped:
            path = np.unwrap(path, period=tables.site.period)
        if tables.static:
            firsts = mesh.first_axis.centres(mesh.cells, within[0])
            draws[tables.static.name] = tables.values(tables.static.name, firsts, data)
        return draws | {tables.site.name: tables.values(tables.site.name, path, data)}
