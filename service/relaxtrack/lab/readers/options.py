"""What a user can tell the reader about a file."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

Progress: TypeAlias = Callable[[float], None]  # called with the fraction done, 0 to 1


@dataclass(frozen=True, slots=True)
class ReadOptions:
    """None leaves it to the file."""

    time_column: str | None = None
