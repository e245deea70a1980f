"""Reads MacKay's alist format.

It holds the numbers of columns and rows; their greatest weights; each column's weight; each row's weight;
and then, counted from 1, the rows of each column and the columns of each row. Zeros may fill those lists up.
"""

import re
from os import PathLike
from pathlib import Path

import numpy as np
from scipy import sparse

_COMMENT = re.compile(r"#|%|//")


class _Numbers:
    """A file's numbers, to be taken from the front. Only messages depend on how they are laid out."""

    def __init__(self, text: str) -> None:
        found = []
        for line, content in enumerate(text.splitlines(), start=1):
            for word in _COMMENT.split(content)[0].split():
                if not word.isdecimal() or len(word) > 9:
                    raise ValueError(
                        f"line {line} has {word[:20]!r} in place of a size or an index"
                    )
                found.append((int(word), line))
        self.values, self.lines = np.array(found, int).reshape(-1, 2).T

    def take(self, count: int, what: str, least: int = 0, most: float = np.inf) -> np.ndarray:
        if len(self.values) < count:
            raise ValueError(f"it ends after {len(self.values)} of the {count} {what}")
        values, self.values = np.split(self.values, [count])
        lines, self.lines = np.split(self.lines, [count])
        for at in np.flatnonzero((values < least) | (values > most))[:1]:
            limit = f"at least {least}" if values[at] < least else f"at most {most}"
            raise ValueError(
                f"line {lines[at]} has {values[at]} among the {what}, which are {limit}"
            )
        return values

    def drop_zeros(self) -> None:
        self.values, self.lines = self.values[self.values > 0], self.lines[self.values > 0]


def _matrix(numbers: _Numbers) -> sparse.csr_array:
    columns, rows = numbers.take(2, "sizes", 1).tolist()
    greatest = numbers.take(2, "greatest weights", 1)
    column_weights = numbers.take(columns, "column weights", 0, greatest[0])
    row_weights = numbers.take(rows, "row weights", 0, greatest[1])
    if (ones := int(column_weights.sum())) != row_weights.sum():
        raise ValueError(
            f"the weights of its {columns} columns add up to {ones}, and those of its {rows} rows "
            f"to {row_weights.sum()}"
        )
    numbers.drop_zeros()
    by_column = (
        numbers.take(ones, "row indices", 1, rows),
        np.repeat(range(columns), column_weights),
    )
    by_row = np.repeat(range(rows), row_weights), numbers.take(ones, "column indices", 1, columns)
    if len(numbers.values):
        raise ValueError(
            f"it goes on in line {numbers.lines[0]}, after the {ones} ones of its rows"
        )
    first, second = (
        sparse.csr_array((np.ones(ones, int), places), (rows, columns))
        for places in ((by_column[0] - 1, by_column[1]), (by_row[0], by_row[1] - 1))
    )
    for row, column in np.transpose(sparse.find(first > 1)[:2])[:1] + 1:
        raise ValueError(f"column {column} lists row {row} twice")
    for row, column in np.transpose(sparse.find(first > second)[:2])[:1] + 1:
        raise ValueError(f"column {column} lists row {row}, but that row does not list the column")
    return first


def read_alist(path: str | PathLike[str]) -> sparse.csr_array:
    """The parity-check matrix, (checks, bits). A comment runs from #, % or // to the end of its line."""
    # A comment may be in any encoding.
    text = Path(path).read_text(encoding="utf-8-sig", errors="replace")
    try:
        return _matrix(_Numbers(text))
    except ValueError as error:
        raise ValueError(f"{path} is damaged, or no alist file: {error}.") from None
