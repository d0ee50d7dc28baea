"""What a config file may say."""

import contextlib
import hashlib
import os
import re
import ssl
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PrivateAttr,
    SecretStr,
    ValidationError,
    ValidationInfo,
    model_validator,
)

from relaxtrack.chargers.control import pause_command
from relaxtrack.control.settings import EngineSettings
from relaxtrack.errors import InputError
from relaxtrack.estimation.types import GaugeSettings, Method, check_cables
from relaxtrack.runtime.config.file import (
    ENV_PREFIX,
    apply_environment,
    describe_errors,
    read_toml,
    read_toml_part,
)
from relaxtrack.storage.text import read_text
from relaxtrack.wire import limits
from relaxtrack.wire.equipment.config import ChargerConfig, SourceConfig
from relaxtrack.wire.topics import PackTopics, check_name, check_pack_id, check_prefix, status_topic

_ENGINE = EngineSettings()


def _beside_file(path: Path, info: ValidationInfo) -> Path:
    if "\0" in str(path):
        raise ValueError("a path cannot hold a NUL character")
    try:
        return Path((info.context or {}).get("base_dir", "")) / path.expanduser()
    except RuntimeError as error:
        raise ValueError(f"cannot find the home folder in {path}") from error


def _not_a_switch(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("must be a number, not true or false")
    return value


FilePath = Annotated[Path, AfterValidator(_beside_file)]
Whole = Annotated[int, BeforeValidator(_not_a_switch)]
Number = Annotated[float, BeforeValidator(_not_a_switch)]
Positive = Annotated[Number, Field(gt=0)]
Host = Annotated[str, Field(pattern=r"^[\w.:%-]+$", max_length=253)]
Prefix = Annotated[str, AfterValidator(check_prefix)]
_LOWER_CASE = BeforeValidator(lambda word: word.lower() if isinstance(word, str) else word)


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, hide_input_in_errors=True)


class MqttConfig(_Section):
    host: Host = "127.0.0.1"
    port: Whole = Field(default=1883, ge=1, le=65535)
    prefix: Prefix = "bms"
    username: str | None = None
    password: SecretStr | None = None
    password_file: FilePath | None = None
    tls: bool = False
    ca_file: FilePath | None = None
    cert_file: FilePath | None = None
    key_file: FilePath | None = None
    keepalive_s: Whole = Field(default=15, ge=1, le=3600)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.password and self.password_file:
            raise ValueError("give password or password_file, not both")
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs cert_file")
        if self.uses_tls and "tls" in self.model_fields_set and not self.tls:
            raise ValueError("tls is false, but ca_file or cert_file is set")
        return self

    @property
    def address(self) -> str:
        return f"{self.host}:{self.port}"

    @property
    def uses_tls(self) -> bool:
        return bool(self.tls or self.ca_file or self.cert_file)

    def read_password(self) -> str | None:
        """Read anew for each connection, so that the file can be rotated."""
        if self.password_file is None:
            return self.password.get_secret_value() if self.password else None
        try:
            return read_text(self.password_file).rstrip("\n")
        except InputError as error:
            raise InputError(f"mqtt.password_file: {error}") from None

    def tls_context(self) -> ssl.SSLContext | None:
        """Always verifies the broker's certificate and name."""
        if not self.uses_tls:
            return None
        key = f"mqtt.ca_file ({self.ca_file})"
        try:
            context = ssl.create_default_context(cafile=self.ca_file)
            if self.cert_file:
                key = f"mqtt.cert_file ({self.cert_file}) with its unencrypted mqtt.key_file"
                context.load_cert_chain(self.cert_file, self.key_file, password="")  # never prompt
        except OSError as error:
            raise InputError(f"cannot use {key}: {error.strerror or error}") from error
        return context


class MetricsConfig(_Section):
    host: Host = "127.0.0.1"
    port: Whole = Field(default=9464, ge=0, le=65535)
    max_cells: Whole = Field(default=1000, ge=0)


