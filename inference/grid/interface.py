"""Exact inference on a grid, for a program with one real unknown besides its symbols."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cached_property, partial
from itertools import groupby
from typing import Any

import jax
import numpy as np

from ...models.blocks import whole_number
from ..backend import Compiled, to_numpy
from ..density import Joint, Symmetry, comparable_sites, complete, find_symmetry
from ..errors import FilterError, announce
from ..numerics import host_key, host_random, take
from ..program import Cache, Data, Structure, Values
from ..results import Engine, Mode, Moments, Reference, ReferenceEngine, Result, residual_problem
from .state import StateSolver
from .static import StaticSolver
from .tables import Solution, Tables

_CHAINS = 4
# With this many points times outcomes, a step takes about as long as the mixture's on a hard burst.
_QUICK = 2**13
_SHORT = 20_000  # steps times outcomes, for which any grid is soon done


class _GridParts:
    """All that one signature of arguments needs."""

    def __init__(self, structure: Structure, fast: bool, is_quick: bool) -> None:
        tables = Tables(structure)
        self.plan = plan = tables.plan
        is_long = is_quick and structure.length * tables.outcomes > _SHORT
        solver = StateSolver if tables.state else StaticSolver
        self.solver: Any = solver(tables, fast, _QUICK if is_long else np.inf)
        self.complete = Compiled(
            lambda key, data, draws, count: complete(plan, plan, key, data, draws, count)[0]
        )
        self._shifted = to_numpy(jax.vmap(self._shifted_path, (0, None, None, None, None)))

    def _shifted_path(
        self, shift: jax.Array, kept: Any, key: jax.Array, draw: Values, data: Data
    ) -> tuple[Values, Values, jax.Array]:
        joint = Joint(self.plan, data, unbounded=True)
        values = joint.extend(key, joint.constrain(joint.flatten(draw) + shift, {})[0], kept)
        likelihood = joint.terms(joint.flatten(values), {}).likelihood
        sites = joint.kernel.program.replay(key, values)[0]
        return sites, joint.draw_discrete(key, values)[1], likelihood

    def symmetry(self, key: jax.Array, draw: Values, data: Data) -> Symmetry:
        layout = []

        def survey(data: Data) -> None:
            joint = Joint(self.plan, data, unbounded=True)
            layout.extend([joint.steps, joint.first_columns()])

        jax.eval_shape(survey, data)
        simulate = lambda *shifts: self._shifted(*shifts, key, draw, data)  # noqa: E731
        return find_symmetry(self.plan, layout[0], layout[1], simulate)


class GridPosterior(Result):
    """The result of `Grid.run`.

    Moments are kept for the unknown and its start, the symbols, and the deterministic sites that are
    functions of the unknown's present value. Draws have every site.

    Attributes:
        log_evidence: log p(all the data).
        problem: Why the result cannot be trusted; None if it can.
    """

    algorithm, is_random = "exact, on a grid", False

    def __init__(self, compiled: _GridParts, data: Data, solution: Solution) -> None:
        self._compiled, self._data, self._solution = compiled, data, solution
        self.log_evidence, self.problem = solution.log_evidence, solution.problem
        self._structure = compiled.plan.structure
        self.plan = {
            name: role if role == "enumerated" else "grid"
            for name, role in compiled.plan.roles.items()
        }

    def smoothed(self, key: jax.Array | None = None, num_samples: int = 1000) -> dict[str, Moments]:
        """`Moments` by site given all the data. They are exact, so the arguments are not used."""
        variables = self._compiled.plan.variables
        return {
            name: take(summary, -1) if variables[name].static else summary
            for name, summary in self._solution.smoothed.sites.items()
        }

    @cached_property
    def filtered(self) -> dict[str, Moments]:
        """`Moments` by site, with time first; step t is given the data up to t."""
        return self._compiled.solver.filtered(self._data, self._solution.grid)

    def _filtered_quantiles(self, names: list[str]) -> dict[str, np.ndarray]:
        solver = self._compiled.solver
        if not isinstance(solver, StateSolver) or (name := solver.tables.site.name) not in names:
            return {}
        return {name: solver.filtered_quantiles(self._data, self._solution.grid)}

    def sample(self, key: jax.Array, num_samples: int = 1000) -> Values:
        """Independent joint draws given all the data, shaped as `MCMC.get_samples()`."""
        num_samples = whole_number("num_samples", num_samples, 1)
        random = host_random(key)
        draws = self._compiled.solver.draw(random, self._data, self._solution.grid, num_samples)
        return self._compiled.complete(host_key(random), self._data, draws, count=int(num_samples))


class Grid(Engine):
    """The exact filter and smoother of a program with one real unknown; symbols are summed out.

    The unknown is a static site, or a state whose distribution depends on its previous value alone. A
    state may start from a static site that nothing else depends on. The grid sets its own range
    and spacing.

    A state gets 128 to 8,192 points: enough to resolve its steps and its posterior, and if any noise is
    not Gaussian, doubled until no step's log-predictive moves by 0.001. If its distribution changes
    from step to step, time grows with their square. A static site starts with 256 points, and a spike
    of one step's likelihood that falls between those is missed.

    Args:
        model: The program, as for `SMC`.
        fast: Take a coarser grid, and leave out modes below e⁻²⁰ of the highest, and not e⁻⁵⁰.
            With `fast`, an LLR above 20 may be too high.

    >>> import jax
    >>> from carrierzoo.inference.receivers import simulate
    >>> from carrierzoo.models import blind_cfo
    >>> received = simulate("blind-cfo", jax.random.key(0), num_symbols=20).received
    >>> Grid(blind_cfo).run(received).filtered["cfo"].sd.shape
    (21,)
    """

    name, is_random, _is_quick = "exact", False, False

    def __init__(self, model: Callable[..., Any], *, fast: bool = False) -> None:
        self.model, self.fast = model, fast
        self._start_afresh()

    def _start_afresh(self) -> None:
        self._cache = Cache(
            self.model, partial(_GridParts, fast=self.fast, is_quick=self._is_quick)
        )

    def _posteriors(self, calls: Iterable[tuple[Any, Any]]) -> Iterator[GridPosterior]:
        found = (self._cache.find(args, dict(kwargs)) for args, kwargs in calls)
        for compiled, group in groupby(found, key=lambda each: each[0]):
            bursts = [data for _, data in group]
            for data, solution in zip(bursts, compiled.solver.solve(bursts), strict=True):
                yield GridPosterior(compiled, data, solution)

    @staticmethod
    def _checked(posterior: GridPosterior) -> GridPosterior:
        if posterior.problem:
            message = f"The grid's result may be wrong: {posterior.problem}."
            announce(message)
        announce(
            residual_problem(
                *np.sum(np.asarray(posterior._solution.smoothed.misfit, float), axis=0)
            )
        )
        return posterior

    def run(self, /, *args: Any, **kwargs: Any) -> GridPosterior:
        """The posterior for one burst. `args` and `kwargs` go to the model; nothing is random.

        Raises:
            ProgramError: If the program has more unknowns than a grid can hold.
            FilterError: If the density is undefined, or zero everywhere.
        """
        return self._checked(next(self._posteriors([(args, kwargs)])))

    def run_each(self, bursts: Iterable[Mapping[str, Any]]) -> Iterator[GridPosterior]:
        """`run` for each mapping of the model's keywords, but quicker: bursts share some work."""
        return map(self._checked, self._posteriors(((), kwargs) for kwargs in bursts))


