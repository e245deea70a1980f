"""CSV and other text: find the table among titles and notes, and read its signal.

Every line from the table's first to its last must be a sample. A bad one is an error, because
skipping it would shift all the symbols after it.
"""

import gzip
import itertools
import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ... import limits
from ...limits import check_text_size
from ...options import Options
from ...recording import Recording, RecordingError, quoted, warn
from .cells import (
    Row,
    check_decimal_marks,
    decode,
    find_separator,
    is_number,
    parse_number,
    split_rows,
    without_grouping,
)
from .clock import clock_column, sample_rate_from
from .columns import ASK, named_parts, requested_columns, signal_columns

GZIP_MARK = b"\x1f\x8b\x08"

_SURVEYED_ROWS = 1000
_UNITS = re.compile(r"|[(\[]\D*[)\]]|-|[mμun]?[sv]|(?:volt|second|count)s?|lsb|a\.?u\.?", re.I)


@dataclass(frozen=True)
class _Table:
    header: list[str]
    first_line: int
    width: int
    numeric: dict[int, np.ndarray]  # The first values of each column of numbers.
    rows: list[list[str]]  # The cells of the first rows.


def _content(path: Path) -> bytes:
    check_text_size(path.stat().st_size)
    if not (content := path.read_bytes()).startswith(GZIP_MARK):
        return content
    with gzip.open(path) as file:
        content = file.read(limits.MAX_TEXT_BYTES + 1)
    if len(content) > limits.MAX_TEXT_BYTES:
        raise RecordingError(
            f"it unpacks to over the limit of {limits.MAX_TEXT_BYTES:,} bytes of text; "
            "keep long recordings in a binary format"
        )
    return content


def read_text(path: Path, options: Options) -> Recording:
    if options.decimal not in (None, "point", "comma"):
        raise RecordingError(f"--decimal takes point or comma, not {quoted(options.decimal)}")
    text = decode(_content(path))
    separator = find_separator(text)
    head = list(itertools.islice(split_rows(text, separator), _SURVEYED_ROWS))
    with np.errstate(all="ignore"):
        if options.columns is None and (row := _row_vector(head)) is not None:
            rows = [Row(row.line, [cell], False) for cell in row.cells]
            table, signal, clock = _Table([], row.line, 1, {}, []), [0], None
        else:
            rows = split_rows(text, separator)
            table = _survey(head)
            if options.columns is None:
                signal = signal_columns(table.header, table.numeric)
            else:
                signal = requested_columns(options.columns, table.header, table.width)
            clock = clock_column(table.header, table.numeric, table.rows, signal)
        lines, cells, clock_cells = _collect(_body(rows, table), table, signal, clock)
        parts = [_numbers(column, lines, options.decimal) for column in cells]
        numbered = itertools.chain.from_iterable(zip(lines, c, strict=True) for c in cells)
        check_decimal_marks(numbered, separator, options.decimal)
        sample_rate = None
        if clock is not None:
            name = table.header[clock] if clock < len(table.header) else ""
            sample_rate = sample_rate_from(name, clock_cells, lines, options.decimal)
    received = parts[0]
    if len(parts) == 2:
        if any(np.iscomplexobj(part) for part in parts):
            raise RecordingError(f"the I and Q columns hold complex numbers themselves; {ASK}")
        received = received.astype(np.complex128)
        received.imag = parts[1]
    wanted = options.sample_range(len(received))
    return Recording(received[wanted.start : wanted.stop], sample_rate=sample_rate)


def write_text(path: Path, recording: Recording) -> None:
    separator = "\t" if path.suffix.lower() == ".tsv" else ","
    opening = gzip.open if path.suffix.lower() == ".gz" else open
    with opening(path, "wt", encoding="ascii") as file:
        file.write(f"I{separator}Q\n")
        file.writelines(f"{z.real!r}{separator}{z.imag!r}\n" for z in recording.received.tolist())


def _row_vector(head: list[Row]) -> Row | None:
    """A MATLAB row vector is saved as one line of complex numbers."""
    rows = [row for row in head if not row.commented and _number_columns(row)]
    if len(rows) != 1 or len(head) == _SURVEYED_ROWS:
        return None
    values = [parse_number(cell) for cell in rows[0].cells]
    return rows[0] if sum(isinstance(value, complex) for value in values) > 1 else None


def _number_columns(row: Row) -> tuple[int, ...]:
    return tuple(column for column, cell in enumerate(row.cells) if is_number(cell))


