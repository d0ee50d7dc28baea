"""One round of the fault campaign: a fresh site, a list of faults, and an audit of what they cost."""

import random
import shutil
import tempfile
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from benchmarks.faults.fleet import CELLS, STEP_S, SimulatedPack
from benchmarks.faults.site import Site, identity, running_site
from relaxtrack.estimation.profile import Profile
from relaxtrack.storage.store import History, read_history, stored_packs
from tests.support.broker import wait_until

EQUIPMENT_FAULTS = {  # and the times of a pack that each sets
    "commands lost": ("deaf_until_s",),
    "equipment offline": ("deaf_until_s", "mute_until_s"),
    "commands late": ("late_until_s",),
    "messages repeated": ("repeats_until_s",),
    "false echoes": ("echoes_until_s",),
    "second source": ("solar_until_s", "deaf_until_s"),  # which hides that commands are lost
    "owner's stop": (),
}
KINDS = ("kill -9", "SIGTERM", "broker restart", "link cut", *EQUIPMENT_FAULTS)
PHASES = ("idle", "cc_charging", "pausing", "relax", "estimate", "resume", "track", "fault")
WIPE = "kill -9, store and claims wiped"  # no service could survive this: it shows that the audit can fail
MOST_WAIT_S = 6 * 3600


class Fault(NamedTuple):
    kind: str
    phase: str  # it strikes as soon as a pack shows this
    latching: bool  # that pack's kind of charger
    duration_s: float  # on the packs' clock

    def suits(self, pack: SimulatedPack) -> bool:
        return pack.kind == "esphome" if self.kind == "false echoes" else pack.latches == self.latching


@dataclass
class Tally:
    faults: list[Fault] = field(default_factory=list)
    counts: Counter[str] = field(default_factory=Counter)
    longest_off_s: int = 0
    findings: list[str] = field(default_factory=list)

    def add(self, other: "Tally") -> None:
        self.faults += other.faults
        self.counts += other.counts
        self.longest_off_s = max(self.longest_off_s, other.longest_off_s)
        self.findings += other.findings


