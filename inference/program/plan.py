"""Decides, site by site, what is sampled, what is summed out and what a Kalman filter carries."""

import difflib
import itertools
import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from ..errors import ProgramError
from .chains import FixedTrellis, cell_axes, find_trellis, holding
from .jaxprs import MIXED
from .structure import Structure, Variable

MAX_CONFIGURATIONS = 1024
# Every particle weighs every branch of a trellis, so a larger one is summed only on request.
_MAX_BRANCHES = 256
_REQUESTS = ("sampled", "enumerated", "kalman", "extended", "second-order", "conjugate")
_CARRIED = "it enters the carry"
_APPROXIMATE = ("extended", "second-order")


def configurations(symbols: list[Variable], jointly: bool) -> dict[str, Any]:
    """Every outcome of `symbols`, each as (configurations, *shape).

    Unless `jointly`, all elements of an array take the same outcome in one configuration.
    """
    counts = [math.prod(symbol.shape) if jointly else 1 for symbol in symbols]
    columns = [s.outcomes for s, count in zip(symbols, counts, strict=True) for _ in range(count)]
    table = np.array(list(itertools.product(*columns)))  # pyright: ignore
    parts = np.split(table, np.cumsum(counts), axis=1)
    return {
        symbol.name: (
            part.reshape(-1, *symbol.shape)
            if jointly
            else part.reshape(-1, *[1] * len(symbol.shape)) * np.ones(symbol.shape, int)
        ).astype(symbol.dtype)
        for symbol, part in zip(symbols, parts, strict=False)
    }


def count_configurations(symbols: list[Variable], jointly: bool) -> int:
    return math.prod(
        int(np.size(symbol.outcomes)) ** (math.prod(symbol.shape) if jointly else 1)  # pyright: ignore
        for symbol in symbols
    )


