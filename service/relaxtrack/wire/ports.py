"""How the service talks to equipment. No I/O here: these are told the time and return messages."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from relaxtrack.control.events import Frame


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


class Charger(Protocol):
    """Turns pause and resume into one charger's messages. It only asks for zero, and only undoes that."""

    @property
    def topics(self) -> Sequence[str]:
        """The filters on which the charger shows its own setting."""

    @property
    def latches(self) -> bool:
        """Whether a pause stays until it is released."""

    def receive(self, topic: str, payload: bytes, retained: bool, now_s: float) -> None:
        """May raise Rejection."""

    def refusal(self) -> str | None:
        """Why no pause may be sent now, as a snake_case word."""

    def intent(self) -> dict[str, Any]:
        """What resume() will need, as JSON values. It is stored durably before the pause goes out."""

    def pause(self, pause_id: str, lease_s: float, now_s: float) -> Sequence[Publish]: ...

    def resume(self, pause_id: str, intent: Mapping[str, Any], now_s: float) -> Sequence[Publish]:
        """May be repeated, and may come after a restart. Empty if the stop is now someone else's."""

    def tick(self, now_s: float) -> Sequence[Publish]:
        """Called about once a second, for holds that must be repeated."""
