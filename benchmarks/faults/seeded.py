"""Seeded faults against the pause machine and every charger preset, with no I/O.

python -m benchmarks.faults.seeded [--faults N] [--seed N]
"""

import argparse
import math
import os
import random
import sys
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from benchmarks.faults.instance import OrphanProcess, ServedProcess, StateDir
from benchmarks.faults.model import CHARGER_A, RIGS, STEP_S, STRANDED_S, ModelSite
from relaxtrack.storage.pauses import open_pauses, write_spare
from relaxtrack.storage.store import Changes, PackStore, Series
from relaxtrack.wire.equipment.config import ChargerConfig
from tests.support.standins import chargers

OUTAGE_S = (5, 4 * 3600)
STRIKES_S = range(-10, 320, STEP_S)  # from the decision: through the hold, the resume and the alarm
CLOCK_STEPS_S = (-86400, -3600, -60, -8, 20, 60, 200, 3600, 86400, 1.7e9)
DISABLE = "owner sends `disable` and stops the charger"
MUST_BE_ZERO = {
    "stranded": f"left off for {STRANDED_S} s while commands could reach it",
    "unalarmed": "off with no alarm",
    "raised": "owner's setting raised, or stop undone",
    "undone after disable": "stop made after `disable` undone",
    "false alarm": "pause or alarm still open at the end, with the charger running",
}
UNDECIDABLE = {
    "stop like ours": "owner's stop undone: made before the charge was seen to run again",
    "crossed": "owner's change overwritten: it crossed a command on its way",
    "crossed after disable": "stop made after `disable` undone by a resume sent before it, and delayed",
    "weak return": "needless alarm: only the current could show the charger running, and it came back lower",
    "lease lost unseen": "left off with the alarm raised: a plug lost a lease that could not be timed",
}

Fault = Callable[[ModelSite, random.Random], Iterator[None]]  # strikes up to its yield, and mends after it


def _losing(name: str) -> Fault:
    def fault(site, chance):
        line, share = getattr(site, name), chance.choice([0.5, 1.0])
        line.lost = lambda: chance.random() < share
        yield
        line.lost = bool
        if name == "reports":  # TCP loses them only along with the connection
            site.say(site.device.announce())

    return fault


def _setting(name: str, during: Callable[[ModelSite, random.Random], object]) -> Fault:
    def fault(site, chance):
        before = getattr(site, name)
        setattr(site, name, during(site, chance))
        yield
        setattr(site, name, before)

    return fault


def late(site, chance):
    site.commands.delay_s, site.reports.delay_s = (chance.randrange(0, 61, STEP_S) for _ in range(2))
    yield
    site.run(60)
    site.commands.delay_s = site.reports.delay_s = 0


def repeated(site, chance):
    site.commands.repeats = site.reports.repeats = True
    yield
    site.commands.repeats = site.reports.repeats = False


def false_echo(site, chance):
    site.device.linked = False
    yield
    site.device.linked = True


def offline(site, chance):
    site.offline = True
    yield
    site.offline = False
    site.say(site.device.reconnect())


def broker_down(site, chance):
    site.connect(False)
    if chance.random() < 0.5:  # it keeps nothing on disk
        site.lose_retained_claims()
    yield from offline(site, chance)
    site.connect(True)


def reboot(site, chance):
    site.say(site.device.reboot())
    yield


def _restart(
    stop: Callable[[ModelSite], None],
    config: ChargerConfig | None = None,
    meanwhile: Callable[[ModelSite, random.Random], None] = lambda *_: None,
) -> Fault:
    def fault(site, chance):
        stop(site)
        meanwhile(site, chance)
        yield
        if isinstance(site.main, OrphanProcess):
            site.terminate()
        site.refusing = False
        if not site.main:
            site.start(config)

    return fault


def _reboot_host(site, chance):
    site.booted_s, site.clock_offset_s = site.now_s, chance.choice([site.clock_offset_s, -site.now_s])


def _rename(site, chance):
    site.pack_id += "2"


def _truncate(site, chance):
    """A real file, cut anywhere."""
    with tempfile.TemporaryDirectory() as name:
        store = PackStore(Path(name), "p", Series(4, "print", 100.0), "cell")
        store.write(Changes(site.disk))
        write_spare(Path(name), "p", site.disk)
        os.truncate(store.path, chance.randrange(store.path.stat().st_size))
        site.disk = open_pauses(Path(name), "p")


def _disk(trouble: str) -> Fault:
    def fault(site, chance):
        setattr(site.folder, trouble, True)
        yield
        setattr(site.folder, trouble, False)

    return fault


def clock_steps(site, chance):
    for _ in range(2):
        site.clock_offset_s += chance.choice([*CLOCK_STEPS_S, -site.clock_offset_s - site.now_s])
        yield


def hung_owner(site, chance):
    """The standby has its state_dir or another, and may have started only since. The owner may wake."""
    owner, shared, early = site.main, chance.random() < 0.5, chance.random() < 0.5
    if not isinstance(owner, ServedProcess):
        return
    standby = ServedProcess(site, site.folder if shared else StateDir(), site.config, has_store=not shared)
    if early:
        site.launch(standby)
    site.halt(owner)
    if not early:
        site.launch(standby)
    yield
    if site.main is owner and chance.random() < 0.5:
        owner.connect(False)
        site.launch(owner)
    elif site.main is owner:
        site.start()


def disable_and_stop(site, chance):
    site.disabling = True
    yield
    if isinstance(site.main, ServedProcess):
        site.kill()
        site.start()


def owner(site, chance):
    site.owner_sets(chance.choice(site.device.levels))
    yield
    site.owner_sets(chance.choice(site.device.levels))


