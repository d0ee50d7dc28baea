"""A pack's `charger` settings."""

from collections.abc import Iterator
from typing import Annotated

from pydantic import Field

from relaxtrack.wire.equipment.config.parts import OR_OFF, EquipmentConfig, MessageTemplate, Part, Topics
from relaxtrack.wire.equipment.presets import CHARGERS
from relaxtrack.wire.equipment.templates import placeholders

LEASES = frozenset({"lease_s", "lease_ms"})


class ShownLease(Part):
    """Where the state shows a pause's timer. A stop without that timer is someone else's."""

    path: str  # of its length in seconds
    source: str = ""  # the path of what last changed the setting
    unattended: tuple[str, ...] = ()  # the sources that are nobody's decision, such as a reboot


class State(Part):
    """Where a charger shows the setting that a pause changes."""

    topic: Topics
    path: str = ""
    paused: str
    required: bool = True
    max_age_s: float | None = Field(default=None, gt=0)
    echoes: bool = True  # it may show a command that it has not carried out
    idle: str = ""  # if given, any other setting is another controller's
    limits: tuple[str, ...] = ()  # others' JSON keys beside the setting, which the resume would erase
    lease: Annotated[ShownLease | None, OR_OFF] = None


class Guard(Part):
    """Something of the owner's that a pause would upset, unless it shows the safe value."""

    topic: Topics
    path: str = ""
    safe: str = "0"
    reason: str = Field(pattern=r"^[a-z_]{1,40}$")
    required: bool = False


class ChargerConfig(EquipmentConfig):
    presets = CHARGERS
    unmapped = ("native", "none")

    pause: MessageTemplate | None = None
    resume: MessageTemplate | None = None
    state: Annotated[State | None, OR_OFF] = None
    repeat_s: Annotated[Annotated[float, Field(ge=1)] | None, OR_OFF] = None
    shared: bool = False
    timeout_path: str = ""  # where another controller's command says how many seconds it stands
    guards: tuple[Guard, ...] = ()
    caution: str = ""  # the harm that no guard can rule out
    accept_risk: bool = True

    def fill(self, template: str, **values: object) -> str:
        return super().fill(template, flat_prefix=self.prefix.rstrip("/").replace("/", "_"), **values)

    @property
    def latches(self) -> bool:
        """Whether a pause stays until it is released: it neither carries its lease nor needs repeating."""
        return self.pause is not None and not (self.repeat_s or placeholders(self.pause.payload) & LEASES)

    @property
    def restores(self) -> bool:
        return self.resume is not None and "earlier" in placeholders(self.resume.payload)

    @property
    def reads_before_resume(self) -> bool:
        """Whether a resume sent without knowing the state could undo what someone else has set."""
        return self.restores or bool(self.state and (self.state.limits or self.state.lease))

    def _templates(self) -> Iterator[tuple[str, str, set[str]]]:
        if not (self.pause and self.resume):
            raise ValueError("a charger needs both pause and resume, each with its topic and payload")
        if self.pause == self.resume:
            raise ValueError("pause and resume must differ: a toggle cannot be repeated safely")
        if self.restores and not self.state:
            raise ValueError("{earlier} needs state, the topic that shows the setting")
        if self.shared and self.latches:
            raise ValueError("shared needs a pause that ends by itself: {lease_s}, {lease_ms} or repeat_s")
        yield "pause.topic", self.pause.topic, {"flat_prefix"}
        yield "pause.payload", self.pause.payload, set(LEASES)
        yield "resume.topic", self.resume.topic, {"flat_prefix"}
        yield "resume.payload", self.resume.payload, {"earlier"}
        for topic in self.state.topic if self.state else ():
            yield "state.topic", topic, set()
        for guard in self.guards:
            yield from (("guards.topic", topic, set()) for topic in guard.topic)
            yield "guards.path", guard.path, set()
