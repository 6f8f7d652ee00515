"""The named arrays in any container, whole or a slice at a time. Sizes are checked first, and nothing is unpickled."""

import math
import mmap
import pickletools
import re
import struct
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cache, lru_cache, partial
from inspect import signature
from io import BytesIO
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np
from scipy import io, sparse

from ..checks import Array
from .mat_elements import RefusalError, count_arrays, unpacked
from .scenario_files import MAX_ENTRIES
from .text import HEX_ADVICE, SIGMF_ADVICE

IQ_NAMES = (("real", "imag"), ("re", "im"), ("i", "q"), ("r", "i"))
_MATLAB_NUMBERS = {"double", "single", "logical"} | {f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64)}
_BLOCK_BYTES = 2**25
_MAX_HEADER_BYTES = 2**14
_MAX_STRUCT_ARRAYS = 20_000
# SciPy 1.18 warns without this option, and 1.14 does not know it.
_SPARSE_AS_ARRAYS = {"spmatrix": False} if "spmatrix" in signature(io.loadmat).parameters else {}


@contextmanager
def _damage_reported() -> Iterator[None]:
    try:
        yield
    except (RefusalError, MemoryError):
        raise
    except Exception as error:  # the libraries fail in many ways on a damaged file
        raise ValueError(f"the file is truncated or damaged ({error or type(error).__name__})") from error


def _room_bytes(file_bytes: int) -> int:
    """The most that a file may declare. Measurements hardly compress, and profiles seldom a hundredfold."""
    return 2**26 + 256 * file_bytes


def _beyond(n_bytes: int, file_bytes: int) -> str:
    if n_bytes <= _room_bytes(file_bytes):
        return ""
    return f"it declares {n_bytes:,} bytes, beyond the limit of {_room_bytes(file_bytes):,} for a file of this size"


def _iq_fields(dtype: np.dtype) -> tuple[str, ...]:
    names = dtype.names or ()
    return names if tuple(map(str.lower, names)) in IQ_NAMES and dtype[0].kind in "iuf" else ()


def joined(real: Array, imag: Array) -> Array:
    values = np.empty(real.shape, np.result_type(real, np.complex64))
    values.real, values.imag = real, imag
    return values


@dataclass(frozen=True)
class Stored:
    """An array that has not been read yet."""

    name: str  # with a slash after each struct or group that holds it
    shape: tuple[int, ...] = ()
    is_real: bool = True
    fetch: Callable[[int | None, int], Array] = lambda *_: np.zeros(0)
    other: str = ""  # what it is, if not an array of numbers
    writer: str = "numpy"  # "matlab" stores columns first; plain HDF5 does not say, and is "unknown"
    item_bytes: int = 0
    refusal: str = ""  # why it cannot be read, which matters only if it is asked for

    def admit(self, axis: int | None = None) -> None:
        if self.refusal:
            raise RefusalError(f"{self.name} cannot be read: {self.refusal}")
        if self.other:
            raise RefusalError(f"{self.name} must be a plain array of numbers, not {self.other}")
        if math.prod(n for i, n in enumerate(self.shape) if i != axis) > MAX_ENTRIES:
            raise RefusalError(f"{self.name} has shape {self.shape}, beyond the limit of {MAX_ENTRIES:,} numbers")

    def __call__(self, axis: int | None = None, index: int = 0) -> Array:
        """All of it; or one slice, in which that axis has length one."""
        self.admit(axis)
        with _damage_reported():
            values = np.asarray(self.fetch(axis, index))
        return joined(*(values[part] for part in parts)) if (parts := _iq_fields(values.dtype)) else values

    def transposed(self) -> "Stored":
        def fetch(axis: int | None, index: int) -> Array:
            return np.transpose(self.fetch(None if axis is None else len(self.shape) - 1 - axis, index))

        return replace(self, shape=self.shape[::-1], fetch=fetch)


Readers = dict[str, Stored]


def _sliced(name: str, shape: tuple[int, ...], dtype: np.dtype, source: Callable[[], Any], writer: str) -> Stored:
    def fetch(axis: int | None, index: int) -> Array:
        return source()[() if axis is None else (*[slice(None)] * axis, slice(index, index + 1))]

    other = "" if dtype.kind in "biufc" or _iq_fields(dtype) else f"of type {dtype}"
    return Stored(name, shape, dtype.kind in "biuf", fetch, other, writer, dtype.itemsize)


