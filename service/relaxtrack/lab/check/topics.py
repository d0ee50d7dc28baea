"""Works out from the topics on a broker what the config should have said."""

import contextlib
import json
import re
from collections.abc import Iterable, Iterator, Mapping

from pydantic import ValidationError

from relaxtrack.wire.equipment import values
from relaxtrack.wire.equipment.config import ChargerConfig, SourceConfig
from relaxtrack.wire.equipment.presets import SOURCES
from relaxtrack.wire.equipment.source import routes
from relaxtrack.wire.ports import Rejection

LIVE_CELL_V = 0.5  # a monitor's spare inputs read zero
_PATTERNS = {"prefix": "(?P<prefix>.+)", "device": "(?P<device>[^/]*?)", "n": r"\d+"}


def cells_with_readings(source: SourceConfig, messages: Mapping[str, bytes], most: int) -> set[int]:
    """Numbered from 1."""
    found: set[int] = set()
    for topic, carried in routes(source, most).items():
        for route in carried if topic in messages else ():
            with contextlib.suppress(Rejection):
                volts = route.read(values.decode(messages[topic])) if route.name == "voltage" else None
                if volts is not None:
                    found |= {(route.cell or 0) + n for n, v in enumerate(volts, 1) if v > LIVE_CELL_V}
    return found


def signal_topics(source: SourceConfig, name: str, cell: int = 1) -> list[str]:
    signal = source.signals[name]
    return [source.fill(topic, n=signal.first + cell - 1) for topic in signal.topic]


def suggest_sources(topics: Iterable[str], prefix: str) -> list[str]:
    """Config lines for each preset whose voltage and current topics are there. Those under `prefix` win."""
    present, lines = set(topics), []
    own: list[str] = []
    for preset, keys in SOURCES.items():
        example = SourceConfig(preset=preset, prefix="x") if keys else None
        for found in _candidates(example, present) if example else ():
            with contextlib.suppress(ValidationError):
                source = SourceConfig.model_validate({"preset": preset, **found})
                if all(present.intersection(signal_topics(source, name)) for name in ("voltage", "current")):
                    lines.append(_line("source", preset, found, keys.get("device", "")))
                    own += lines[-1:] if found["prefix"] == prefix else []
    native = sorted(topic for topic in present if topic.endswith("/telemetry") and "/cell/" not in topic)
    return own or lines + [f"the mqtt.prefix and pack id that make {topic}" for topic in native]


def _candidates(example: SourceConfig, topics: set[str]) -> Iterator[dict[str, str]]:
    for found in _matches(example.signals["voltage"].topic, topics):
        if example.preset == "mpp-solar" and f"{found['prefix']}/status/{example.device}/value" not in topics:
            yield found | {"device": "balance_current"}  # JK02's and jkv11's name for the pack's current
        else:
            yield found


def suggest_chargers(charger: ChargerConfig, topics: Iterable[str]) -> list[str]:
    found = list(_matches(charger.state.topic, topics)) if charger.state else []
    found = [keys for keys in found if keys.get("prefix") == charger.prefix] or found
    # Never offer another switch, such as the one for discharging: it would cut the load.
    ends_alike = re.compile(rf"(.*[^a-z])?{re.escape(charger.device)}|\d*")
    return [
        _line("charger", charger.preset, keys, charger.device)
        for keys in found
        if keys and ends_alike.fullmatch(keys.get("device", ""))
    ]


def _matches(templates: Iterable[str], topics: Iterable[str]) -> Iterator[dict[str, str]]:
    seen = []
    for template in templates:
        parts = re.split(r"\{(prefix|device|n)(?::0\d)?\}", template)
        if any(parts[1::2].count(name) > 1 for name in _PATTERNS):
            continue
        pattern = re.compile("".join(_PATTERNS[p] if i % 2 else re.escape(p) for i, p in enumerate(parts)))
        for topic in sorted(topics):
            if (match := pattern.fullmatch(topic[:512])) and match.groupdict() not in seen:
                seen.append(match.groupdict())
                yield match.groupdict()


def _line(table: str, preset: str, found: Mapping[str, str], usual_device: str) -> str:
    keys = {"preset": preset, **found}
    if keys.get("device") in ("", usual_device):
        del keys["device"]
    return f"[packs.{table}] with " + ", ".join(f"{key} = {json.dumps(text)}" for key, text in keys.items())
