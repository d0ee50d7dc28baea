"""Numbers, lists and settings out of payloads: bare text, comma-separated text or JSON."""

import json
import math
import re
from typing import Any

import numpy as np

from relaxtrack.estimation.types import Floats
from relaxtrack.wire.limits import MAX_CELLS, MAX_MESSAGE_BYTES, check_nesting
from relaxtrack.wire.ports import Rejection

MISSING: Any = object()  # the message says nothing of this quantity, which is not the same as "unknown"
_UNKNOWN = frozenset({"", "none", "null", "nan", "-nan", "unknown", "unavailable"})
_FLAGS = {"on": 1.0, "true": 1.0, "off": 0.0, "false": 0.0}
_NUMBER = re.compile(r"[+-]?(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:e[+-]?[0-9]++)?|[+-]?inf(?:inity)?")
_WORD = re.compile(r"[A-Za-z0-9_.+-]{1,32}")


def decode(payload: bytes) -> Any:
    """A JSON object or list, or else the text."""
    if len(payload) > MAX_MESSAGE_BYTES:
        raise Rejection("too_large", f"more than {MAX_MESSAGE_BYTES} bytes")
    try:
        text = payload.decode("utf-8-sig").strip(" \t\r\n\0")
        if not text.startswith(("{", "[", '"')):
            return text
        check_nesting(payload)
        return json.loads(text, parse_int=float)
    except ValueError as error:
        raise Rejection("bad_json", str(error)) from None


def find(document: Any, path: str) -> Any:
    """The value at a path of keys and list places, such as `pack.cells.0`. `*` stands for every place."""
    if not path:
        return document
    if document is None or (isinstance(document, str) and document.lower() in _UNKNOWN):
        return None
    key, _, rest = path.partition(".")
    if isinstance(document, dict):
        return find(document[key], rest) if key in document else MISSING
    if not isinstance(document, list):
        raise Rejection("bad_value", f"expected JSON that holds {path!r}")
    if key == "*":
        return [None if (value := find(item, rest)) is MISSING else value for item in document]
    in_list = key.isascii() and key.isdigit() and int(key) < len(document)
    return find(document[int(key)], rest) if in_list else MISSING


def number(value: Any, flag: bool = False) -> float:
    """NaN for every way of saying "unknown". Only a flag may be true, false, ON or OFF."""
    if isinstance(value, str):
        text = value.strip().lower()
        if text in _UNKNOWN:
            return math.nan
        value = float(text) if _NUMBER.fullmatch(text) else _FLAGS.get(text, value) if flag else value
    if value is None:
        return math.nan
    if isinstance(value, float) or (flag and isinstance(value, bool)):
        return float(value) if math.isfinite(value) else math.nan
    raise Rejection("bad_value", f"expected a number, found {str(value)[:40]!r}")


def numbers(value: Any, flag: bool = False) -> Floats:
    items = value.split(",") if isinstance(value, str) else value if isinstance(value, list) else [value]
    if len(items) > MAX_CELLS:
        raise Rejection("wrong_length", f"more than {MAX_CELLS} values")
    return np.array([number(item, flag) for item in items], dtype=np.float64)


def word(value: Any) -> str | None:
    """A setting as text that is safe to put back in a payload. Equal numbers give equal text."""
    text = str(value).lower() if isinstance(value, bool) else str(value)
    if value is MISSING or text.lower() in _UNKNOWN or not _WORD.fullmatch(text):
        return None
    if is_number(text):
        return f"{float(text) + 0.0:.15g}" if math.isfinite(float(text)) else None
    return text


def is_number(text: str | None) -> bool:
    return bool(text and _NUMBER.fullmatch(text.lower()))
