"""Whatever can stop a charge: chargers, and monitors with a switch or a limit of their own."""

import json
import re

from tests.support.standins.bench import Device, Out
from tests.support.standins.monitors import Batmon, BatteryEmulator, Esphome, Venus

OFF, LOW, FULL = 0.0, 0.3, 1.0  # shares of the charging current


def on_off(state):
    return "ON" if state else "OFF"


class ChargerDevice(Device):
    """`advance` is the charger's own part of a second, which needs no readings."""

    levels = (OFF, FULL)  # that its owner can choose

    @property
    def level(self):
        """As it is set. `charging` may follow a little later."""
        return FULL if self.charging else OFF

    def step(self, second, readings):
        return super().step(second, readings) + self.advance(second)

    def advance(self, second):
        return []

    def owner_sets(self, level, second):
        """By hand or in its own app, and so not through the broker."""
        self.charging = bool(level)
        return self.announce()

    def announce(self):
        return []

    def reconnect(self):
        return self.announce()

    def reboot(self):
        return self.reconnect()

    def leftovers(self):
        return super().leftovers() + self.announce()


class Native(ChargerDevice):
    """Obeys the service's own commands, and ends a lease on its own clock."""

    def __init__(self, pack_id="p"):
        self.listens_to = (f"bms/{pack_id}/charger/command",)
        self._ends_s, self._wanted = {}, True

    def hear(self, topic, payload, second):
        command = json.loads(payload)
        if command["action"] == "pause":
            self._ends_s.setdefault(command["id"], second + command["lease_s"])
        elif command["id"] in self._ends_s:
            self._ends_s[command["id"]] = second
        return self.advance(second)

    def advance(self, second):
        self.charging = self._wanted and second >= max(self._ends_s.values(), default=0)
        return []

    def owner_sets(self, level, second):
        self._wanted = bool(level)
        return self.advance(second)


class Relay(ChargerDevice):
    """Latches, and says nothing."""

    listens_to = ("relay/set",)

    def hear(self, topic, payload, second):
        self.charging = payload == "ON"
        return []


class EsphomeWithSwitch(ChargerDevice, Esphome):
    """Shows a command at once, even with the BMS out of reach. The truth comes with the next good poll."""

    discharging = _shown = True

    @property
    def listens_to(self):
        return [f"{self.node}/switch/{self.named}charging/command"]

    def _switch(self, name, state):
        return Out(f"{self.node}/switch/{self.named}{name}/state", on_off(state), True)

    def _show(self, state):
        changed, self._shown = state != self._shown, state
        return [self._switch("charging", state)] if changed else []

    def announce(self):
        return [self._switch("charging", self._shown), self._switch("discharging", self.discharging)]

    def advance(self, second):
        return self._show(self.charging) if self.linked and second % self.period_s == 0 else []

    def owner_sets(self, level, second):
        self.charging = bool(level)
        return []

    def hear(self, topic, payload, second):
        wanted = {"ON": True, "OFF": False, "TOGGLE": not self._shown}.get(payload, self._shown)
        if self.linked:
            self.charging = wanted
        return self._show(wanted)


class BatmonWithSwitch(ChargerDevice, Batmon):
    """Subscribes only once, so any reconnection leaves it deaf until it is restarted."""

    linked, deaf = True, False

    @property
    def listens_to(self):
        return [f"homeassistant/switch/{self.alias.replace('/', '_')}/charge/set"]

    def advance(self, second):
        return self._send(second, {"switch/charge": on_off(self.charging)}) if self.linked else []

    def reconnect(self):
        self.deaf = True
        return []

    def reboot(self):
        self.deaf = False
        return []

    def hear(self, topic, payload, second):
        if self.deaf:
            return []
        wanted = payload.lower() == "on"
        if self.linked:
            self.charging = wanted
        return self._send(second, {"switch/charge": on_off(wanted)})


class VenusWithDvcc(ChargerDevice, Venus):
    """DVCC acts every 3 s."""

    LIMIT = "settings/0/Settings/SystemSetup/MaxChargeCurrent"
    levels = (OFF, LOW, FULL)

    def __init__(self, portal="c0619ab12345", limit_a=35):
        super().__init__(portal)
        self.listens_to = [*self.listens_to, f"W/{portal}/#"]
        self.bus[self.LIMIT] = self._full_a = limit_a

    @property
    def level(self):
        return self.bus[self.LIMIT] / self._full_a

    def advance(self, second):
        if second % 3 == 0:
            self.charging = self.bus[self.LIMIT] != 0
        return []

    def owner_sets(self, level, second):
        return self._set(second, {self.LIMIT: level * self._full_a})

    def hear(self, topic, payload, second):
        verb, _, path = topic.split("/", 2)
        if verb == "W":
            return self._set(second, {path: json.loads(payload)["value"]})
        return Venus.hear(self, topic, payload, second)


