"""The native topic names."""

import re
from dataclasses import dataclass

ONLINE = b"online"
OFFLINE = b"offline"
_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,63}")
_NOT_IN_TOPICS = re.compile(r"[+#\x00-\x1f\x7f-\x9f\ud800-\udfff]")


def check_name(name: str) -> str:
    """A pack id or instance name that is safe as a topic level, a label and a file name."""
    if not _NAME.fullmatch(name):
        raise ValueError(
            f"{name[:80]!r} is not a usable name: "
            "use 1 to 64 letters, digits, '_', '-' or '.', beginning with a letter or digit"
        )
    return name


def check_pack_id(pack_id: str) -> str:
    if pack_id == "status":
        raise ValueError("'status' is the service's own topic: choose another id")
    return check_name(pack_id)


def check_prefix(prefix: str) -> str:
    prefix = prefix.rstrip("/")
    if not 0 < len(prefix) <= 200 or prefix.startswith("$") or _NOT_IN_TOPICS.search(prefix):
        raise ValueError("a topic prefix has 1 to 200 printable characters, no '+' or '#' and no leading '$'")
    return prefix


def status_topic(prefix: str, instance: str | None = None) -> str:
    return f"{prefix}/status/{instance}" if instance else f"{prefix}/status"


@dataclass(frozen=True, slots=True)
class PackTopics:
    prefix: str
    pack_id: str

    def _under(self, tail: str) -> str:
        return f"{self.prefix}/{self.pack_id}/{tail}"

    @property
    def telemetry(self) -> str:
        return self._under("telemetry")

    @property
    def control(self) -> str:
        return self._under("control")

    @property
    def command(self) -> str:
        return self._under("charger/command")

    @property
    def state(self) -> str:
        return self._under("state")

    @property
    def estimate(self) -> str:
        return self._under("estimate")

    @property
    def owner(self) -> str:
        return self._under("owner")

    def cell_telemetry(self, cell: int | str) -> str:
        """Cells are numbered from 1; '+' gives the filter for all."""
        return self._under(f"cell/{cell}/telemetry")

    def cell_state(self, cell: int) -> str:
        return self._under(f"cell/{cell}/state")