class LimitsConfig(_Section):
    message_bytes: Whole = Field(default=limits.MAX_MESSAGE_BYTES, ge=256)
    messages_per_s: Whole = Field(default=limits.MAX_MESSAGES_PER_S, ge=1)
    queue_mb: Positive = Field(default=64.0, le=1e6)


class HomeAssistantConfig(_Section):
    discovery: bool = False
    prefix: Prefix = "homeassistant"


class RecordingConfig(_Section):
    enabled: bool = False
    folder: FilePath | None = None
    max_mb: Positive = Field(default=500.0, le=1e9)


class PackConfig(_Section):
    id: Annotated[str, AfterValidator(check_pack_id)]
    cells: Whole = Field(ge=1, le=limits.MAX_CELLS)
    profile: str = Field(min_length=1)
    capacity_ah: Positive | None = None
    method: Annotated[Method, _LOWER_CASE] = _ENGINE.gauge.method
    source: SourceConfig = SourceConfig()
    charger: ChargerConfig = ChargerConfig()
    cell_topics: bool = False
    rest_s: Number = Field(default=_ENGINE.gauge.rest_s, ge=60, le=180)
    trigger_v: Positive | None = None
    end_of_life_soh: Number = Field(default=_ENGINE.gauge.end_of_life_soh, gt=0, lt=1)
    cables: tuple[tuple[Whole, Whole], ...] = ()
    estimate_max_age_s: Positive = _ENGINE.estimate_max_age_s
    stop_timeout_s: Positive = Field(default=_ENGINE.stop_timeout_s, le=600)
    silence_s: Positive = _ENGINE.silence_s
    min_cell_v: Positive | None = None
    max_cell_v: Positive | None = None
    min_temperature_c: Number = _ENGINE.min_temperature_c
    max_temperature_c: Number = _ENGINE.max_temperature_c

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_cables(self.cables, self.cells)
        self.engine_settings()
        return self

    def engine_settings(self) -> EngineSettings:
        return EngineSettings(
            gauge=GaugeSettings(
                method=self.method,
                rest_s=self.rest_s,
                trigger_v=self.trigger_v,
                end_of_life_soh=self.end_of_life_soh,
                cables=self.cables,
            ),
            can_pause=self.charger.preset != "none",
            estimate_max_age_s=self.estimate_max_age_s,
            stop_timeout_s=self.stop_timeout_s,
            silence_s=self.silence_s,
            min_cell_v=self.min_cell_v,
            max_cell_v=self.max_cell_v,
            min_temperature_c=self.min_temperature_c,
            max_temperature_c=self.max_temperature_c,
        )


