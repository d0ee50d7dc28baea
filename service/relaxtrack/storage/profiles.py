"""Profiles on disk, and the built-in ones."""

import gzip
import json
from dataclasses import replace
from functools import cache, lru_cache
from importlib.resources import files
from pathlib import Path

from relaxtrack.errors import InputError
from relaxtrack.estimation.profile import AUTO, Profile
from relaxtrack.storage.files import check_output
from relaxtrack.storage.text import read_text

BUILTIN = files("relaxtrack") / "profiles"
SUFFIX = ".json.gz"


def builtin_names() -> list[str]:
    return sorted(
        entry.name.removesuffix(SUFFIX) for entry in BUILTIN.iterdir() if entry.name.endswith(SUFFIX)
    )


def load_profile(
    name_or_path: str | Path, capacity_ah: float | None = None, base_dir: Path | None = None
) -> Profile:
    """A file, relative to base_dir, or else a built-in. Packs with one profile share its tables."""
    path, name = (base_dir or Path()) / Path(name_or_path).expanduser(), str(name_or_path).lower()
    if not path.is_file() and name == AUTO:
        if capacity_ah is None:
            raise InputError(
                "profile auto needs the capacity of a new cell: set capacity_ah, or --capacity-ah"
            )
        return _auto().with_capacity(capacity_ah)
    if not path.is_file() and name not in builtin_names():
        raise InputError(
            f"profile {str(name_or_path)!r} is neither a file nor one of {', '.join(builtin_names())}, auto"
        )
    text = read_text(path) if path.is_file() else None
    try:
        profile = _builtin(name) if text is None else _parse(text)
        return profile if capacity_ah is None else profile.with_capacity(capacity_ah)
    except json.JSONDecodeError as error:
        raise InputError(f"profile {path} is not JSON: {error}; `relaxtrack calibrate` makes one") from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"profile {name_or_path}: {error}") from error


def save_profile(profile: Profile, path: str | Path) -> None:
    """An earlier file stays whole until the new one is."""
    path = Path(path)
    partial = path.with_name(f"{path.name}.partial")
    check_output(path)
    check_output(partial)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        partial.write_text(json.dumps(profile.to_dict(), allow_nan=False) + "\n", encoding="utf-8")
        partial.replace(path)
    except OSError as error:
        if partial.is_file():
            partial.unlink()
        raise InputError(f"cannot write {path}: {error.strerror}") from error


@cache
def _builtin(name: str) -> Profile:
    return Profile.from_dict(json.loads(gzip.decompress((BUILTIN / f"{name}{SUFFIX}").read_bytes())))


@cache
def _auto() -> Profile:
    families = tuple((name, _builtin(name).model) for name in builtin_names())
    description = "whichever built-in family the voltages follow"
    return replace(_builtin("nmc532"), name=AUTO, description=description, families=families)


@lru_cache(maxsize=8)
def _parse(text: str) -> Profile:
    return Profile.from_dict(json.loads(text))
