"""The pause machine and a real preset, wired to a stand-in through a network that can fail. No I/O.

The verdicts come from the stand-in's true state. Of the service they use only whether its alarm is raised.
"""

import contextlib
import json
from collections import Counter, deque
from collections.abc import Callable
from typing import NamedTuple

from relaxtrack.control.pause import Feedback, PausePlan
from relaxtrack.runtime.charger import ChargerControl
from relaxtrack.runtime.mqtt.link import Router
from relaxtrack.wire.equipment.config import ChargerConfig, SourceConfig
from relaxtrack.wire.ports import Publish, Rejection
from relaxtrack.wire.topics import PackTopics
from tests.support.standins import chargers
from tests.support.standins.bench import Out

STEP_S = 5
CHARGER_A = 20.0
PLAN = PausePlan(rest_s=120, stop_timeout_s=60, allowance_s=240)
LEASE_S = 180
SILENCE_S, GAP_S = 30, 65  # the engine's
# The lease, the longest wait between two resumes, a minute for a slow charger and two for late messages.
STRANDED_S = LEASE_S + 300 + 60 + 120
UNALARMED_S = LEASE_S + 120 + 60


class Installation(NamedTuple):
    device: Callable[[], chargers.ChargerDevice]
    charger: dict
    monitors: bool = False  # the same device reads the cells, and its switch is in series with them


def _relay(**more: object) -> dict:
    pause, resume = ({"topic": "relay/set", "payload": word} for word in ("OFF", "ON"))
    return {"preset": "custom", "pause": pause, "resume": resume, **more}


RIGS = {
    "native": Installation(chargers.Native, {}),
    "esphome": Installation(chargers.EsphomeWithSwitch, {"preset": "esphome", "prefix": "jk-bms"}, True),
    "esphome, 30 s poll": Installation(
        lambda: chargers.EsphomeWithSwitch(period_s=30), {"preset": "esphome", "prefix": "jk-bms"}, True
    ),
    "esphome, another monitor": Installation(
        chargers.EsphomeWithSwitch, {"preset": "esphome", "prefix": "jk-bms"}
    ),
    "batmon": Installation(
        lambda: chargers.BatmonWithSwitch("van/a"), {"preset": "batmon", "prefix": "van/a"}, True
    ),
    "victron": Installation(chargers.VenusWithDvcc, {"preset": "victron", "prefix": "c0619ab12345"}),
    "battery-emulator": Installation(
        chargers.EmulatorWithLimits, {"preset": "battery-emulator", "prefix": "BE"}
    ),
    "evcc": Installation(chargers.Evcc, {"preset": "evcc"}),
    "evcc-battery": Installation(chargers.EvccBattery, {"preset": "evcc-battery", "accept_risk": True}),
    "openevse": Installation(chargers.OpenEvse, {"preset": "openevse", "prefix": "openevse"}),
    "shelly": Installation(lambda: chargers.Shelly("shelly"), {"preset": "shelly", "prefix": "shelly"}),
    "tasmota": Installation(chargers.Tasmota, {"preset": "tasmota", "prefix": "plug"}),
    "custom, no feedback": Installation(chargers.Relay, _relay()),
}


class Line:
    """One way between the equipment and the broker. Like MQTT, it keeps the order."""

    def __init__(self) -> None:
        self.lost: Callable[[], bool] = bool
        self.delay_s, self.longest_s, self.repeats = 0, 0, False
        self._queue: deque[tuple[int, Out]] = deque()

    def put(self, out: Out, now_s: int) -> None:
        self.longest_s = max(self.longest_s, self.delay_s)
        if not self.lost():
            self._queue.extend([(now_s + self.delay_s, out)] * (1 + self.repeats))

    def take(self, now_s: int) -> Out | None:
        return self._queue.popleft()[1] if self._queue and self._queue[0][0] <= now_s else None


