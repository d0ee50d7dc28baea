"""Text files as people save them: with or without a byte-order mark, in UTF-16 or a Windows code page."""

import codecs
import re
from pathlib import Path

from relaxtrack.errors import InputError

# UTF-32's little-endian mark begins with UTF-16's, so it goes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
CODE_PAGE = "cp1252"
MAX_BYTES = 5_000_000  # a profile takes 0.4 MB, and a config about 200 bytes a pack
# A whole word of another script, a byte that Windows-1252 lacks, or a piece of UTF-8.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]|[\xc2-\xdf][\x80-\xbf]")
_BEFORE_COMMENT = re.compile(rb"""(?:"[^"]*"|'[^']*'|[^#])*+""")


def detect_encoding(head: bytes) -> str:
    """The encoding of a file that begins with these bytes, which may end in the middle of a character."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    # Mostly ASCII text in unmarked UTF-16 has a zero in every other byte.
    even, odd = head[0:400:2].count(0), head[1:400:2].count(0)
    if abs(even - odd) > min(len(head), 400) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return CODE_PAGE
    return "utf-8"


def read_text(path: str | Path) -> str:
    """A small file's text, with \\n line ends. Text that is not Unicode is taken as Windows-1252."""
    try:
        with Path(path).open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    if len(data) > MAX_BYTES:
        raise InputError(f"{path} is over {MAX_BYTES // 10**6} MB, the limit for a config or profile")
    encoding = detect_encoding(data + b"\n")
    if encoding == CODE_PAGE:
        _check_code_page(data, path)
    try:
        text = data.decode(encoding, errors="replace" if encoding == CODE_PAGE else "strict")
    except UnicodeDecodeError as error:
        raise InputError(
            f"{path}: byte {error.start} is not text in {encoding}; save the file as UTF-8"
        ) from error
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def _check_code_page(data: bytes, path: str | Path) -> None:
    """A file does not say which code page it is in, and outside a comment a wrong guess would matter."""
    for number, line in enumerate(data.splitlines(), 1):
        if (found := _BEFORE_COMMENT.match(line)) and _NOT_WESTERN.search(found[0]):
            raise InputError(
                f"{path}: line {number} is in an unknown or mixed encoding; save the file as UTF-8"
            )
