"""Find and cut down the variables of a MATLAB file of version 5 to 7, for SciPy to read.

SciPy reads a struct or a cell array whole, and cannot say beforehand how much it holds.
"""

import io
import math
import struct
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, BinaryIO

import scipy.io

Variable = tuple[str, tuple[int, ...], str]  # its name, shape and class

_HEADER = 128  # bytes
_HEAD = 2**12  # of a variable, with its name and shape
_CHUNK = 2**18
_ARRAY = 25  # the numbers that a cell or a field counts as, for the memory that it takes
_MATRIX, _COMPRESSED = 14, 15  # types of element
_CELL, _STRUCT, _OBJECT, _SPARSE, _OPAQUE = 1, 2, 3, 5, 17  # classes of array


def variables(file: BinaryIO) -> Iterator[tuple[int, Variable]]:
    """Each with the place where it starts. SciPy alone does not notice a file that ends in a
    variable that it skips, and cannot list one that holds an object such as a `string`."""
    size = file.seek(0, io.SEEK_END)
    header, tag = _header(file)
    start = _HEADER
    while start < size:
        file.seek(start)
        length = 8 + tag.unpack(file.read(8))[1]
        if start + length > size:
            raise ValueError("it ends in the middle of a variable")
        head = _open(file, start, tag).read(_HEAD)
        with suppress(TypeError):  # an object, which has no shape
            first = header + head[: 8 + tag.unpack_from(head)[1]]
            yield start, scipy.io.whosmat(io.BytesIO(first))[0]
        start += length


def load(
    file: BinaryIO,
    start: int,
    name: str,
    wanted: Callable[[str], bool],
    count: Callable[[int], None],
) -> Any:
    """The variable, with each field that is neither wanted nor a struct left empty."""
    header, tag = _header(file)
    source = _open(file, start, tag)
    copier = _Copier(source, tag, wanted, count)
    copier.out.write(header)
    copier.array(True)
    if source is not file and source.read(1):  # reading to the end also checks the checksum
        raise ValueError(f"{name} is longer than it says")
    copier.out.seek(0)
    return scipy.io.loadmat(copier.out, variable_names=[name])[name]


def _header(file: BinaryIO) -> tuple[bytes, struct.Struct]:
    """And how to read an element's type and length."""
    file.seek(0)
    header = file.read(_HEADER)
    return header, struct.Struct("<II" if header.endswith(b"IM") else ">II")


def _open(file: BinaryIO, start: int, tag: struct.Struct) -> BinaryIO:
    """The bytes of the variable at `start`, unpacked."""
    file.seek(start)
    kind, length = tag.unpack(file.read(8))
    if kind == _COMPRESSED:
        return io.BufferedReader(_Inflated(file, length))
    file.seek(start)
    return file


class _Inflated(io.RawIOBase):
    def __init__(self, file: BinaryIO, length: int) -> None:
        self.file, self.left, self.zlib = file, length, zlib.decompressobj()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while True:
            packed = self.zlib.unconsumed_tail
            if not packed:
                packed = self.file.read(min(self.left, 2**16))
                self.left -= len(packed)
            data = self.zlib.decompress(packed, len(buffer))
            if data or not packed or self.zlib.eof:
                buffer[: len(data)] = data
                return len(data)


class _Copier:
    """Copies arrays to `out`, and counts the values of each before it does."""

    def __init__(
        self,
        source: BinaryIO,
        tag: struct.Struct,
        wanted: Callable[[str], bool],
        count: Callable[[int], None],
    ) -> None:
        self.source, self.tag, self.wanted, self.count = source, tag, wanted, count
        self.out = io.BytesIO()

    def array(self, keep: bool) -> None:
        start, (element, length) = self.out.tell(), self.tag.unpack(self._copy(8))
        if element != _MATRIX:
            raise ValueError(f"expected an array, found an element of type {element}")
        kind = self._integers()[0] & 0xFF if length else _OPAQUE
        entries = math.prod(self._integers()) if kind != _OPAQUE else 0
        if kind in (_STRUCT, _OBJECT):
            fields = list(map(self.wanted, self._fields(kind)))
            self.count(_ARRAY * entries * len(fields))
            for _ in range(entries * bool(fields)):
                for field in fields:
                    self.array(field)
        elif kind == _CELL and keep:
            self.count(_ARRAY * entries)
            self._element()  # its name
            for _ in range(entries):
                self.array(True)
        else:
            self.count(entries if keep and kind != _SPARSE else 0)
            rest = start + 8 + length - self.out.tell()
            for done in range(0, rest, _CHUNK):
                (self._copy if keep else self.source.read)(min(_CHUNK, rest - done))
            if keep:
                return
            self.out.truncate(self.out.seek(start + 8))
        end = self.out.tell()
        self.out.seek(start)
        self.out.write(self.tag.pack(_MATRIX, end - start - 8))
        self.out.seek(end)

    def _fields(self, kind: int) -> list[str]:
        for _ in range(1 + (kind == _OBJECT)):  # its name, and its class
            self._element()
        (width,), names = self._integers(), self._element()
        padded = (names[i : i + width] for i in range(0, len(names), width or 1))
        return [name.partition(b"\0")[0].decode(errors="replace") for name in padded]

    def _integers(self) -> tuple[int, ...]:
        data = self._element()
        return struct.unpack(f"{self.tag.format[0]}{len(data) // 4}I", data)

    def _element(self) -> bytes:
        head = self._copy(8)
        kind, length = self.tag.unpack(head)
        if kind >> 16:  # up to four bytes are stored in the place of the length
            return head[4 : 4 + (kind >> 16)]
        return self._copy(length + -length % 8)[:length]

    def _copy(self, size: int) -> bytes:
        data = self.source.read(size)
        self.out.write(data)
        return data
