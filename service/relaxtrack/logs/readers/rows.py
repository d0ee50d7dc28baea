"""Turns a table's rows into arrays a batch at a time, so that only the arrays grow with the file."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache, partial

import numpy as np

from relaxtrack.errors import InputError
from relaxtrack.estimation.types import Floats
from relaxtrack.logs.readers import names
from relaxtrack.logs.readers.clock import MAX_TIME, TimeColumn
from relaxtrack.logs.readers.layout import Column, Layout
from relaxtrack.logs.readers.limits import check_readings
from relaxtrack.logs.readers.numbers import MARKS, BadValue, decimal_mark, parse_numbers
from relaxtrack.logs.readers.options import Progress, ReadOptions
from relaxtrack.logs.readers.tables import Row, Table, batches, quoted

ROUNDING_ROWS = 200
MAX_DAMAGED = 0.2  # of the rows: with more, the header does not describe the file
MAX_READING = 1e100  # leaves room to scale it
COMMENTS = ("#", "~", "```")
ANNOTATIONS = ("#group", "#datatype", "#default")  # InfluxDB's
_TIME = re.compile(r"^[^#]*\d")  # not a word, nor a spreadsheet's error
_CELL_VOLTAGE = re.compile(r"\s*-?(?:[1-5][.,][0-9]+|[1-5][0-9]{3})(?: ?m?V)?\s*")


class Readings:
    """The columns of a layout, gathered from one table or from several that continue each other."""

    def __init__(self, layout: Layout, options: ReadOptions) -> None:
        self.layout, self.rows = layout, 0
        self.time = TimeColumn(layout.time, options)
        # Dates are slow to read, and a test clock with a unit of its own needs no second opinion.
        self.date = TimeColumn(layout.date, options) if layout.date else None
        if layout.time.unit in names.SECONDS and layout.time.stem in names.TEST_TIMES:
            self.date = None
        self.first_currents: Sequence[str] = ()  # as written, which shows how they were rounded
        self._options = options
        self._mark = MARKS[options.decimal] if options.decimal else None
        self._values: Floats = np.empty((0, len(layout.readings)))
        self._words: set[str] = set()
        self._directions: list[Floats] = []

    def read(self, table: Table, progress: Progress) -> None:
        screen, before = _Screen(table, self.layout), self.rows
        most = self.rows + table.most_rows
        check_readings(most * len(self.layout.readings))
        self._values, earlier = np.empty((most, len(self.layout.readings))), self.columns()
        self._values[: self.rows] = earlier
        for batch, first in batches(table, progress, partial(self._add_numbers, screen)):
            rows, numbers = screen.data_rows(batch, first)
            if rows:
                self._add(list(zip(*rows, strict=False)), numbers, table)
        screen.damage.settle(self.rows - before)
        if self._words:
            table.notes.append(f"{quoted(sorted(self._words))} was read as a missing reading")

    def columns(self) -> Floats:
        """(rows, layout.readings)"""
        return self._values[: self.rows]

    def directions(self) -> Floats | None:
        """1 where the file says charge, -1 for discharge, otherwise 0."""
        return np.concatenate(self._directions) if self._directions else None

    def _add_numbers(self, screen: "_Screen", values: Floats) -> bool:
        """False unless `_add` would surely make the same of their text, and have nothing to say of it."""
        layout, stop = self.layout, self.rows + len(values)
        plain = self.rows and self._mark == "." and self.time.kind == "number"
        if not plain or self.date or layout.direction or not screen.is_regular(values.shape[1]):
            return False
        time_s, part = values[:, layout.time.index].copy(), values[:, [c.index for c in layout.readings]]
        if (
            stop > len(self._values)
            or not (np.abs(time_s) < MAX_TIME).all()
            or (np.abs(part) > MAX_READING).any()
        ):
            return False
        self.time.add((), lambda: time_s)
        self._values[self.rows : stop], self.rows, screen.damage.at_end = part, stop, False
        return True

    def _add(self, texts: Sequence[Sequence[str]], numbers: Sequence[int], table: Table) -> None:
        layout = self.layout
        mark = self._mark = self._mark or self._find_mark(texts)
        if mark is None and table.separator != ";":
            mark = None if any("," in text for c in layout.readings for text in texts[c.index]) else "."
        clock = texts[layout.time.index]
        with located(layout.time, numbers, table):
            self.time.add(
                clock, partial(parse_numbers, clock, self._mark, small=False, unit=layout.time.unit)
            )
        if self.date:
            try:
                self.date.add(texts[self.date.column.index], partial(np.zeros, len(numbers)))
            except BadValue:
                if ":" in self.date.first:
                    self.date = None  # only a second opinion
                else:
                    with located(self.date.column, numbers, table):
                        raise
        part = np.empty((len(numbers), len(layout.readings)))
        for place, column in enumerate(layout.readings):
            with located(column, numbers, table):
                part[:, place] = parse_numbers(
                    texts[column.index],
                    mark,
                    small=self._is_small(column),
                    unit=column.unit,
                    words=self._words,
                )
        if self.rows + len(part) > len(self._values):
            raise InputError("it grew while it was being read; try a copy")
        self._values[self.rows : self.rows + len(part)] = self._finite(part, texts, numbers, table)
        if layout.direction:
            self._directions.append(np.array(list(map(_direction, texts[layout.direction.index]))))
        self.first_currents = self.first_currents or texts[layout.current.index][:ROUNDING_ROWS]
        self.rows += len(numbers)

    def _finite(
        self, part: Floats, texts: Sequence[Sequence[str]], numbers: Sequence[int], table: Table
    ) -> Floats:
        if not table.recording:  # which holds whatever the service was sent
            for position, place in np.argwhere(np.abs(part) > MAX_READING)[:1]:
                column = self.layout.readings[place]
                with located(column, numbers, table):
                    raise BadValue(position, texts[column.index][position], "is no reading; leave it empty")
        return part

    def _find_mark(self, texts: Sequence[Sequence[str]]) -> str | None:
        columns = (*self.layout.voltages, *self.layout.readings, self.layout.time)
        marks = (decimal_mark(texts[column.index], small=self._is_small(column)) for column in columns)
        return next(filter(None, marks), None)

    def _is_small(self, column: Column) -> bool:
        """Whether the column's values stay under a thousand."""
        if column is self.layout.time:
            return False
        given = self._options.current_unit if column in self.layout.currents else self._options.voltage_unit
        return (given.lower() if given else column.unit) in ("a", "v", "c", "volt", "volts", "amps", "ampere")


