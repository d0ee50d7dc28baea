"""The stored form of an engine, and the steps from each earlier form. The gauge versions its own part."""

from collections.abc import Callable, Mapping
from typing import Any

from pydantic import BaseModel, ConfigDict, ValidationError

from relaxtrack.control.budget import ScheduleState


def _from_version_1(old: Mapping[str, Any]) -> dict[str, Any]:
    return {**old, "schedule": {**old["schedule"], "paused": old["schedule"]["rested_s"] is not None}}


STEPS: tuple[Callable[[Mapping[str, Any]], dict[str, Any]], ...] = (_from_version_1,)
VERSION = len(STEPS) + 1


class SavedClock(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)

    now_s: float
    sender_s: float | None


class Snapshot(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)

    clock: SavedClock
    zero_a: float
    pause_id: str | None  # one whose rest is already booked
    schedule: ScheduleState
    gauge: dict[str, Any]


def read_snapshot(stored: Mapping[str, Any]) -> Snapshot:
    try:
        if (version := stored["version"]) not in range(1, VERSION + 1):
            raise ValueError(f"it has version {version!r}, and this release reads up to {VERSION}")
        for step in STEPS[version - 1 :]:
            stored = step(stored)
        return Snapshot.model_validate(stored)
    except ValidationError as error:
        first = error.errors()[0]
        cause = f"{'.'.join(map(str, first['loc']))}: {first['msg']}"
        raise ValueError(f"the stored state cannot be read: {cause}") from error
    except (KeyError, TypeError, ValueError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error)
        raise ValueError(f"the stored state cannot be read: {cause}") from error


def check_identity(snapshot: Mapping[str, Any], identity: Mapping[str, Any]) -> None:
    for key, value in identity.items():
        if snapshot.get(key) != value:
            name = "cell count" if key == "cells" else key
            raise ValueError(f"the {name} has changed from {snapshot.get(key)} to {value}")
