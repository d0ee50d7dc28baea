"""relaxtrack analyze: the live engine over a log, as a table or as JSON."""

import argparse
import math
from typing import Any, get_args

import numpy as np
from rich.console import Console

from relaxtrack.cli.logs import add_log_arguments, amp_hours, open_log, progress_bar
from relaxtrack.cli.options import DEFAULT_CONFIG, add_config_argument, config_path
from relaxtrack.control.settings import EngineSettings
from relaxtrack.errors import InputError
from relaxtrack.estimation.profile import Profile
from relaxtrack.estimation.types import GaugeSettings, Method, check_cables
from relaxtrack.logs.analyze import Analysis, analyze
from relaxtrack.logs.log import Log
from relaxtrack.runtime.config.schema import load_config
from relaxtrack.storage.profiles import load_profile
from relaxtrack.views.page.numbers import duration
from relaxtrack.views.terminal import TABLE_KEY, cell_table, finding_lines, pack_line, status_lines
from relaxtrack.wire.payloads import encode, estimate_payload, state_payload
from relaxtrack.wire.wording import WAITS, concerns, explain_fault, name_cells, spaced, verdict

TABLE_WIDTH = 100


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("log", metavar="LOG", help="a plain log, a cycler export or a folder of recordings")
    parser.add_argument("--profile", metavar="P", help="a profile file or a built-in's name; else the pack's")
    add_config_argument(parser)
    parser.add_argument("--pack", metavar="ID", help="whose profile to use, if the config has several")
    parser.add_argument(
        "--capacity-ah", metavar="X", type=amp_hours, help="of a new cell, in place of the profile's"
    )
    parser.add_argument("--method", choices=get_args(Method), default=GaugeSettings().method)
    parser.add_argument(
        "--cable",
        metavar="N",
        type=int,
        action="append",
        default=[],
        help="a long cable joins cell N to the next; may be repeated",
    )
    parser.add_argument("--json", action="store_true", help="print every estimate and the final state")
    parser.add_argument(
        "--every", metavar="S", type=_seconds, help="with --json, add a state for each S seconds of the log"
    )
    add_log_arguments(parser)


def run(args: argparse.Namespace) -> int:
    if args.every and not args.json:
        raise InputError("--every adds states to the JSON: give --json too")
    profile = _profile(args)
    log = open_log(args.log, args)
    cables = tuple((cell, cell + 1) for cell in args.cable)
    try:
        check_cables(cables, log.cells)
    except ValueError as error:
        raise InputError(f"--cable: {error}") from error
    with progress_bar("Analysing") as progress:
        analysis = analyze(
            log, profile, EngineSettings(GaugeSettings(args.method, cables=cables)), progress, args.every
        )
    notes = Console(stderr=True, markup=False, highlight=False, soft_wrap=True)
    if profile.simulated and args.capacity_ah is None:
        notes.print(f"note: taking a new cell to hold {profile.capacity_ah:.4g} Ah; --capacity-ah sets yours")
    if args.json:
        states = {"states": [state_payload(state) for state in analysis.states]} if args.every else {}
        print(encode(_payload(analysis, log) | states).decode())
        if analysis.why_no_estimate:
            notes.print(f"No estimate. {analysis.why_no_estimate}")
    else:
        _print_report(analysis, log, profile, args.method)
    return 0


def _profile(args: argparse.Namespace) -> Profile:
    if args.profile:
        return load_profile(args.profile, args.capacity_ah)
    if not (args.config or DEFAULT_CONFIG.exists()):
        raise InputError(
            "give --profile (`relaxtrack profiles` lists the built-in ones), or a pack's --config"
        )
    config = load_config(config_path(args.config))
    pack = config.pack(args.pack)
    args.capacity_ah = args.capacity_ah or pack.capacity_ah
    return load_profile(pack.profile, args.capacity_ah, config.base_dir)


def _payload(analysis: Analysis, log: Log) -> dict[str, Any]:
    currents_a = log.current_a[np.isfinite(log.current_a)]
    return {
        "estimates": [estimate_payload(estimate) for estimate in analysis.estimates],
        "state": state_payload(analysis.state),
        "log": {
            "rows": log.rows,
            "cells": log.cells,
            "min_current_a": float(currents_a.min()) if currents_a.size else None,
            "max_current_a": float(currents_a.max()) if currents_a.size else None,
        },
        "faults": [{"reason": f.reason, "first_s": f.first_s, "cells": f.cells} for f in analysis.faults],
        "dropped": analysis.dropped,
        "why_no_estimate": analysis.why_no_estimate,
    }


def _print_report(analysis: Analysis, log: Log, profile: Profile, method: str) -> None:
    console = Console(markup=False, highlight=False, emoji=False)
    console.soft_wrap = not console.is_terminal  # a pipe gets each finding on one line
    name = "".join(letter if letter.isprintable() else "?" for letter in profile.name)
    console.print(
        f"{_count(log.rows, 'row')}, {_count(log.cells, 'cell')}; profile {name} "
        f"({profile.capacity_ah:.4g} Ah{', simulated' if profile.simulated else ''}); "
        f"method {method}"
    )
    state = analysis.state
    if table := cell_table(state, profile.capacity_ah):
        # A narrow terminal wraps a row rather than lose its digits.
        console.print(table, width=max(console.width, TABLE_WIDTH), crop=False)
        console.print(TABLE_KEY, style="dim")
    if analysis.estimates:
        for line in status_lines(state.belief, but_for=WAITS if analysis.why_no_estimate else ()):
            console.print(line)
    for fault in analysis.faults:
        where = f" ({name_cells(fault.cells, log.cells)})" if fault.cells and log.cells > 1 else ""
        when = duration(fault.first_s - float(np.nanmin(log.time_s)))
        console.print(
            f"Fault {fault.reason}{where}, first {when} into the log: {explain_fault(fault.reason)}"
        )
    if analysis.dropped:
        console.print(
            "Rows not used: " + ", ".join(f"{n:,} {spaced(why)}" for why, n in analysis.dropped.items())
        )
    # The answer comes last, where a long table leaves it on the screen.
    payload = state_payload(state)
    console.print(f"\nVerdict: {verdict(payload).text}.", style="bold")
    if why := analysis.why_no_estimate:
        told_below = any(why == each.text for each in concerns(payload))
        console.print("No estimate of health." + f" {why}" * (not told_below))
    if log.cells > 1 and (summary := pack_line(state)):
        console.print(summary)
    for finding in finding_lines(payload, console.options.ascii_only):
        console.print(finding)


def _seconds(text: str) -> float:
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a positive number of seconds")


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
