"""What a user can tell the reader about a file."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, TypeAlias

Progress: TypeAlias = Callable[[float], None]  # called with the fraction done, 0 to 1


@dataclass(frozen=True, slots=True)
class ReadOptions:
    """None leaves it to the file."""

    time_column: str | None = None
    current_column: str | None = None
    voltage_columns: tuple[str, ...] = ()  # in cell order; * and ? match several
    temperature_column: str | None = None
    direction_column: str | None = None  # says "charge" or "discharge", for unsigned current
    time_unit: Literal["ms", "s", "min", "h", "d"] | None = None
    current_unit: Literal["A", "mA", "uA"] | None = None
    voltage_unit: Literal["V", "mV"] | None = None
    current_sign: Literal["charge-positive", "discharge-positive"] | None = None
    decimal: Literal["point", "comma"] | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    sheet: str | None = None  # * and ? match several
    temperature_unit: Literal["C", "F", "K"] | None = None
