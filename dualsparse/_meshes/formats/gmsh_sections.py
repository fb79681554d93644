"""The container of Gmsh files: `$Name ... $EndName` sections of text or binary numbers."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dualsparse._errors import InputError
from dualsparse._meshes.formats.text import parse_numbers
from dualsparse._meshes.raw_mesh import check_size

_SECTION_START = re.compile(rb"\$(\w+)[ \t]*(?:\r\n|\n|\r)")


def split_sections(content: bytes) -> dict[str, bytes]:
    sections = {}
    position = 0
    while start := _SECTION_START.search(content, position):
        name, closing = start[1].decode(), b"$End" + start[1]
        end = content.find(closing, start.end())
        if end < 0:
            raise InputError(f"it is truncated: ${name} has no $End{name}.")
        if name in sections and name in ("Nodes", "Elements"):
            raise InputError(f"it has more than one ${name} section.")
        sections[name] = content[start.end() : end]
        position = end + len(closing)
    return sections


class Numbers:
    """Reads one section from front to back, whether it is text or binary.

    Nothing is allocated for a count until the section is known to be long enough for it.
    """

    def __init__(self, name: str, body: bytes, binary: bool) -> None:
        self.name = name
        self.binary = binary
        self._position = 0
        try:
            self._data = np.frombuffer(body, np.uint8) if binary else parse_numbers(body)
        except ValueError:
            raise self.damaged("holds text that is not a number") from None

    def damaged(self, fault: str) -> InputError:
        return InputError(f"its ${self.name} section {fault}.")

    def remaining(self, dtype: str) -> int:
        return (len(self._data) - self._position) // self._width(dtype)

    def peek(self, dtype: str, count: int) -> NDArray[Any]:
        """The next numbers, which a binary file stores as `dtype`."""
        if not 0 <= count <= self.remaining(dtype):
            raise self.damaged("is shorter than its header claims")
        values = self._data[self._position :][: count * self._width(dtype)]
        if self.binary:
            values = values.view(dtype)
        if dtype == "<f8" or values.dtype.kind == "V":
            return values
        with np.errstate(invalid="ignore"):
            integers = values.astype(np.int64)
        if not np.array_equal(integers, values):
            raise self.damaged("has another number where an integer belongs")
        return integers

    def take(self, dtype: str, count: int) -> NDArray[Any]:
        values = self.peek(dtype, count)
        self._position += count * self._width(dtype)
        return values

    def integers(self, dtype: str, count: int) -> list[int]:
        return self.take(dtype, count).tolist()

    def counted(self) -> list[int]:
        """A list of tags that is preceded by its length."""
        return self.integers("<i4", *self.integers("<u8", 1))

    def text_count(self) -> int:
        """A count on a line of its own, which format 2.2 writes as text even in binary files."""
        if not self.binary:
            return self.integers("<u8", 1)[0]
        line = re.match(rb"(\d+)\s*?\n", self._data[:32].tobytes())
        if not line:
            raise self.damaged("does not begin with a count")
        self._position = line.end()
        return int(line[1])

    def check_claim(self, count: int, things: str) -> None:
        check_size(count, things)
        if count > self.remaining("<i4"):
            raise InputError(f"it claims {count:,} {things}, more than the file can hold.")

    def check_finished(self) -> None:
        rest = self._data[self._position :]
        if rest.tobytes().strip() if self.binary else rest.size:
            raise self.damaged("is longer than its header claims")

    def _width(self, dtype: str) -> int:
        return np.dtype(dtype).itemsize if self.binary else 1
