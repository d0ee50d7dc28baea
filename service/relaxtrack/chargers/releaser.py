"""Follows a stored pause to its end with nothing but its record: no config, profile or engine, and no I/O."""

import contextlib
import math
import secrets
from collections.abc import Mapping

from pydantic import ValidationError

from relaxtrack.chargers.control import ChargerControl, Send, SteadyClock
from relaxtrack.control.pause import ECHO_S, Feedback
from relaxtrack.storage.pauses import read_pause
from relaxtrack.storage.store import Json
from relaxtrack.wire.equipment import build_source
from relaxtrack.wire.equipment.config import ChargerConfig, SourceConfig
from relaxtrack.wire.messages import parse_control
from relaxtrack.wire.native import NativeSource
from relaxtrack.wire.ownership import Ownership
from relaxtrack.wire.ports import Rejection, Source
from relaxtrack.wire.topics import PackTopics

SILENT_S = 150.0  # more than the slowest monitor's period
CHARGING_SHARE, CHARGING_A = 0.1, 0.2  # of the current before the pause, and more than a sensor's offset


class Releaser:
    def __init__(self, pack_id: str, records: Mapping[str, Json], clock: SteadyClock, send: Send) -> None:
        stored = read_pause(*next(iter(records.items())))
        self.pack_topics, source = PackTopics(stored.prefix, pack_id), SourceConfig()
        self._source: Source = NativeSource(self.pack_topics, stored.cells, 1.0)
        with contextlib.suppress(ValidationError):
            if (source := SourceConfig.model_validate(stored.source)).preset != "native":
                self._source = build_source(source, stored.cells)
        self._now, self._send = clock.now_s, send
        nothing = ChargerConfig(preset="none")
        onlooker = Ownership(self.pack_topics.owner, secrets.token_hex(8), "relaxtrack", eligible=False)
        self.charger = ChargerControl(nothing, source, stored.cells, self.pack_topics, clock, send, onlooker)
        self.charger.recover(records)
        self._ticked_s = self._began_s = self._now()
        self._heard_s, self._feedback = -math.inf, Feedback(0.0, False)

    @property
    def topics(self) -> list[str]:
        """Besides the owner topic."""
        return list(dict.fromkeys((*self.charger.topics, *self._source.topics, self.pack_topics.control)))

    def connection(self, up: bool) -> None:
        for message in self._source.connected(self._now()) if up else ():
            self._send(message)
        self.charger.connection(up)

    def tick(self) -> None:
        """About once a second."""
        machine, now_s = self.charger.machine, self._now()
        step_s, self._ticked_s = now_s - self._ticked_s, now_s
        for message in self._source.tick(now_s):
            self._send(message)
        self.charger.tick()
        if self._heard_s == -math.inf and now_s - self._began_s >= ECHO_S:
            machine.yield_to_owner()  # the current now goes by another name, and will never be seen here
        if now_s - self._heard_s < SILENT_S:
            machine.observe(step_s, self._feedback)
        elif machine.record.lifted:  # with no telemetry, a switch that does not echo has to do
            machine.observe(step_s, Feedback(0.0, False, full=True))
        else:
            machine.wait_blind(step_s, "telemetry_silent")
        if machine.traits.names_pause:
            machine.leave()
        machine.events.clear()

    def hear(self, topic: str, payload: bytes, retained: bool) -> None:
        with contextlib.suppress(Rejection):
            if topic == self.pack_topics.owner:
                self.charger.hear_claim(topic, payload, retained)
            elif topic in self.charger.topics:
                self.charger.receive(topic, payload, retained)
            elif topic == self.pack_topics.control:
                self.hear_control(topic, payload, retained)
            else:
                least_a = max(CHARGING_SHARE * self.charger.machine.record.before_a, CHARGING_A)
                for frame in self._source.receive(topic, payload, retained, self._now()):
                    self._heard_s = self._now()
                    self._feedback = Feedback(frame.current_a, frame.current_a > least_a)

    def hear_control(self, topic: str, payload: bytes, retained: bool) -> None:
        """Any pack may be this one renamed, so its `disable` counts too."""
        with contextlib.suppress(Rejection):
            action = parse_control(payload, retained, 1).action
            self.charger.machine.disabled |= action == "disable"
            if action == "abort" and topic == self.pack_topics.control:
                self.charger.machine.dismiss()
