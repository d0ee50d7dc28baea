"""From a TOML file and the environment to plain values, and from their faults to plain words."""

import difflib
import os
import re
import tomllib
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from relaxtrack.errors import InputError
from relaxtrack.storage.text import read_text

ENV_PREFIX = "RELAXTRACK_"
_MOST_ERRORS = 10
_PLAIN_WORDS = {
    "missing": "is required",
    "model_type": "must be a table of keys",
    "tuple_type": "must be a list (for packs, write [[packs]])",
    "too_short": "needs at least one entry",
    "path_type": "must be a path in quotes",
    "string_type": "must be text in quotes",
    "string_pattern_mismatch": "must be a bare host name or address, such as 127.0.0.1",
}


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        return dict(_lower_keys(tomllib.loads(text)))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: {error}{_hint(text, str(error))}") from None


def read_toml_part(path: Path, key: str) -> dict[str, Any]:
    """One top-level key or table, even if the rest of the file is not TOML."""
    try:
        values = read_toml(path)
    except InputError:
        top, *tables = re.split(r"(?m)^(?=\s*\[)", read_text(path))
        parts = [line for line in top.splitlines() if line.lstrip().lower().startswith(key)]
        parts += [table for table in tables if key in table.partition("]")[0].lower()]
        try:
            values = _lower_keys(tomllib.loads("\n".join(parts)))
        except (ValueError, RecursionError) as error:
            raise InputError(f"{path}: {key} cannot be read") from error
    if key not in values and difflib.get_close_matches(key, values):  # its default would be a wrong guess
        raise InputError(f"{path}: {key} seems to be misspelt")
    return {key: values[key]} if key in values else {}


def _hint(text: str, error: str) -> str:
    """Names the key and a likely cause. The line itself is never shown: it may hold a password."""
    place = re.search(r"at line (\d+)", error)
    line = text.split("\n")[int(place[1]) - 1] if place else ""
    key = re.match(r"\s*([\w.-]+)\s*=", line)
    hint = f", in {key[1]}" if key else ""
    if re.search("[\u201c\u201d\u2018\u2019]", line):
        return f"{hint}: use straight quotes"
    if re.search("[\u00a0\u200b\u202f]", line):
        return f"{hint}: retype the spaces, as one is a no-break or zero-width space"
    if line.startswith("```"):
        return ": remove the ``` lines"
    if "\\" in line:
        return f"{hint}: put text with backslashes in 'single quotes'"
    return f"{hint}: write decimals with a point" if re.search(r"=\s*-?\d+,\d", line) else hint


def _lower_keys(value: Any) -> Any:
    if isinstance(value, list):
        return [_lower_keys(item) for item in value]
    if not isinstance(value, dict):
        return value
    lowered: dict[str, Any] = {}
    for key, item in value.items():
        if key.lower() in lowered:
            raise ValueError(f"the key {key!r} is given twice, in different letter case")
        lowered[key.lower()] = _lower_keys(item)
    return lowered


def apply_environment(
    values: dict[str, Any], keys: Collection[str], environ: Mapping[str, str] | None = None
) -> list[str]:
    """Lays RELAXTRACK_SECTION__KEY variables over the values, and returns the names of those used."""
    used = []
    for name, text in sorted((os.environ if environ is None else environ).items()):
        path = name.removeprefix(ENV_PREFIX).lower().split("__")
        # Other names are left alone: Kubernetes sets RELAXTRACK_PORT and the like for a Service of that name.
        if name.startswith(ENV_PREFIX) and text and (path[0] in keys or len(path) > 1):
            try:
                _put(values, path, text)
            except (AttributeError, IndexError, TypeError, ValueError):
                raise InputError(f"{name} names no setting of this config") from None
            used.append(name)
    return used


def _put(node: Any, path: Sequence[str], text: str) -> None:
    for part in path[:-1]:
        node = node[int(part)] if isinstance(node, list) else node.setdefault(part, {})
    node[path[-1]] = text


def describe_errors(error: ValidationError, model: type[BaseModel]) -> str:
    faults = error.errors(include_input=False, include_url=False)
    # A list whose only entry is bad is also reported as empty.
    causes = [fault for fault in faults if fault["type"] != "too_short"] or faults
    lines = [_describe(fault, model) for fault in causes[:_MOST_ERRORS]]
    return lines[0] if len(lines) == 1 else "".join(f"\n  {line}" for line in lines)


def _describe(fault: ErrorDetails, model: type[BaseModel]) -> str:
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in fault["loc"]).lstrip(".")
    key = key if key.isprintable() else ascii(key)
    if fault["type"] == "extra_forbidden":
        near = difflib.get_close_matches(str(fault["loc"][-1]), _keys_at(model, fault["loc"][:-1]), n=1)
        return f"unknown key {key}" + (f" (did you mean {near[0]}?)" if near else "")
    if words := _PLAIN_WORDS.get(fault["type"]):
        return f"{key} {words}"
    message = fault["msg"].removeprefix("Value error, ").removeprefix("Input ")
    return f"{key}: {message}" if key else message


def _keys_at(model: type[BaseModel], place: Sequence[int | str]) -> list[str]:
    for part in place:
        if isinstance(part, str):
            kind = model.model_fields[part].annotation if part in model.model_fields else None
            inner = [k for k in (kind, *get_args(kind)) if isinstance(k, type) and issubclass(k, BaseModel)]
            if not inner:
                return []
            model = inner[0]
    return list(model.model_fields)
