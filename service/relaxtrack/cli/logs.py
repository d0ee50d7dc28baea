"""What the commands that read logs have in common: flags, a progress bar and the reader's notes."""

import argparse
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import rich.progress
from rich.console import Console

from relaxtrack.lab.log import Log
from relaxtrack.lab.readers import Progress, ReadOptions, read_log


def add_log_arguments(parser: argparse.ArgumentParser) -> None:
    """The flags that say how to read a log. The command adds the log's own argument."""
    parser.add_argument("--time-column", metavar="NAME")


def read_options(args: argparse.Namespace) -> ReadOptions:
    return ReadOptions(time_column=args.time_column)


@contextmanager
def progress_bar(description: str) -> Iterator[Progress]:
    """Yields a function to call with the fraction done. Draws on stderr, if that is a terminal."""
    console = Console(stderr=True)
    columns = (
        rich.progress.TextColumn("{task.description}", markup=False),
        rich.progress.BarColumn(),
        rich.progress.TaskProgressColumn(),
        rich.progress.TimeRemainingColumn(),
    )
    with rich.progress.Progress(
        *columns, console=console, transient=True, redirect_stdout=False, disable=not console.is_terminal
    ) as bar:
        task = bar.add_task(description, total=1.0)
        yield lambda done: bar.update(task, completed=done)


def open_log(path: str | Path, args: argparse.Namespace) -> Log:
    with progress_bar(f"Reading {Path(path).name}") as progress:
        log = read_log(path, read_options(args), progress)
    for note in log.notes:
        print(f"note: {note}", file=sys.stderr)
    return log
