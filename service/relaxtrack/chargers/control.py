"""Joins a pause machine to a charger's messages, the stored record and other instances. It does no I/O."""

import contextlib
import functools
import zlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple, Protocol

from pydantic import ValidationError

from relaxtrack.control.pause import ChargerTraits, PauseMachine, PauseRecord
from relaxtrack.storage.pauses import StoredPause, read_pause
from relaxtrack.storage.store import Json
from relaxtrack.wire.equipment.charger import MappedCharger
from relaxtrack.wire.equipment.config import ChargerConfig, SourceConfig
from relaxtrack.wire.messages import Claim, PauseNotice, parse
from relaxtrack.wire.native import NativeCharger
from relaxtrack.wire.ownership import Ownership
from relaxtrack.wire.ports import Charger, Publish, Report
from relaxtrack.wire.topics import PackTopics


class Send(Protocol):
    def __call__(self, message: Publish, action: str = "", on_ack: Callable[[], None] | None = None) -> None:
        """Drops the message if there is no connection. The action is "pause", "resume" or none."""


class SteadyClock(NamedTuple):
    """One that cannot step. Its readings can be compared for as long as `boot_id` is the same."""

    now_s: Callable[[], float]
    boot_id: str


class ChargerControl:
    def __init__(
        self,
        config: ChargerConfig,
        source: SourceConfig,
        cells: int,
        topics: PackTopics,
        clock: SteadyClock,
        send: Send,
        ownership: Ownership,
    ) -> None:
        self.machine, self.ownership = PauseMachine(self), ownership
        self.records: dict[str, Json] = {}  # as they should be on disk
        self.unsaved = False
        self._released: list[str] = []  # still to be marked on disk
        self._config, self._topics, self._send = config, topics, send
        self._clock, self._boot_id = clock
        self._source, self._cells = source, cells
        self.configured = self._build(config, topics)
        self._charger: Charger | None = None  # a stored pause is released through the one that it was sent to
        self._stored: StoredPause | None = None
        self._use(self.configured)

    @property
    def topics(self) -> list[str]:
        chargers = (self.configured, self._charger)
        return list(dict.fromkeys(topic for charger in chargers if charger for topic in charger.topics))

    def refusal(self) -> str | None:
        return self.configured.refusal() if self.configured else None

    def warning(self) -> str | None:
        """For a process that is about to end."""
        if not self._stored or isinstance(self._charger, NativeCharger):
            return None
        command = pause_command(_stored_config(self._stored.charger))
        where = f" (paused on {command[0]})" if command else ""
        return f"The charger of pack {self._topics.pack_id!r}{where} may be off: check it, and switch it on."

    def commands(self, stored: Json) -> bool:
        """Whether this stored pause, of whichever pack, was sent to the configured charger."""
        command = pause_command(_stored_config(stored.get("charger")))
        return command is not None and command == pause_command(self._config)

    def recover(self, records: Mapping[str, Json], released: Iterable[str] = ()) -> None:
        """Takes over what an earlier run left open, less what is known to be over."""
        self.ownership.note_released(released)
        self.records = {**records, **self.records}
        self.follow_claims()

    def take_changes(self) -> tuple[dict[str, Json], list[str]]:
        """The records to store, and the ids of the pauses to mark as over."""
        released, self._released, self.unsaved = self._released, [], False
        return dict(self.records), released

    def hear_claim(self, topic: str, payload: bytes, retained: bool) -> Iterable[Publish]:
        """Returns the answer. May raise Rejection."""
        answer: Iterable[Publish] = ()
        if topic == self.ownership.topic:
            answer = self.ownership.receive(payload, retained)
        else:  # under the pack's former name
            self.ownership.note_released(self.records.keys() & parse(Claim, payload).released)
        self.follow_claims()
        return answer

    def follow_claims(self) -> None:
        """Drops the pauses that are over, and as the owner takes on one that another instance left open."""
        for pause_id in self.records.keys() & self.ownership.released:
            if self.machine.open and pause_id == self.machine.record.id:
                self.machine.overridden()
            else:
                del self.records[pause_id]
                self._released, self.unsaved = [*self._released, pause_id], True
        if self.ownership.owned and (inherited := self.announced()).keys() - self.records.keys():
            self.records, self.unsaved = inherited | self.records, True
        self._adopt_next()

    def announced(self) -> dict[str, Json]:
        """The record of the pause that the claims name, if it went to the configured charger."""
        notice = self.ownership.pause
        if not (notice and self.configured and notice.charger == _checksum(self._config)):
            return {}
        return {notice.record.id: self._describe(notice.record, 0.0, "").model_dump(mode="json")}

    def receive(self, topic: str, payload: bytes, retained: bool) -> None:
        """May raise Rejection."""
        if self.configured and self.configured is not self._charger:
            self.configured.receive(topic, payload, retained, self._clock())
        try:
            report = self._charger and self._charger.receive(topic, payload, retained, self._clock())
        finally:
            self._forget_stale_setting()
        match report:
            case Report(rival=True):
                self.machine.overridden()
            case Report(setting, stopped):
                self.machine.shown(setting, stopped, live=not retained)

    def tick(self) -> None:
        """About once a second."""
        self._adopt_next()
        if charger := self._charger:
            for message in charger.tick(self._clock()):
                self._send(message)
            self._forget_stale_setting()
            record, now_s = self.machine.record, self._clock()
            leased = self.machine.holding and self._stored and now_s < self._stored.until_s
            if leased and charger.repeat_due(now_s):
                self._send(charger.pause(record.id, record.lease_s, now_s))

    def connection(self, up: bool) -> None:
        if not up:
            for charger in filter(None, (self.configured, self._charger)):
                charger.forget()
        elif self.records or (self.ownership.owned and self.ownership.released):
            self._announce()
        self.machine.connection(up)

    def hurry(self, reason: str) -> None:
        self.tick()
        self.machine.hurry(reason)

    # The machine's port.

    def store(self, record: PauseRecord) -> None:
        self._stored = self._stored or self._describe(record, self._clock() + record.lease_s, self._boot_id)
        self._stored.record = record
        self.records[record.id], self.unsaved = self._stored.model_dump(mode="json"), True
        if self.machine.phase != "storing":
            self._announce()

    def forget(self, record: PauseRecord) -> None:
        del self.records[record.id]
        self._stored, self.unsaved = None, True
        if not isinstance(self._charger, NativeCharger):  # whose late resume can undo nothing
            self._released.append(record.id)
            self.ownership.note_released([record.id])
            self._announce()
        self._use(self.configured)

    def pause(self, record: PauseRecord) -> None:
        if self._charger:
            self._announce()
            self._send(self._charger.pause(record.id, record.lease_s, self._clock()), "pause")

    def resume(self, record: PauseRecord) -> None:
        delivered = functools.partial(self.machine.delivered, record.id)
        if message := self._charger and self._charger.resume(record.id, record.earlier):
            self._send(message, "resume", delivered)
            self.ask()
        else:  # nothing can be sent, so the current or a person must end it
            delivered()

    def ask(self) -> None:
        for message in self._charger.tick(self._clock(), at_once=True) if self._charger else ():
            self._send(message)

    def _describe(self, record: PauseRecord, until_s: float, boot_id: str) -> StoredPause:
        return StoredPause(
            until_s=until_s,
            boot_id=boot_id,
            prefix=self._topics.prefix,
            charger=self._config.model_dump(mode="json"),
            source=self._source.model_dump(mode="json"),
            cells=self._cells,
            record=record,
        )

    def _announce(self) -> None:
        if isinstance(self._charger, NativeCharger):
            return
        if stored := self._stored:
            charger = _checksum(_stored_config(stored.charger))
            self.ownership.pause = PauseNotice(charger=charger, record=replace(stored.record))
        self._send(self.ownership.claim(retain=True))

    def _adopt_next(self) -> None:
        if self.machine.open or not self.records:
            return
        pauses = (read_pause(pause_id, stored) for pause_id, stored in self.records.items())
        stored = self._stored = max(pauses, key=lambda pause: pause.until_s)
        config, topics = _stored_config(stored.charger), PackTopics(stored.prefix, self._topics.pack_id)
        if config is None:
            self._use(None)
        elif (_commands(config), topics) != (_commands(self._config), self._topics):
            self._use(self._build(config, topics))
        self.machine.adopt(stored.record, stored.age_s(self._clock(), self._boot_id))

    def _build(self, config: ChargerConfig, topics: PackTopics) -> Charger | None:
        if config.preset == "native":
            return NativeCharger(topics)
        return MappedCharger(config, self._source.prefix) if config.pause else None

    def _use(self, charger: Charger | None) -> None:
        if charger is not self._charger:
            self.machine.shown(None)
        self._charger = charger
        self.machine.traits = charger.traits if charger else ChargerTraits(latches=True)

    def _forget_stale_setting(self) -> None:
        if self._charger and self._charger.setting is None:
            self.machine.shown(None)


def _commands(config: ChargerConfig) -> tuple[object, ...]:
    messages = (message for message in (config.pause, config.resume) if message)
    return config.preset, config.prefix, config.device, *messages


def pause_command(charger: ChargerConfig | None) -> tuple[str, str] | None:
    """The topic and payload, which tell one charger from another under any preset's or pack's name."""
    if not (charger and (pause := charger.pause)):
        return None
    return charger.fill(pause.topic), charger.fill(pause.payload, lease_s=0, lease_ms=0)


def _checksum(config: ChargerConfig | None) -> int:
    return zlib.crc32(ascii(pause_command(config)).encode())


def _stored_config(stored: object) -> ChargerConfig | None:
    """The mapping is stored whole, so it outlives the preset's name and any key that it does not need."""
    if not (stored and isinstance(stored, dict)):
        return None
    needed = {
        key: stored[key]
        for key in ("prefix", "device", "pause", "resume", "state", "requests")
        if key in stored
    }
    for attempt in (stored, needed | {"preset": "custom"}):
        with contextlib.suppress(ValidationError):
            return ChargerConfig.model_validate(attempt)
    return None