class Round:
    def __init__(self, site: Site, seed: int) -> None:
        self._site, self._seed, self._random = site, seed, random.Random(seed)
        self._state_dir = site.service.config.state_dir
        self._stored: dict[str, set[str]] = {pack.id: set() for pack in site.packs}  # ever seen there
        self.tally = Tally()

    def run(self, faults: Sequence[Fault], calm_steps: int) -> Tally:
        """calm_steps: the most that follow a fault before another may strike."""
        waiting = list(faults)
        while waiting:
            fault, pack = self._await_chance(waiting)
            waiting.remove(fault)
            self.tally.faults.append(fault)
            self._strike(fault, pack)
            for _ in range(round(calm_steps ** self._random.random())):
                self._site.step()
            self._judge_states()
        self._settle()
        self._audit()
        return self.tally

    def _find(self, name: str, pack: SimulatedPack, detail: object = "", count: int = 1) -> None:
        if count:
            self.tally.counts[name] += int(count)
            self.tally.findings.append(f"round {self._seed}, {pack.id}: {name} {detail}")

    def _await_chance(self, waiting: list[Fault]) -> tuple[Fault, SimulatedPack]:
        """The first of these faults whose phase a pack comes to."""
        site = self._site

        def chance(pack: SimulatedPack) -> Fault | None:
            state = site.states[pack.id]
            phase = "estimate" if "estimate" in state["cells"]["phase"] else state["phase"]
            ready = (
                f for f in waiting if f.kind != WIPE or any(state["cells"]["soh"])
            )  # with health to lose
            return next((f for f in ready if f.phase == phase and f.suits(pack)), None)

        for _ in range(MOST_WAIT_S // STEP_S):
            if (pack := site.step(interrupt=chance)) and (fault := chance(pack)):
                return fault, pack
            for fault in waiting:
                self._provoke(fault)
        raise TimeoutError(f"no pack came to the phase of {waiting}")

    def _provoke(self, fault: Fault) -> None:
        """Two phases do not come round by themselves."""
        site = self._site
        for pack in (pack for pack in site.packs if fault.suits(pack)):
            now = site.states[pack.id]["phase"]
            if fault.phase == "idle" and now == "track" and not pack.wants_charge:
                reset = {"action": "reset", "cells": list(range(1, CELLS + 1))}
                site.client.publish(f"bms/{pack.id}/control", reset, qos=1)
                return
            if fault.phase == "fault" and now == "relax":
                if pack.latches:
                    pack.deaf_until_s = site.time_s + 300
                else:  # its lease would bring the current back before the alarm
                    pack.unplugged_until_s = site.time_s + 300
                return

    def _strike(self, fault: Fault, pack: SimulatedPack) -> None:
        site = self._site
        if fault.kind in EQUIPMENT_FAULTS:
            for name in EQUIPMENT_FAULTS[fault.kind]:
                setattr(pack, name, site.time_s + fault.duration_s)
            if fault.kind == "owner's stop":
                site.say(pack.owner_stops(site.time_s + fault.duration_s, fault.phase == "pausing"))
            site.finish_step()
        elif fault.kind in ("broker restart", "link cut"):
            self._disconnect(fault, pack)
        else:
            self._restart(fault, pack)

    def _disconnect(self, fault: Fault, pack: SimulatedPack) -> None:
        site = self._site
        if fault.kind == "broker restart":
            site.broker.stop()
            wait_until(lambda: not site.client.subscribed.is_set(), "the equipment to lose the broker")
        site.relay.cut()
        self._outage(fault, pack)
        if fault.kind == "broker restart":
            site.broker.start()
        site.reconnect(site.relay.mend)

    def _restart(self, fault: Fault, pack: SimulatedPack) -> None:
        site = self._site
        if fault.kind == "SIGTERM":
            self._terminate(pack)
        else:
            time.sleep(self._random.choice((0, 0.02)) * self._random.random())  # into the sums and writes
            site.service.kill()
        self._outage(fault, pack)
        before = site.states
        if fault.kind == WIPE:
            shutil.rmtree(self._state_dir)
            site.client.publish(f"bms/{pack.id}/owner", b"", qos=1, retain=True)
        stored = {pack_id: history.state for pack_id, history in self._read_stores().items()}
        site.reconnect(site.service.start)
        for each in site.packs:
            shown, saved = before[each.id], stored.get(each.id)
            # The store may be a moment ahead of what was published. It may not be behind.
            ahead = saved and _moment(saved) >= _moment(shown)
            was, now = (state["cells"]["soh"] for state in (saved if ahead else shown, site.states[each.id]))
            withheld = any(shown["cells"]["fault"])
            self._find("health changed", each, (was, now), was != now and not withheld)

    def _terminate(self, pack: SimulatedPack) -> None:
        process = self._site.service.process

        def ended() -> bool:
            self._site.run_unserved(STEP_S)  # it waits to see the current
            time.sleep(0.05)
            return process.poll() is not None

        process.terminate()
        wait_until(ended, "the service to stop")
        self._find("unclean stops", pack, process.returncode, process.returncode != 0)

    def _outage(self, fault: Fault, pack: SimulatedPack) -> None:
        site = self._site
        site.drain()
        if fault.phase == "resume" and self._random.random() < 0.5:
            pack.commands.clear()  # the resume went down with the rest
        site.run_unserved(fault.duration_s)
        self.tally.counts["latches held through an outage"] += sum(p.off and p.latches for p in site.packs)

    def _read_stores(self) -> dict[str, History]:
        found = {pack_id: read_history(self._state_dir, pack_id) for pack_id in stored_packs(self._state_dir)}
        for pack_id, history in found.items():
            self._stored[pack_id].update(map(identity, history.estimates))
        return found

    def _judge_states(self) -> None:
        for pack in self._site.packs:
            state = self._site.states[pack.id]
            if state["time_s"] == self._site.time_s and (misses := pack.misses(state)).size:
                self.tally.counts["states"] += 1
                self._find("states wrong", pack, self._compared(pack, state), misses.any())

    def _settle(self) -> None:
        """Until every charger is on or counted as stranded, and no more pauses can come."""
        site = self._site
        for pack in site.packs:
            pack.mend()
            site.client.publish(f"bms/{pack.id}/control", {"action": "disable"}, qos=1)
        for _ in range(6):  # a slow charger may still be about to stop
            site.step()
        while any(pack.off and not pack.given_up for pack in site.packs):
            site.step()
        self._terminate(site.packs[0])
        site.drain()

    def _audit(self) -> None:
        site, tally = self._site, self.tally
        histories = self._read_stores()
        for pack in site.packs:
            heard, stored = site.estimates[pack.id], set(map(identity, histories[pack.id].estimates))
            self._find("stranded", pack, count=pack.stranded)
            self._find("unalarmed", pack, count=pack.unalarmed)
            self._find("overruled", pack, count=pack.overruled)
            self._find("lost", pack, count=len((heard.keys() | self._stored[pack.id]) - stored))
            self._find("undelivered", pack, count=len(stored - heard.keys()))
            for estimate in heard.values():
                misses = pack.misses(estimate)
                tally.counts["estimates" if misses.size else "refusals"] += 1
                self._find("wrong", pack, self._compared(pack, estimate), misses.any())
            tally.counts["pauses"] += pack.pauses
            tally.longest_off_s = max(tally.longest_off_s, pack.longest_off_s)
        self._find("internal errors", site.packs[0], site.service.log, site.service.log.count("Traceback"))

    @staticmethod
    def _compared(pack: SimulatedPack, payload: dict) -> str:
        given = {key: payload["cells"][key] for key in ("soc", "soc_std", "soh", "soh_std")}
        soc, soh = pack.soc_at[payload["time_s"]].round(3), pack.true_soh.round(3)
        return (
            f"at {payload['time_s']:.0f} s, {payload.get('trigger', '')}: {given}; true SOC {soc}, SOH {soh}"
        )


def _moment(state: dict) -> float:
    return state["time_s"] or 0.0


def run_round(
    faults: Sequence[Fault],
    seed: int,
    profile: Profile,
    *,
    packs: int = 8,
    calm_steps: int = 200,
    false_soh: float = 0.0,
) -> Tally:
    fleet = [SimulatedPack(number, seed, false_soh) for number in range(packs)]
    with (
        tempfile.TemporaryDirectory(prefix="relaxtrack-faults-") as folder,
        running_site(fleet, profile, Path(folder)) as site,
    ):
        return Round(site, seed).run(faults, calm_steps)
