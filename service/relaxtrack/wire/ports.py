"""How the service talks to equipment. No I/O here: these are told the time and return messages."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from relaxtrack.control.events import Frame
from relaxtrack.control.pause import ChargerTraits


@dataclass(frozen=True, slots=True)
class Publish:
    topic: str
    payload: bytes
    qos: int = 1
    retain: bool = False


class Rejection(Exception):
    """A message that cannot be used. The reason is a snake_case word from a fixed set: it becomes a label."""

    def __init__(self, reason: str, detail: str = "") -> None:
        super().__init__(f"{reason}: {detail}" if detail else reason)
        self.reason = reason


class Source(Protocol):
    """Turns one pack's telemetry into frames."""

    @property
    def topics(self) -> Sequence[str]:
        """The filters to subscribe to."""

    def connected(self, now_s: float) -> Sequence[Publish]:
        """Called once subscribed, on every connection."""

    def receive(self, topic: str, payload: bytes, retained: bool, now_s: float) -> Sequence[Frame]:
        """May raise Rejection. now_s is the arrival time."""

    def tick(self, now_s: float) -> Sequence[Publish]:
        """Called about once a second, for keep-alives."""


class Report(NamedTuple):
    """What a message says of a charger."""

    setting: str | None
    stopped: bool = False
    rival: bool = False  # another controller has replaced our command


class Charger(Protocol):
    """Renders one charger's commands and parses its reports. When to send them is the pause machine's job."""

    traits: ChargerTraits

    @property
    def topics(self) -> Sequence[str]:
        """The filters on which the charger shows its own setting."""

    @property
    def setting(self) -> str | None:
        """What the charger last showed, unless that is too old."""

    def receive(self, topic: str, payload: bytes, retained: bool, now_s: float) -> Report | None:
        """May raise Rejection."""

    def forget(self) -> None:
        """The connection has gone, and the setting may change unseen."""

    def refusal(self) -> str | None:
        """Why a pause would not be safe now, as a snake_case word."""

    def pause(self, pause_id: str, lease_s: float, now_s: float) -> Publish: ...

    def resume(self, pause_id: str, earlier: str | None) -> Publish | None:
        """None if it needs the earlier setting, and that is not a setting."""

    def repeat_due(self, now_s: float) -> bool:
        """For a charger that lets go of a pause that is not repeated."""

    def tick(self, now_s: float, at_once: bool = False) -> Sequence[Publish]:
        """Called about once a second, and straight after a resume, for read requests and what it erased."""
