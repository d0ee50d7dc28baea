"""A commented config to start from."""

import json
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from relaxtrack.wire.equipment.config import ChargerConfig
from relaxtrack.wire.equipment.presets import CHARGERS, SOURCES

PREFIXES = {
    "esphome": "the node's topic_prefix, by default its name",
    "batmon": "the battery's alias, with _ for each space or hyphen",
    "victron": "the VRM portal ID",
    "battery-emulator": "the emulator's host name",
    "diybms": "the MQTT topic set in the controller",
    "ovms": "ovms/USER/VEHICLE",
    "opendtu": "its MQTT base topic",
    "yambms": "the node's topic_prefix, by default its name",
    "daly2mqtt": "its MQTT topic",
    "pace": "bmspace's mqtt_base_topic",
    "mpp-solar": "the tag, by default the command's name, such as getCellData",
    "evcc": "evcc's root topic",
    "evcc-battery": "evcc's root topic",
    "openevse": "its MQTT base topic",
    "shelly": "its MQTT topic prefix, by default its device ID",
    "tasmota": "the device's Topic",
}
MOSFET_SWITCHES = ("esphome", "batmon")  # chargers whose pause may disconnect the battery
OVMS_PATIENCE = {"silence_s": 150, "stop_timeout_s": 120}
SOURCE_NOTES = {
    "native": "Your monitor publishes JSON to bms/ID/telemetry: see docs/mqtt.md.",
    "esphome": "If your sensors' names begin with the node's, add device = \"NAME_\".",
    "batmon": "Keep publish_period equal to sample_period. If invert_current is off, add current.sign = -1.",
    "victron": "Use the GX device's own broker, or bridge to it. If the battery's device instance is not 1, "
    'add device = "INSTANCE".',
    "battery-emulator": "Needs v12 or newer. Turn on the sending of all cell voltages. For a second battery "
    'add device = "_2".',
    "diybms": 'This reads bank 0 and the shunt at address 90. With several banks, add device = "BANK" and '
    "set current.scale to the bank's share of the current.",
    "ovms": "Charging is negative in OVMS, and the preset allows for that.",
    "opendtu": "Needs a JK or JBD BMS on its serial port. Keep its polling interval at 5 s or less.",
    "yambms": 'Add an mqtt: section to the node. If its sensors have a prefix, add device = "PREFIX_".',
    "daly2mqtt": "Set its MQTT refresh time to 10 s or less (300 s by default), and leave JSON mode off.",
    "pace": 'This reads pack 1. For another add device = "NUMBER", padded as in the topics.',
    "mpp-solar": "For a JK BMS with the output mqtt. Set pause to 10 s or less (60 s by default); over "
    "Bluetooth each read adds up to 40 s. With protocol JK02 or jkv11 add "
    'device = "balance_current", their name for the pack\'s current.',
    "custom": "Replace these topics. {n} is the cell's number; docs/equipment.md has path, scale and sign.",
}
_CHARGER_NOTES = {
    "native": "Your charger obeys bms/ID/charger/command: see docs/mqtt.md.",
    "none": "Nothing is commanded. Rests that happen anyway are used.",
    "esphome": 'The BMS\'s "charging" switch. deploy/esphome/pause.yaml makes the pause end by itself.',
    "batmon": "The BMS's charge switch.",
    "victron": "DVCC's charge current limit goes to 0 and back. DVCC must be on.",
    "battery-emulator": "A charge limit of 0 A that expires by itself.",
    "evcc": 'Loadpoint 1 goes to "off" and back. For another add device = "NUMBER".',
    "evcc-battery": "Holds the home battery's charge; evcc lets go a minute after we stop asking.",
    "openevse": "A claim stops the charge until it is released.",
    "shelly": 'Switch 0 opens on a timer and closes by itself. For another add device = "NUMBER".',
    "tasmota": 'Relay 1 opens on a timer and closes by itself. For another add device = "NUMBER".',
    "custom": "Replace these topics and payloads. Put {lease_s} in the pause if your charger can time it.",
}
_LATCH_NOTE = (
    "This pause LATCHES: if this host dies during one, charging stays off until the service is back."
)
_CUSTOM_SOURCE = {"voltage.topic": "my-bms/cell/{n}/voltage", "current.topic": "my-bms/current"}
_CUSTOM_CHARGER = {
    "pause.topic": "my-charger/set",
    "pause.payload": "OFF",
    "resume.topic": "my-charger/set",
    "resume.payload": "ON",
}


