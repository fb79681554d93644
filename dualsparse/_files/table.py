"""A checksummed file of a JSON header and rows, of which every rank holds a part.

docs/long-runs.md specifies the layout.
"""

import json
import struct
import zlib
from itertools import pairwise
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from dualsparse._errors import InputError
from dualsparse._files.checksum import crc32_share
from dualsparse._files.paths import naming_failures, replacing
from dualsparse._files.writer import write_sections
from dualsparse._parallel import all_or_none, on_root

NEWEST_VERSION = 4
STATE = "state"  # the header's entry for the second table, if the unknowns are not the nodes

_MAGIC = b"dualsparse\r\n"
_PREAMBLE = struct.Struct("<12sIII")  # magic, format version, length and CRC-32 of the header


def row_type(names: list[str]) -> np.dtype:
    return np.dtype([("id", "<i8"), *((name, "<f8") for name in names)])


def write_table(
    comm: MPI.Comm, path: Path, version: int, header: dict[str, Any], tables: list[np.ndarray]
) -> None:
    for entry, rows in zip(_entries(header), tables, strict=True):
        blocks = comm.allgather({"rows": rows.size, "crc32": zlib.crc32(rows.data)})
        entry.update(columns=(rows.dtype.names or ())[1:], blocks=blocks)
    text = on_root(comm, lambda: json.dumps(header).encode())
    front = _PREAMBLE.pack(_MAGIC, version, len(text), zlib.crc32(text)) + text
    with replacing(comm, path) as partial:
        write_sections(comm, partial, [front if comm.rank == 0 else b"", *tables])


def read_table(comm: MPI.Comm, path: Path) -> tuple[int, dict[str, Any], list[np.ndarray]]:
    """The format's version, the header, and an equal share of each table, in the file's order."""
    version, header, offset = on_root(comm, lambda: _read_header(path))
    tables = []
    for entry in _entries(header):
        tables.append(_read_rows(comm, path, entry, offset))
        offset += _size(entry)
    return version, header, tables


def _entries(header: dict[str, Any]) -> list[dict[str, Any]]:
    """Those that describe a table."""
    return [header, header[STATE]] if STATE in header else [header]


def _size(entry: dict[str, Any]) -> int:
    return sum(block["rows"] for block in entry["blocks"]) * row_type(entry["columns"]).itemsize


def _read_rows(comm: MPI.Comm, path: Path, entry: dict[str, Any], offset: int) -> np.ndarray:
    dtype, blocks = row_type(entry["columns"]), entry["blocks"]
    edges = np.cumsum([0, *(block["rows"] for block in blocks)]).tolist()
    first, last = (edges[-1] * rank // comm.size for rank in (comm.rank, comm.rank + 1))
    checksums = np.zeros(len(blocks), np.uint32)
    with all_or_none(comm), naming_failures("read", path):
        rows = np.fromfile(path, dtype, count=last - first, offset=offset + first * dtype.itemsize)
        for index, (begin, end) in enumerate(pairwise(edges)):
            start, stop = max(begin, first), min(end, last)
            if start < stop:
                piece = rows[start - first : stop - first]
                checksums[index] = crc32_share(piece, (end - stop) * dtype.itemsize)
    comm.Allreduce(MPI.IN_PLACE, checksums, op=MPI.BXOR)
    if checksums.tolist() != [block.get("crc32") for block in blocks]:
        raise InputError(f"{path} is damaged: its data fail their checksum")
    return rows


def _read_header(path: Path) -> tuple[int, dict[str, Any], int]:
    with naming_failures("read", path):
        size = path.stat().st_size
        with path.open("rb") as file:
            preamble = file.read(_PREAMBLE.size)
            if not preamble.startswith(_MAGIC):
                raise InputError(f"{path} is not a dualsparse solution file, or is damaged")
            if len(preamble) < _PREAMBLE.size:
                raise InputError(f"{path} is damaged: it is cut short")
            _, version, length, checksum = _PREAMBLE.unpack(preamble)
            if version > NEWEST_VERSION:
                raise InputError(
                    f"{path} has format version {version}, which is newer than this dualsparse "
                    f"reads ({NEWEST_VERSION}); upgrade dualsparse"
                )
            text = file.read(min(length, size))
    if version < 1 or zlib.crc32(text) != checksum:
        raise InputError(f"{path} is damaged: its header is cut short or fails its checksum")
    try:
        header = json.loads(text)
        expected = _PREAMBLE.size + length + sum(map(_size, _entries(header)))
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged: its header is malformed ({error!r})") from None
    if size != expected:
        raise InputError(f"{path} is damaged: it has {size} bytes instead of {expected}")
    return version, header, _PREAMBLE.size + length
