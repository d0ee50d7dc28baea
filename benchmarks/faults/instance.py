"""One process in the seeded campaign: the service's real pause logic, with the I/O around it modelled."""

import contextlib
import json
import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import count

import numpy as np

from relaxtrack.chargers.control import ChargerControl, SteadyClock
from relaxtrack.chargers.releaser import Releaser
from relaxtrack.control.events import Frame
from relaxtrack.control.pause import Feedback
from relaxtrack.control.stopwatch import Stopwatch
from relaxtrack.screening.clock import Clock
from relaxtrack.wire.ownership import Ownership
from relaxtrack.wire.ports import Publish, Rejection
from relaxtrack.wire.topics import PackTopics
from tests.support.standins.bench import Out

SILENCE_S, REST_S, RESTING_A = 30, 120, 0.5
CELLS_V = np.full(4, 3.7)
_sessions = count()


@dataclass
class StateDir:
    """By pack id. A full disk takes no record, and a read-only one no mark either."""

    records: dict[str, dict] = field(default_factory=lambda: defaultdict(dict))
    marks: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))
    disabled: bool = False
    full: bool = False
    read_only: bool = False

    @property
    def works(self) -> bool:
        return not (self.full or self.read_only)

    def open_pauses(self, pack_id: str) -> dict:
        records = json.loads(json.dumps(self.records[pack_id]))
        return {key: record for key, record in records.items() if key not in self.marks[pack_id]}


class Process:
    """What a served pack and an orphan have in common."""

    control: ChargerControl
    topics: set[str]

    def __init__(self, site, folder: StateDir, pack_id: str) -> None:
        self.site, self.folder, self.pack_id = site, folder, pack_id
        self.linked = False
        self.has_store = True
        self._homes = [pack_id]
        booted_s = site.booted_s
        self._steady = SteadyClock(lambda: site.now_s - booted_s, f"boot at {booted_s}")

    def connect(self, up: bool) -> None:
        """As in the service, nothing is sent until the retained messages have come."""
        self.linked = False
        for out in self.site.retained() if up else ():
            self.receive(out, retained=True)
        self.linked = up
        self._connection(up)

    def save(self) -> bool:
        control, folder = self.control, self.folder
        if control.unsaved:
            records, released = control.take_changes()
            for home in () if folder.read_only else self._homes:
                folder.marks[home] += released
            if self.has_store and folder.works:
                folder.records[self.pack_id] = records
            control.unsaved = self.has_store and not folder.works
        return folder.works

    def _send(self, message: Publish, action: str = "", on_ack: Callable[[], None] | None = None) -> None:
        if self.linked:
            self.site.publish(message, action)
            if on_ack:
                on_ack()


class OrphanProcess(Process):
    """A refused start, a pack that has left the config, or a standby beside a hung owner's store."""

    def __init__(self, site, folder: StateDir, pack_id: str, records: dict, has_store: bool = True) -> None:
        super().__init__(site, folder, pack_id)
        self.has_store = has_store
        self._releaser = Releaser(pack_id, records, self._steady, self._send)
        self.control = self._releaser.charger
        self.control.machine.disabled = folder.disabled
        self.topics = {*self._releaser.topics, self._releaser.pack_topics.owner}

    def receive(self, out: Out, retained: bool) -> None:
        if out.topic in self.topics:
            self._releaser.hear(out.topic, out.payload.encode(), retained)

    def disable(self) -> None:
        self.receive(Out(self._releaser.pack_topics.control, '{"action": "disable"}'), False)

    def step(self, reading: Frame | None) -> None:
        if reading and self.site.pack_id == self.pack_id:
            payload = json.dumps({"current_a": reading.current_a, "voltages_v": []})
            self.receive(Out(self._releaser.pack_topics.telemetry, payload), False)
        self._releaser.tick()

    def _connection(self, up: bool) -> None:
        self._releaser.connection(up)


class ServedProcess(Process):
    def __init__(self, site, folder: StateDir, config, has_store: bool = True) -> None:
        super().__init__(site, folder, site.pack_id)
        self.has_store, topics = has_store, PackTopics("bms", site.pack_id)
        self.ownership = Ownership(topics.owner, f"{next(_sessions):016x}", "model", has_store)
        self.control = ChargerControl(
            config, site.source, 4, topics, self._steady, self._send, self.ownership
        )
        self.relief: OrphanProcess | None = None
        if has_store:
            records = {}
            for home in list(folder.records):
                for key, record in folder.open_pauses(home).items():
                    if home == self.pack_id or self.control.commands(record):
                        records[key], self._homes = record, [*{*self._homes, home}]
            self.control.recover(records, folder.marks[self.pack_id])
        self.control.machine.disabled = folder.disabled
        self.topics = set(self.control.topics)
        self._owner_topics = {PackTopics("bms", home).owner for home in self._homes}
        self._clock, self._stopwatch = Clock(4), Stopwatch(SILENCE_S)
        self._heard_s, self._rest_began_s = site.now_s, math.inf

    def receive(self, out: Out, retained: bool) -> None:
        with contextlib.suppress(Rejection):
            if out.topic in self._owner_topics:
                for answer in self.control.hear_claim(out.topic, out.payload.encode(), retained):
                    self._send(answer)
            elif out.topic in self.topics and self.has_store:
                self.control.receive(out.topic, out.payload.encode(), retained)

    def disable(self) -> None:
        if self.has_store:
            self.folder.disabled |= not self.folder.read_only
            self.control.machine.disabled = True
            self.control.machine.abandon("disabled")

    def step(self, reading: Frame | None) -> None:
        if self.linked:
            self._settle()
        if self.has_store:
            self.control.tick()
            self.site.pass_messages()
            self._take(reading)
            self.control.machine.events.clear()
        elif self.ownership.unanswered and not (self.relief and self.relief.control.records):
            records = self.control.announced() or self.folder.open_pauses(self.pack_id)
            if records.keys() - self.ownership.released:
                self.relief = OrphanProcess(self.site, self.folder, self.pack_id, records, has_store=False)
                self.site.launch(self.relief)

    def _connection(self, up: bool) -> None:
        if up:
            self._send(self.ownership.connected())
            self.site.pass_messages()
            self._settle()
        self.control.connection(up)

    def _settle(self) -> None:
        if self.control.configured:
            for claim in self.ownership.settle(self.site.now_s):
                self._send(claim)
            self.control.follow_claims()
            if not self.ownership.owned:
                self.control.machine.abandon("aborted")

    def _take(self, reading: Frame | None) -> None:
        """As the engine does."""
        clock, machine = self._clock, self.control.machine
        ticks = clock.admit(reading, self._rest_began_s < math.inf, []) if reading else []
        for frame, time_s, after_gap, _ in ticks:
            resting = abs(frame.current_a) < RESTING_A and not after_gap
            self._rest_began_s = min(self._rest_began_s, time_s - clock.period_s) if resting else math.inf
            rest = {"resting": resting, "rested": time_s - self._rest_began_s >= REST_S}
            charging, self._heard_s = frame.current_a >= RESTING_A, self.site.now_s
            feedback = Feedback(frame.current_a, charging, full=self.site.full, after_gap=after_gap, **rest)
            machine.observe(self._stopwatch.sample(time_s), feedback)
        silent_s = self.site.now_s - self._heard_s
        if passed_s := self._stopwatch.check(silent_s, clock.period_s, machine.hold_left_s):
            clock.silent_s += passed_s
            machine.wait_blind(passed_s, "telemetry_silent")