@dataclass(frozen=True, slots=True)
class Choices:
    pack_id: str
    cells: int
    profile: str
    capacity_ah: float | None
    source: str
    source_prefix: str | None
    charger: str
    charger_prefix: str | None
    host: str
    port: int


def starter_config(choices: Choices) -> str:
    lines = [
        "# Try it with `relaxtrack check --config FILE`, then run `relaxtrack serve --config FILE`.",
        "# Paths start from this file's folder. docs/configuration.md lists every key.",
        "",
        _line("state_dir", "state", "health history and what has been learned"),
        "",
        "[mqtt]",
        _line("host", choices.host),
        _line("port", choices.port),
        "# " + _line("username", "relaxtrack", "with the password in RELAXTRACK_MQTT__PASSWORD"),
        "",
        "[home_assistant]",
        _line("discovery", False, "true adds the pack as a device"),
        "",
        "[[packs]]",
        _line("id", choices.pack_id, "names the pack in topics and metrics"),
        _line("cells", choices.cells, "in series"),
        _line(
            "profile", choices.profile, "from `relaxtrack profiles`, or a file from `relaxtrack calibrate`"
        ),
    ]
    if choices.capacity_ah is not None:
        lines.append(_line("capacity_ah", choices.capacity_ah, "of one series cell or parallel group, new"))
    if choices.source == "ovms":
        lines += [
            _line(key, seconds, "for an updatetime.idle of up to 60 s")
            for key, seconds in OVMS_PATIENCE.items()
        ]
    source_note = " ".join(filter(None, (SOURCE_NOTES[choices.source], _caution(SOURCES, choices.source))))
    lines += _table("source", choices.source, choices.source_prefix, source_note)
    lines += _table("charger", choices.charger, choices.charger_prefix, _charger_note(choices))
    if not CHARGERS.get(choices.charger, {}).get("accept_risk", True):
        lines.append(_line("accept_risk", False, "no pause is sent until this is true"))
    return "\n".join([*lines, ""])


def cautions(choices: Choices) -> list[str]:
    """The harm that this set-up could do, and that the service cannot rule out."""
    latches = choices.charger in CHARGERS and (
        choices.charger == "custom" or ChargerConfig(preset=choices.charger, prefix="x").latches
    )
    texts = _caution(SOURCES, choices.source), _caution(CHARGERS, choices.charger), _LATCH_NOTE * latches
    return list(filter(None, texts))


def _caution(presets: Mapping[str, Mapping[str, Any]], preset: str) -> str:
    return str(presets.get(preset, {}).get("caution", ""))


def _charger_note(choices: Choices) -> str:
    return " ".join([_CHARGER_NOTES[choices.charger], *cautions(replace(choices, source="native"))])


def _table(name: str, preset: str, prefix: str | None, note: str) -> list[str]:
    presets, custom = (SOURCES, _CUSTOM_SOURCE) if name == "source" else (CHARGERS, _CUSTOM_CHARGER)
    lines = [
        "",
        *(f"# {line}" for line in textwrap.wrap(note, 98)),
        f"[packs.{name}]",
        _line("preset", preset),
    ]
    if prefix := prefix or presets.get(preset, {}).get("prefix"):
        lines.append(_line("prefix", prefix, PREFIXES.get(preset, "")))
    if preset == "custom":
        lines += [_line(key, value) for key, value in custom.items()]
    return lines


def _line(key: str, value: Any, comment: str = "") -> str:
    # JSON's strings, numbers and booleans are TOML's too.
    setting = f"{key} = {json.dumps(value, ensure_ascii=False)}"
    return f"{setting:<26}  # {comment}" if comment else setting