def _is_pickled_none(content: bytes) -> bool:
    """From the pickle's instructions, none of which is carried out."""
    with suppress(ValueError):
        codes = [code.name for code, _, _ in pickletools.genops(content) if not code.name.endswith(("PUT", "MEMOIZE"))]
        return codes[-6:] == ["EMPTY_LIST", "NONE", "APPEND", "TUPLE", "BUILD", "STOP"]
    return False


def _npy(name: str, open_file: Callable[[], IO[bytes]], stack: ExitStack) -> Stored:
    with open_file() as whole:
        file = BytesIO(whole.read(_MAX_HEADER_BYTES))  # NumPy would read a header of any declared length
    old = np.lib.format.read_magic(file) == (1, 0)
    header = (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(file)
    (shape, columns_first, dtype), start = header, file.tell()
    if dtype.hasobject and not shape and _is_pickled_none(file.read(1024)):
        return Stored(name, (0,))
    if min(shape, default=0) < 0:
        raise ValueError(f"{name} has shape {shape}")
    shape = shape[::-1] if columns_first else shape
    stream = cache(lambda: stack.enter_context(open_file()))

    def read(first: int, count: int) -> Array:
        stream().seek(start + first * dtype.itemsize)
        values = np.empty(count, dtype)
        if stream().readinto(values.view(np.uint8)) != values.nbytes:  # type: ignore[attr-defined]
            raise EOFError(f"it ends inside {name}")
        return values

    @lru_cache(maxsize=1)
    def block(axis: int, first: int, count: int) -> Array:
        """Slices along any axis but the slowest are scattered, so one pass gathers many."""
        n_rows, row = math.prod(shape[:axis]), math.prod(shape[axis:])
        step = max(2**20 // row, 1)
        pieces = (read(i * row, min(step, n_rows - i) * row).reshape(-1, *shape[axis:]) for i in range(0, n_rows, step))
        gathered = np.concatenate([piece[:, first : first + count].copy() for piece in pieces])
        return gathered.reshape(*shape[:axis], -1, *shape[axis + 1 :])

    def fetch(axis: int | None, index: int) -> Array:
        if axis is None:
            return read(0, math.prod(shape)).reshape(shape)
        size = math.prod(shape) // shape[axis]
        if math.prod(shape[:axis]) == 1:
            return read(index * size, size).reshape(*shape[:axis], 1, *shape[axis + 1 :])
        if math.prod(shape[axis:]) > MAX_ENTRIES:
            raise RefusalError(f"{name} has shape {shape}, beyond the limit; put the frames on its slowest axis")
        count = max(_BLOCK_BYTES // (size * dtype.itemsize), 1)
        return block(axis, index - index % count, count).take([index % count], axis)

    stored = replace(_sliced(name, shape, dtype, stream, "numpy"), fetch=fetch)
    return stored.transposed() if columns_first else stored


def _sparse(name: str, shape: tuple[int, int], data: Any, rows: Any, starts: Any) -> Stored:
    def dense() -> Array:
        values, *indices = (Stored(name, p.shape, fetch=lambda *_, p=p: p[()])().ravel() for p in (data, rows, starts))  # type: ignore[misc]
        matrix = sparse.csc_array((values, *(part.astype(np.int64) for part in indices)), shape)
        matrix.check_format()
        return matrix.toarray()

    return _whole(name, shape, data.dtype, dense)


def _whole(name: str, shape: tuple[int, ...], dtype: np.dtype, load: Callable[[], Array]) -> Stored:
    """An array of MATLAB's that cannot be read in slices."""

    @cache
    def source() -> Array:
        if math.prod(shape) > MAX_ENTRIES:
            raise RefusalError(f"{name} is beyond the limit of {MAX_ENTRIES:,} numbers; save it with -v7.3")
        values = load()
        return values.toarray() if sparse.issparse(values) else values  # type: ignore[attr-defined]

    return _sliced(name, shape, dtype, source, "matlab")


def _inside(group: h5py.Group, key: str) -> Any:
    """That member, unless it points elsewhere."""
    item = group[key] if isinstance(group.get(key, getlink=True), h5py.HardLink) else None
    if not isinstance(item, h5py.Dataset):
        return item
    if item.is_virtual or item.external:
        return None
    # What was never written takes no room in the file, but does once it is read. So does each chunk's bookkeeping.
    shape, chunk = item.shape or (), item.chunks or item.shape or ()
    n_chunks = math.prod(-(-n // max(size, 1)) for n, size in zip(shape, chunk, strict=True))
    n_bytes = max(n_chunks, 1) * (math.prod(chunk) * item.dtype.itemsize + 2048)
    if refusal := _beyond(n_bytes, item.file.id.get_filesize()):
        raise RefusalError(refusal)
    return item


def _hdf5(name: str, parent: h5py.Group, key: str, writer: str, seen: set[Any]) -> Iterator[Stored]:
    item = _inside(parent, key) if key else parent
    if isinstance(item, h5py.Group) and "OCTAVE_NEW_FORMAT" in item.attrs:
        if "OCTAVE_EMPTY_MATRIX" in item.attrs:
            yield Stored(name, (0,))
            return
        kind, item, writer = _inside(item, "type")[()].decode(), _inside(item, "value"), "matlab"
        if "sparse" in kind:
            rows, columns, *parts = (_inside(item, key) for key in ("nr", "nc", "data", "ridx", "cidx"))
            yield _sparse(name, (int(rows[()]), int(columns[()])), *parts)
            return
        if "range" in kind:
            first, last, step = item[()].tolist()[:3]
            count = int((last - first) / step + 1e-9) + 1
            yield _whole(name, (count,), np.dtype(float), lambda: first + step * np.arange(count))
            return
        if "string" in kind or kind == "cell":
            yield Stored(name, other=f"an Octave {kind}")
            return
    if not isinstance(item, h5py.Group | h5py.Dataset):
        yield Stored(name, other="a link")
    elif "MATLAB_sparse" in item.attrs:
        data, rows, starts = (_inside(item, key) if key in item else np.zeros(0) for key in ("data", "ir", "jc"))
        yield _sparse(name, (int(item.attrs["MATLAB_sparse"]), len(starts) - 1), data, rows, starts)
    elif isinstance(item, h5py.Group):
        if item.id not in seen:
            seen.add(item.id)
            for member in (member for member in item if not member.startswith("#")):
                inner = f"{name}/{member}".lstrip("/")
                yield from _unless_unreadable(inner, _hdf5(inner, item, member, writer, seen))
    elif (kind := np.bytes_(item.attrs.get("MATLAB_class", "double")).decode()) not in _MATLAB_NUMBERS:
        yield Stored(name, other=f"a MATLAB {kind}")
    elif item.shape is None or item.attrs.get("MATLAB_empty", 0):
        yield Stored(name, (0,))
    else:
        writer = "matlab" if "MATLAB_class" in item.attrs else writer
        stored = _sliced(name, item.shape, item.dtype, lambda: item, writer)
        yield stored.transposed() if writer == "matlab" else stored


def _unless_unreadable(name: str, walk: Iterator[Stored]) -> list[Stored]:
    """A variable that cannot be read matters only if it is asked for."""
    try:
        with _damage_reported():
            return list(walk)
    except ValueError as error:
        return [Stored(name, refusal=str(error))]


def _fields(name: str, value: Any) -> Iterator[Stored]:
    if type(value) is np.ndarray and value.dtype.names:
        for number, record in enumerate(value.ravel("F"), 1):
            for key in value.dtype.names:
                yield from _fields(f"{name}({number})/{key}" if value.size > 1 else f"{name}/{key}", record[key])
    else:
        yield _whole(name, np.shape(value), getattr(value, "dtype", np.dtype(object)), lambda: value)


def _mat(file: IO[bytes], head: bytes, size: int) -> list[Stored]:
    """Variable by variable, since SciPy cannot list a file that holds an object, such as a string or a table.

    Of two with one name the later counts, as in Octave after `save -append`.
    """
    order, position = "<" if head[126:] == b"IM" else ">", 128
    variables: dict[str, list[Stored]] = {}
    plain: set[int] = set()  # the places of those that are not compressed, and the first of their name
    # Structs are read to be listed, so all of them share one allowance.
    bytes_left, arrays_left = _room_bytes(size), _MAX_STRUCT_ARRAYS + size // 64

    def load(name: str, place: int, max_bytes: int) -> Any:
        nonlocal arrays_left
        if place in plain:  # SciPy finds it by its name, which saves a copy
            content, mapped = file, memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))[place:]
        else:
            content = unpacked(file, head, place, order, max_bytes + 4096)
            mapped = memoryview(content.getvalue())[len(head) :]
        with mapped:  # or the count's closures would hold it until the next garbage collection
            arrays_left -= count_arrays(mapped, order, arrays_left)
        content.seek(0)
        with warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)
            return io.loadmat(content, variable_names=[name], **_SPARSE_AS_ARRAYS)[name]

    def members(name: str, place: int, n_bytes: int) -> Iterator[Stored]:
        nonlocal bytes_left
        if n_bytes > min(bytes_left, 16 * MAX_ENTRIES):
            raise RefusalError(f"this struct declares {n_bytes:,} bytes, beyond the limit; save it with -v7.3")
        bytes_left -= n_bytes
        yield from _fields(name, load(name, place, n_bytes))

    while position < size:
        file.seek(place := position)
        start = file.read(4096)
        code, n_bytes = struct.unpack(order + "II", start[:8])
        start, position = start[: 8 + n_bytes], position + 8 + n_bytes
        if position > size:  # a cut inside a variable that is never read would otherwise pass, and might hide pilots
            raise EOFError("it ends inside a variable")
        start = zlib.decompressobj().decompress(start[8:], 4096) if code == 15 else start  # 15 is compressed
        n_bytes, flags = struct.unpack(order + "4xI8xI", start[:20])
        if flags & 0xFF == 17:  # an object, whose name comes first: in its tag if it is short
            tag, length = struct.unpack(order + "II", start[24:32])
            name = (start[28 : 28 + (tag >> 16)] if tag >> 16 else start[32 : 32 + length]).decode("latin1")
            variables[name] = [Stored(name, other="a MATLAB object")]
            continue
        ((name, shape, kind),) = io.whosmat(BytesIO(head + start))
        plain |= {place} if code != 15 and name not in variables else set()
        if kind == "struct":
            variables[name] = _unless_unreadable(name, members(name, place, n_bytes))
        elif kind in _MATLAB_NUMBERS or kind == "sparse":
            loader = partial(load, name, place, min(n_bytes, 32 * math.prod(shape), _room_bytes(size)))
            variables[name] = [_whole(name, shape, np.dtype(complex if flags & 0x800 else float), loader)]
        elif not name.startswith("__"):
            variables[name] = [Stored(name, other=f"a MATLAB {kind}")]
    return [stored for found in variables.values() for stored in found]


def _npz(file: IO[bytes], stack: ExitStack) -> list[Stored]:
    archive = stack.enter_context(zipfile.ZipFile(file))
    members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
    if any(member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for member in members):
        raise RefusalError("its compression cannot be unpacked within a limit; save it with numpy.savez_compressed")
    return [_npy(member.filename[:-4], partial(archive.open, member), stack) for member in members]


def _contents(path: Path, size: int, stack: ExitStack) -> list[Stored]:
    file = stack.enter_context(path.open("rb"))
    if path.suffix.lower().startswith(".sigmf"):
        raise ValueError(SIGMF_ADVICE)
    head = file.read(128)
    with _damage_reported():
        if head.startswith(b"\x93NUMPY"):
            return [_npy(path.stem, lambda: path.open("rb"), stack)]
        if head[:2] == b"PK":
            return _npz(file, stack)
        if (by_matlab := head.startswith(b"MATLAB 7.3")) or h5py.is_hdf5(path):
            root = stack.enter_context(h5py.File(path, "r"))["/"]
            return list(_hdf5("", root, "", "matlab" if by_matlab else "unknown", set()))
        if head[126:] in (b"IM", b"MI"):
            return _mat(file, head, size)
        if re.search(rb"(?i)0x[0-9a-f]{4}|[0-9a-f]{32}", head.replace(b"\0", b"")):
            raise RefusalError(f"this is text, not a file of arrays; {HEX_ADVICE}")
        if len(head) < 128:
            raise EOFError(f"it has only {len(head)} bytes")
    raise ValueError("this is none of .npz, .npy, .mat (v5, v7, v7.3) and HDF5; in Octave, save with -v7 or -hdf5")


@contextmanager
def open_arrays(path: Path) -> Iterator[Readers]:
    """Each variable of a file, or of a folder of .npy files. The format is told from the content, not the name."""
    sizes = {file: file.stat().st_size for file in (sorted(path.glob("*.npy")) if path.is_dir() else [path])}
    with ExitStack() as stack:
        yield {
            one.name: replace(one, refusal=one.refusal or _beyond(math.prod(one.shape) * one.item_bytes, size))
            for file, size in sizes.items()
            for one in _contents(file, size, stack)
        }
