"""What each kind of charger speaks, written as a user would write it in the config."""

from typing import Any

from relaxtrack.wire.equipment.presets.monitors import VENUS_KEEP_ALIVE

_VENUS_LIMIT = "{prefix}/settings/0/Settings/SystemSetup/MaxChargeCurrent"
_MOSFET = (
    "If this switch is the BMS's own, a pause opens the charge MOSFET under current. That can wreck an "
    "alternator, a wind turbine or any source that needs the battery as its load."
)


def _shelly_set(parameters: str) -> dict[str, str]:
    call = '{"id": 1, "src": "relaxtrack", "method": "Switch.Set", "params": {"id": {device}, %s}}'
    return {"topic": "{prefix}/rpc", "payload": call % parameters}


CHARGERS: dict[str, dict[str, Any]] = {
    # These two show a command at once, whether or not the BMS has got it.
    "esphome": {
        "device": "charging",
        "pause": {"topic": "{prefix}/switch/{device}/command", "payload": "OFF"},
        "resume": {"topic": "{prefix}/switch/{device}/command", "payload": "ON"},
        "state": {"topic": "{prefix}/switch/{device}/state", "paused": "OFF", "required": False},
        # A JBD writes both MOSFETs at once, so one that protection holds off would stay off.
        "guards": [{"topic": "{prefix}/switch/dis{device}/state", "safe": "ON", "reason": "discharge_off"}],
        "caution": _MOSFET,
    },
    "batmon": {
        "device": "charge",
        "pause": {"topic": "homeassistant/switch/{flat_prefix}/{device}/set", "payload": "OFF"},
        "resume": {"topic": "homeassistant/switch/{flat_prefix}/{device}/set", "payload": "ON"},
        "state": {"topic": "{prefix}/switch/{device}", "paused": "OFF", "required": False, "max_age_s": 60},
        "caution": f"{_MOSFET} After any reconnection batmon hears no command until it is restarted, "
        "so one during a pause leaves charging off until then.",
    },
    "victron": {
        "pause": {"topic": "W/" + _VENUS_LIMIT, "payload": '{"value": 0}'},
        "resume": {"topic": "W/" + _VENUS_LIMIT, "payload": '{"value": {earlier}}'},
        "state": {
            "topic": "N/" + _VENUS_LIMIT,
            "path": "value",
            "paused": "0",
            "max_age_s": 30,
            "echoes": False,
        },
        "requests": [VENUS_KEEP_ALIVE, {"topic": "R/" + _VENUS_LIMIT, "every_s": 10}],
    },
    # Never RESUME, which also clears an operator's stop, never a large limit, which replaces the user's,
    # and no limit on discharge, which would cut the house.
    "battery-emulator": {
        "pause": {
            "topic": "{prefix}/command/SET_LIMITS",
            "payload": '{"max_charge": 0, "timeout": {lease_s}}',
        },
        "resume": {"topic": "{prefix}/command/SET_LIMITS", "payload": "{}"},
        # Each SET_LIMITS cancels the limits of the one before.
        "shared": True,
        "timeout_path": "timeout",
        "caution": "A pause cancels any limit that another client set while this service was not listening. "
        "With the Deye off-grid workaround the inverter is told 100 % SOC during a pause. "
        "The BYD-Modbus and VCU inverter drivers ignore the pause.",
    },
    "evcc": {
        "prefix": "evcc",
        "device": "1",
        "pause": {"topic": "{prefix}/loadpoints/{device}/mode/set", "payload": "off"},
        "resume": {"topic": "{prefix}/loadpoints/{device}/mode/set", "payload": "{earlier}"},
        # It repeats the mode in every control loop, and loadpoints take turns at those.
        "state": {
            "topic": "{prefix}/loadpoints/{device}/mode",
            "paused": "off",
            "max_age_s": 300,
            "echoes": False,
        },
        # Any change of mode cancels it.
        "guards": [
            {"topic": "{prefix}/loadpoints/{device}/batteryBoost", "safe": "false", "reason": "boost_on"}
        ],
    },
    "evcc-battery": {
        "prefix": "evcc",
        "pause": {"topic": "{prefix}/site/batteryMode/set", "payload": "holdcharge"},
        "resume": {"topic": "{prefix}/site/batteryMode/set", "payload": "none"},
        # This also shows a controller on the REST API.
        "state": {
            "topic": "{prefix}/site/batteryModeExternal",
            "paused": "holdcharge",
            "idle": "unknown",
            "required": False,
            "echoes": False,
        },
        "repeat_s": 20,
        "shared": True,
        "accept_risk": False,
        "caution": "After a pause evcc applies its mode `normal`, which writes evcc's own charge limit, "
        "minimum SOC or schedule over the inverter's, and so can raise a limit. If evcc crashes during a "
        "pause, charging stays off.",
    },
    # All MQTT clients share one claim. Their messages are merged into it, and only a release, which drops
    # it whole, takes our stop out again.
    "openevse": {
        "pause": {"topic": "{prefix}/claim/set", "payload": '{"state": "disabled"}'},
        "resume": {"topic": "{prefix}/claim/set", "payload": "release"},
        "state": {
            "topic": "{prefix}/claim",
            "path": "state",
            "paused": "disabled",
            "idle": "null",
            "echoes": False,
            "limits": ["charge_current", "max_current"],
        },
        # The owner's manual override outranks the claim.
        "guards": [
            {"topic": "{prefix}/override", "path": "state", "safe": "null", "reason": "controlled_elsewhere"}
        ],
    },
    # Its firmware is closed, so this follows its API documentation.
    "shelly": {
        "device": "0",
        "pause": _shelly_set('"on": false, "toggle_after": {lease_s}'),
        "resume": _shelly_set('"on": true'),
        "state": {
            "topic": "{prefix}/status/switch:{device}",
            "path": "output",
            "paused": "false",
            "max_age_s": 100,
            "echoes": False,
            "lease": {"path": "timer_duration", "source": "source", "unattended": ["init", "timer"]},
        },
        # Switching on starts the owner's auto-off afresh.
        "guards": [
            {"topic": "{prefix}/status/switch:{device}", "path": "timer_duration", "reason": "timer_set"}
        ],
        "requests": [
            {"topic": "{prefix}/command/switch:{device}", "payload": "status_update", "every_s": 30}
        ],
    },
    "tasmota": {
        "device": "1",
        "pause": {"topic": "cmnd/{prefix}/TimedPower{device}", "payload": "{lease_ms},OFF"},
        # One message, so that the timer is never cleared without the relay closing.
        "resume": {"topic": "cmnd/{prefix}/Backlog", "payload": "Power{device} ON; TimedPower{device}"},
        "state": {
            "topic": ["stat/{prefix}/POWER{device}", "stat/{prefix}/POWER"],
            "paused": "OFF",
            "max_age_s": 100,
            "echoes": False,
        },
        # Switching on starts the owner's PulseTime afresh.
        "guards": [
            {
                "topic": ["stat/{prefix}/RESULT", "stat/{prefix}/PULSETIME"],
                "path": "PulseTime{device}.Set",
                "reason": "timer_set",
                "required": True,
            }
        ],
        "requests": [
            {"topic": "cmnd/{prefix}/Power{device}", "every_s": 30},
            {"topic": "cmnd/{prefix}/PulseTime{device}", "every_s": 30},
        ],
    },
    "custom": {
        "caution": "Whether these commands are safe cannot be known from here. The pause must ask for zero "
        "current and nothing else, and the resume must not raise a limit or restart a timer.",
    },
}
