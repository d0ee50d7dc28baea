"""What the commands that read logs have in common: flags, a progress bar and the reader's notes."""

import argparse
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields, replace
from pathlib import Path

import rich.progress
from rich.console import Console

from relaxtrack.logs.log import Log
from relaxtrack.logs.readers import Progress, ReadOptions, read_log

PLAIN_PROGRESS_S = 15.0


def add_log_arguments(parser: argparse.ArgumentParser) -> None:
    """The flags that say how to read a log. The command adds the log's own argument."""
    group = parser.add_argument_group("reading a log", "needed only where the file does not say")
    group.add_argument("--time-column", metavar="NAME", help="the column of numbers, h:mm:ss or dates")
    group.add_argument("--current-column", metavar="NAME", help="the column of the string's current")
    group.add_argument(
        "--voltage-column",
        metavar="NAME",
        action="append",
        dest="voltage_columns",
        help="a cell's voltage; repeat it in cell order, or match several as in 'U*' or '*shed_cell*'",
    )
    group.add_argument("--temperature-column", metavar="NAME", help="the column of the cells' temperature")
    group.add_argument(
        "--direction-column", metavar="NAME", help="says charge or discharge, where the current has no sign"
    )
    group.add_argument(
        "--time-unit",
        choices=["ms", "s", "min", "h", "d"],
        help="by default s; for 12:30, s means m:ss and min h:mm",
    )
    group.add_argument("--current-unit", choices=["A", "mA", "uA"], help="by default A, if the values allow")
    group.add_argument("--voltage-unit", choices=["V", "mV"], help="by default told from the values")
    group.add_argument(
        "--temperature-unit", choices=["C", "F", "K"], help="by default C, if the values allow"
    )
    group.add_argument(
        "--current-sign",
        choices=["charge-positive", "discharge-positive"],
        help="overrides the voltage and any direction column",
    )
    group.add_argument(
        "--decimal", choices=["point", "comma"], help="the decimal mark, if every number is like 1,500"
    )
    group.add_argument("--date-order", choices=["dmy", "mdy", "ymd"], help="how to read 01/02/2025")
    group.add_argument("--sheet", metavar="NAME", help="the workbook's sheet, or several as in 'Channel_8*'")


def read_options(args: argparse.Namespace) -> ReadOptions:
    given = {field.name: getattr(args, field.name) for field in fields(ReadOptions)}
    return replace(ReadOptions(**given), voltage_columns=tuple(args.voltage_columns or ()))


@contextmanager
def progress_bar(description: str) -> Iterator[Progress]:
    """Yields a function to call with the fraction done. On stderr: a bar, or in a pipe a few lines."""
    console = Console(stderr=True)
    if not console.is_terminal:
        yield _progress_lines(description)
        return
    columns = (
        rich.progress.TextColumn("{task.description}", markup=False),
        rich.progress.BarColumn(),
        rich.progress.TaskProgressColumn(),
        rich.progress.TimeRemainingColumn(),
    )
    with rich.progress.Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(description, total=1.0)
        yield lambda done: bar.update(task, completed=done)


def _progress_lines(description: str) -> Progress:
    said_s = time.monotonic()

    def say(done: float) -> None:
        nonlocal said_s
        if time.monotonic() - said_s >= PLAIN_PROGRESS_S:
            said_s = time.monotonic()
            print(f"{description}: {done:.0%}", file=sys.stderr, flush=True)

    return say


def open_log(path: str | Path, args: argparse.Namespace) -> Log:
    with progress_bar(f"Reading {Path(path).name}") as progress:
        log = read_log(path, read_options(args), progress)
    for note in log.notes:
        print(f"note: {Path(path).name}: {note}", file=sys.stderr)
    return log


def amp_hours(text: str) -> float:
    """An argparse type."""
    try:
        if 0 < float(text) < float("inf"):
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a positive number of amp-hours")