class EmulatorWithLimits(ChargerDevice, BatteryEmulator):
    """The inverter sees a limit one poll late. A discharge limit of 0 cuts the house.

    Each SET_LIMITS cancels whichever limit it leaves out.
    """

    def __init__(self, host="BE"):
        super().__init__(host)
        self.listens_to = [f"{host}/command/+"]
        self.limit_da = self.discharge_limit_da = None
        self._expires_s = 0
        self.equipment_stop = self.house_was_cut = False

    @property
    def level(self):
        return OFF if self.limit_da == 0 or self.equipment_stop else FULL

    def advance(self, second):
        if second > self._expires_s:
            self.limit_da = self.discharge_limit_da = None
        if second % 5 == 2:
            self.charging = bool(self.level)
        return []

    def owner_sets(self, level, second):
        self.equipment_stop = not level
        return []

    def hear(self, topic, payload, second):
        if topic.endswith("/RESUME"):
            self.equipment_stop = False
        elif topic.endswith("/SET_LIMITS"):
            integers = {key: value for key, value in json.loads(payload).items() if isinstance(value, int)}
            self.limit_da, self._expires_s = integers.get("max_charge"), second + integers.get("timeout", 30)
            self.discharge_limit_da = integers.get("max_discharge")
            self.house_was_cut |= self.discharge_limit_da == 0
        return []


class Evcc(ChargerDevice):
    """A loadpoint. It acts and repeats its mode in a 30 s loop, and clears each /set topic after use."""

    listens_to = ("evcc/loadpoints/1/mode/set",)
    levels = (OFF, LOW, FULL)

    def __init__(self, mode="minpv"):
        self.mode, self.boost = mode, False
        self._modes = {OFF: "off", LOW: "pv", FULL: mode}

    @property
    def level(self):
        return {mode: level for level, mode in self._modes.items()}.get(self.mode, FULL)

    def announce(self):
        shown = {"mode": self.mode, "batteryBoost": json.dumps(self.boost)}
        return [Out(f"evcc/loadpoints/1/{key}", text, True) for key, text in shown.items()]

    def advance(self, second):
        if second % 30 != 13:
            return []
        self.charging = self.mode != "off"
        return self.announce()[:1]

    def owner_sets(self, level, second):
        return self.hear(self.listens_to[0], self._modes[level], second)

    def hear(self, topic, payload, second):
        if payload not in ("off", "now", "pv", "minpv") or payload == self.mode:
            return [Out(topic, "", True)] * bool(payload)
        self.mode, self.boost = payload, False
        return [*self.announce(), Out(topic, "", True)]


class EvccBattery(ChargerDevice):
    """External control lapses after a minute, and its end writes evcc's own limit over the owner's."""

    listens_to = ("evcc/site/batteryMode/set",)
    levels = ()
    OWN_LIMIT_A = 60

    def __init__(self, limit_a=OWN_LIMIT_A):
        self.limit_a, self.external, self._applied, self._set_s = limit_a, "unknown", "unknown", 0

    def announce(self):
        return [Out("evcc/site/batteryModeExternal", self.external, True)]

    def set_external(self, mode, second):
        changed, self.external, self._set_s = mode != self.external, mode, second
        return self.announce() if changed else []

    def advance(self, second):
        outs = self.set_external("unknown", second) if second - self._set_s > 60 else []
        if second % 30 == 13 and self.external != self._applied:
            self._applied = self.external
            self.limit_a = 0 if self.external == "holdcharge" else self.OWN_LIMIT_A
            self.charging = self.limit_a > 0
        return outs

    def hear(self, topic, payload, second):
        mode = "unknown" if payload == "none" else payload
        return [*self.set_external(mode, second), Out(topic, "", True)] if payload else []


