"""A stretch of a burst, as a program of its own."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax

from ..program import Chooser, Execution, Program, Values


class Excerpt(NamedTuple):
    """`length` steps of a burst, which then count from zero.

    They begin at step `first`, which may be traced, and are entered with the leaves `carry`; with
    None, by what the code before the scan gives.
    """

    length: int
    first: Any = 0
    carry: list[jax.Array] | None = None


@dataclass
class ExcerptProgram(Program):
    excerpt: Excerpt = Excerpt(0)

    def start(self, choose: Chooser, shifts: Any = None) -> Execution:
        run = super().start(choose, shifts)
        return run._replace(carry=self.excerpt.carry or run.carry)

    def step(
        self, static: Values, carry: Any, time: Any, choose: Chooser, shifts: Any = None
    ) -> Execution:
        return super().step(static, carry, self.excerpt.first + time, choose, shifts)
