"""relaxtrack import: a pack's history into its store."""

import argparse
import datetime as dt
from dataclasses import replace
from pathlib import Path

from rich.console import Console

from relaxtrack.cli.logs import add_log_arguments, open_log, progress_bar
from relaxtrack.cli.options import add_config_argument, config_path
from relaxtrack.lab.importing import Importer
from relaxtrack.runtime.config.schema import load_config
from relaxtrack.storage.profiles import load_profile
from relaxtrack.views.terminal import finding_lines
from relaxtrack.wire.payloads import state_payload
from relaxtrack.wire.wording import verdict


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("log", type=Path, metavar="LOG", help="a log, an exported history or a recording")
    add_config_argument(parser)
    parser.add_argument("--pack", metavar="ID", help="needed if there are several")
    parser.add_argument(
        "--start",
        type=_moment,
        metavar="DATE",
        help="of the first row, as '2025-03-31 14:05', if the log has none",
    )
    parser.add_argument("--utc", action="store_true", help="times with no zone are UTC, not this computer's")
    parser.add_argument(
        "--replace",
        action="store_true",
        help="build the state from this log alone; a copy of the store is kept",
    )
    add_log_arguments(parser)


def run(args: argparse.Namespace) -> int:
    config = load_config(config_path(args.config))
    pack = config.pack(args.pack)
    profile = load_profile(pack.profile, pack.capacity_ah, config.base_dir)
    with Importer(config.state_dir, pack, profile) as importer:
        log = open_log(args.log, args)
        if args.start:
            log = replace(log, time_s=log.time_s - log.time_s[0], origin=args.start)
        if args.utc and log.origin and not log.origin.tzinfo:
            log = replace(log, origin=log.origin.replace(tzinfo=dt.UTC))
        with progress_bar("Importing") as progress:
            outcome = importer.run(log, replace_state=args.replace, progress=progress)
    console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
    console.print(f"{pack.id}: {outcome.summary}", *outcome.advice, sep="\n")
    if outcome.copy:
        console.print(f"The store as it was is in {outcome.copy}.")
    if outcome.state:
        payload = state_payload(outcome.state)
        console.print(f"Verdict: {verdict(payload).text}.", style="bold")
        for finding in finding_lines(payload):
            console.print(finding)
    return 0


def _moment(text: str) -> dt.datetime:
    try:
        if (moment := dt.datetime.fromisoformat(text)).year > 2001:
            return moment
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a date like '2025-03-31 14:05'")
