"""Decides which column of a header holds what, from the names and the first rows."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from statistics import median

import numpy as np

from relaxtrack.errors import InputError
from relaxtrack.logs.log import CELL_V
from relaxtrack.logs.readers import cells
from relaxtrack.logs.readers import names as known
from relaxtrack.logs.readers.limits import check_limit
from relaxtrack.logs.readers.names import Name, Wording, parse_name, parse_unit
from relaxtrack.logs.readers.numbers import rough_number, split_unit
from relaxtrack.logs.readers.options import ReadOptions
from relaxtrack.logs.readers.stamps import is_stamp
from relaxtrack.logs.readers.tables import Row, matching, quoted
from relaxtrack.screening.clock import UNIX_S
from relaxtrack.wire.limits import MAX_CELLS

PACK_TEMPERATURE = (-40.0, 80.0)


@dataclass(frozen=True, slots=True)
class Column:
    index: int
    title: str  # quoted, for messages
    stem: str
    unit: str | None


@dataclass(frozen=True, slots=True)
class Layout:
    maker: str | None
    time: Column
    date: Column | None  # the wall clock, where the file has that as well
    current: Column
    discharge: Column | None  # where the current out of the pack has a column of its own
    direction: Column | None
    voltages: tuple[Column, ...]
    temperatures: tuple[Column, ...]
    ages: tuple[Column, ...]
    balancing: tuple[Column, ...]
    notes: tuple[str, ...] = field(default=(), compare=False)

    @property
    def currents(self) -> tuple[Column, ...]:
        return (self.current, self.discharge) if self.discharge else (self.current,)

    @property
    def readings(self) -> tuple[Column, ...]:
        return (*self.currents, *self.voltages, *self.temperatures, *self.ages, *self.balancing)

    @property
    def plain(self) -> bool:
        """Our own format, which defines its sign, order and cells, so that none of them is guessed."""
        return (self.time.title, self.current.title) == ("'time_s'", "'current_a'")


def missing_roles(header: Row, options: ReadOptions) -> list[str]:
    """Which of time, current and voltage a row does not name."""
    names = [parse_name(title) for title in header]
    clocks = (*known.TEST_TIMES, *known.TIMES, *known.STEP_TIMES, *known.DATES)
    found = {
        "time": _candidates(names, clocks, known.SECONDS)
        or _worded(header, known.TIME_WORDING)
        or _has_index(header),
        "current": _candidates(names, known.CURRENTS, known.AMPERES)
        or _worded(header, known.CURRENT_WORDING),
        "voltage": _candidates(names, known.VOLTAGES, known.VOLTS)
        or cells.numbered_runs(header)
        or cells.unnumbered(header)
        or cells.extremes(header)
        or _worded(header, known.VOLTAGE_WORDING),
    }
    given = {"time": options.time_column, "current": options.current_column}
    given["voltage"] = next(iter(options.voltage_columns), None)
    return [role for role, name in given.items() if not (matching(header, name) if name else found[role])]


def not_a_log(header: Row, options: ReadOptions, missing: Sequence[str] = ()) -> InputError:
    missing = missing or missing_roles(header, options)
    flags = ", ".join(f"--{role}-column" for role in missing)
    return InputError(
        f"found no {' or '.join(missing)} column among {quoted(header, 30) or 'its rows'}; "
        f"a log needs a header like time_s,current_a,voltage_v, or name them with {flags}"
    )


def with_units(header: Row, below: Row) -> Row | None:
    """The header joined with the row below it, if that is a row of units."""
    units = [parse_unit(text[:40]) for text in below]
    units = ["" if unit == "-" else unit for unit in units]
    if any(char.isdigit() for char in "".join(units)) or (any(units) and known.UNITS.isdisjoint(units)):
        return None
    pairs = zip(header, units + [""] * len(header), strict=False)
    return [
        f"{title} ({unit})" if unit and parse_name(title).unit is None else title for title, unit in pairs
    ]


def find_layout(header: Row, titles: Row, sample: Sequence[Row], options: ReadOptions) -> Layout:
    """The header is as the user sees it. The titles are the same with any row of units joined on."""
    columns = _Header(header, titles, sample)
    date = columns.best(known.DATES, known.SECONDS)
    time = columns.given(options.time_column, "time") or columns.time(date)
    current, discharge = columns.given(options.current_column, "current"), None
    if current is None:
        current, discharge = columns.currents()
    voltages = columns.voltages(options.voltage_columns)
    if time is None or current is None or not voltages:
        if titles != header:
            raise InputError("the units under the header do not fit its names; name the columns with flags")
        roles = {"time": time, "current": current, "voltage": voltages}
        raise not_a_log(header, options, [role for role, found in roles.items() if not found])
    check_limit(len(voltages), MAX_CELLS, "cells", "give one pack's")
    taken = {column.index for column in (time, current, *voltages)}
    if len(taken) < 2 + len(voltages):
        raise InputError("a column is named for two jobs; check the column flags")
    count = 0 if options.voltage_columns else len(voltages)
    sensor = columns.given(options.temperature_column, "temperature")
    temperatures = () if sensor else columns.per_cell("temperature", count)
    if not temperatures and (sensor := sensor or columns.temperature(taken, options.temperature_unit)):
        temperatures = (sensor,)
    if columns.guessed:
        span = voltages[0].title + (f" to {voltages[-1].title}" if voltages[1:] else "")
        read = [time.title, current.title, span, *(column.title for column in temperatures[:1])]
        columns.notes.append(f"read the columns {', '.join(read)}")
    return Layout(
        maker=columns.maker,
        time=time,
        date=None if date == time else date,
        current=current,
        discharge=discharge,
        direction=columns.given(options.direction_column, "direction") or columns.direction(),
        voltages=voltages,
        temperatures=temperatures,
        ages=columns.per_cell("age", count),
        balancing=columns.per_cell("balancing", count),
        notes=tuple(columns.notes),
    )


def is_cell(volts: float) -> bool:
    return CELL_V[0] <= volts <= CELL_V[1]


class _Header:
    def __init__(self, header: Row, titles: Row, sample: Sequence[Row]) -> None:
        self.header, self.titles, self.sample = header, titles, sample
        self.names = [parse_name(title) for title in titles]
        self.maker = known.find_maker(titles)
        self.notes: list[str] = []
        self.guessed = False  # a column was chosen by more than its exact name

    def column(self, index: int) -> Column:
        stem, unit = self.names[index]
        if unit not in known.UNITS and unit and any(map(str.isdigit, unit)) and "cell" in unit:
            unit = None  # 'Voltage (cell 3)'
        if unit is None:
            written = (split_unit(text)[1] for text in self._texts(index))
            unit = next((unit for unit in written if unit in known.UNITS), None)
        return Column(index, quoted([self.header[index]]), stem, unit)

    def _texts(self, index: int) -> list[str]:
        return [row[index] for row in self.sample if index < len(row)]

    def _numbers(self, index: int) -> list[float]:
        return [value for value in map(rough_number, self._texts(index)) if value and np.isfinite(value)]

    def _typical(self, index: int) -> float | None:
        return median(values) if (values := self._numbers(index)) else None

    def _holds_cells(self, index: int) -> bool | None:
        values = np.array(self._numbers(index))
        values[cells.has_minus_sign(values)] *= -1
        if not values.size or (typical := median(values.tolist())) == 0xFFFF:  # an unused input
            return None
        scale = known.VOLTS.get(self.names[index].unit or "", 1)
        return is_cell(typical * scale) or is_cell(typical) or is_cell(typical / 1000)

    def all_given(self, wanted: str, role: str) -> list[Column]:
        if not (found := matching(self.header, wanted)):
            raise InputError(f"--{role}-column {wanted!r} matches none of {quoted(self.header, 40)}")
        return [self.column(index) for index in found]

    def given(self, wanted: str | None, role: str) -> Column | None:
        if wanted is None:
            return None
        found = self.all_given(wanted, role)
        if len({column.title for column in found}) > 1:
            raise InputError(f"--{role}-column {wanted!r} matches several columns; give one's whole name")
        return self._first_twin([column.index for column in found])

    def best(
        self, stems: Sequence[str], units: Collection[str], taken: Collection[int] = ()
    ) -> Column | None:
        found = [index for index in _candidates(self.names, stems, units) if index not in taken]
        if not found:
            return None
        # Of several sensors or wall clocks any will do, and a cycler's twins are one channel twice.
        if stems in (known.TEMPERATURES, known.DATES) or self.maker:
            return self.column(found[0])
        return self._first_twin(found)

    def _first_twin(self, found: Sequence[int]) -> Column:
        twins = [index for index in found if self.names[index] == self.names[found[0]]]
        column = self.column(next((index for index in twins if self._typical(index)), twins[0]))
        if twins[1:]:
            self.notes.append(
                f"{len(twins)} columns are called {column.title}, and the first with readings "
                f"(column {column.index + 1}) was read"
            )
        return column

    def _guess(self, found: Sequence[int], role: str) -> Column | None:
        """The best of these, which must stand out: its words are among those of each of its equals."""
        if not found:
            return None
        self.guessed = True
        words = {index: set(known.split_words(self.titles[index])) for index in found}
        ours = [index for index in found if words[index] & known.OF_THE_PACK] or list(found)
        best = min(ours, key=lambda index: len(words[index]))
        if any(not words[best] <= words[index] for index in ours):
            titles = quoted([self.header[index] for index in ours])
            raise InputError(f"any of {titles} could be the {role}; choose with --{role}-column")
        return self._first_twin([best, *(index for index in ours if index != best)])

    def time(self, date: Column | None) -> Column | None:
        clock = self.best((*known.TEST_TIMES, *known.TIMES, *known.STEP_TIMES), known.SECONDS)
        if clock and (self.maker or clock.stem in known.TEST_TIMES or clock.unit == "s"):
            return clock
        worded = _worded(self.titles, known.TIME_WORDING)
        # Unix time has no order of day and month, no summer time, and no restart with the logger.
        for index in worded:
            unix = {"unix", "epoch"} & set(known.split_words(self.titles[index]))
            if unix and (self._typical(index) or 0) > UNIX_S[0]:
                self.guessed = True
                return self.column(index)
        dated_index = _has_index(self.header) and any(map(is_stamp, self._texts(0)[:1]))
        if clock or date or not (worded or dated_index):
            return clock or date
        self.guessed = True
        return self.column(worded[0] if worded else 0)

    def currents(self) -> tuple[Column | None, Column | None]:
        if current := self.best(known.CURRENTS, known.AMPERES):
            return current, None
        found = _worded(self.titles, known.CURRENT_WORDING)
        ways = {index: known.flow(known.split_words(self.titles[index])) for index in found}
        both, inward, outward = ([index for index in found if ways[index] == way] for way in (0, 1, -1))
        if inward and outward and not both:
            into, out_of = self._guess(inward, "current"), self._guess(outward, "current")
            if into and out_of:
                self.notes.append(f"the current is {into.title} less {out_of.title}")
            return into, out_of
        return self._guess(both or found, "current"), None

    def direction(self) -> Column | None:
        stems = [name.stem for name in self.names]
        return next((self.column(stems.index(stem)) for stem in known.DIRECTIONS if stem in stems), None)

    def voltages(self, wanted: Sequence[str]) -> tuple[Column, ...]:
        if wanted:
            return tuple(column for name in wanted for column in self.all_given(name, "voltage"))
        runs = cells.numbered_runs(self.titles)
        named = _candidates(self.names, known.VOLTAGES, known.VOLTS)
        if named and self._holds_cells(named[0]):  # one cell, beside which a cycler's inputs are no string
            runs = [run for run in runs if run.certain or (run.merit > 1 and not self.maker)]
        if run := cells.choose_run(self.header, runs, self._holds_cells):
            self.guessed |= not run.certain or run.members[0][0][-1] > 1
            return tuple(map(self.column, cells.in_cell_order(self.header, run, self.notes)))
        if (alike := cells.unnumbered(self.titles)) and all(map(self._holds_cells, alike)):
            self.notes.append(f"{len(alike)} columns have one name, and were read as the cells in order")
            return tuple(map(self.column, alike))
        worded = _worded(self.titles, known.VOLTAGE_WORDING)
        if not any(map(self._holds_cells, named or worded)) and (ends := cells.extremes(self.titles)):
            if named_cells := [run for run in runs if run.merit > 1]:
                title = self.column(named_cells[0].columns[0]).title
                raise InputError(
                    f"{title} and its like hold no cell voltages in the first rows; {cells.CHOOSE}"
                )
            raise InputError(
                f"it has only the highest and lowest cell ({quoted([self.header[at] for at in ends], 4)}), "
                "and health needs each cell's voltage; export a log with a column for every cell"
            )
        single = self.best(known.VOLTAGES, known.VOLTS) or self._guess(
            list(filter(self._holds_cells, worded)) or worded, "voltage"
        )
        return (single,) if single else ()

    def temperature(self, taken: Collection[int], given_unit: str | None) -> Column | None:
        if (sensor := self.best(known.TEMPERATURES, known.DEGREES, taken)) or self.maker:
            return sensor
        found = [
            self.column(at) for at in _worded(self.titles, known.TEMPERATURE_WORDING)[:32] if at not in taken
        ]
        for column in sorted(found, key=lambda column: column.unit != "c"):
            typical = self._typical(column.index) or np.nan
            unit = given_unit or column.unit or known.likely_degrees(typical)
            if PACK_TEMPERATURE[0] < known.celsius(typical, unit.lower()) < PACK_TEMPERATURE[1]:
                self.guessed = True
                return column
        return None

    def per_cell(self, quantity: str, count: int) -> tuple[Column, ...]:
        found = sorted(
            (known.cell_number(name), index)
            for index, name in enumerate(self.names)
            if known.cell_quantity(name) == quantity
        )
        return tuple(self.column(index) for _, index in found) if len(found) == count else ()


def _candidates(names: Sequence[Name], stems: Sequence[str], units: Collection[str]) -> list[int]:
    """Best first. A unit of another quantity rules a name out: 'T (C)' is not a time."""
    found = [
        (stems.index(stem), unit not in units, index)
        for index, (stem, unit) in enumerate(names)
        if stem in stems and (unit in units or unit not in known.UNITS)
    ]
    return [index for *_, index in sorted(found)]


def _has_index(header: Row) -> bool:
    """pandas leaves the first column, which may hold the dates, without a name."""
    return len(header) > 2 and header[0].strip() in ("", "Unnamed: 0", "index") and bool(header[1].strip())


def _worded(titles: Row, wording: Wording) -> list[int]:
    return [index for index, title in enumerate(titles) if wording.fits(title)]