class Plan:
    """How one program is filtered.

    Args:
        chains: Whether to sum out a small discrete carry by the forward algorithm.
        plates: Whether sampled cells of a plate that never meet get weights of their own.
        moves: Whether sampled static sites will be moved, with the paths.

    Attributes:
        roles: For each latent site "static", "sampled", "enumerated", "kalman", "extended"
            or "second-order".
        reasons: For each site that is sampled or static, why it is not marginalised.
        conjugate: The name of the static site that gets Storvik's update, if any.
        linear: The sites of the Kalman filter.
        linear_carry: The positions of the leaves of the carry that are in its state.
        measured: The other Gaussian sites that tell it something, latent or observed.
        symbols: The enumerated sites.
        summed: For each site whose density depends on them, the axes of that density along
            which it has one term for each element of the symbols.
        cell_shape: The shape of the independent sums: that of a plate, or () for one joint sum.
        entangled: Whether the Kalman filter depends on the symbols. They are then summed out of
            the weights, and drawn from their exact conditional distribution for the update.
        trellis: The states of the carry, if some of the symbols enter it.
        separable: Whether the sampled sites have cells that are independent given the static ones.
            `summed` and `cell_shape` then cover them too.
    """

    def __init__(
        self,
        structure: Structure,
        marginalize: bool | Mapping[str, str] = True,
        proposed: Collection[str] = (),
        kalman: bool = True,
        *,
        chains: bool = False,
        plates: bool = False,
        moves: bool = False,
    ) -> None:
        self.structure, self.variables = structure, structure.variables
        self._requests = {} if isinstance(marginalize, bool) else dict(marginalize)
        self._check_names(proposed)
        self.reasons: dict[str, str] = {}
        self.conjugate = next((n for n, r in self._requests.items() if r == "conjugate"), None)
        for variable in structure.latent():
            if marginalize is False or self._requests.get(variable.name) in (
                "sampled",
                "conjugate",
            ):
                self.reasons[variable.name] = "marginalize says so"
            elif variable.name in proposed:
                self.reasons[variable.name] = "it has a proposal"
            elif not variable.discrete and not (variable.gaussian and kalman):
                self.reasons[variable.name] = "it is not Gaussian"
        self._choose_linear()
        self._choose_symbols()
        if proposed:
            self._uncouple()
        if moves and not self.conjugate:
            self._release_paths()
        self.trellis: FixedTrellis | None = None
        self.separable = False
        if marginalize is not False and not proposed:
            self._choose_cells_and_states(chains, plates)
        self.roles = {variable.name: self._role(variable) for variable in structure.latent()}
        for name, request in self._requests.items():
            if request == "conjugate":
                if reason := self._against_conjugacy(name):
                    raise ProgramError(f"Site {name!r} cannot be 'conjugate': {reason}.")
            elif request != "sampled" and self.roles[name] != request:
                reason = self.reasons.get(name, f"it is {self.roles[name]}")
                raise ProgramError(f"Site {name!r} cannot be {request!r}: {reason}.")

    def _check_names(self, proposed: Collection[str]) -> None:
        latent = [variable.name for variable in self.structure.latent()]
        for name in [*self._requests, *proposed]:
            if name not in latent:
                close = difflib.get_close_matches(name, latent, n=1)
                hint = f"did you mean {close[0]!r}?" if close else f"it has {', '.join(latent)}."
                raise ProgramError(f"The model has no latent site {name!r}; {hint}")
        for name, request in self._requests.items():
            if request not in _REQUESTS:
                raise ValueError(f"marginalize[{name!r}] is {request!r}, not one of {_REQUESTS}.")

    def _free(self, discrete: bool) -> list[Variable]:
        latent = self.structure.latent()
        return [v for v in latent if v.discrete == discrete and v.name not in self.reasons]

    def _choose_linear(self) -> None:
        flow = self.structure.flow
        extended = {name for name, request in self._requests.items() if request in _APPROXIMATE}

        def refuse(names: Collection[str], reason: str) -> None:
            for variable in self._free(discrete=False):
                if variable.name in names:
                    self.reasons[variable.name] = reason

        for name, density in flow["density"].items():
            if name not in flow["residual"]:
                refuse(density.sources, f"site {name!r} depends on it and is not Gaussian")
                continue
            refuse(flow["peak"][name].sources, f"the spread of site {name!r} depends on it")
            refuse(
                flow["residual"][name].nonlinear - extended, f"site {name!r} is not linear in it"
            )
        for leaf in self.structure.carry:
            refuse(leaf.nonlinear - extended, "the carry is not linear in it")

        self.linear = self._free(discrete=False)
        names = {variable.name for variable in self.linear}
        self.extended = bool(extended & names)
        self.linear_carry = [
            i for i, leaf in enumerate(self.structure.carry) if leaf.sources & names
        ]
        self.measured = [
            name
            for name, term in flow["residual"].items()
            if name not in names and term.sources & names
        ]

    def _choose_symbols(self) -> None:
        flow = self.structure.flow
        for variable in self._free(discrete=True):
            if variable.static:
                self.reasons[variable.name] = "it is static"
            elif variable.outcomes is None:
                self.reasons[variable.name] = "its outcomes are not a fixed, finite set"
            elif any(variable.name in leaf.sources for leaf in self.structure.carry):
                self.reasons[variable.name] = _CARRIED
        self.symbols = self._free(discrete=True)
        names = {symbol.name for symbol in self.symbols}
        dependent = [name for name, term in flow["density"].items() if term.sources & names]
        self.entangled = bool(set(dependent) & {*self.measured, *(v.name for v in self.linear)})
        self.summed: dict[str, tuple[int, ...]] = dict.fromkeys(dependent, ())
        self.cell_shape: tuple[int, ...] = ()
        shapes = {symbol.shape for symbol in self.symbols}
        if len(shapes) == 1 and math.prod(self.symbols[0].shape) > 1 and not self.entangled:
            alignments = self.structure.alignments(self.symbols)
            if MIXED not in alignments.values():
                self.summed = {name: alignments[name] for name in dependent}  # pyright: ignore
                self.cell_shape = shapes.pop()
        count = count_configurations(self.symbols, jointly=not self.cell_shape)
        if count > MAX_CONFIGURATIONS:
            largest = max(self.symbols, key=lambda symbol: count_configurations([symbol], True))
            self.reasons[largest.name] = f"a step has over {MAX_CONFIGURATIONS} joint outcomes"
            return self._choose_symbols()
        self.configurations = configurations(self.symbols, jointly=not self.cell_shape)

    def _sampled(self, static: bool) -> list[Variable]:
        return [v for v in self.structure.latent(static) if v.name in self.reasons]

    def _linear_may_yield(self) -> bool:
        return all(v.static and v.name not in self._requests for v in self.linear)

    def _give_up_linear(self, reason: str) -> None:
        self.reasons |= {variable.name: reason for variable in self.linear}
        self._choose_linear()

    def _release_paths(self) -> None:
        """A Kalman part ties a path's steps together, which is a poor trade if it sees no data."""
        sampled = {variable.name for variable in self._sampled(static=False)}
        steers = self.linear and self._linear_may_yield() and set(self.measured) <= sampled
        if steers and self._sampled(static=True) and sampled and self.structure.forgets(sampled):
            self._give_up_linear("it only steers sampled sites, whose paths can then be moved")
            self._choose_symbols()

    def _choose_cells_and_states(self, chains: bool, plates: bool) -> None:
        sampled = self._sampled(static=False)
        carried = [v for v in sampled if chains and self.reasons[v.name] == _CARRIED]
        # A summed chain leaves one weight for the whole plate, which is best only if nothing is left.
        if len(carried) < len(sampled) and plates and self._separate():
            return
        if carried and (obstacle := self._sum_chain(carried)):
            self.reasons |= {variable.name: f"{_CARRIED}, {obstacle}" for variable in carried}
            if plates:
                self._separate()

    def _separate(self) -> bool:
        if self.linear or self.conjugate:
            return False
        sites = self._sampled(static=False) + self.symbols
        shapes = [sites[0].shape[:rank] for rank in range(len(sites[0].shape), 0, -1)]
        for shape in [self.cell_shape] if self.symbols else shapes:
            if (axes := cell_axes(self.structure, {v.name for v in sites}, shape)) is not None:
                self.summed, self.cell_shape, self.separable = axes, shape, True
                break
        return self.separable

    def _sum_chain(self, carried: list[Variable]) -> str | None:
        """Makes symbols of the discrete sites `carried`, or says why it cannot."""
        symbols, densities = carried + self.symbols, self.structure.flow["density"]
        names, shape = {symbol.name for symbol in symbols}, carried[0].shape
        for variable in self._sampled(static=False):
            if variable.name not in names and densities[variable.name].sources & names:
                return f"and sampled site {variable.name!r} depends on a discrete one"
        alike = all(symbol.shape == shape for symbol in symbols)
        axes = cell_axes(self.structure, names, shape) if alike else None
        insisted = any(self._requests.get(v.name) == "enumerated" for v in carried)
        # Particles cope with a few static sites, and not with a plate of chains.
        if self.linear and not (self._linear_may_yield() and (axes or insisted)):
            return "beside a Kalman part"
        limit, trellis, options = MAX_CONFIGURATIONS if insisted else _MAX_BRANCHES, None, {}
        if 2 * count_configurations(symbols, jointly=not axes) <= limit:
            options = configurations(symbols, jointly=not axes)
            trellis = find_trellis(self.structure, {v.name for v in carried}, options, limit)
        if trellis is None:
            return f"which is not a trellis of at most {limit} branches"

        for variable in carried:
            del self.reasons[variable.name]
        self._give_up_linear("a discrete carry is summed out given it")
        dependent = [name for name, density in densities.items() if density.sources & names]
        self.symbols, self.configurations, self.trellis = symbols, options, trellis
        self.summed = axes or dict.fromkeys(dependent, ())
        self.cell_shape, self.entangled = shape if axes else (), False
        return None

    def _uncouple(self) -> None:
        # A user's proposal replaces a site's prior, which must not be a sum or an integral.
        while True:
            marginalised = {variable.name for variable in self.linear + self.symbols}
            parents = {
                parent: variable.name
                for variable in self.structure.latent(static=False)
                if variable.name not in marginalised
                for parent in self.structure.flow["density"][variable.name].sources & marginalised
            }
            if not parents:
                return
            for parent, child in parents.items():
                self.reasons[parent] = (
                    f"a proposal is given and sampled site {child!r} depends on it"
                )
            self._choose_linear()
            self._choose_symbols()

    def _against_conjugacy(self, name: str) -> str | None:
        variable, flow = self.variables[name], self.structure.dependence_on(name)
        if [each.name for each in self.with_role("static")] != [name]:
            return "it must be the only static site that is sampled"
        prior_parents = self.structure.flow["density"][name].sources - {name}
        if variable.shape or variable.family not in ("Normal", "Uniform") or prior_parents:
            return "it must be a scalar with a fixed Normal or Uniform prior"
        if any(leaf.sources for leaf in flow["initial"] + flow["carry"]):
            return "it enters the carry"
        for child, density in flow["density"].items():
            if child == name or not density.sources:
                continue
            if self.roles.get(child) != "sampled" or child in self.measured or child in self.summed:
                return f'site {child!r} depends on it, and is not a plain "sampled" site'
            residual = flow["residual"].get(child)
            if residual is None or residual.nonlinear or flow["peak"][child].sources:
                return f"site {child!r} is not Gaussian with a mean linear in it"
        return None

    def _role(self, variable: Variable) -> str:
        if variable.name in self.reasons:
            return "static" if variable.static else "sampled"
        if variable.discrete:
            return "enumerated"
        request = self._requests.get(variable.name, "kalman")
        return request if request in _APPROXIMATE else "kalman"

    def with_role(self, role: str) -> list[Variable]:
        return [self.variables[name] for name, own in self.roles.items() if own == role]

    @property
    def summary(self) -> dict[str, str]:
        """The roles as a user sees them."""
        return self.roles | ({self.conjugate: "conjugate"} if self.conjugate else {})

    @property
    def stored(self) -> list[Variable]:
        """The per-step sites that make up a particle's path."""
        return self.with_role("sampled") + (self.symbols if self.entangled else [])

    @property
    def reported(self) -> list[Variable]:
        return self.structure.reported

    @property
    def forgets(self) -> bool:
        """Whether a particle's future depends on its static sites and its last step alone."""
        sampled = {variable.name for variable in self.with_role("sampled")}
        return not self.linear and not self.trellis and self.structure.forgets(sampled)

    @property
    def markov(self) -> bool:
        """Whether it depends on the last step alone, so that paths can be spliced."""
        return self.forgets and not self.with_role("static")

    @property
    def apart(self) -> bool:
        """Whether each cell has weights of its own. A sampled static site would tie them."""
        return self.separable and not self.with_role("static")

    @property
    def cell_carry(self) -> list[int]:
        """The positions of the leaves of the carry that have the cells in front."""
        return holding(self.structure, {variable.name for variable in self.stored})

    def _remark(self, name: str) -> str:
        remark = f", as {self.reasons[name]}" if name in self.reasons else ""
        if self.trellis and any(name in leaf.sources for leaf in self.structure.carry):
            remark = remark or f", over {len(self.trellis.successors)} states of the carry"
        if self.separable and self.roles[name] == "sampled":
            treated = "filtered" if self.apart else "moved"
            remark += f"; its {math.prod(self.cell_shape)} cells are {treated} apart"
        return remark

    def explain(self) -> str:
        width = max(map(len, self.roles), default=0)
        return "\n".join(
            f"{name:<{width}}  {role}{self._remark(name)}" for name, role in self.summary.items()
        )
