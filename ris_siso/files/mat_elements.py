"""One variable of a MAT file of version 5 or 7, unpacked and checked before SciPy reads it.

SciPy allocates whatever an element declares, and an element of the wrong type can crash the process.
"""

import math
import struct
import zlib
from io import BytesIO
from typing import IO

_CELL, _STRUCT, _OBJECT, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 5, 16, 17  # classes of array
_MATRIX, _COMPRESSED = 14, 15  # types of element
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_MAX_DEPTH = 32
_PIECE_BYTES = 2**16


class RefusalError(ValueError):
    """Our own complaint, as opposed to a library's about a damaged file."""


def unpacked(file: IO[bytes], head: bytes, position: int, order: str, max_bytes: int) -> BytesIO:
    """A plain file that holds only the variable at that position."""
    file.seek(position)
    code, n_left = struct.unpack(order + "II", tag := file.read(8))
    content, inflater = BytesIO(), zlib.decompressobj() if code == _COMPRESSED else None
    content.write(head if inflater else head + tag)
    while n_left and (piece := file.read(min(n_left, _PIECE_BYTES))):
        n_left -= len(piece)
        content.write(inflater.decompress(piece) if inflater else piece)
        if content.tell() > max_bytes:
            raise RefusalError(f"it unpacks beyond the limit of {max_bytes:,} bytes")
    return content


def count_arrays(content: memoryview, order: str, max_arrays: int) -> int:
    """How many arrays a variable consists of. Each must hold all that it declares."""
    at = n_arrays = 0

    def take(n_bytes: int) -> memoryview:
        nonlocal at
        at += n_bytes
        if at > len(content):
            raise EOFError("a variable declares more than it holds")
        return content[at - n_bytes : at]

    def element() -> memoryview:
        nonlocal at
        code, n_bytes = struct.unpack(order + "II", tag := take(8))
        if code & 0xFFFF not in _DATA_TYPES:
            raise ValueError(f"an element has the unknown type {code & 0xFFFF}")
        data = tag[4 : 4 + (code >> 16)] if code >> 16 else take(n_bytes)  # up to four bytes lie in the tag
        at += -at % 8
        return data

    def integers() -> tuple[int, ...]:
        return struct.unpack(f"{order}{len(data := element()[:256]) // 4}I", data)

    def array(depth: int) -> None:
        nonlocal n_arrays
        n_arrays += 1
        code, n_bytes = struct.unpack(order + "II", take(8))
        if code != _MATRIX or depth > _MAX_DEPTH:
            raise ValueError("its arrays are not nested as they should be")
        if not n_bytes:
            return
        (flags,) = struct.unpack(order + "8xI4x", take(16))
        kind = flags & 0xFF
        count = 1 if kind == _OPAQUE else math.prod(integers())
        for _ in range({_OPAQUE: 3, _OBJECT: 2}.get(kind, 1)):  # names
            element()
        if kind in (_STRUCT, _OBJECT):
            (name_bytes,) = integers()
            n_fields = len(element()) // max(name_bytes, 1)
            n_members, count = count * n_fields, max(count, 1) * max(n_fields, 1)
        elif kind in (_CELL, _FUNCTION, _OPAQUE):
            n_members = count = count if kind == _CELL else 1
        else:
            parts = [element() for _ in range(1 + bool(flags & 0x800) + 2 * (kind == _SPARSE))]
            if kind != _SPARSE and count > max(len(parts[0]), 4096):  # a string of blanks may be left out
                raise EOFError("a variable declares more than it holds")
            return
        if n_arrays + count > max_arrays:
            raise RefusalError("its structs and cells hold more arrays than the limit")
        for _ in range(n_members):
            array(depth + 1)

    array(0)
    return n_arrays
