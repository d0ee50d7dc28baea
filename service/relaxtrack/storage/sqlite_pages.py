"""Reads rows from the bytes of an SQLite file, page by page, as SQLite refuses to once it is damaged.

It needs neither the header nor the schema nor the tree above a page. See https://sqlite.org/fileformat2.html.
"""

import contextlib
import struct
from collections.abc import Iterator
from typing import Any

PAGE_BYTES = 4096
_TABLE_LEAF, _INDEX_LEAF, _INDEX_INTERIOR = 13, 10, 2  # the kinds of page that hold values
_NUMBER_BYTES = (0, 1, 2, 3, 4, 6, 8, 8, 0, 0)  # by serial type


def scan(data: bytes) -> Iterator[tuple[int | None, list[Any]]]:
    """Each record with its rowid, if it has one. Entries of indexes, and garbled records, are among them."""
    for start in range(PAGE_BYTES, len(data), PAGE_BYTES):  # the first page holds only the schema
        page = data[start : start + PAGE_BYTES]
        if page[0] not in (_TABLE_LEAF, _INDEX_LEAF, _INDEX_INTERIOR):
            continue
        pointers = page[12 if page[0] == _INDEX_INTERIOR else 8 :][: 2 * int.from_bytes(page[3:5])]
        for offset in sorted({int.from_bytes(pointers[at : at + 2]) for at in range(0, len(pointers), 2)}):
            with contextlib.suppress(IndexError, struct.error):
                yield _cell(data, page, offset)


def _cell(data: bytes, page: bytes, at: int) -> tuple[int | None, list[Any]]:
    size, at = _varint(page, at + 4 * (page[0] == _INDEX_INTERIOR))
    rowid, at = _varint(page, at) if page[0] == _TABLE_LEAF else (None, at)
    least = (PAGE_BYTES - 12) * 32 // 255 - 23
    most = PAGE_BYTES - 35 if page[0] == _TABLE_LEAF else (PAGE_BYTES - 12) * 64 // 255 - 23
    local = size if size <= most else least + (size - least) % (PAGE_BYTES - 4)
    local = local if local <= most else least
    record, link = bytearray(page[at : at + local]), page[at + local : at + local + 4]
    while len(record) < min(size, len(data)) and (number := int.from_bytes(link)):
        overflow = data[(number - 1) * PAGE_BYTES : number * PAGE_BYTES]
        record += overflow[4:]
        link = overflow[:4]
    return rowid, list(_values(bytes(record[:size])))


def _values(record: bytes) -> Iterator[Any]:
    """Text that lies partly on a lost page comes back cut short."""
    header_bytes, at = _varint(record, 0)
    start = header_bytes
    while at < header_bytes:
        kind, at = _varint(record, at)
        size = _NUMBER_BYTES[kind] if kind < 12 else (kind - 12) // 2
        value, start = record[start : start + size], start + size
        if kind >= 12:
            yield value.decode(errors="replace") if kind % 2 else value
        elif kind == 7:
            yield struct.unpack(">d", value)[0]
        else:
            yield {0: None, 8: 0, 9: 1}.get(kind, int.from_bytes(value, signed=True))


def _varint(data: bytes, at: int) -> tuple[int, int]:
    """The number, and where it ends. No size or rowid in a store needs the ninth byte."""
    value = 0
    for end, byte in enumerate(data[at : at + 8], at + 1):
        value = value << 7 | byte & 0x7F
        if byte < 0x80:
            return value, end
    raise IndexError("no number here")
