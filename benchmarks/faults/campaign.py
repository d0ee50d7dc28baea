"""Seeded faults against the real service and a real Mosquitto, all on loopback.

python -m benchmarks.faults [--faults N] [--seed N] [--jobs N] [--packs N]

The seed fixes the packs and the faults. Where in a write or a sum a fault lands is left to the machine.
The packs' clock far outruns the wall's, so the wall-clock watchdogs are left to their own tests.
A last round is sabotaged, and the command fails unless the audit catches it.
"""

import argparse
import itertools
import math
import random
import sys
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor, as_completed

from benchmarks.faults.round import KINDS, PHASES, WIPE, Fault, Tally, run_round
from relaxtrack.estimation.profile import Profile
from tests.support.standins.loop import calibrated_profile

FAULTS_PER_ROUND = 20
OUTAGE_S = (10, 4 * 3600)
MOST_WRONG = 0.01
MUST_BE_ZERO = {
    "stranded": "stranded chargers",
    "unalarmed": "chargers off with no alarm",
    "overruled": "owners' stops undone outside a pause",
    "lost": "stored estimates lost",
    "undelivered": "stored estimates never delivered",
    "health changed": "packs whose SOH changed in a restart",
    "unclean stops": "SIGTERMs with an exit code other than 0",
    "internal errors": "tracebacks in the service's log",
}


def plan(count: int, seed: int) -> list[Fault]:
    """Every kind in every phase on both sorts of charger, `kill -9` twice, before any comes again."""
    chance = random.Random(seed)
    grid = list(itertools.product((KINDS[0], *KINDS), PHASES, (True, False)))
    grid = [aim for aim in grid if aim[2] or aim[0] != "false echoes"]  # no leased charger has them
    aims = []
    while len(aims) < count:
        aims += chance.sample(grid, len(grid))
    return [Fault(*aim, math.exp(chance.uniform(*map(math.log, OUTAGE_S)))) for aim in aims[:count]]


def sabotaged_round(seed: int, profile: Profile) -> Tally:
    """A latched charger whose store is wiped, and an audit that is told a false SOH."""
    return run_round([Fault(WIPE, "relax", True, 60)], seed, profile, packs=1, calm_steps=1, false_soh=-0.4)


def passed(tally: Tally) -> bool:
    counts = tally.counts
    return not any(counts[key] for key in MUST_BE_ZERO) and counts["wrong"] < MOST_WRONG * counts["estimates"]


def caught(tally: Tally) -> bool:
    return all(tally.counts[key] for key in ("stranded", "lost", "health changed", "wrong"))


def report(tally: Tally, sabotaged: Tally) -> None:
    struck = Counter((fault.kind, fault.phase) for fault in tally.faults)
    print(f"\n| fault | {' | '.join(PHASES)} |\n|{'---|' * (len(PHASES) + 1)}")
    for kind in KINDS:
        print(f"| {kind} | {' | '.join(str(struck[kind, phase]) for phase in PHASES)} |")
    print("\n| | campaign | sabotaged |\n|---|---|---|")
    both = (tally, sabotaged)
    rows = {"faults": [len(each.faults) for each in both]}
    for key in ("pauses", "latches held through an outage"):
        rows[key] = [each.counts[key] for each in both]
    rows |= {label: [each.counts[key] for each in both] for key, label in MUST_BE_ZERO.items()}
    for label, wrong, of in (("estimates", "wrong", "estimates"), ("states", "states wrong", "states")):
        rows[f"{label} with a wrong cell"] = [f"{each.counts[wrong]} of {each.counts[of]}" for each in both]
    rows["estimates that refused every cell"] = [each.counts["refusals"] for each in both]
    rows["longest stop, s"] = [each.longest_off_s for each in both]
    for label, (ours, theirs) in rows.items():
        print(f"| {label} | {ours} | {theirs} |")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--faults", type=int, default=184)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=4, help="rounds at once; each waits half of the time")
    parser.add_argument("--packs", type=int, default=8, help="from 20, the service acts as for a fleet")
    args = parser.parse_args()
    began_s, profile, faults = time.monotonic(), calibrated_profile(), plan(args.faults, args.seed)
    rounds, tally = math.ceil(len(faults) / FAULTS_PER_ROUND), Tally()
    with ProcessPoolExecutor(args.jobs) as pool:
        try:
            jobs = [
                pool.submit(run_round, faults[n::rounds], 1000 * args.seed + n, profile, packs=args.packs)
                for n in range(rounds)
            ]
            control = pool.submit(sabotaged_round, args.seed, profile)
            for job in as_completed(jobs):
                tally.add(result := job.result())
                progress = f"{len(tally.faults)} of {len(faults)} faults, {time.monotonic() - began_s:.0f} s"
                print(*result.findings, progress, sep="\n", file=sys.stderr)
            report(tally, control.result())
        finally:
            pool.shutdown(cancel_futures=True)
    return 0 if passed(tally) and caught(control.result()) else 1