@contextmanager
def located(column: Column, numbers: Sequence[int], table: Table) -> Iterator[None]:
    try:
        yield
    except BadValue as error:
        raise InputError(f"{_row(table, numbers[error.position])}, column {column.title}: {error}") from None


def _row(table: Table, number: int) -> str:
    return f"sheet {table.sheet!r}, row {number}" if table.sheet else f"row {number}"


@lru_cache(maxsize=256)
def _direction(label: str) -> float:
    label = label[:40].strip().casefold()
    return (
        -1.0 if names.DISCHARGE_LABEL.fullmatch(label) else float(bool(names.CHARGE_LABEL.fullmatch(label)))
    )


class Damage:
    """Rows that do not fit the header. A few are left out with a note, and many refuse the file."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self._first: tuple[int, Row] | None = None
        self._rows = self._remarks = 0
        self.at_end = False  # whether the latest row was one

    def add(self, number: int, row: Row) -> None:
        if sum(any(map(str.isdigit, text[:40])) for text in row[:40]) < 2 and not row[0][:1].isdigit():
            self._remarks += 1
            return
        self._first = self._first or (number, row)
        self._rows += 1
        self.at_end = True

    def settle(self, good_rows: int) -> None:
        table = self._table
        if self._remarks:
            table.notes.append(f"{self._remarks:,} row(s) of remarks were left out")
        if self._first is None:
            return
        number, row = self._first
        torn = self.at_end and len(row) < len(table.header)
        if torn and self._rows == 1:
            table.notes.append(f"the last row, {number}, is incomplete and was left out")
        elif self._rows <= MAX_DAMAGED * (self._rows + good_rows):
            table.notes.append(
                f"{self._rows:,} row(s) do not fit the header and were left out, first {_row(table, number)}"
            )
        elif len(row) == len(table.header):
            raise InputError(
                f"{_row(table, number)} has no time ({quoted(row, 6)}); fill in or delete such rows"
            )
        else:
            longer = len(row) > len(table.header)
            fix = (
                "look for a decimal comma, or rows run together" if longer else "fill in or delete such rows"
            )
            raise InputError(
                f"{_row(table, number)} has {len(row)} fields under {len(table.header)} column names "
                f"({quoted(row, 6)}); {fix}"
            )


class _Screen:
    """Tells readings from the other rows of a table, and from rows whose fields have shifted."""

    def __init__(self, table: Table, layout: Layout) -> None:
        self._table, self._time = table, layout.time.index
        self._voltages = (layout.voltages[0].index, layout.voltages[-1].index)
        self._essential = 1 + max(
            column.index for column in (layout.time, layout.current, layout.voltages[0])
        )
        used = (layout.time, layout.date, layout.direction, *layout.readings)
        self._needed = 1 + max(column.index for column in used if column)
        self._width = 1 + max(index for index, title in enumerate(table.header) if title.strip())
        # Some cyclers write more fields than names. With commas, that is how decimal commas would look.
        self._extras_allowed = table.separator == "" or (
            layout.maker is not None and table.separator in "\t;"
        )
        # Neware's layered export indents its records, under rows for each cycle and step.
        indent = _indent(table.header)
        self._indent = indent if layout.maker == "Neware" and 0 < _indent(table.above) < indent else 0
        self.damage = Damage(table)

    def data_rows(self, batch: list[Row], first: int) -> tuple[list[Row], Sequence[int]]:
        if self._all_regular(batch):
            self.damage.at_end = False
            return batch, range(first, first + len(batch))
        lengths = Counter(map(len, batch))
        rows, numbers = [], []
        for number, row in enumerate(batch, first):
            if self._is_aside(row, number):
                continue
            if self._fits(row, usual=lengths[len(row)] > max(1, len(batch) // 20)):
                rows.append(row + [""] * (self._needed - len(row)))
                numbers.append(number)
                self.damage.at_end = False
            else:
                self.damage.add(number, row)
        return rows, numbers

    def is_regular(self, fields: int) -> bool:
        return fields == self._width and not self._indent

    def _all_regular(self, batch: list[Row]) -> bool:
        if not all(map(self.is_regular, set(map(len, batch)))):
            return False
        starts = {row[self._time][:1] for row in batch}
        return all(start.isdigit() for start in starts)

    def _is_aside(self, row: Row, number: int) -> bool:
        if not "".join(row).strip(" \t\0\x1a") or "".join(row[: self._indent]).strip():
            return True
        if row[0].startswith(COMMENTS):
            return row[0] in ANNOTATIONS or not any(
                map(str.strip, row[self._needed - 1 :] if row[1:] else ())
            )
        return self._is_header(row, number)

    def _is_header(self, row: Row, number: int) -> bool:
        """As where files were joined end to end. Under other names the readings would be mixed up."""
        header = self._table.header
        if header[self._time] not in (text.strip("\ufeff") for text in row) or len(row) < self._essential:
            return False
        if [text.strip("\ufeff") for text in row[: self._needed]] != header[: self._needed]:
            raise InputError(
                f"{_row(self._table, number)} begins a table with other columns; split the file there"
            )
        return True

    def _fits(self, row: Row, usual: bool) -> bool:
        """usual: many rows have this length, so that it is the logger's habit and no accident."""
        if len(row) < self._essential or not _TIME.search(row[self._time]):
            return False
        extra = "" if self._extras_allowed else "".join(row[self._width :])
        if len(row) >= self._needed and not any(map(str.isdigit, extra)):
            return True
        first, last = (row[min(index, len(row) - 1)] for index in self._voltages)
        in_place = _CELL_VOLTAGE.fullmatch(first) and (
            _CELL_VOLTAGE.fullmatch(last) or last.strip() in ("", "0")
        )
        return usual and bool(in_place)


def _indent(row: Row) -> int:
    return next((index for index, text in enumerate(row) if text.strip()), 0)
