"""Placeholders in topics and payloads. What is filled in stays text, whatever braces it holds."""

import re
from collections.abc import Mapping

# Narrow enough that the braces of a JSON payload need no escaping.
_PLACEHOLDER = re.compile(r"\{([a-z_]+)(?::0([1-9]))?\}")


def placeholders(template: str) -> set[str]:
    return {match[1] for match in _PLACEHOLDER.finditer(template)}


def fill(template: str, values: Mapping[str, object]) -> str:
    """`{n:02}` pads with zeros to two digits."""
    return _PLACEHOLDER.sub(lambda match: str(values[match[1]]).zfill(int(match[2] or 0)), template)
