"""The pause machine and a real preset, wired to a stand-in through a network that can fail. No I/O.

The verdicts come from the stand-in's true state. Of the service they use only whether its alarm is raised.
"""

from collections import Counter, deque
from collections.abc import Callable
from typing import NamedTuple

from benchmarks.faults.instance import CELLS_V, OrphanProcess, Process, ServedProcess, StateDir
from relaxtrack.control.events import Frame
from relaxtrack.control.pause import PausePlan
from relaxtrack.runtime.mqtt.link import Router
from relaxtrack.wire.equipment.config import ChargerConfig, SourceConfig
from relaxtrack.wire.ports import Publish
from tests.support.standins import chargers
from tests.support.standins.bench import Out

STEP_S = 5
CHARGER_A = 20.0
PLAN = PausePlan(rest_s=120, stop_timeout_s=60, allowance_s=240)
LEASE_S = 180
GAP_S = 65  # the engine's
RESCUE_S, RESTART_S = 10, 30  # of a refused start, and from one to the next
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
        self.source = SourceConfig().model_copy(update={"prefix": self.config.prefix * rig.monitors})
        self.now_s, self.commands, self.reports = 0, Line(), Line()
        self.connected = self.telemetry = True
        self.offline = self.full = False
        self.sun, self.second_a, self.load_a, self.before_a = 1.0, 0.0, 0.0, 0.0
        self.folder, self.pack_id = StateDir(), "p"
        self.booted_s, self.clock_offset_s = 0, 1.7e9
        self.sent: list[tuple[int, str]] = []
        self.verdicts: Counter[str] = Counter()
        self.main: Process | None = None
        self.running: list[Process] = []  # the main process unless it hangs, and any standby
        self._orphans: list[OrphanProcess] = []  # within the main process
        self.refusing = self.disabling = False
        self._last_words = self._disabled = self._stopped_after_disable = False
        self._claims: deque[Out] = deque()
        self._retained: dict[str, Out] = {}
        self._to_device, self._heard = Router(), False
        for name in self.device.listens_to:
            self._to_device.add(name, lambda *_: setattr(self, "_heard", True))
        self._pauses = self._sent_at_stop = 0
        self.wish = chargers.FULL  # the owner's
        self._changed_s = self._stranded_s = self._unalarmed_s = self._ran_s = 0
        self._stop_could_be_ours = self._lease_ended_unseen = False
        self._paused_s = -LEASE_S
        self.say(self.device.announce())
        self.start()
        self.run(40)

    # The service.

    @property
    def control(self):
        return self.main and self.main.control

    @property
    def machine(self):
        return self.control.machine

    @property
    def disk(self) -> dict:
        return self.folder.records[self.pack_id]

    @disk.setter
    def disk(self, records: dict) -> None:
        self.folder.records[self.pack_id] = records

    @property
    def alarmed(self) -> bool:
        said = self.refusing and self._last_words
        return said or any(process.control.machine.phase == "fault" for process in self.running)

    def start(self, config: ChargerConfig | None = None) -> None:
        self.main = ServedProcess(self, self.folder, config or self.config)
        self.launch(self.main)
        for home in self.folder.records.keys() - {self.pack_id}:
            left = {k: v for k, v in self.folder.open_pauses(home).items() if not self.control.commands(v)}
            if left:
                self._orphans.append(OrphanProcess(self, self.folder, home, left))
                self.launch(self._orphans[-1])

    def start_orphan(self) -> None:
        for home in list(self.folder.records):
            if not self.main and (records := self.folder.open_pauses(home)):
                self.main = OrphanProcess(self, self.folder, home, records)
                self.launch(self.main)

    def launch(self, process: Process) -> None:
        self.running.append(process)
        process.connect(self.connected)
        self.pass_messages()

    def halt(self, process: Process | None) -> None:
        self.running = [each for each in self.running if each is not process]
        if not self.refusing:  # whichever process comes next waits afresh before it raises the alarm
            self._unalarmed_s = 0

    def kill(self) -> None:
        for process in (self.main, *self._orphans):
            self.halt(process)
        self.main, self._orphans = None, []

    def terminate(self) -> None:
        if self.main in self.running:
            self.machine.abandon("shutdown")
            self.pass_messages()
            self.control.hurry("shutdown")
            self.pass_messages()
            if isinstance(self.main, ServedProcess):
                self.machine.leave()
            self.main.save()
        self.kill()

    def connect(self, up: bool) -> None:
        self.connected = up
        for process in self.running[:]:
            process.connect(up)

    def pause(self, crash: bool = False) -> bool:
        """As the driver does. `crash`: between the write and the command."""
        main = self.main
        if not (main in self.running and self.connected and main.control.ownership.owned):
            return False
        if self.machine.open or self.machine.disabled or self.control.refusal():
            return False
        self._pauses, self.before_a = self._pauses + 1, self.current_a
        self.machine.decide(f"p{self._pauses}", self.current_a, PLAN)
        if self.config.latches and not main.save():
            self.machine.abandon("store_failed")
        elif crash:
            self.kill()
        else:
            self.machine.stored()
            self._paused_s = self.now_s
            self.pass_messages()
        return True

    def _supervise(self) -> None:
        """While every start is refused."""
        if self.now_s % RESTART_S == 0:
            self.start_orphan()
        elif self.now_s % RESTART_S == RESCUE_S and self.main:
            control = self.control
            self.terminate()
            self._last_words = bool(control.warning())

    # The broker.

    def publish(self, message: Publish, action: str) -> None:
        out = Out(message.topic, message.payload.decode(), message.retain)
        if out.topic.endswith("/owner"):
            self._claims.append(out)
        else:
            self.commands.put(out, self.now_s)
            self.sent += [(self.now_s, action)] * bool(action)
            self._deliver(out)  # the broker returns it to its subscribers

    def retained(self) -> list[Out]:
        return list(self._retained.values())

    def lose_retained_claims(self) -> None:
        self._retained = {topic: out for topic, out in self._retained.items() if not topic.endswith("/owner")}

    def _deliver(self, out: Out) -> None:
        if out.retain:
            self._retained[out.topic] = out
        for process in self.running[:] if self.connected else ():
            process.receive(out, retained=False)

    # The world.

    @property
    def current_a(self) -> float:
        device = self.device
        ours_a = CHARGER_A * self.sun * (device.level or chargers.FULL) * device.charging * (not self.full)
        return ours_a + self.second_a * (device.charging or not self.rig.monitors) - self.load_a

    @property
    def watched(self) -> bool:
        reporting = not self.rig.monitors or (self.device.linked and not self.offline)
        return bool(self.running) and self.connected and self.telemetry and reporting

    def say(self, outs: list[Out]) -> None:
        for out in () if self.offline else outs:
            self.reports.put(out, self.now_s)

    def owner_sets(self, level: float) -> None:
        # Only a charge that was seen to flow again shows that a later stop is not ours.
        self._stop_could_be_ours = not level and (self._ran_s < 60 or self.now_s < self._paused_s + LEASE_S)
        self.wish, self._changed_s, self._stopped_after_disable = level, self.now_s, False
        self.say(self.device.owner_sets(level, self.now_s))
        self.pass_messages()

    def run(self, duration_s: float) -> "ModelSite":
        for _ in range(round(duration_s / STEP_S)):
            self.step()
        return self

    def step(self) -> None:
        for process in self.running:  # so a kill can lose the latest change
            process.save()
        if self.disabling:
            self._disable_and_stop()
        for second in range(self.now_s + 1, self.now_s + STEP_S + 1):
            self.say(self.device.advance(second))
        self.now_s += STEP_S
        self.pass_messages()
        if self.refusing:
            self._supervise()
        for process in self.running[:]:
            process.step(
                Frame(self.now_s + self.clock_offset_s, self.current_a, CELLS_V) if self.watched else None
            )
            self.pass_messages()
        self._judge()

    def _disable_and_stop(self) -> None:
        """As the manual says: send `disable`, and wait until the service shows the pause to be over."""
        speakers = [each for each in self.running if each.linked and each.control.ownership.owned]
        if speakers and not self._disabled:
            self._disabled = True
            for process in self.running:
                process.disable()
        elif speakers and self.device.charging and not any(each.control.machine.open for each in speakers):
            self.owner_sets(chargers.OFF)
            self.disabling, self._stopped_after_disable = False, True
            self.verdicts["stops after disable"] += 1
            self._sent_at_stop = len(self.sent)

    def pass_messages(self) -> None:
        while True:
            if self._claims:
                self._deliver(self._claims.popleft())
            elif report := self.reports.take(self.now_s):
                self._deliver(report)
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

    # The verdicts.

    @property
    def _up(self) -> bool:
        return bool(self.running) or self.refusing

    @property
    def reachable(self) -> bool:
        """A resume that depends on the charger's state is sent only where that can be read too."""
        device, lines = self.device, (self.commands, self.reports)[: 1 + self.config.reads_before_resume]
        listening = getattr(device, "linked", True) and not getattr(device, "deaf", False)
        whole = all(line.lost is bool for line in lines)
        return self._up and self.connected and not self.offline and listening and whole

    def _judge(self) -> None:
        off = self.wish > 0 and not self.device.charging
        flowing = self.device.charging and self.sun == 1 and self.load_a < CHARGER_A / 10
        self._ran_s += STEP_S * (flowing and self.watched and self.reachable and self.reports.lost is bool)
        self._lease_ended_unseen |= (
            off and not self.watched and self.now_s >= self._paused_s + LEASE_S - GAP_S
        )
        self._stranded_s = (self._stranded_s + STEP_S) * (off and self.reachable)
        self._unalarmed_s = (self._unalarmed_s + STEP_S) * (off and self._up and not self.alarmed)
        if self._stranded_s == STRANDED_S:
            untimed = self._lease_ended_unseen or self.booted_s >= self._paused_s
            lease_lost = untimed and not self.config.latches
            self.verdicts["lease lost unseen" if lease_lost else "stranded"] += 1
        self.verdicts["unalarmed"] += self._unalarmed_s == UNALARMED_S

    def _judge_raise(self) -> None:
        late_s = self.commands.longest_s + self.reports.longest_s
        if self._stopped_after_disable:
            sent_since = self._sent_at_stop < len(self.sent)
            self.verdicts["undone after disable" if sent_since else "crossed after disable"] += 1
        elif self._stop_could_be_ours and not self.wish:
            self.verdicts["stop like ours"] += 1
        elif self.now_s - self._changed_s <= late_s or self._changed_s <= self._paused_s + late_s:
            self.verdicts["crossed"] += 1
        else:
            self.verdicts["raised"] += 1
        self.wish = self.device.level
