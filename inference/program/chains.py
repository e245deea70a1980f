"""Two proofs about a program's carry: that a plate's cells never meet, and that it has few states."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..backend import Compiled
from .jaxprs import MIXED, axes_rule, sources
from .structure import Structure


def holding(structure: Structure, names: set[str]) -> list[int]:
    """The positions of the leaves of the carry that depend on the sites `names`."""
    return [index for index, leaf in enumerate(structure.carry) if leaf.sources & names]


def cell_axes(
    structure: Structure, names: set[str], shape: tuple[int, ...]
) -> dict[str, tuple[int, ...]] | None:
    """For each density that depends on the sites `names`, its axes that run over their cells.

    None unless those sites and their carry have `shape` in front, and no cell ever affects another.
    """
    held, axes = holding(structure, names), tuple(i for i, size in enumerate(shape) if size > 1)
    arrays = [*map(structure.variables.get, names), *(structure.carry_types[i] for i in held)]
    if not axes or any(each is None or each.shape[: len(shape)] != shape for each in arrays):
        return None
    carry = [axes if index in held else None for index in range(len(structure.carry))]
    pushed = structure.push(dict.fromkeys(names, axes).get, carry, None, axes_rule)
    if MIXED in pushed["density"].values() or any(
        new not in (None, old) for new, old in zip(pushed["carry"], carry, strict=True)
    ):
        return None
    return {name: each for name, each in pushed["density"].items() if each is not None}


class FixedTrellis(NamedTuple):
    """The states of a discrete carry.

    Attributes:
        held: The positions of its leaves in the carry.
        successors: The next state, (states, configurations of the step's discrete sites).
        values: The leaves in each state, (states, ...), if they are constants; the first state is
            the start. Otherwise a state is the last step's sites, and the program gives its leaves.
    """

    held: list[int]
    successors: np.ndarray
    values: list[np.ndarray] | None


def find_trellis(
    structure: Structure, names: set[str], configurations: Mapping[str, np.ndarray], limit: int
) -> FixedTrellis | None:
    """That of the carried sites `names`, unless it has over `limit` branches or no finite one."""
    held, count = holding(structure, names), len(next(iter(configurations.values())))
    if not structure.forgets(names):
        return _explore(structure, held, configurations, limit // count)
    rows = np.hstack([configurations[name].reshape(count, -1) for name in sorted(names)])
    distinct, states = np.unique(rows, axis=0, return_inverse=True)
    if len(distinct) * count > limit:
        return None
    return FixedTrellis(held, np.tile(states.ravel(), (len(distinct), 1)), None)


def _explore(
    structure: Structure, held: list[int], configurations: Mapping[str, np.ndarray], most: int
) -> FixedTrellis | None:
    """Visits every value that the leaves can reach, if only they and the discrete sites decide it."""

    def leaves(inputs: Mapping[str, Any]) -> tuple[list[jax.Array], list[jax.Array]]:
        data, latent, carry, time = inputs["rest"]
        program, latent = structure.program(data), latent | inputs["sites"]
        own = dict(zip(held, inputs["held"], strict=True))
        carry = [own.get(index, leaf) for index, leaf in enumerate(carry)]
        first = program.start(lambda name, _: latent[name]).carry
        following = program.step(latent, carry, time, lambda name, _: latent[name]).carry
        return [first[index] for index in held], [following[index] for index in held]

    def rest() -> tuple[Any, ...]:
        carry = [jnp.zeros(like.shape, like.dtype) for like in structure.carry_types]
        data = [jnp.asarray(leaf) for leaf in structure.arguments.data]
        return data, structure.placeholders(), carry, jnp.asarray(0)

    blank = [np.zeros(like.shape, like.dtype) for like in (structure.carry_types[i] for i in held)]
    first_sites = {name: options[0] for name, options in configurations.items()}
    found = sources(leaves, {"rest": jax.eval_shape(rest), "sites": first_sites, "held": blank})
    if any("rest" in each for each in jax.tree.leaves(found)):
        return None

    def branches(state: list[jax.Array]) -> Any:
        return jax.vmap(
            lambda sites: leaves({"rest": rest(), "sites": sites, "held": state}),
            out_axes=(None, 0),
        )(dict(configurations))

    expand = Compiled(branches)
    states: list[list[np.ndarray]] = []
    numbers: dict[bytes, int] = {}

    def number(state: Any) -> int:
        # Adding zero makes one state of 0.0 and −0.0.
        label = b"".join(np.asarray(leaf + 0).tobytes() for leaf in state)
        if label not in numbers:
            numbers[label] = len(states)
            states.append([np.asarray(leaf) for leaf in state])
        return numbers[label]

    number(jax.device_get(expand(blank)[0]))
    successors: list[list[int]] = []
    while len(successors) < len(states) <= most:
        following = jax.device_get(expand(states[len(successors)])[1])
        successors.append([number(state) for state in zip(*following, strict=True)])
    if len(states) > most:
        return None
    return FixedTrellis(
        held, np.array(successors), [np.stack(x) for x in zip(*states, strict=True)]
    )
