"""relaxtrack learn: what a pack has learned, as a profile for others of its cell."""

import argparse
from pathlib import Path

from relaxtrack.cli.logs import add_log_arguments, amp_hours, open_log, progress_bar
from relaxtrack.cli.options import add_config_argument, config_path
from relaxtrack.cli.stored import restore_engine
from relaxtrack.control.engine import Engine
from relaxtrack.control.settings import EngineSettings
from relaxtrack.errors import InputError, RunError
from relaxtrack.estimation.fused.gauge import FusedGauge
from relaxtrack.estimation.gauges import fused_gauge
from relaxtrack.lab.learning import learned_profile
from relaxtrack.logs.analyze import run_engine
from relaxtrack.runtime.config.schema import load_config
from relaxtrack.storage.database import StoreError
from relaxtrack.storage.files import check_output
from relaxtrack.storage.profiles import load_profile, save_profile


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", metavar="PROFILE", type=Path, required=True, help="a new JSON file to write")
    store = parser.add_argument_group("from the service's store")
    add_config_argument(store)
    store.add_argument("--pack", metavar="ID", help="needed if there are several")
    log = parser.add_argument_group("from a log")
    log.add_argument("log", metavar="LOG", nargs="?", help="a log, an exported history or a recording")
    log.add_argument("--profile", metavar="P", help="to start from (default: auto)")
    log.add_argument("--capacity-ah", metavar="X", type=amp_hours, help="of a new cell")
    add_log_arguments(parser)


def run(args: argparse.Namespace) -> int:
    check_output(args.out)
    # A pack that is using the file would start a new history if it changed.
    if args.out.exists():
        raise InputError(f"{args.out} exists already; choose another name")
    if (args.config or args.pack) if args.log else (args.profile or args.capacity_ah):
        raise InputError("give either a LOG, with --profile and --capacity-ah, or --config and --pack")
    gauge = _from_log(args) if args.log else _from_store(args)
    profile = learned_profile(gauge.state, args.out.stem)
    save_profile(profile, args.out)
    print(f"Wrote {args.out}: {profile.description}.")
    return 0


def _from_log(args: argparse.Namespace) -> FusedGauge:
    profile, settings = (
        load_profile(args.profile or "auto", args.capacity_ah),
        EngineSettings(can_pause=False),
    )
    log = open_log(args.log, args)
    gauge = fused_gauge(profile, log.cells, settings.gauge)
    with progress_bar("Learning") as progress:
        run_engine(Engine(profile, log.cells, settings, gauge=gauge), log, progress)
    return gauge


def _from_store(args: argparse.Namespace) -> FusedGauge:
    config = load_config(config_path(args.config))
    pack = config.pack(args.pack)
    if pack.method != "fused":
        raise InputError(f"pack {pack.id} uses method {pack.method}, and only fused learns a pack's curve")
    profile = load_profile(pack.profile, pack.capacity_ah, config.base_dir)
    gauge = fused_gauge(profile, pack.cells, pack.engine_settings().gauge)
    try:
        restore_engine(config, pack, profile, gauge)
    except (ValueError, StoreError) as error:
        raise RunError(f"pack {pack.id}: {error}") from error
    return gauge
