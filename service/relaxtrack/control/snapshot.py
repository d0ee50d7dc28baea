"""Checks a stored snapshot before any of it is believed."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from relaxtrack.control.schedule import Ledger

VERSION = 1


@dataclass(frozen=True, slots=True)
class Saved:
    now_s: float
    sender_s: float | None
    zero_a: float
    pause_id: str | None  # one whose rest is already in the ledger
    ledger: Ledger
    gauge: Mapping[str, Any]


def read_snapshot(snapshot: Mapping[str, Any]) -> Saved:
    try:
        if snapshot["version"] != VERSION:
            raise ValueError(f"it has version {snapshot['version']!r}, and this release reads {VERSION}")
        clock, ledger = snapshot["clock"], snapshot["schedule"]
        return Saved(
            now_s=_like(0.0, clock["now_s"]),
            sender_s=_like(None, clock["sender_s"]),
            zero_a=_like(0.0, snapshot["zero_a"]),
            pause_id=snapshot["pause_id"],
            ledger=Ledger(**{f.name: _like(f.default, ledger[f.name]) for f in fields(Ledger)}),
            gauge=dict(snapshot["gauge"]),
        )
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise ValueError(f"the stored state cannot be read: {cause}") from error


def check_identity(snapshot: Mapping[str, Any], identity: Mapping[str, Any]) -> None:
    for key, value in identity.items():
        if snapshot.get(key) != value:
            name = "cell count" if key == "cells" else key
            raise ValueError(f"the {name} has changed from {snapshot.get(key)} to {value}")


def _like(default: object, value: Any) -> Any:
    """The value as its default's type; a default of None stands for an optional number."""
    if default is None and value is None:
        return None
    if not math.isfinite(value):
        raise ValueError(f"{value} is not a finite number")
    return float(value) if default is None else type(default)(value)  # type: ignore[call-arg]
