"""relaxtrack calibrate: a profile from a list of logs, or from one."""

import argparse
import sys
from pathlib import Path

from rich.console import Console
from rich.table import Table

from relaxtrack.cli.logs import add_log_arguments, amp_hours, progress_bar, read_options
from relaxtrack.errors import InputError
from relaxtrack.lab.calibration import CalibrationLog, calibrate
from relaxtrack.lab.calibration.plot import save_plot
from relaxtrack.lab.calibration.summary import describe
from relaxtrack.logs.readers import ListRow, read_calibration_list, read_log
from relaxtrack.storage.files import check_output
from relaxtrack.storage.profiles import save_profile


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "list",
        metavar="LIST",
        type=Path,
        help="a CSV with the columns file and cell, and optionally capacity_ah and temperature_c; or one log",
    )
    parser.add_argument("--capacity-ah", metavar="X", type=amp_hours, required=True, help="of a new cell")
    parser.add_argument("--out", metavar="PROFILE", type=Path, required=True, help="the JSON file to write")
    parser.add_argument("--plot", metavar="PNG", type=Path, help="by default, beside the profile")
    add_log_arguments(parser)


def run(args: argparse.Namespace) -> int:
    rows = read_calibration_list(args.list) or [ListRow(args.list, "1", None, None)]
    plot = args.plot or args.out.with_name(f"{args.out.stem}.png")
    check_output(args.out)
    check_output(plot)
    if {args.out.resolve(), plot.resolve()} & {args.list.resolve(), *(row.file.resolve() for row in rows)}:
        raise InputError("--out and --plot must not name one of the logs or the list")
    if plot.resolve() == args.out.resolve():
        raise InputError(f"the profile and its plot would both be {plot}: name the profile .json")
    logs = []
    with progress_bar("Reading") as progress:
        for done, row in enumerate(rows, 1):
            log = read_log(row.file, read_options(args))
            logs.append(CalibrationLog(log, row.cell, row.capacity_ah, row.temperature_c, _name(row, rows)))
            progress(done / len(rows))
    for entry in logs:
        for note in entry.log.notes:
            print(f"note: {entry.name}: {note}", file=sys.stderr)
    with progress_bar("Fitting") as progress:
        calibration = calibrate(logs, args.capacity_ah, args.out.stem, progress)
    save_profile(calibration.profile, args.out)

    table = Table.grid(padding=(0, 2))
    table.add_column(style="bold", no_wrap=True)
    for heading, text in describe(calibration):
        table.add_row(heading, text)
    Console(markup=False, highlight=False, emoji=False).print(table)
    try:
        save_plot(calibration, plot)
    except (OSError, ValueError) as error:
        raise InputError(
            f"the profile is in {args.out}, but its plot could not go to {plot}: {error}"
        ) from error
    print(f"Wrote {args.out} and {plot}")
    return 0


def _name(row: ListRow, rows: list[ListRow]) -> str:
    """With its folder, where that is all that tells two logs apart."""
    shared = any(other.file.name == row.file.name and other.file != row.file for other in rows)
    name = f"{row.file.parent.name}/{row.file.name}" if shared else row.file.name
    return "".join(letter if letter.isprintable() else "?" for letter in name)
