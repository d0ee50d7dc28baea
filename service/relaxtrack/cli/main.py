"""Finds the command and turns errors into exit codes."""

import argparse
import importlib
import keyword
import os
import sys
from collections.abc import Sequence
from importlib.metadata import version

from relaxtrack.errors import InputError, RunError
from relaxtrack.runtime.allocator import share_one_heap

# Each is a module here with add_arguments(parser) and run(args) -> int.
COMMANDS = {
    "demo": "watch a simulated pack being paused, measured and tracked",
    "init": "write a commented config for your equipment",
    "check": "listen, command nothing, and say whether this set-up can work",
    "serve": "run the service",
    "profiles": "list the built-in cell profiles",
    "calibrate": "fit a cell profile from logs",
    "learn": "save what a pack has learned in use as a profile for others of its cell",
    "analyze": "run the live engine over a log, with no broker",
    "import": "feed a pack's history into its store, so that the service starts out knowing it",
    "report": "write an HTML health report, or the history as CSV",
    "replay": "publish a recorded log as telemetry",
    "simulate": "put a simulated pack and charger on MQTT",
}


def build_parser(chosen: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="relaxtrack",
        description="Finds the failing cell of a lithium pack, and each cell's charge and health.",
    )
    parser.add_argument("--version", action="version", version=f"relaxtrack {version('relaxtrack')}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary)
        if name == chosen:  # importing only this one keeps plotting and file readers out of the service
            module = importlib.import_module(f"relaxtrack.cli.{name}{'_' * keyword.iskeyword(name)}")
            module.add_arguments(command)
            command.set_defaults(run=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    # The matrices are small: a BLAS thread pool only costs memory and steals the event loop's core.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    share_one_heap()
    args = build_parser(words[0] if words else None).parse_args(words)
    try:
        return int(args.run(args))
    except (InputError, RunError) as error:
        print(f"relaxtrack {args.command}: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except (KeyboardInterrupt, BrokenPipeError):
        return 1
