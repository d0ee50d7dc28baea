"""relaxtrack report: a pack's health as one HTML page, and its history as CSV."""

import argparse
import sys
import time
from pathlib import Path
from typing import get_args

from relaxtrack.cli.logs import add_log_arguments, amp_hours, open_log, progress_bar
from relaxtrack.cli.options import add_config_argument, config_path
from relaxtrack.cli.stored import restore_engine
from relaxtrack.control.settings import EngineSettings
from relaxtrack.errors import InputError, RunError
from relaxtrack.estimation.types import Evidence, GaugeSettings, Method
from relaxtrack.logs.analyze import analyze
from relaxtrack.runtime.config.schema import Config, PackConfig, load_config
from relaxtrack.storage.database import StoreError
from relaxtrack.storage.files import check_output
from relaxtrack.storage.profiles import load_profile
from relaxtrack.storage.store import read_history
from relaxtrack.views.history_csv import history_csv
from relaxtrack.views.page.record import Record, from_analysis, from_store
from relaxtrack.views.page.render import render_report

DEFAULT_PAGE = Path("report.html")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", metavar="FILE", type=Path, help=f"the page (default: {DEFAULT_PAGE})")
    parser.add_argument(
        "--csv",
        metavar="FILE",
        type=Path,
        help="the history, a row for each cell of each estimate, with the estimate message's fields; "
        "without --out, no page is written",
    )
    store = parser.add_argument_group("from the service's store")
    add_config_argument(store)
    store.add_argument("--pack", metavar="ID", help="needed if there are several")
    log = parser.add_argument_group("from a log")
    log.add_argument(
        "log", metavar="LOG", nargs="?", help="a plain log, a cycler export or a folder of recordings"
    )
    log.add_argument("--profile", metavar="P", help="a profile file, or a built-in's name")
    log.add_argument(
        "--capacity-ah", metavar="X", type=amp_hours, help="of a new cell, in place of the profile's"
    )
    log.add_argument("--method", choices=get_args(Method))
    add_log_arguments(parser)


def run(args: argparse.Namespace) -> int:
    if not (args.log or args.profile):
        args.config = config_path(args.config)
    page = args.out or (None if args.csv else DEFAULT_PAGE)
    _check_usage(args, [path for path in (page, args.csv) if path])
    record = _read_store(args) if args.config else _read_log(args)
    if page:
        _write(page, render_report(record), "utf-8")
    if args.csv:
        # Excel needs the mark to see UTF-8, and other readers trip over it, so it is there only if needed.
        text = history_csv(record)
        _write(args.csv, text, "utf-8" if text.isascii() else "utf-8-sig")
    return 0


def _check_usage(args: argparse.Namespace, outputs: list[Path]) -> None:
    if bool(args.config) == bool(args.log):
        raise InputError("give either --config FILE for the service's store, or LOG --profile P")
    if args.log and not args.profile:
        raise InputError("a log needs --profile; `relaxtrack profiles` lists the built-in ones")
    if args.log and args.pack:
        raise InputError("--pack goes with --config, not with a log")
    if args.config and (args.profile or args.method or args.capacity_ah is not None):
        raise InputError(
            "--profile, --capacity-ah and --method go with a log: the store's estimates are made"
        )
    taken = {Path(name).resolve() for name in (args.log, args.config, args.profile) if name}
    for path in outputs:
        check_output(path)
        if path.resolve() in taken:
            raise InputError(f"{path} is named twice and would be overwritten; choose another output")
        if path.is_dir() or not path.parent.is_dir():
            raise InputError(f"cannot write {path}: name a file in a folder that exists")
        taken.add(path.resolve())


def _read_store(args: argparse.Namespace) -> Record:
    config = load_config(args.config)
    pack = config.pack(args.pack)
    history = read_history(config.state_dir, pack.id)
    if history.loss:
        print(f"note: the store is damaged, and was read around the damage. {history.loss}.", file=sys.stderr)
    has_findings = bool(history.state and history.state.get("findings"))
    return from_store(pack.id, history, time.time(), _stored_evidence(config, pack) if has_findings else None)


def _stored_evidence(config: Config, pack: PackConfig) -> Evidence | None:
    """The readings that the stored engine remembers. The report can do without them."""
    try:
        profile = load_profile(pack.profile, pack.capacity_ah, config.base_dir)
        return restore_engine(config, pack, profile).evidence()
    except (ValueError, StoreError):
        return None


def _read_log(args: argparse.Namespace) -> Record:
    profile = load_profile(args.profile, args.capacity_ah)
    log = open_log(args.log, args)
    gauge = GaugeSettings(args.method) if args.method else GaugeSettings()
    with progress_bar("Analysing") as progress:
        analysis = analyze(log, profile, EngineSettings(gauge), progress)
    return from_analysis(Path(args.log).resolve().name, analysis, profile, log.notes)


def _write(path: Path, text: str, encoding: str) -> None:
    try:
        path.write_bytes(text.encode(encoding, errors="replace"))
    except OSError as error:
        raise RunError(f"cannot write {path}: {error.strerror}") from error
    print(f"Wrote {path}")
