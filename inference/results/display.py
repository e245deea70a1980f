"""The short form in which anything shows itself: as text, and as HTML in a notebook."""

import html
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

_MOST_ROWS, _MOST_VALUES = 24, 3


def aligned(rows: Sequence[Sequence[str]]) -> str:
    """A table of text; the first row is its head."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def rounded(value: Any, spread: Any = math.nan) -> str:
    """With the digits that its `spread` leaves meaning to, and at least three."""
    value = np.asarray(value).item()
    if not isinstance(value, float | complex):
        return str(value)
    is_known = 0 < spread < abs(value) < math.inf
    digits = (
        math.floor(math.log10(abs(value))) - math.floor(math.log10(spread)) + 2 if is_known else 4
    )
    return f"{value:.{min(max(digits, 3), 10)}g}"


def first_values(values: Any, spreads: Any = math.nan) -> str:
    values, spreads = np.broadcast_arrays(values, spreads)
    count = _MOST_VALUES // (1 + np.iscomplexobj(values))
    shown = map(rounded, values.flat[:count], spreads.flat[:count])
    return ", ".join([*shown, *["…"] * (values.size > count)])


def element_names(name: str, shape: tuple[int, ...]) -> list[str]:
    return [name + (str(list(index)) if index else "") for index in np.ndindex(shape)]


class Card(NamedTuple):
    """Lines of facts, a table whose first row is its head, and any reasons for distrust."""

    facts: Sequence[str]
    rows: Sequence[Sequence[str]] = ()
    problems: Sequence[str] = ()

    def _table(self) -> Sequence[Sequence[str]]:
        if len(self.rows) <= _MOST_ROWS + 2:
            return self.rows if len(self.rows) > 1 else ()
        more = [f"and {len(self.rows) - _MOST_ROWS - 1} more", *[""] * (len(self.rows[0]) - 1)]
        return [*self.rows[: _MOST_ROWS + 1], more]

    def text(self) -> str:
        table = [aligned(self._table())] if self._table() else []
        return "\n".join([*self.facts, *table, *(f"Problem: {each}" for each in self.problems)])

    def html(self) -> str:
        def tagged(tag: str, text: str, style: str = "text-align:left") -> str:
            return f'<{tag} style="{style}">{html.escape(text)}</{tag}>'

        rows = [
            f"<tr>{''.join(tagged('td' if index else 'th', cell) for cell in row)}</tr>"
            for index, row in enumerate(self._table())
        ]
        warning = "border-left:4px solid #d55e00;padding:0.2em 0.6em"
        parts = [tagged("div", self.facts[0], "font-weight:bold")]
        parts += [tagged("div", line) for line in self.facts[1:]]
        parts += [tagged("div", f"Problem: {each}", warning) for each in self.problems]
        return f"<div>{''.join(parts)}<table>{''.join(rows)}</table></div>"


class Carded:
    """What shows itself as the `Card` that a subclass gives."""

    def _card(self) -> Card:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._card().text()

    def _repr_html_(self) -> str:
        return self._card().html()