class ModelSite:
    def __init__(self, rig: Installation, device: chargers.ChargerDevice | None = None) -> None:
        self.rig, self.device = rig, device or rig.device()
        self.config = ChargerConfig(**rig.charger)
        self._source = SourceConfig(preset="esphome", prefix=self.config.prefix if rig.monitors else "other")
        self.now_s, self.commands, self.reports = 0, Line(), Line()
        self.connected = self.telemetry = self.disk_works = True
        self.offline = self.full = False
        self.sun, self.second_a, self.load_a, self.before_a = 1.0, 0.0, 0.0, 0.0
        self.disk: dict = {}
        self.sent: list[tuple[int, str]] = []
        self.verdicts: Counter[str] = Counter()
        self.control: ChargerControl | None = None
        self._retained: dict[str, Out] = {}
        self._to_device, self._heard = Router(), False
        for name in self.device.listens_to:
            self._to_device.add(name, lambda *_: setattr(self, "_heard", True))
        self._sampled_s = self._counted_s = self._rest_s = self._pauses = 0
        self.wish = chargers.FULL  # the owner's
        self._changed_s = self._stranded_s = self._unalarmed_s = self._ran_s = 0
        self._stop_could_be_ours = self._lease_ended_unseen = False
        self._paused_s = -LEASE_S
        self.say(self.device.announce())
        self.start()
        self.run(40)

    # The service.

    @property
    def machine(self):
        return self.control.machine

    @property
    def alarmed(self) -> bool:
        return self.control is not None and self.machine.phase == "fault"

    def start(self, config: ChargerConfig | None = None) -> None:
        config, topics = config or self.config, PackTopics("bms", "p")
        self.control = ChargerControl(config, self._source, 4, topics, lambda: self.now_s, self._send)
        was_connected, self.connected = self.connected, False
        self.control.recover(json.loads(json.dumps(self.disk)))
        self._topics, self._counted_s = set(self.control.topics), self.now_s
        self.connect(was_connected)

    def kill(self) -> None:
        self.control = None

    def terminate(self) -> None:
        self.machine.abandon("shutdown")
        self._pass_messages()
        self.control.hurry("shutdown")
        self._pass_messages()
        self.machine.leave()
        self._save()
        self.kill()

    def connect(self, up: bool) -> None:
        self.connected = up
        if self.control:
            for out in self._retained.values() if up else ():
                self._receive(out, retained=True)
            self.control.connection(up)

    def pause(self, crash: bool = False) -> bool:
        """As the driver does. `crash`: between the write and the command."""
        if not (self.control and self.connected) or self.machine.open or self.control.refusal():
            return False
        self._pauses, self.before_a = self._pauses + 1, self.current_a
        self.machine.decide(f"p{self._pauses}", self.current_a, PLAN)
        if self.config.latches and not self._save():
            self.machine.abandon("store_failed")
        elif crash:
            self.kill()
        else:
            self.machine.stored()
            self._paused_s = self.now_s
            self._pass_messages()
        return True

    def _save(self) -> bool:
        if self.disk_works and self.control and self.control.unsaved:
            self.disk, self.control.unsaved = dict(self.control.records), False
        return self.disk_works

    def _send(self, message: Publish, action: str = "", on_ack: Callable[[], None] | None = None) -> None:
        if self.connected:
            out = Out(message.topic, message.payload.decode())
            self.commands.put(out, self.now_s)
            self.sent += [(self.now_s, action)] * bool(action)
            if message.topic in self._topics:  # the broker returns it to its subscribers
                self._receive(out, retained=False)
            if on_ack:
                on_ack()

    def _receive(self, out: Out, retained: bool) -> None:
        if self.control and self.connected and out.topic in self._topics:
            with contextlib.suppress(Rejection):
                self.control.receive(out.topic, out.payload.encode(), retained)

    # The world.

    @property
    def current_a(self) -> float:
        device = self.device
        ours_a = CHARGER_A * self.sun * (device.level or chargers.FULL) * device.charging * (not self.full)
        return ours_a + self.second_a * (device.charging or not self.rig.monitors) - self.load_a

    @property
    def watched(self) -> bool:
        reporting = not self.rig.monitors or (self.device.linked and not self.offline)
        return bool(self.control) and self.connected and self.telemetry and reporting

    def say(self, outs: list[Out]) -> None:
        for out in () if self.offline else outs:
            self.reports.put(out, self.now_s)

    def owner_sets(self, level: float) -> None:
        # Only a charge that was seen to flow again shows that a later stop is not ours.
        self._stop_could_be_ours = not level and (self._ran_s < 60 or self.now_s < self._paused_s + LEASE_S)
        self.wish, self._changed_s = level, self.now_s
        self.say(self.device.owner_sets(level, self.now_s))
        self._pass_messages()

    def run(self, duration_s: float) -> "ModelSite":
        for _ in range(round(duration_s / STEP_S)):
            self.step()
        return self

    def step(self) -> None:
        self._save()  # so a kill can lose the latest change
        for second in range(self.now_s + 1, self.now_s + STEP_S + 1):
            self.say(self.device.advance(second))
        self.now_s += STEP_S
        self._pass_messages()
        if self.control:
            self.control.tick()
            self._pass_messages()
            self._sample()
            self._pass_messages()
            self.machine.events.clear()
        self._judge()

    def _pass_messages(self) -> None:
        while True:
            if report := self.reports.take(self.now_s):
                if report.retain:
                    self._retained[report.topic] = report
                self._receive(report, retained=False)
            elif command := self.commands.take(self.now_s):
                self._obey(command)
            else:
                return

    def _obey(self, command: Out) -> None:
        self._heard, before = False, self.device.level
        self._to_device.route(command.topic, b"", False)
        if self._heard and not self.offline:
            self.say(self.device.hear(command.topic, command.payload, self.now_s))
        if self.device.level < before:
            self._ran_s = 0
        elif self.device.level > max(before, self.wish):
            self._judge_raise()

    def _sample(self) -> None:
        step_s = self.now_s - self._counted_s
        if self.watched:
            current_a, after_gap = self.current_a, self.now_s - self._sampled_s > GAP_S
            self._rest_s = (self._rest_s + STEP_S) * (abs(current_a) < 0.5 and not after_gap)
            rest = {"resting": self._rest_s > 0, "rested": self._rest_s >= 120}
            feedback = Feedback(current_a, current_a >= 0.5, full=self.full, after_gap=after_gap, **rest)
            self._sampled_s = self._counted_s = self.now_s
            self.machine.observe(step_s, feedback)
        elif self.now_s - self._sampled_s >= SILENCE_S:
            self._counted_s = self.now_s
            self.machine.wait_blind(step_s, "telemetry_silent")

    # The verdicts.

    @property
    def reachable(self) -> bool:
        """A resume that depends on the charger's state is sent only where that can be read too."""
        device, lines = self.device, (self.commands, self.reports)[: 1 + self.config.reads_before_resume]
        listening = getattr(device, "linked", True) and not getattr(device, "deaf", False)
        whole = all(line.lost is bool for line in lines)
        return bool(self.control) and self.connected and not self.offline and listening and whole

    def _judge(self) -> None:
        off = self.wish > 0 and not self.device.charging
        flowing = self.device.charging and self.sun == 1 and self.load_a < CHARGER_A / 10
        self._ran_s += STEP_S * (flowing and self.watched and self.reachable and self.reports.lost is bool)
        self._lease_ended_unseen |= (
            off and not self.watched and self.now_s >= self._paused_s + LEASE_S - GAP_S
        )
        self._stranded_s = (self._stranded_s + STEP_S) * (off and self.reachable)
        self._unalarmed_s = (self._unalarmed_s + STEP_S) * (off and bool(self.control) and not self.alarmed)
        if self._stranded_s == STRANDED_S:
            lease_lost = self._lease_ended_unseen and not self.config.latches
            self.verdicts["lease lost unseen" if lease_lost else "stranded"] += 1
        self.verdicts["unalarmed"] += self._unalarmed_s == UNALARMED_S

    def _judge_raise(self) -> None:
        late_s = self.commands.longest_s + self.reports.longest_s
        if self._stop_could_be_ours and not self.wish:
            self.verdicts["stop like ours"] += 1
        elif self.now_s - self._changed_s <= late_s or self._changed_s <= self._paused_s + late_s:
            self.verdicts["crossed"] += 1
        else:
            self.verdicts["raised"] += 1
        self.wish = self.device.level
