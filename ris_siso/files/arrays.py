"""Named numeric arrays from .npz and .mat files. Sizes are checked before reading, and nothing is unpickled."""

import math
import struct
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

import h5py
import numpy as np
from scipy import io

from ..checks import Array
from .scenario_files import MAX_ENTRIES

Readers = dict[str, Callable[[], Array]]

_MATLAB_NUMBERS = {"double", "single", "logical"} | {f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64)}


class _RefusalError(ValueError):
    """Our own complaint, as opposed to a library's about a damaged file."""


def _admit(name: str, shape: tuple[int, ...], numeric: bool, kind: object) -> None:
    if not numeric:
        raise _RefusalError(f"{name} must be a plain array of numbers, not {kind}")
    if math.prod(shape) > MAX_ENTRIES:
        raise _RefusalError(f"{name} has shape {shape}, beyond the limit of {MAX_ENTRIES:,} numbers")


def _read_npy(archive: zipfile.ZipFile, member: str) -> Array:
    with archive.open(member) as file:
        old = np.lib.format.read_magic(file) == (1, 0)
        shape, _, dtype = (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(file)
    _admit(member.removesuffix(".npy"), shape, dtype.kind in "biufc", f"of type {dtype}")
    with archive.open(member) as file:
        return np.lib.format.read_array(file, allow_pickle=False)


def _read_mat(path: Path, name: str, shape: tuple[int, ...], kind: str) -> Array:
    _admit(name, shape, kind in _MATLAB_NUMBERS, f"a MATLAB {kind}")
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        return np.asarray(io.loadmat(file, variable_names=[name])[name])


def _read_hdf5(file: h5py.File, name: str) -> Array:
    item = file[name] if isinstance(file.get(name, getlink=True), h5py.HardLink) else None
    if not isinstance(item, h5py.Dataset) or item.is_virtual or item.external:
        raise _RefusalError(f"{name} must be a plain array of numbers, not a struct, a sparse matrix or a link")
    kind = np.bytes_(item.attrs.get("MATLAB_class", "double")).decode()
    parts = item.dtype.names == ("real", "imag")
    numeric = kind in _MATLAB_NUMBERS and (item.dtype["real"] if parts else item.dtype).kind in "biufc"
    _admit(name, item.shape[::-1], numeric, f"a MATLAB {kind}")
    if item.attrs.get("MATLAB_empty", 0):
        return np.zeros(0)
    values = np.asarray(item[()]).T  # MATLAB stores columns first
    if not parts:
        return values
    joined = np.empty(values.shape, np.result_type(values["real"], np.complex64))
    joined.real, joined.imag = values["real"], values["imag"]
    return joined


def _require_whole_mat(path: Path, byte_order: str) -> None:
    """A cut inside a variable that is never read would otherwise pass, and might hide the pilots."""
    position, size = 128, path.stat().st_size
    with path.open("rb") as file:
        while position < size:
            file.seek(position)
            position += 8 + struct.unpack(byte_order + "II", file.read(8))[1]
    if position != size:
        raise EOFError("it ends inside a variable")


@contextmanager
def _damage_reported() -> Iterator[None]:
    try:
        yield
    except _RefusalError:
        raise
    except Exception as error:  # the libraries fail in many ways on a damaged file
        raise ValueError(f"the file is truncated or damaged ({error or type(error).__name__})") from error


@contextmanager
def open_arrays(path: Path) -> Iterator[Readers]:
    """A function to read each variable. The format is told from the content, not from the file's name."""
    with path.open("rb") as file:
        head = file.read(128)
    with ExitStack() as stack:
        with _damage_reported():
            readers: Readers
            if head[:2] == b"PK":
                archive = stack.enter_context(zipfile.ZipFile(path))
                readers = {m.removesuffix(".npy"): partial(_read_npy, archive, m) for m in archive.namelist()}
            elif head.startswith(b"MATLAB 7.3") or h5py.is_hdf5(path):
                hdf5 = stack.enter_context(h5py.File(path, "r"))
                readers = {name: partial(_read_hdf5, hdf5, name) for name in hdf5 if not name.startswith("#")}
            elif head[126:] in (b"IM", b"MI"):
                _require_whole_mat(path, "<" if head[126:] == b"IM" else ">")
                listing = io.whosmat(stack.enter_context(path.open("rb")))
                readers = {entry[0]: partial(_read_mat, path, *entry) for entry in listing}
            elif len(head) < 128:
                raise EOFError(f"it has only {len(head)} bytes")
            else:
                raise _RefusalError("this is neither .npz nor .mat (v5, v7, v7.3); in Octave, save with -v7")
        yield {name: _damage_reported()(read) for name, read in readers.items()}