def _survey(head: list[Row]) -> _Table:
    """Take the commonest pattern of numbers for the table's, and see what stands above it."""
    patterns = [() if row.commented else _number_columns(row) for row in head]
    counts = Counter(pattern for pattern in reversed(patterns) if pattern)
    if not counts:
        found = f"; line {head[-1].line} has {quoted(head[-1].cells[0])}" if head else ""
        raise RecordingError(f"there are no rows of numbers{found}")
    pattern = counts.most_common(1)[0][0]
    regular = [index for index, other in enumerate(patterns) if other == pattern]
    # An instrument's preamble may have a stray line of numbers, but hardly three in a row.
    runs = (first for first, third in zip(regular, regular[2:], strict=False) if third == first + 2)
    above = range(next(runs, regular[0]))
    width = max(len(head[index].cells) for index in regular)

    named = [
        index
        for index in above
        if not patterns[index] and _names_columns(head[index], pattern, width)
    ]
    if named:
        header, start = head[named[-1]].cells, named[-1] + 1
        if start < regular[-1] and all(_UNITS.fullmatch(cell) for cell in head[start].cells):
            start += 1
    else:
        header, start = _unnamed_start(head, patterns, regular[0], width)
    rows = [head[index] for index in regular if index >= start] or [head[regular[-1]]]
    numeric = {
        column: np.array([parse_number(row.cells[column]) or 0 for row in rows])
        for column in pattern
    }
    if header and pattern[-1] >= len(header):
        raise RecordingError(
            f"the header has {len(header)} names but line {rows[0].line} has "
            f"{len(rows[0].cells)} values; decimal commas need semicolons or quotes between them"
        )
    return _Table(
        header, head[start].line, max(width, len(header)), numeric, [row.cells for row in rows]
    )


def _names_columns(row: Row, pattern: tuple[int, ...], width: int) -> bool:
    """Whether a row is a header of I and Q, rather than a title that mentions them."""
    parts = named_parts(row.cells)
    if parts is None:
        return False
    return len(row.cells) <= width + 1 or set(parts[0] + parts[1]) <= set(pattern)


def _unnamed_start(
    head: list[Row], patterns: list[tuple[int, ...]], start: int, width: int
) -> tuple[list[str], int]:
    """The header, if any, and the first row of a table whose columns are not called I and Q."""
    if head[start].cells == ["0", "1"] and any("." in row.cells[0] for row in head[start:]):
        warn(f"line {head[start].line}, '0,1', was read as a sample; if a header, use --samples 1:")
    if start and head[start - 1].cells == ["", *map(str, range(width - 1))]:
        return [], start  # The header that pandas gives to columns without names.
    while start and patterns[start - 1] and _is_damaged_sample(head[start - 1], width):
        start -= 1
    if start == 0:
        return [], start
    previous = head[start - 1]
    if patterns[start - 1] and (len(previous.cells) >= width or 0 in patterns[start - 1]):
        warn(f"line {previous.line} has numbers, but was taken for a title and left out")
    is_header = len(previous.cells) == width and not patterns[start - 1]
    return (previous.cells if is_header else []), start


def _is_damaged_sample(row: Row, width: int) -> bool:
    """Whether a row with some numbers is part of the table, unlike "Sample rate,8000"."""
    first = row.cells[0]
    if len(row.cells) < width and first.isdecimal():  # A count of samples, or a year.
        return False
    return (
        not first
        or is_number(first)
        or any(isinstance(parse_number(cell), complex) for cell in row.cells)
        or (len(row.cells) == width and bool(re.search(r"^#|\d[.,]\d", first)))
    )


def _body(rows: Iterable[Row], table: _Table) -> Iterator[Row]:
    """The table's rows, without comments, repeats of the header, and notes at the end."""
    notes: list[Row] = []
    for row in rows:
        if row.line < table.first_line or row.commented or row.cells == table.header:
            continue
        if not any(is_number(cell) for cell in row.cells):
            notes = notes or [row]
            continue
        if notes:
            raise RecordingError(
                f"line {notes[0].line}: {quoted(notes[0].cells[-1])} is not a number"
            )
        yield row
    if notes:
        warn(f"the text from line {notes[0].line} on, {quoted(notes[0].cells[0])}, was left out")


def _collect(
    rows: Iterable[Row], table: _Table, signal: list[int], clock: int | None
) -> tuple[list[int], list[list[str]], list[str]]:
    """Line numbers, the cells of each signal column, and those of the clock column."""
    lines, columns, times = [], [[] for _ in signal], []
    for line, cells, _ in rows:
        if len(cells) > table.width:
            raise RecordingError(f"line {line} has {len(cells)} values, not {table.width}")
        cells = cells + [""] * (table.width - len(cells))
        if any(cells[column] for column in signal) and not all(cells[column] for column in signal):
            raise RecordingError(f"line {line} has only one of I and Q; write NaN for a gap")
        if clock is not None:
            times.append(cells[clock])
        lines.append(line)
        for column, position in zip(columns, signal, strict=True):
            column.append(cells[position] or "nan")
    return lines, columns, times


def _numbers(cells: list[str], lines: list[int], decimal: str | None) -> np.ndarray:
    values = []
    for line, cell in zip(lines, cells, strict=True):
        try:
            value = parse_number(without_grouping(cell, decimal))
        except RecordingError as error:
            raise RecordingError(f"line {line}: {error}") from None
        if value is None:
            hint = "; for grouped thousands give --decimal" if is_number(cell) else ""
            raise RecordingError(f"line {line}: {quoted(cell)} is not a number{hint}")
        if math.isinf(value.real) or math.isinf(value.imag):
            raise RecordingError(f"line {line}: {quoted(cell)} is infinite; write NaN for a gap")
        values.append(value)
    return np.array(values)
