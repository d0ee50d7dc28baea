"""All that is known of a cell type, and its stored form."""

import hashlib
import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from relaxtrack.estimation.cell_model import CellModel, Lookup
from relaxtrack.estimation.paper.surface import OcvSurface
from relaxtrack.estimation.types import Floats

FORMAT = "relaxtrack-profile"
VERSION = 1
AUTO = "auto"


@dataclass(frozen=True, eq=False)
class Profile:
    name: str
    capacity_ah: float  # of a new cell
    surface: OcvSurface  # for the paper's methods
    model: CellModel  # for fused
    description: str = ""
    simulated: bool = False
    families: tuple[
        tuple[str, CellModel], ...
    ] = ()  # by name, if the chemistry is to be told from the voltages

    def __post_init__(self) -> None:
        if not (math.isfinite(self.capacity_ah) and self.capacity_ah > 0):
            raise ValueError(f"capacity_ah must be a positive number, not {self.capacity_ah}")

    @cached_property
    def resistance_ohm(self) -> float:
        """Of a new cell at half charge, once settled."""
        return float(Lookup(np.array(0.5), np.array(1.0))(self.model.resistance_v)) / self.capacity_ah

    @cached_property
    def min_v(self) -> float:
        return float(self.ocv_v(0.0, 1.0))

    @cached_property
    def max_v(self) -> float:
        return float(self.ocv_v(1.0, 1.0))

    @cached_property
    def fingerprint(self) -> str:
        """Changes with anything that changes what an estimate means. The name does not."""
        numbers = json.dumps([float(self.capacity_ah), AUTO if self.families else self.model.digest])
        return hashlib.sha256(numbers.encode()).hexdigest()[:16]

    def ocv_v(self, soc: ArrayLike, soh: ArrayLike) -> Floats:
        return Lookup(np.asarray(soc, dtype=np.float64), np.asarray(soh, dtype=np.float64))(self.model.ocv_v)

    def with_capacity(self, capacity_ah: float) -> "Profile":
        """The same cell in another size, or several of it in parallel."""
        return replace(self, capacity_ah=capacity_ah)

    def to_dict(self) -> dict[str, Any]:
        return {
            "format": FORMAT,
            "version": VERSION,
            "name": self.name,
            "description": self.description,
            "simulated": self.simulated,
            "capacity_ah": self.capacity_ah,
            "surface": self.surface.to_dict(),
            "model": self.model.to_dict(),
        }

    @classmethod
    def from_dict(cls, stored: object) -> "Profile":
        """ValueError, naming the cause, for anything but a whole profile."""
        if not isinstance(stored, Mapping) or stored.get("format") != FORMAT:
            raise ValueError("it is not a relaxtrack profile; `relaxtrack calibrate` makes one")
        if stored.get("version") != VERSION:
            raise ValueError(
                f"its format version is {stored.get('version')!r} and this release reads {VERSION}: upgrade"
            )
        try:
            return cls(
                name=str(stored["name"]),
                capacity_ah=float(stored["capacity_ah"]),
                surface=OcvSurface.from_dict(stored["surface"]),
                model=CellModel.from_dict(stored["model"]),
                description=str(stored["description"]),
                simulated=bool(stored["simulated"]),
            )
        except KeyError as error:
            raise ValueError(f"it lacks {error}") from error
        except (TypeError, OverflowError) as error:
            raise ValueError(f"it is malformed: {error}") from error
