"""A checksummed file of a JSON header and rows, of which every rank holds a part.

This specifies a saved solution. All numbers are little-endian, and nothing is pickled.

Versions
    A file has the lowest version that can hold it, from 2 on. Version 3 adds `resume`,
    `constraints`, `cases` and `trace`, and version 4 adds `state`. Version 1 still loads: it lacks
    `patch`, `nu`, `linear_solver`, `observed_size`, `violation`, `candidates` and `series`, and its
    sparse control is computed again on loading. Later releases must read all four.

Layout
    12 bytes        "dualsparse", a carriage return and a line feed
    3 × 4 bytes     unsigned integers: the format version, the header's length, and its CRC-32
    the header      JSON
    a table         one row a node: a 64-bit integer id, then a 64-bit float for each of `columns`
    a second table  only with `state`: the same, with one row for each unknown of the state

Keys of the header
    versions     Those of dualsparse, DOLFINx, PETSc and NumPy.
    mesh         The numbers of nodes and cells, the cell type, the geometry's degree, and a
                 checksum of the cells.
    report       `alpha`, `discretization`, `tol`, `status`, `residual`, `objective`, `tracking`,
                 `gap`, `seconds`, `history`, `linear_solver`, `violation`, `observed_size` (of the
                 region, or the sum of the sensors' weights), and `signature`, which holds checksums
                 of the problem's data.
    candidates   Only with `Candidates`: the lists `name`, `control`, `sparse_control`, `lambda`,
                 `M_mu`, `beta`, `lower` and `upper`, with null for an infinite bound. The rows then
                 lack the last five.
    series       Only for a `Series`: the `times` at the ends of the steps, or null for load cases,
                 and their lengths or `weights`. A column or list that changes with the step is then
                 one for each: `state[0]`, `state[1]` and so on.
    cases        Only for load cases that have names: the list of those.
    trace        Only after `trace=True`: for each entry of `history`, its objective and its gap, or
                 two nulls if it has none.
    constraints  Only with `constraints` or a `ramp`, whose `name` is empty. For each, the lists
                 `values`, `multipliers`, `lower` and `upper`, with null for an infinite side;
                 `is_single`, if it is not one a step; and `is_broken`. The ramp's entries go by
                 step, and then by sorted name.
    resume       Only for an unfinished solve: the method's memory, with the number of its `scheme`.
                 Its vectors are columns whose names begin with `resume.`. A reader may ignore it,
                 and then resumes from the iterate alone.
    state        Only if V is not a scalar of degree 1: the `degree` and `components` of its
                 `variables`, and the `columns` and `blocks` of the second table. That table then
                 holds `state`, `adjoint`, `iterate_y`, `iterate_p` and `nu`.
    columns      The names of the columns.
    blocks       For each rank of the run that saved it, in order, its number of `rows` and their
                 `crc32`.

Ids
    A node's id is its index in the input of the mesh that the solution was computed on. The
    checksums of the cells and of the data are in terms of these ids. Rows are in no particular
    order. An unknown's id is a hash of its component, and of the ids and weights of the vertices
    around it. So only `load` can place the second table; other programs should read an export.

Columns
    x, y, z
        The node's place.
    patch
        The mean of d + |d|/2 over the cells at the node, where d is (√2, √3, √5)/6 times the vector
        from the node to the mean of the cell's corners. It tells apart nodes that share a place. A
        file without it and with such nodes loads only on the same node numbers.
    control, sparse_control, state, adjoint
        The fields of the solution.
    iterate_y, iterate_p, lambda, M_mu
        y, p, λ and Mμ of the method's last iterate.
    nu
        ν, the multiplier of the state's bounds.
    beta, lower, upper
        The nodal data; zero outside the control region.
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
