"""Home Assistant device discovery: one retained message that describes a pack's entities."""

import json
import re
from importlib.metadata import version
from typing import Any

from relaxtrack.wire.ports import Publish

MAX_CELL_ENTITIES = 256  # each entity parses every state message, so a larger pack gets its summary only
Entity = dict[str, Any]


def discovery(
    discovery_prefix: str, pack_id: str, cells: int, state_topic: str, control_topic: str, status_topic: str
) -> list[Publish]:
    device_id = _device_id(state_topic)
    entities = {**_pack_entities(), **_controls(control_topic)}
    for cell in range(1, cells + 1) if cells <= MAX_CELL_ENTITIES else ():
        for key in ("soc", "soh"):
            entities[f"cell_{cell}_{key}"] = _cell_entity(cell, key, len(str(cells)))
    config = {
        "device": {"identifiers": [device_id], "name": pack_id, "model": f"{cells} cells in series"},
        "origin": {"name": "relaxtrack", "sw_version": version("relaxtrack")},
        "state_topic": state_topic,
        "availability_topic": status_topic,
        "qos": 1,
        "components": {
            key: {**entity, "unique_id": f"{device_id}_{key}"} for key, entity in entities.items()
        },
    }
    topic = f"{discovery_prefix}/device/{device_id}/config"
    return [Publish(topic, json.dumps(config, separators=(",", ":")).encode(), retain=True)]


def _device_id(state_topic: str) -> str:
    """Only letters, digits, _ and - are allowed. Escaping the rest keeps `a.b` and `a_b` two devices."""
    levels = state_topic.removesuffix("/state").split("/")
    escaped = (re.sub(r"[^A-Za-z0-9]", lambda match: f"-{ord(match[0]):x}-", level) for level in levels)
    return "_".join(["relaxtrack", *escaped])


def _sensor(name: str, expression: str, **more: object) -> Entity:
    # A null renders as "None", which Home Assistant shows as unknown.
    return {"platform": "sensor", "name": name, "value_template": f"{{{{ {expression} }}}}", **more}


def _percent_of(value: str) -> str:
    return f"(100 * {value}) | round(1) if {value} is number else none"


def _percent(name: str, value: str, **more: object) -> Entity:
    return _sensor(name, _percent_of(value), unit_of_measurement="%", state_class="measurement", **more)


def _pack_entities() -> dict[str, Entity]:
    return {
        "soc": _percent("State of charge", "value_json.summary.soc", device_class="battery"),
        "soh": _percent("State of health", "value_json.summary.soh", icon="mdi:battery-heart-variant"),
        "phase": _sensor("Phase", "value_json.phase", icon="mdi:state-machine"),
        "weakest_cell": _sensor("Weakest cell", "value_json.summary.weakest_cell", icon="mdi:battery-alert"),
        "soh_min": _percent(
            "Weakest cell health", "value_json.summary.soh_min", icon="mdi:battery-heart-outline"
        ),
        "problem": {
            "platform": "binary_sensor",
            "name": "Problem",
            "device_class": "problem",
            "value_template": "{{ 'ON' if value_json.faults else 'OFF' }}",
        },
        # A state may be at most 255 characters long.
        "problems": _sensor(
            "Problems",
            "(value_json.faults | join(', ') or 'no problems')[:255]",
            entity_category="diagnostic",
        ),
    }


def _cell_entity(cell: int, key: str, digits: int) -> Entity:
    # No battery class here: Home Assistant would take some cell for the device's own battery.
    return _percent(f"Cell {cell:0{digits}} {key.upper()}", f"value_json.cells.{key}[{cell - 1}]")


def _controls(control_topic: str) -> dict[str, Entity]:
    return {
        "estimate": {
            "platform": "button",
            "name": "Estimate now",
            "command_topic": control_topic,
            "payload_press": json.dumps({"action": "estimate"}),
        },
        "enabled": {
            "platform": "switch",
            "name": "Pauses enabled",
            "command_topic": control_topic,
            "payload_on": json.dumps({"action": "enable"}),
            "payload_off": json.dumps({"action": "disable"}),
            "state_on": "ON",
            "state_off": "OFF",
            "value_template": "{{ 'ON' if value_json.enabled else 'OFF' }}",
        },
    }
