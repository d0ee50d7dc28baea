"""The operator's `disable`: a file of its own beside the store, so that nothing in the store can undo it."""

import contextlib
import os
from pathlib import Path

NOTE = "relaxtrack disable, format 1: while this file exists, the pack's charger is never paused.\n"


def marker_path(store: Path) -> Path:
    return store.with_suffix(".disabled")


def may_be_disabled(store: Path) -> bool:
    """True too while the folder cannot be read: someone may be working on the pack."""
    try:
        return marker_path(store).exists()
    except OSError:
        return True


def set_disabled(store: Path, disabled: bool) -> None:
    """Durable when it returns."""
    marker = marker_path(store)
    if disabled == marker.exists():
        return
    if disabled:
        marker.parent.mkdir(parents=True, exist_ok=True)
        marker.touch()
        with contextlib.suppress(OSError):  # an empty file says the same, and fits on a full disk
            marker.write_text(NOTE, encoding="utf-8")
    else:
        marker.unlink()
    sync_folder(marker.parent)


def disabled_packs(state_dir: Path) -> set[str]:
    with contextlib.suppress(OSError):
        return {marker.stem for marker in state_dir.glob("*.disabled")}
    return set()


def sync_folder(folder: Path) -> None:
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