class QuickGrid(Grid):
    """A `Grid` that raises `TooSlow` as soon as it is clear that the mixture would be much quicker."""

    _is_quick = True


class GridReference(ReferenceEngine):
    """A reference for `Comparison` that needs no Markov chain: independent draws from a `Grid`.

    Args:
        model: The program, as for `Grid`.
        num_draws: For each of four groups of draws, which stand where NUTS has its chains.

    >>> import jax
    >>> from carrierzoo.inference.receivers import simulate
    >>> from carrierzoo.models import blind_cfo
    >>> received = simulate("blind-cfo", jax.random.key(0), num_symbols=20).received
    >>> print(GridReference(blind_cfo).run(jax.random.key(1), received).problem)
    None
    """

    name = "grid"

    def __init__(self, model: Callable[..., Any], *, num_draws: int = 1000) -> None:
        self.model, self._num_draws = model, whole_number("num_draws", num_draws, 4)
        self._start_afresh()

    def _start_afresh(self) -> None:
        self._grid = Grid(self.model)

    def _reference(self, key: jax.Array, args: Any, kwargs: Any) -> Reference:
        compiled, data = self._grid._cache.find(args, kwargs)
        try:
            posterior = next(self._grid._posteriors([(args, kwargs)]))
        except FilterError as error:
            problem = str(error)[0].lower() + str(error)[1:].rstrip(".")
            return Reference("a grid", compiled.plan.variables, problem=problem)
        draws = jax.device_get(posterior.sample(key, _CHAINS * self._num_draws))
        observed = compiled.plan.structure.program(data).replay(key, take(draws, 0))[1]
        variables, ambiguous = compiled.symmetry(key, take(draws, 0), data)
        chains = {
            name: x.reshape(_CHAINS, self._num_draws, *x.shape[1:]) for name, x in draws.items()
        }
        return Reference(
            "independent draws from a grid",
            variables,
            [name for name in comparable_sites(compiled.plan, variables) if name not in ambiguous],
            jax.device_get(observed),
            [Mode(chains)],
            problem=posterior.problem,
            ambiguous=ambiguous,
        )
