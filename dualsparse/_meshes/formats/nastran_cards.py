"""The cards of Nastran's bulk data, in small, large and free fields."""

import re
import struct
from collections.abc import Iterator
from pathlib import Path

from dualsparse._errors import InputError
from dualsparse._meshes.formats.text import quoted, read_text, with_includes

_INCLUDE = re.compile(rb"(?im)^[ \t]*INCLUDE[ \t]*('[^']*'|[^\n$]*).*")
_BEGIN_BULK = re.compile(rb"(?im)^[ \t]*BEGIN[ \t]+BULK[ \t]*(\$.*)?$")
_NAME = re.compile(rb"[A-Z][A-Z0-9_]*")
_SMALL_FIELDS = struct.Struct("8s" * 10)
_LARGE_FIELDS = struct.Struct("8s" + "16s" * 4 + "8s")


def cards(path: Path) -> Iterator[tuple[str, list[bytes]]]:
    """Each card's name and its fields, continuations included."""
    # Gmsh writes the bulk data alone, and BEGIN BULK may be in an included file.
    text = _bulk(with_includes(_bulk(read_text(path)), _INCLUDE, (path,))).upper()
    end = re.search(rb"(?m)^[ \t]*ENDDATA", text)
    if not end:
        raise InputError("it is truncated or not Nastran: it has no ENDDATA.")
    name, awaited = "", b""
    fields: list[bytes] = []
    for line in text[: end.start()].splitlines():
        line = line.partition(b"$")[0].rstrip()
        if not line or line.startswith((b"//", b"#")):
            continue
        head, more, mark = _split(line)
        if head[:1] in b"+*" and name:
            if head[1:] and awaited[1:] and head[1:] != awaited[1:]:
                raise InputError(f"its continuation {quoted(head)} does not follow its own card.")
            fields += more
        elif head.startswith(b"BEGIN"):
            raise InputError(f"Nastran's {quoted(line)} is not supported. Export a single part.")
        elif _NAME.fullmatch(head.rstrip(b"* ")):
            if name:
                yield name, fields
            name, fields = head.rstrip(b"* ").decode(), more
        else:
            raise InputError(f"its line {quoted(line)} is not a Nastran card that can be read.")
        awaited = mark
    if name:
        yield name, fields


def _bulk(text: bytes) -> bytes:
    start = _BEGIN_BULK.search(text)
    return _BEGIN_BULK.sub(b"", text[start.end() :]) if start else text


def _split(line: bytes) -> tuple[bytes, list[bytes], bytes]:
    """A line's first field, its data fields and its continuation mark."""
    if b"," not in line[:72]:
        line = line.expandtabs(8).ljust(80)
        columns = _LARGE_FIELDS if b"*" in line[:8] else _SMALL_FIELDS
        head, *fields, mark = map(bytes.strip, columns.unpack_from(line))
        return head, fields, mark
    head, *fields = (field.strip() for field in line.split(b","))
    count = 4 if b"*" in head else 8
    mark = b""
    if re.fullmatch(rb"[+*]([A-Z].*)?", fields[-1]) or (
        len(fields) == count + 1 and fields[-1][:1] in b"+*"
    ):
        mark = fields.pop()
    return head, fields + [b""] * (-len(fields) % count), mark


def real(field: bytes) -> float:
    """Nastran may leave out the E of an exponent, and a blank means zero."""
    try:
        return float(field or 0)
    except ValueError:
        return float(re.sub(rb"(?<=[\d.])D?([+-])|D", rb"E\1", field))
