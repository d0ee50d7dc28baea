"""A pack's `source` settings."""

from collections.abc import Iterator
from typing import Annotated, Literal

from pydantic import Field

from relaxtrack.wire.equipment.config.parts import OR_OFF, EquipmentConfig, Part, Topic, Topics
from relaxtrack.wire.equipment.presets import SOURCES


class Signal(Part):
    """Where one quantity is found. With `{n}` the topic is one cell's; without, the payload may be a list."""

    topic: Topics
    path: str = ""
    valid: str = ""
    scale: float = Field(default=1.0, gt=0)
    sign: Literal[1, -1] = 1
    first: int = Field(default=1, ge=0)
    absent: float | None = None
    hold_s: float = Field(default=0.0, ge=0)


class Offline(Part):
    """The message by which a monitor says that it has lost its BMS."""

    topic: Topic
    payload: str = "offline"


class SourceConfig(EquipmentConfig):
    presets = SOURCES
    unmapped = ("native",)

    voltage: Signal | None = None
    current: Signal | None = None
    temperature: Annotated[Signal | None, OR_OFF] = None
    balancing: Annotated[Signal | None, OR_OFF] = None
    heartbeat: Annotated[Topic | None, OR_OFF] = None
    data_age: Annotated[Topic | None, OR_OFF] = None
    offline: Annotated[Offline | None, OR_OFF] = None
    parallel: Annotated[Topic | None, OR_OFF] = None
    caution: str = ""  # what could go wrong unseen
    skew_s: float = Field(default=1.0, ge=0, le=30)
    noise_a: float = Field(default=0.05, ge=0)

    @property
    def signals(self) -> dict[str, Signal]:
        names = ("voltage", "current", "temperature", "balancing")
        return {name: signal for name in names if (signal := getattr(self, name))}

    @property
    def parallel_topic(self) -> str | None:
        """Anything on it shows that other strings share the current, unless the owner has seen to that."""
        if not (self.parallel and self.current) or self.current.scale != 1:
            return None
        usual = self.presets[self.preset].get("current", {}).get("topic")
        return self.fill(self.parallel) if usual is None or self.current.topic == (usual,) else None

    def _templates(self) -> Iterator[tuple[str, str, set[str]]]:
        if not (self.voltage and self.current):
            raise ValueError("a source needs both voltage and current, each with its topic")
        for name, signal in self.signals.items():
            for topic in signal.topic:
                yield f"{name}.topic", topic, set() if name == "current" else {"n"}
        for name in ("heartbeat", "data_age", "parallel"):
            if topic := getattr(self, name):
                yield f"{name} topic", topic, set()
        if self.offline:
            yield "offline.topic", self.offline.topic, set()
