"""relaxtrack init"""

import argparse
import os
import shlex
import sys
import textwrap
import tomllib
from dataclasses import replace
from pathlib import Path

from relaxtrack.cli.logs import amp_hours
from relaxtrack.errors import InputError
from relaxtrack.estimation.profile import AUTO
from relaxtrack.lab.starter import MOSFET_SWITCHES, PREFIXES, Choices, cautions, starter_config
from relaxtrack.runtime.config.schema import parse_config
from relaxtrack.storage.files import check_output
from relaxtrack.storage.profiles import builtin_names, load_profile
from relaxtrack.wire.equipment.presets import CHARGERS, SOURCES


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--preset", choices=["native", *SOURCES], default="native", help="your monitor (default: native)")
    add("--prefix", help="what its topics begin with, such as jk-bms")
    add("--cells", type=int, required=True, help="cells in series")
    add("--profile", required=True, help=f"a profile file, or auto, or one of {', '.join(builtin_names())}")
    add("--capacity-ah", type=amp_hours, help="of one series cell or parallel group, when new")
    add(
        "--charger",
        choices=["native", "none", *CHARGERS],
        help="what pauses the charge (default: the monitor if it can, but no MOSFET switch unasked)",
    )
    add("--charger-prefix", help="what the charger's topics begin with, if it is another device")
    add("--pack", default="pack", metavar="ID", help="a name for the pack (default: pack)")
    add("--host", default="127.0.0.1", help="the MQTT broker (default: 127.0.0.1)")
    add("--port", type=int, default=1883, help="its port (default: 1883)")
    add("--out", default="relaxtrack.toml", metavar="FILE", help="- for stdout (default: relaxtrack.toml)")
    add("--force", action="store_true", help="overwrite the file if it exists")


def run(args: argparse.Namespace) -> int:
    out = Path(args.out)
    check_output(out)
    choices = _choices(args, out.parent)
    try:
        parse_config(tomllib.loads(starter_config(choices).encode().decode()), out.parent)
    except (UnicodeError, tomllib.TOMLDecodeError):
        raise InputError("an argument holds characters that a config cannot") from None
    taken = InputError(f"{out} exists: choose another --out, or overwrite it with --force")
    if args.out != "-" and not args.force and os.path.lexists(out):  # before any question
        raise taken
    text = starter_config(_confirmed(choices, named=args.charger is not None))
    if args.out == "-":
        print(text, end="")
        return 0
    try:
        with out.open("w" if args.force else "x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError:
        raise taken from None
    except OSError as error:
        raise InputError(f"cannot write {out}: {error.strerror}") from None
    print(f"Wrote {out}. Next: relaxtrack check --config {shlex.quote(str(out))}")
    return 0


def _confirmed(choices: Choices, named: bool) -> Choices:
    """Says what could do harm. A switch that disconnects the battery needs a yes, or else --charger."""
    unpaused = replace(choices, charger="none", charger_prefix=None)
    at_terminal = bool(sys.stdin and sys.stdin.isatty() and sys.stderr.isatty())
    if choices.charger in MOSFET_SWITCHES and not (at_terminal or named):
        _tell(
            "Nothing will be commanded, since this monitor's pause opens the charge MOSFET under current. If "
            f"no alternator or wind turbine can charge this battery, you may add --charger {choices.charger}."
        )
        choices = unpaused
    for caution in cautions(choices):
        _tell(f"Warning: {caution}")
    if choices.charger not in MOSFET_SWITCHES:
        return choices
    if not at_terminal:
        _tell("If an alternator or a wind turbine can charge this battery, run again with --charger none.")
        return choices
    _tell("Say yes only if no alternator or wind turbine can ever charge this battery.")
    print("Pause by opening this switch under current? [y/N] ", end="", file=sys.stderr, flush=True)
    if sys.stdin.readline().strip().lower() in ("y", "yes"):
        return choices
    _tell("Nothing will be commanded. Health is still measured, and --charger can name a safer switch.")
    return unpaused


def _tell(text: str) -> None:
    print(textwrap.fill(text, 100), file=sys.stderr)


def _choices(args: argparse.Namespace, folder: Path) -> Choices:
    can_pause = args.preset == "native" or (args.preset in CHARGERS and args.preset != "custom")
    charger = args.charger or (args.preset if can_pause else "none")
    charger_prefix = args.charger_prefix or (args.prefix if charger == args.preset else None)
    for flag, preset, prefix, presets in (
        ("--prefix", args.preset, args.prefix, SOURCES),
        ("--charger-prefix", charger, charger_prefix, CHARGERS),
    ):
        if preset in PREFIXES and not (prefix or presets[preset].get("prefix")):
            raise InputError(f"{preset} needs {flag}: {PREFIXES[preset]}")
        if prefix and preset not in presets:
            raise InputError(f"{preset} takes no {flag}: name your equipment's preset")
    return Choices(
        pack_id=args.pack,
        cells=args.cells,
        profile=_profile(args.profile, args.capacity_ah, folder),
        capacity_ah=args.capacity_ah,
        source=args.preset,
        source_prefix=args.prefix,
        charger=charger,
        charger_prefix=charger_prefix,
        host=args.host,
        port=args.port,
    )


def _profile(name: str, capacity_ah: float | None, folder: Path) -> str:
    """As the config must name it: its paths start from its own folder."""
    load_profile(name, capacity_ah)
    if name.lower() not in (*builtin_names(), AUTO):
        return name if Path(name).is_absolute() else os.path.relpath(name, folder)
    if capacity_ah is None:
        raise InputError(f"the built-in profile {name} needs --capacity-ah: health is measured against it")
    return name