class Config(_Section):
    state_dir: FilePath = Field(default=Path("state"), validate_default=True)
    state_interval_s: Number = Field(default=1.0, ge=0.05, le=3600)
    instance: Annotated[str, AfterValidator(check_name)] | None = None
    replicas: Whole = Field(default=1, ge=1, le=10_000)
    replica_index: Annotated[Whole, Field(ge=0)] | None = None
    mqtt: MqttConfig = MqttConfig()
    metrics: MetricsConfig = MetricsConfig()
    limits: LimitsConfig = LimitsConfig()
    home_assistant: HomeAssistantConfig = HomeAssistantConfig()
    recording: RecordingConfig = RecordingConfig()
    packs: tuple[PackConfig, ...] = Field(min_length=1)
    _base_dir: Path = PrivateAttr(default=Path())

    @model_validator(mode="after")
    def _check(self, info: ValidationInfo) -> Self:
        self._base_dir = (info.context or {}).get("base_dir", self._base_dir)
        if len(self.packs) > limits.MAX_PACKS or sum(p.cells for p in self.packs) > limits.MAX_CONFIG_CELLS:
            raise ValueError(
                f"packs: the limit is {limits.MAX_PACKS:,} packs with {limits.MAX_CONFIG_CELLS:,} cells "
                "in all; split them between several configs"
            )
        ids: set[str] = set()
        chargers: dict[tuple[str, str], str] = {}
        for pack in self.packs:
            if pack.id.lower() in ids:  # ids become file names, and some file systems ignore case
                raise ValueError(f"packs: the id {pack.id!r} is used twice")
            ids.add(pack.id.lower())
            command = pause_command(pack.charger)
            if command and (other := chargers.setdefault(command, pack.id)) != pack.id:
                raise ValueError(
                    f"packs {other!r} and {pack.id!r} command the same charger: "
                    'give one of them charger = { preset = "none" }, and it will use the same rests'
                )
        if self.index >= self.replicas:
            raise ValueError(f"replica_index is {self.index}, but must be below replicas ({self.replicas})")
        return self

    @property
    def base_dir(self) -> Path:
        """The folder that relative paths start from."""
        return self._base_dir

    @property
    def index(self) -> int:
        """This replica's number, from 0. A StatefulSet's pod name ends in it."""
        if self.replica_index is not None or self.replicas == 1:
            return self.replica_index or 0
        if ordinal := re.search(r"-(\d+)$", self.instance or ""):
            return int(ordinal[1])
        raise ValueError("with replicas above 1, set replica_index, or an instance that ends in it (name-0)")

    @property
    def instance_name(self) -> str | None:
        return self.instance or (f"replica-{self.index}" if self.replicas > 1 else None)

    @property
    def status_topic(self) -> str:
        return status_topic(self.mqtt.prefix, self.instance_name)

    @property
    def own_packs(self) -> tuple[PackConfig, ...]:
        return tuple(pack for pack in self.packs if replica_of(pack.id, self.replicas) == self.index)

    @property
    def queue_bytes(self) -> int:
        """Each pack's share of the memory for waiting messages."""
        return int(self.limits.queue_mb * 1e6 * self.replicas / max(len(self.packs), self.replicas))

    def topics(self, pack: PackConfig) -> PackTopics:
        return PackTopics(self.mqtt.prefix, pack.id)

    def pack(self, pack_id: str | None = None) -> PackConfig:
        """The pack that --pack names, or the only one."""
        found = [pack for pack in self.packs if pack_id in (None, pack.id)]
        if len(found) == 1:
            return found[0]
        problem = "the config has several packs" if found else f"the config has no pack {pack_id!r}"
        raise InputError(f"{problem}: give --pack with one of {', '.join(p.id for p in self.packs[:20])}")


def replica_of(pack_id: str, replicas: int) -> int:
    """Rendezvous hashing: a pack stays put when others come or go, and few move when a replica is added."""
    return max(range(replicas), key=lambda index: hashlib.sha256(f"{index}/{pack_id}".encode()).digest())


def parse_config(values: Mapping[str, Any], base_dir: Path) -> Config:
    try:
        return Config.model_validate(values, context={"base_dir": base_dir.absolute()})
    except ValidationError as error:
        raise InputError(describe_errors(error, Config)) from None


def load_config(path: str | Path, environ: Mapping[str, str] | None = None) -> Config:
    """Reads the file and lays the RELAXTRACK_ variables over it."""
    values = read_toml(Path(path))
    overridden = apply_environment(values, Config.model_fields, environ)
    try:
        config = parse_config(values, Path(path).parent)
        config.mqtt.read_password()
        config.mqtt.tls_context()
    except InputError as error:
        note = f" (with {', '.join(overridden)})" if overridden else ""
        raise InputError(f"{path}{note}: {error}") from None
    return config


def load_essentials(path: Path) -> tuple[Config, bool]:
    """The state_dir and the broker of a config that may be refused, and whether the broker is known."""
    found: dict[str, Any] = {}
    for key in ("state_dir", "mqtt"):
        with contextlib.suppress(InputError):
            values = read_toml_part(path, key)
            own = {
                name: text for name, text in os.environ.items() if name.startswith(ENV_PREFIX + key.upper())
            }
            apply_environment(values, [key], own)
            stand_in = [{"id": "none", "cells": 1, "profile": "none"}]
            found[key] = getattr(parse_config({**values, "packs": stand_in}, path.parent), key)
    found.setdefault("state_dir", path.parent / "state")
    return Config.model_construct(packs=(), **found), "mqtt" in found
