"""Per-cell battery SOC and SOH, with error bars, from a short pause in the charge."""

from importlib import import_module
from typing import TYPE_CHECKING

from relaxtrack.errors import InputError

__all__ = ["InputError", "Result", "estimate"]

if TYPE_CHECKING:
    from relaxtrack.api import Result, estimate


def __getattr__(name: str) -> object:
    # Loaded on first use, so that the command line can limit BLAS threads before numpy starts.
    if name in __all__:
        return getattr(import_module("relaxtrack.api"), name)
    raise AttributeError(f"module 'relaxtrack' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