FAULTS: dict[str, Fault] = {
    "commands lost": _losing("commands"),
    "reports lost": _losing("reports"),
    "late messages": late,
    "repeated messages": repeated,
    "false echoes": false_echo,
    "equipment offline": offline,
    "equipment reboots": reboot,
    "broker down": broker_down,
    "telemetry silent": _setting("telemetry", lambda *_: False),
    "disk full": _disk("full"),
    "disk read-only": _disk("read_only"),
    "clock steps": clock_steps,
    "second source": _setting("second_a", lambda _, chance: CHARGER_A * chance.uniform(0.1, 2.0)),
    "house load": _setting("load_a", lambda _, chance: CHARGER_A * chance.uniform(0.05, 2.0)),
    "cloud": _setting("sun", lambda _, chance: chance.uniform(0.0, 0.7)),
    "kill -9": _restart(ModelSite.kill),
    "SIGTERM": _restart(ModelSite.terminate),
    "charger leaves the config": _restart(ModelSite.kill, ChargerConfig(preset="none")),
    "host reboots": _restart(ModelSite.kill, meanwhile=_reboot_host),
    "starts refused": _restart(ModelSite.kill, meanwhile=lambda site, _: setattr(site, "refusing", True)),
    "pack renamed": _restart(ModelSite.kill, meanwhile=_rename),
    "pack leaves the config": _restart(ModelSite.kill, meanwhile=lambda site, _: site.start_orphan()),
    "store truncated": _restart(ModelSite.kill, meanwhile=_truncate),
    "owner hangs beside a standby": hung_owner,
    "owner flips the switch": owner,
    DISABLE: disable_and_stop,
}


class Strike(NamedTuple):
    kind: str
    at_s: int
    duration_s: int


class Episode(NamedTuple):
    rig: str
    strikes: tuple[Strike, ...]
    seed: int


def plan(faults: int, seed: int) -> Iterator[Episode]:
    """One pause each, with one to four faults that may overlap."""
    chance, devices = random.Random(seed), {name: rig.device() for name, rig in RIGS.items()}
    while faults > 0:
        rig = chance.choice(list(RIGS))
        impossible = {
            "false echoes": not hasattr(devices[rig], "linked"),
            "owner flips the switch": not devices[rig].levels,
            DISABLE: not devices[rig].levels,
            "pack renamed": rig == "native",  # its charger's topic would change too
        }
        kinds = chance.sample([k for k in FAULTS if not impossible.get(k)], min(faults, chance.randint(1, 3)))
        if len(kinds) < faults and DISABLE not in kinds and not impossible[DISABLE] and chance.random() < 0.3:
            kinds.append(DISABLE)  # it tells only beside other faults
        steps = [round(math.exp(chance.uniform(*map(math.log, OUTAGE_S))) / STEP_S) for _ in kinds]
        # The seconds in which the pause is on its way get more than their share.
        times_s = [chance.choice(STRIKES_S[:5] if chance.random() < 0.2 else STRIKES_S) for _ in kinds]
        strikes = map(Strike, kinds, times_s, (n * STEP_S for n in steps))
        yield Episode(rig, tuple(strikes), chance.getrandbits(32))
        faults -= len(kinds)


def play(episode: Episode) -> ModelSite:
    site, chance = ModelSite(RIGS[episode.rig]), random.Random(episode.seed)
    moments: list[tuple[int, Callable[[], object]]] = [(0, lambda: site.current_a > 1 and decide())]
    for kind, at_s, duration_s in episode.strikes:
        fault = FAULTS[kind](site, chance)
        moments += [(time_s, lambda fault=fault: next(fault, None)) for time_s in (at_s, at_s + duration_s)]

    def decide() -> None:
        crash = any(strike.kind == "kill -9" and strike.at_s == 0 for strike in episode.strikes)
        site.verdicts["pauses"] += site.pause(crash)

    origin_s = site.now_s - STRIKES_S[0]
    for time_s, act in sorted(moments, key=lambda moment: moment[0]):
        site.run(origin_s + time_s - site.now_s)
        act()
    if isinstance(site.device, chargers.BatmonWithSwitch) and site.device.deaf:
        site.run(600).device.reboot()  # by someone who has seen the alarm
    for _ in range(2 * STRANDED_S // STEP_S):
        site.step()
        if site.device.charging and not site.machine.open and site.now_s > origin_s + STRIKES_S[-1]:
            break
    if site.machine.open and site.device.level == chargers.FULL:
        blind = episode.rig in ("esphome, another monitor", "custom, no feedback")
        site.verdicts["weak return" if blind and site.current_a < site.before_a else "false alarm"] += 1
    return site


def campaign(faults: int, seed: int) -> tuple[Counter[str], list[str]]:
    totals: Counter[str] = Counter()
    findings = []
    for episode in plan(faults, seed):
        verdicts = +play(episode).verdicts
        totals += verdicts + Counter(strike.kind for strike in episode.strikes)
        findings += [f"{name}: {episode}" for name in verdicts if name in MUST_BE_ZERO]
    return totals, findings


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--faults", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    totals, findings = campaign(args.faults, args.seed)
    print(*findings, sep="\n", file=sys.stderr)
    print("| | count |\n|---|---|")
    for key, label in (
        {kind: kind for kind in FAULTS}
        | {name: name for name in ("pauses", "stops after disable")}
        | MUST_BE_ZERO
        | UNDECIDABLE
    ).items():
        print(f"| {label} | {totals[key]} |")
    return 1 if findings else 0


if __name__ == "__main__":
    sys.exit(main())
