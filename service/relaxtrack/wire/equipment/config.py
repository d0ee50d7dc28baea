"""A pack's `source` and `charger` settings: a preset, with the user's keys laid over it."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from relaxtrack.wire.equipment.presets import CHARGERS, SOURCES
from relaxtrack.wire.equipment.templates import fill, placeholders

LEASES = frozenset({"lease_s", "lease_ms"})


def _topic_text(text: str) -> str:
    if "+" in text or "#" in text or not text.isprintable():
        raise ValueError("must not hold the wildcards + and #, or control characters")
    return text


Text = Annotated[str, Field(max_length=256), AfterValidator(_topic_text)]
Topic = Annotated[str, Field(min_length=1, max_length=256), AfterValidator(_topic_text)]
Topics = Annotated[
    tuple[Topic, ...], BeforeValidator(lambda x: [x] if isinstance(x, str) else x), Field(min_length=1)
]
# TOML has no null, so `false` switches a part of a preset off.
OR_OFF = BeforeValidator(lambda x: None if x is False else x)


class _Part(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True)


class Signal(_Part):
    """Where one quantity is found. With `{n}` the topic is one cell's; without, the payload may be a list."""

    topic: Topics
    path: str = ""
    valid: str = ""
    scale: float = Field(default=1.0, gt=0)
    sign: Literal[1, -1] = 1
    first: int = Field(default=1, ge=0)
    absent: float | None = None
    hold_s: float = Field(default=0.0, ge=0)


class Message(_Part):
    topic: Topic
    payload: str = ""


class Request(Message):
    """A keep-alive or a read request."""

    every_s: float = Field(ge=1)


class State(_Part):
    """Where a charger shows the setting that a pause changes."""

    topic: Topics
    path: str = ""
    paused: str
    required: bool = True
    max_age_s: float | None = Field(default=None, gt=0)


class _Equipment(_Part):
    presets: ClassVar[Mapping[str, Mapping[str, Any]]]
    unmapped: ClassVar[tuple[str, ...]]

    preset: str = "native"
    prefix: Text = ""
    device: Text = ""
    requests: tuple[Request, ...] = ()

    @model_validator(mode="before")
    @classmethod
    def _lay_over_preset(cls, given: Any) -> Any:
        if not isinstance(given, Mapping):
            return given
        name = given.get("preset", "native")
        if not isinstance(name, str) or name not in (*cls.unmapped, *cls.presets):
            raise ValueError(
                f"unknown preset {name!r}: use one of {', '.join([*cls.unmapped, *cls.presets])}"
            )
        merged = dict(cls.presets.get(name, {}))
        for key, value in given.items():
            both = isinstance(value, Mapping) and isinstance(merged.get(key), Mapping)
            merged[key] = {**merged[key], **value} if both else value
        return merged

    @model_validator(mode="after")
    def _check_templates(self) -> Self:
        if self.preset in self.unmapped:
            if extra := sorted(self.model_dump(exclude_defaults=True).keys() - {"preset"}):
                raise ValueError(f'preset "{self.preset}" takes no {extra[0]}: name a preset, or "custom"')
            return self
        requests = (("requests", text, set[str]()) for r in self.requests for text in (r.topic, r.payload))
        for key, template, extras in (*self._templates(), *requests):
            used, allowed = placeholders(template), {"prefix", "device", *extras}
            if unknown := sorted(used - allowed):
                choices = ", ".join(f"{{{name}}}" for name in sorted(allowed))
                raise ValueError(f"{key} has the unknown placeholder {{{unknown[0]}}}: use {choices}")
            if "prefix" in used and not self.prefix.strip("/"):
                raise ValueError(f"prefix is needed, to fill in {template}")
            if key.endswith("topic") and not self.fill(template, n=1):
                raise ValueError(f"{key} is empty")
        return self

    def _templates(self) -> Iterator[tuple[str, str, set[str]]]:
        """Each template with its key and the further placeholders it may use."""
        raise NotImplementedError

    def fill(self, template: str, **values: object) -> str:
        return fill(template, {"prefix": self.prefix.rstrip("/"), "device": self.device, **values})


class SourceConfig(_Equipment):
    presets = SOURCES
    unmapped = ("native",)

    voltage: Signal | None = None
    current: Signal | None = None
    temperature: Annotated[Signal | None, OR_OFF] = None
    balancing: Annotated[Signal | None, OR_OFF] = None
    heartbeat: Annotated[Topic | None, OR_OFF] = None
    skew_s: float = Field(default=1.0, ge=0, le=30)
    noise_a: float = Field(default=0.05, ge=0)

    @property
    def signals(self) -> dict[str, Signal]:
        names = ("voltage", "current", "temperature", "balancing")
        return {name: signal for name in names if (signal := getattr(self, name))}

    def _templates(self) -> Iterator[tuple[str, str, set[str]]]:
        if not (self.voltage and self.current):
            raise ValueError("a source needs both voltage and current, each with its topic")
        for name, signal in self.signals.items():
            for topic in signal.topic:
                yield f"{name}.topic", topic, set() if name == "current" else {"n"}
        if self.heartbeat:
            yield "heartbeat topic", self.heartbeat, set()


class ChargerConfig(_Equipment):
    presets = CHARGERS
    unmapped = ("native", "none")

    pause: Message | None = None
    resume: Message | None = None
    state: Annotated[State | None, OR_OFF] = None
    repeat_s: Annotated[Annotated[float, Field(ge=1)] | None, OR_OFF] = None
    shared: bool = False

    @property
    def latches(self) -> bool:
        """Whether a pause stays until it is released: it neither carries its lease nor needs repeating."""
        return self.pause is not None and not (self.repeat_s or placeholders(self.pause.payload) & LEASES)

    @property
    def restores(self) -> bool:
        return self.resume is not None and "earlier" in placeholders(self.resume.payload)

    def _templates(self) -> Iterator[tuple[str, str, set[str]]]:
        if not (self.pause and self.resume):
            raise ValueError("a charger needs both pause and resume, each with its topic and payload")
        if self.pause == self.resume:
            raise ValueError("pause and resume must differ: a toggle cannot be repeated safely")
        if self.restores and not self.state:
            raise ValueError("{earlier} needs state, the topic that shows the setting")
        if self.shared and self.latches:
            raise ValueError("shared needs a pause that ends by itself: {lease_s}, {lease_ms} or repeat_s")
        yield "pause.topic", self.pause.topic, set()
        yield "pause.payload", self.pause.payload, set(LEASES)
        yield "resume.topic", self.resume.topic, set()
        yield "resume.payload", self.resume.payload, {"earlier"}
        for topic in self.state.topic if self.state else ():
            yield "state.topic", topic, set()