class Tasmota(ChargerDevice):
    """A plug with one relay. It retains nothing, and plain Power leaves a running TimedPower alone.

    Every Power ON starts PulseTime afresh. A reboot loses the timers and restores the relay.
    """

    def __init__(self, topic="plug", pulse_s=0):
        self.topic, self.pulse_s = topic, pulse_s
        self.listens_to = [f"cmnd/{topic}/#"]
        self.timer = None  # when, and what the relay does then
        self._pulse_ends_s = pulse_s

    def _power(self, word, second):
        if word:
            self.charging = word.lower() in ("on", "1")
            self._pulse_ends_s = second + self.pulse_s if self.charging and self.pulse_s else 0
        state = on_off(self.charging)
        return [self._result({"POWER": state}), Out(f"stat/{self.topic}/POWER", state)]

    def _result(self, answer):
        return Out(f"stat/{self.topic}/RESULT", json.dumps(answer))

    def advance(self, second):
        if self.timer and second >= self.timer[0]:
            word, self.timer = self.timer[1], None
            return self._power(word, second)
        return self._power("off", second) if 0 < self._pulse_ends_s <= second else []

    def owner_sets(self, level, second):
        return self._power(on_off(level), second)

    def reboot(self):
        self.timer = None
        return self._power("", 0)

    def hear(self, topic, payload, second):
        command = topic.rpartition("/")[2].lower()
        if command == "backlog":
            parts = [part.strip().partition(" ") for part in payload.split(";")]
            return [out for name, _, argument in parts for out in self.hear(name, argument, second)]
        if re.fullmatch("power1?", command):
            return self._power(payload, second)
        if command == "pulsetime1" and not payload:  # above 111, in seconds plus 100
            return [
                self._result({"PulseTime1": {"Set": self.pulse_s and self.pulse_s + 100, "Remaining": 0}})
            ]
        if command == "timedpower1":
            self.timer = None
            if payload:
                milliseconds, _, word = payload.partition(",")
                off = word.lower() in ("0", "off")
                self.timer = (second + int(milliseconds) / 1000, on_off(off))
                return self._power(on_off(not off), second)
        return []


class Shelly(ChargerDevice):
    """Gen2 or later, with status updates at their default: it reports only when asked.

    Each Switch.Set replaces the running timer, with its toggle_after or with the owner's auto-off or auto-on.
    Shelly's docs do not promise that, hence `keeps_timer`. A reboot loses the timer and restores the relay.
    """

    def __init__(self, prefix="shellyplus1-a8032ab12345", auto_off_s=0, auto_on_s=0, keeps_timer=False):
        self.prefix, self.keeps_timer, self._timer = prefix, keeps_timer, None
        self._auto_s = {True: auto_off_s, False: auto_on_s}
        self.listens_to = [f"{prefix}/rpc", f"{prefix}/command/switch:0"]
        self._set(True, 0, "init")

    def _set(self, on, second, source, toggle_after=0):
        self.charging, self._source = on, source
        if duration_s := toggle_after or self._auto_s[on]:
            self._timer = second, duration_s
        elif not self.keeps_timer:
            self._timer = None

    def advance(self, second):
        if self._timer and second >= sum(self._timer):
            self._timer = None
            self._set(not self.charging, second, "timer")
        return []

    def owner_sets(self, level, second):
        self._set(bool(level), second, "loopback")  # as a schedule does
        return []

    def reboot(self):
        self._timer, self._source = None, "init"
        return []

    def hear(self, topic, payload, second):
        if payload == "status_update":
            status = {"id": 0, "source": self._source, "output": self.charging}
            if self._timer:
                status |= {"timer_started_at": self._timer[0], "timer_duration": self._timer[1]}
            return [Out(f"{self.prefix}/status/switch:0", json.dumps(status))]
        call, was_on = json.loads(payload), self.charging
        if call["method"] != "Switch.Set" or call["params"]["id"] != 0:
            return []
        self._set(call["params"]["on"], second, "MQTT", call["params"].get("toggle_after", 0))
        return [Out(f"{call['src']}/rpc", json.dumps({"id": call["id"], "result": {"was_on": was_on}}))]


class OpenEvse(ChargerDevice):
    """All MQTT clients share one claim. Each message is merged into it, and a release drops it whole.

    The owner's override outranks it.
    """

    listens_to = ("openevse/claim/set",)

    def __init__(self):
        self.claim, self.override = None, None

    @property
    def charging(self):
        return (self.override or (self.claim or {}).get("state")) != "disabled"

    @property
    def pilot_a(self):
        return min((self.claim or {}).get(key, 32) for key in ("charge_current", "max_current"))

    def announce(self):
        claim = {"priority": 500, "auto_release": False} | self.claim if self.claim else {"state": "null"}
        shown = {"claim": claim, "override": {"state": self.override or "null"}}
        return [Out(f"openevse/{name}", json.dumps(fields), True) for name, fields in shown.items()]

    def owner_sets(self, level, second):
        self.override = (None if self.override else "active") if level else "disabled"
        return self.announce()

    def reboot(self):
        self.claim = None
        return self.announce()

    def hear(self, topic, payload, second):
        if payload == "release" and self.claim is None:
            return []
        self.claim = None if payload == "release" else (self.claim or {}) | json.loads(payload)
        return self.announce()
