"""Home Assistant device discovery: one retained message that describes a pack's entities."""

import json
import re
from collections.abc import Iterable
from importlib.metadata import version
from typing import Any

from relaxtrack.estimation.types import INTERVAL_STDS
from relaxtrack.wire.ports import Publish
from relaxtrack.wire.wording import HARMLESS_FAULTS

MAX_CELL_ENTITIES = 256  # each entity parses every state message, so a larger pack gets its summary only
MAX_DETAILED_CELLS = 48  # with error bars, and an entity for health against the pack
BIRTH_TOPIC = "homeassistant/status"  # whatever the discovery prefix
Entity = dict[str, Any]
_DIAGNOSTIC = {"entity_category": "diagnostic"}


def discovery(
    discovery_prefix: str,
    pack_id: str,
    cells: int,
    state_topic: str,
    control_topic: str,
    status_topic: str,
    earlier_cells: Iterable[int] = (),
) -> list[Publish]:
    """`earlier_cells` holds the cell counts that the pack has had."""
    device_id = _device_id(state_topic)
    entities = _pack_entities(state_topic) | _controls(control_topic) | _cell_entities(cells, state_topic)
    # Home Assistant keeps an entity that is left out, and removes one that has its platform and nothing else.
    gone = [key for count in earlier_cells for key in _cell_entities(count, "") if key not in entities]
    config = {
        "device": {"identifiers": [device_id], "name": pack_id, "model": f"{cells} cells in series"},
        "origin": {"name": "relaxtrack", "sw_version": version("relaxtrack")},
        "state_topic": state_topic,
        "availability_topic": status_topic,
        "qos": 1,
        "components": {key: {**entity, "unique_id": f"{device_id}_{key}"} for key, entity in entities.items()}
        | {key: {"platform": "sensor"} for key in gone},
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


def _scaled(value: str, scale: float = 100, places: int = 1) -> str:
    return f"({scale:g} * {value}) | round({places}) if {value} is number else none"


def _percent(name: str, value: str, **more: object) -> Entity:
    return _sensor(name, _scaled(value), unit_of_measurement="%", state_class="measurement", **more)


def _attributes(state_topic: str, **expressions: str) -> Entity:
    pairs = ", ".join(f"'{name}': {expression}" for name, expression in expressions.items())
    return {
        "json_attributes_topic": state_topic,
        "json_attributes_template": f"{{{{ {{{pairs}}} | tojson }}}}",
    }


def _plus_minus(key: str, index: str, places: int = 1) -> str:
    """Half of a cell's 95 % interval, in points."""
    return _scaled(f"value_json.cells.{key}_std[{index}]", 100 * INTERVAL_STDS, places)


def _of_weakest(expression: str) -> str:
    return f"({expression}) if value_json.summary.weakest_cell else none"


def _words(name: str, expression: str, state_topic: str, icon: str) -> Entity:
    """A state may be at most 255 characters long, so the whole text is an attribute as well."""
    return _sensor(
        name, f"({expression}) | truncate(250)", icon=icon, **_attributes(state_topic, text=expression)
    )


def _pack_entities(state_topic: str) -> dict[str, Entity]:
    weakest = "value_json.summary.weakest_cell - 1"
    faults = f"value_json.faults | reject('in', {list(HARMLESS_FAULTS)}) | list"
    to_act_on = "value_json.findings | selectattr('level', 'eq', 'act') | list"
    shown = {"unit_of_measurement": "%", "state_class": "measurement"}
    return {
        "verdict": _sensor(
            "Verdict",
            "value_json.verdict.text",
            icon="mdi:clipboard-pulse",
            **_attributes(state_topic, level="value_json.verdict.level", findings="value_json.findings"),
        ),
        "weakest_cell": _sensor("Weakest cell", "value_json.summary.weakest_cell", icon="mdi:battery-alert"),
        "next_step": _words(
            "Next step",
            "value_json.next_step or 'No suggestion'",
            state_topic,
            "mdi:shoe-print",
        ),
        "finding": _words(
            "Worst finding",
            "value_json.findings[0].text if value_json.findings else 'No findings'",
            state_topic,
            "mdi:magnify",
        ),
        "soh_vs_pack": _sensor(
            "Weakest cell against the pack",
            _of_weakest(_scaled(f"value_json.cells.soh_vs_pack[{weakest}]")),
            icon="mdi:scale-unbalanced",
            **shown,
            **_attributes(state_topic, plus_minus=_of_weakest(_plus_minus("soh_vs_pack", weakest))),
        ),
        "soh_min": _percent(
            "Weakest cell health",
            "value_json.summary.soh_min",
            icon="mdi:battery-heart-outline",
            **_attributes(state_topic, plus_minus=_of_weakest(_plus_minus("soh", weakest))),
        ),
        "soh_min_plus_minus": _sensor(
            "Weakest cell health \u00b1",
            _of_weakest(_plus_minus("soh", weakest)),
            icon="mdi:plus-minus",
            **shown,
        ),
        "soc": _percent("State of charge", "value_json.summary.soc", device_class="battery"),
        "soh": _percent("State of health", "value_json.summary.soh", icon="mdi:battery-heart-variant"),
        "problem": {
            "platform": "binary_sensor",
            "name": "Problem",
            "device_class": "problem",
            "value_template": f"{{{{ 'ON' if ({faults}) or ({to_act_on}) else 'OFF' }}}}",
        },
        "problems": _sensor(
            "Problems",
            f"((value_json.faults + ({to_act_on} | map(attribute='kind') | list)) | join(', ')"
            " or 'no problems')[:255]",
            **_DIAGNOSTIC,
        ),
        "phase": _sensor("Phase", "value_json.phase", icon="mdi:state-machine", **_DIAGNOSTIC),
        "waiting_for": _sensor(
            "Why no pause", "(value_json.waiting_text or 'A pause is under way.')[:255]", **_DIAGNOSTIC
        ),
    }


def _cell_entities(cells: int, state_topic: str) -> dict[str, Entity]:
    """Diagnostic, so that the device's page leads with the pack's own entities."""
    entities, detailed = {}, cells <= MAX_DETAILED_CELLS
    names = {"soc": "SOC", "soh": "SOH"} | (
        {"soh_vs_pack": "against the pack"} if detailed and cells > 1 else {}
    )
    for cell in range(cells) if cells <= MAX_CELL_ENTITIES else ():
        for key, name in names.items():
            more = {"plus_minus": _plus_minus(key, str(cell))}
            if key == "soh_vs_pack":
                leak = "self_discharge_per_day"
                more[leak] = _scaled(f"value_json.cells.{leak}[{cell}]", places=2)
                more["self_discharge_plus_minus"] = _plus_minus(leak, str(cell), places=2)
            # No battery class here: Home Assistant would take some cell for the device's own battery.
            entities[f"cell_{cell + 1}_{key}"] = _percent(
                f"Cell {cell + 1:0{len(str(cells))}} {name}",
                f"value_json.cells.{key}[{cell}]",
                **_DIAGNOSTIC,
                **(_attributes(state_topic, **more) if detailed else {}),
            )
    return entities


def _controls(control_topic: str) -> dict[str, Entity]:
    return {
        "estimate": {
            "platform": "button",
            "name": "Estimate now",
            "command_topic": control_topic,
            "payload_press": json.dumps({"action": "estimate"}),
        },
        "abort": {
            "platform": "button",
            "name": "End pause or dismiss alarm",
            "command_topic": control_topic,
            "payload_press": json.dumps({"action": "abort"}),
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
