"""The rules for any file that relaxtrack makes: who owns it, and what it must not replace."""

import contextlib
import os
import re
import sys
from pathlib import Path

from relaxtrack.errors import InputError
from relaxtrack.storage.schema import APPLICATION_ID

SUFFIX = ".sqlite3"
_OF_A_STORE = re.compile(rf".*\{SUFFIX}(-journal|\.(damaged|salvaged|before-import).*)?", re.IGNORECASE)


def create(path: Path) -> None:
    """An empty file and its folders, unless they exist. Each takes the owner of the folder that it is in.

    Otherwise a command run as root would leave files that the service's own user cannot write.
    """
    make_folder(path.parent)
    with contextlib.suppress(FileExistsError):
        path.touch(exist_ok=False)
        _inherit_owner(path)


def make_folder(folder: Path) -> None:
    if not folder.exists():
        make_folder(folder.parent)
        folder.mkdir(exist_ok=True)
        _inherit_owner(folder)


def _inherit_owner(path: Path) -> None:
    if sys.platform != "win32" and os.geteuid() == 0:
        with contextlib.suppress(OSError):  # some file systems have no owners
            folder = path.parent.stat()
            os.lchown(path, folder.st_uid, folder.st_gid)


def check_output(path: Path) -> None:
    """Refuses a store under any name or link, and the files that belong to one."""
    with contextlib.suppress(OSError):  # the write will name the trouble
        if any(map(_has_a_stores_name, (path, Path(os.path.realpath(path))))) or _holds_a_store(path):
            raise InputError(f"{path} belongs to a pack's store: choose another name for the output")


def _has_a_stores_name(path: Path) -> bool:
    beside = path.suffix in (".disabled", ".lock") and path.with_suffix(SUFFIX).exists()
    return beside or bool(_OF_A_STORE.fullmatch(path.name))


def _holds_a_store(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(72)[68:] == APPLICATION_ID.to_bytes(4)
