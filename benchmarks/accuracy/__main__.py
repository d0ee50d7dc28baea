"""How near the truth the estimator comes on each set, and whether its bars hold."""

import argparse
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.accuracy import (
    calibrated,
    cpu,
    essl,
    hard,
    lives,
    methods,
    own,
    owners,
    physics,
    real_use,
    scoring,
    situations,
    tracking,
    troubles,
)
from benchmarks.accuracy.runner import Runner
from benchmarks.accuracy.table import ASIDE, DEVELOPMENT, Line, TableRow, heading

LEGEND = """\
Errors are RMSE in points, pooled over cells; ± is the mean 95 % bar, and held the share of errors inside it.
Counts are of packs or cases, unless they count faults. A finding names a cell at the levels watch and act.
"""
SPLITS = {DEVELOPMENT: (DEVELOPMENT,), ASIDE: (ASIDE,), "both": (DEVELOPMENT, ASIDE)}


def _closed_loop(runner: Runner) -> Iterator[Line]:
    from benchmarks.accuracy import loop  # PyBaMM is only needed for this part

    return loop.report(runner)


USUAL_PARTS = {
    "physics": physics.report,
    "seeds": physics.report_seeds,
    "real-use": real_use.report,
    "situations": situations.report,
    "lives": lives.report,
    "troubles": troubles.report,
    "owners": owners.report,
    "essl": essl.report,
    "calibrated": calibrated.report,
    "own": own.report,
    "cpu": cpu.report,
    "cpu-wrong-settings": cpu.report_wrong_settings,
}
SLOW_PARTS = {
    "physics-long": physics.report_long,
    "methods": methods.report,
    "little-calibration": methods.report_little_calibration,
    "monitors": methods.report_monitors,
    "hard-cases": hard.report,
    "tracking": tracking.report,
    "closed-loop": _closed_loop,
}
PARTS = USUAL_PARTS | SLOW_PARTS
NEED_NO_DATA = {"seeds", "own", "closed-loop"}


def _positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


def _seed_folder(text: str) -> Path:
    folder = Path(text).absolute()
    try:
        physics.seed_of(folder)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
    if not (folder / "packs.csv").is_file():
        raise argparse.ArgumentTypeError(f"{folder} has no packs.csv")
    return folder


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accuracy", description=__doc__)
    parser.add_argument("--data", type=Path, default=scoring.DATA, help="the folder of validation sets")
    parser.add_argument(
        "--parts",
        nargs="+",
        choices=PARTS,
        default=list(USUAL_PARTS),
        metavar="PART",
        help=f"by default {', '.join(USUAL_PARTS)}; only when named, {', '.join(SLOW_PARTS)}",
    )
    parser.add_argument(
        "--seeds",
        nargs="+",
        type=_seed_folder,
        default=[],
        metavar="DIR",
        help=f"more draws of physics, in folders named seedN; set aside from {physics.FIRST_ASIDE_SEED} on",
    )
    parser.add_argument(
        "--split",
        choices=SPLITS,
        default=DEVELOPMENT,
        help="every third entry of each set is set aside, for judging a change and never for debugging it",
    )
    parser.add_argument(
        "--only",
        nargs="+",
        default=[],
        metavar="NAME",
        help="sets, or development cases, whose name holds this",
    )
    parser.add_argument("--jobs", type=_positive, default=1, help="worker processes")
    parser.add_argument(
        "--every",
        type=_positive,
        default=1,
        metavar="N",
        help="one case in N of own, and of the sets that score single charges",
    )
    parser.add_argument(
        "-v",
        "--verbose",
        action="count",
        default=0,
        help="a line for each development case; given twice, its cells and the text of its findings too",
    )
    parser.add_argument(
        "--cache",
        type=Path,
        metavar="DIR",
        help="keep calibrated profiles and simulated lives here, until the code that makes them changes",
    )
    return parser


def main(arguments: list[str] | None = None) -> None:
    parser = _parser()
    args = parser.parse_args(arguments)
    parts = list(dict.fromkeys([*args.parts, "seeds"]))  # which has no rows without --seeds
    if not NEED_NO_DATA.issuperset(parts) and not args.data.is_dir():
        parser.error(f"there is no validation data in {args.data}")
    sides = SPLITS[args.split]
    runner = Runner(
        args.data, tuple(args.only), args.jobs, args.every, args.cache, sides, args.verbose, tuple(args.seeds)
    )
    print(f"{LEGEND}\n{heading(sides)}", flush=True)
    rows, spent_s = 0, {}
    for part in parts:
        started_s, rows_before = time.monotonic(), rows
        for line in PARTS[part](runner):
            rows += isinstance(line, TableRow)
            print(line.text(sides) if isinstance(line, TableRow) else f"    {line}", flush=True)
        if rows > rows_before:
            spent_s[part] = time.monotonic() - started_s
    if not rows:
        parser.error("no case matches --parts, --only and --split")
    print("\nSeconds: " + ", ".join(f"{part} {seconds:.0f}" for part, seconds in spent_s.items()))


if __name__ == "__main__":
    main()
