"""The JSON that the service accepts. Unknown fields are ignored."""

from typing import Annotated, Literal, Self, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from relaxtrack.control.events import Action
from relaxtrack.control.pause import PauseRecord
from relaxtrack.wire.limits import MAX_CELLS, check_nesting
from relaxtrack.wire.ports import Rejection

Time = Annotated[float, Field(allow_inf_nan=False)]
Readings = Annotated[list[float | None], Field(max_length=MAX_CELLS, fail_fast=True)]
Flag = bool | Literal[0, 1] | None
_REASONS = {"json_invalid": "bad_json", "too_long": "too_many_cells"}


class _Message(BaseModel):
    model_config = ConfigDict(strict=True)


class Telemetry(_Message):
    time_s: Time | None = None
    current_a: float | None
    voltages_v: Readings
    temperatures_c: Readings | float | None = None
    ages_s: Readings | None = None
    balancing: Annotated[list[Flag], Field(max_length=MAX_CELLS, fail_fast=True)] | None = None


class CellTelemetry(_Message):
    time_s: Time | None = None
    current_a: float | None = None
    voltage_v: float | None
    temperature_c: float | None = None
    balancing: Flag = None


class Control(_Message):
    action: Action
    cells: list[Annotated[int, Field(ge=1)]] = Field(default=[], max_length=MAX_CELLS, fail_fast=True)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.action == "reset") != bool(self.cells):
            raise ValueError("cells goes with the action reset, and reset needs cells")
        return self


class PauseNotice(_Message):
    model_config = ConfigDict(allow_inf_nan=False)

    charger: int  # a checksum of its pause command: whoever resumes it uses its own config
    record: PauseRecord


class Claim(_Message):
    """An instance's word that it commands a pack, or would like to."""

    version: int  # later versions may only add fields: not understanding a rival would be unsafe
    session: str = Field(max_length=64)
    name: str = Field(max_length=400)
    owner_since_s: Time | None
    pause: PauseNotice | None = None
    released: list[Annotated[str, Field(max_length=64)]] = []


M = TypeVar("M", bound=_Message)


def parse(kind: type[M], payload: bytes) -> M:
    check_nesting(payload)
    try:
        return kind.model_validate_json(payload)
    except ValidationError as error:
        fault = error.errors(include_input=False, include_url=False)[0]
        field = ".".join(map(str, fault["loc"]))[:80] or "the message"
        raise Rejection(_REASONS.get(fault["type"], "bad_field"), f"{field}: {fault['msg']}") from None


def parse_control(payload: bytes, retained: bool, cells: int) -> Control:
    if retained:
        raise Rejection("retained", "a retained control message would act again on every connection")
    control = parse(Control, payload)
    if max(control.cells, default=0) > cells:
        raise Rejection("unknown_cell", f"the pack has {cells} cells")
    return control
