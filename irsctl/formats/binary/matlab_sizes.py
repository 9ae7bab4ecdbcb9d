"""The memory that each variable of a MATLAB file would take, found without loading it.

scipy's `whosmat` gives only the outer shape of a struct or a cell array, so this walks their
contents. The layout is that of MathWorks' "MAT-File Format", level 5, which -v6 and -v7 write.
A count stops once it passes `limit`, so a size above the limit is only a lower bound.
"""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from typing import Any

# Each item of a cell array, and each field of a struct, becomes a few Python objects.
_BYTES_PER_ITEM = 1000
_MATRIX, _COMPRESSED = 14, 15  # types of data element
_CELL, _STRUCT, _OBJECT, _OPAQUE = 1, 2, 3, 17  # classes of array
# Of char, double, single and the integers. MATLAB may store whole doubles as single bytes.
_BYTES_OF_CLASS = {4: 4, 6: 8, 7: 4, 8: 1, 9: 1, 10: 2, 11: 2, 12: 4, 13: 4, 14: 8, 15: 8}
_COMPLEX_FLAG = 0x800
_FILE_HEADER_BYTES = 128
_PIECE_BYTES = 16_384  # inflates to 17 MB at most


def level_5_sizes(data: bytes, limit: int) -> dict[str, int]:
    """The bytes that each variable would take, by its name."""
    order = "<" if data[126:128] == b"IM" else ">"
    sizes: dict[str, int] = {}
    start = _FILE_HEADER_BYTES
    while start < len(data):
        kind, length = struct.unpack_from(f"{order}II", data, start)
        element = memoryview(data)[start : start + 8 + length]
        stream = _Stream(_pieces(element, kind == _COMPRESSED), order)
        name, size = _array_size(stream, stream.integers(2)[1], limit)
        sizes[name] = sizes.get(name, 0) + size
        start += 8 + length
    return sizes


def hdf5_sizes(data: bytes, limit: int) -> dict[str, int]:
    """The sizes in a -v7.3 file, where cells and struct arrays hold references to their items."""
    import h5py

    def size_of(item: Any, room: int) -> int:
        if isinstance(item, h5py.Group):
            size, children = _BYTES_PER_ITEM * len(item), iter(item.values())
        elif h5py.check_dtype(ref=item.dtype):
            if (size := _BYTES_PER_ITEM * item.size) > room:
                return int(size)
            children = (file[reference] for reference in item[()].flat)
        else:
            return int(item.nbytes)
        while size <= room and (child := next(children, None)) is not None:
            size += size_of(child, room - size)
        return size

    with h5py.File(io.BytesIO(data)) as file:
        return {name: size_of(file[name], limit) for name in file if not name.startswith("#")}


def _pieces(element: memoryview, is_compressed: bool) -> Iterator[bytes]:
    inflater = zlib.decompressobj()
    for start in range(8 if is_compressed else 0, len(element), _PIECE_BYTES):
        piece = element[start : start + _PIECE_BYTES]
        yield inflater.decompress(piece) if is_compressed else bytes(piece)


class _Stream:
    """One variable's bytes, of which only the current piece is in memory."""

    def __init__(self, pieces: Iterator[bytes], order: str) -> None:
        self._pieces, self.order = pieces, order
        self._piece, self._piece_start = b"", 0
        self.position = 0  # may be moved forwards, to skip data

    def read(self, count: int) -> bytes:
        while self.position + count > self._piece_start + len(self._piece):
            if (following := next(self._pieces, None)) is None:
                raise ValueError("it is cut short")
            passed = min(self.position - self._piece_start, len(self._piece))
            self._piece, self._piece_start = (
                self._piece[passed:] + following,
                self._piece_start + passed,
            )
        offset = self.position - self._piece_start
        self.position += count
        return self._piece[offset : offset + count]

    def integers(self, count: int) -> tuple[int, ...]:
        return struct.unpack(f"{self.order}{count}I", self.read(4 * count))

    def tag(self) -> tuple[int, int, int]:
        """The next element's type, its length, and where it ends with its padding."""
        (kind,) = self.integers(1)
        if kind >> 16:  # up to four bytes of data share the tag's eight
            return kind & 0xFFFF, kind >> 16, self.position + 4
        (length,) = self.integers(1)
        return kind, length, self.position + length + -length % 8

    def field(self) -> bytes:
        """The data of one of the short elements that describe an array."""
        _, length, end = self.tag()
        if length > 1000 * _PIECE_BYTES:
            raise ValueError("an array's description is damaged")
        content = self.read(length)
        self.position = end
        return content

    def integer_field(self) -> tuple[int, ...]:
        content = self.field()
        return struct.unpack(f"{self.order}{len(content) // 4}I", content)


def _array_size(stream: _Stream, length: int, room: int) -> tuple[str, int]:
    """The name and the size of the array in the stream's next `length` bytes."""
    if not length:
        return "", 0
    end = stream.position + length
    flags = stream.integer_field()[0]
    array_class = flags & 0xFF
    count = 1 if array_class == _OPAQUE else math.prod(stream.integer_field())
    name = stream.field().decode("latin-1")
    if array_class in _BYTES_OF_CLASS:
        each = 16 if flags & _COMPLEX_FLAG else _BYTES_OF_CLASS[array_class]
        return name, max(length, count * each)
    if array_class not in (_CELL, _STRUCT, _OBJECT) or length > room:
        return name, length
    if array_class == _OBJECT:
        stream.field()  # the name of its class
    if array_class != _CELL:
        (name_length,) = stream.integer_field()
        count *= max(1, len(stream.field()) // max(1, name_length))
    size = _BYTES_PER_ITEM * count
    while stream.position < end and size <= room:
        kind, item_length, item_end = stream.tag()
        size += _array_size(stream, item_length, room - size)[1] if kind == _MATRIX else 0
        stream.position = item_end
    return name, size
