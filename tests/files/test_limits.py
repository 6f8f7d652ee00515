"""Small files that declare huge data are refused in little memory, and damaged ones with a message."""

import gc
import struct
import tracemalloc
import zipfile
import zlib
from contextlib import suppress
from io import BytesIO
from pathlib import Path

import h5py
import numpy as np
import psutil
import pytest
from captures import FREQUENCIES_HZ, REQUIRED, SAVERS, keysight, touchstone
from scipy import io, sparse

from ris_siso.experiments.packed import read_sweep
from ris_siso.files import FileError, read_capture, read_points, read_rays, read_recording, read_scenario
from ris_siso.files.arrays import open_arrays
from ris_siso.files.traces import read_trace

PROFILES = np.ones((6, 3, 2), complex)
Y = np.arange(1, 49).reshape(8, 6) * 1j
MAT_HEAD = b"MATLAB 5.0".ljust(124) + b"\x00\x01IM"


@pytest.fixture(autouse=True)
def _folder(cli):
    cli.without_sizes()
    np.save("profiles.npy", PROFILES)


def first_frame(path):
    return next(read_recording(path, "s.toml", with_files="profiles.npy"))


def assert_refused(read, path, cause="limit"):
    tracemalloc.start()
    try:
        with pytest.raises(FileError, match=cause):
            read(Path(path))
        assert tracemalloc.get_traced_memory()[1] < 2**27
    finally:
        tracemalloc.stop()


def element(code, content=b"", n_bytes=None):
    return struct.pack("<II", code, len(content) if n_bytes is None else n_bytes) + content + bytes(-len(content) % 8)


def matrix(kind, shape, *parts, name=b"Y"):
    head = element(6, struct.pack("<II", kind, 0)) + element(5, struct.pack("<2i", *shape)) + element(1, name)
    return element(14, head + b"".join(parts))


def in_struct(member, shape=(1, 1)):
    return matrix(2, shape, element(5, struct.pack("<i", 8)), element(1, b"Y".ljust(8, b"\0")), member, name=b"run")


def nested(depth):
    return matrix(1, (1, 1), nested(depth - 1), name=b"") if depth else element(14)


MAT_BOMBS = {
    "shape": (matrix(0x806, (2**30, 6), element(9), element(9)), "limit"),
    "element": (matrix(0x806, (8, 6), element(9, bytes(384)), element(9, n_bytes=2**32 - 8)), "more than it holds"),
    "type": (matrix(0x806, (8, 6), element(9, bytes(384)), element(14)), "unknown type"),
    "structs": (in_struct(element(14), (2**30, 2)), "limit"),
    "cells": (in_struct(matrix(1, (2**30, 2), name=b"")), "limit"),
    "text": (in_struct(matrix(4, (2**30, 2), element(16), name=b"")), "more than it holds"),
    "depth": (in_struct(nested(100)), "nested"),
}


@pytest.mark.parametrize("packed", [False, True], ids=["v5", "v7"])
@pytest.mark.parametrize("bomb", MAT_BOMBS)
def test_mat(bomb, packed):
    content, cause = MAT_BOMBS[bomb]
    content = struct.pack("<II", 15, len(small := zlib.compress(content))) + small if packed else content
    Path("c.mat").write_bytes(MAT_HEAD + content)
    assert_refused(first_frame, "c.mat", cause)


def test_mat_that_unpacks_to_more_than_it_declares():
    small = zlib.compress(matrix(0x806, (8, 6), element(9, bytes(2**24)), element(9, bytes(384))))
    Path("c.mat").write_bytes(MAT_HEAD + struct.pack("<II", 15, len(small)) + small)
    assert_refused(first_frame, "c.mat")


def test_a_sparse_frame():
    io.savemat("c.mat", {"Y": sparse.csc_matrix(([1j], ([0], [0])), (10**7, 6))})
    assert_refused(first_frame, "c.mat")


@pytest.mark.parametrize("shape", [(10**9, 8, 6), (10**7, 6)])
def test_numpy(shape):
    np.lib.format.write_array_header_1_0(header := BytesIO(), {"descr": "<c16", "fortran_order": False, "shape": shape})
    Path("Y.npy").write_bytes(header.getvalue())
    with zipfile.ZipFile("c.npz", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write("Y.npy")
    assert_refused(first_frame, "Y.npy")
    assert_refused(first_frame, "c.npz")
    with zipfile.ZipFile("c.npz", "w", zipfile.ZIP_BZIP2) as archive:
        archive.write("Y.npy")
    assert_refused(first_frame, "c.npz", "compression")
    Path("Y.npy").write_bytes(b"\x93NUMPY\x02\x00\xff\xff\xff\xff" + bytes(200))
    assert_refused(first_frame, "Y.npy", "damaged")


@pytest.mark.parametrize(
    "declared",
    [
        {"shape": (10**9, 8, 6), "chunks": (1, 8, 6)},
        {"shape": (10**5, 6), "chunks": (1, 1)},
        {"shape": (8, 6), "maxshape": (None, None), "chunks": (20000, 20000)},
    ],
    ids=["frames", "many chunks", "one huge chunk"],
)
def test_hdf5(declared):
    with h5py.File("c.h5", "w") as file:
        file.create_dataset("Y", dtype="c8", **declared)
    assert_refused(first_frame, "c.h5")
    assert_refused(read_sweep, "c.h5", "damaged")
    with h5py.File("c.h5", "r+") as file:  # it matters only if it is needed
        file.move("Y", "other")
        file["Y"] = Y
    np.testing.assert_array_equal(first_frame("c.h5").frame, Y)


def test_text():
    Path("t.ts").write_text("[Version] 2.0\n# Hz S RI R 50\n[Number of Ports] 30000\n[Network Data]\n1 0 0\n")
    assert_refused(read_trace, "t.ts")
    Path("rays.txt").write_text("0 0 0 0 0 0 0\n" + "<ue>\n" * 20000)
    assert_refused(read_rays, "rays.txt")


def mutations(content, rng, count):
    for _ in range(count):
        changed, at = bytearray(content), rng.integers(len(content))
        filling = [b"", rng.bytes(1), b"\xff\xff\xff\x7f", b"9" * 12, content[rng.integers(len(content)) :][:16]]
        new = filling[rng.integers(len(filling))]
        changed[at : at + (len(new) or rng.integers(1, 40))] = new
        yield bytes(changed)


def all_arrays(path):
    with suppress(ValueError), open_arrays(path) as arrays:
        return [stored() for stored in arrays.values()]
    raise FileError


def saved(kind):
    members = {"Y": Y, "mask": sparse.csc_matrix(np.eye(3)), "more": {"a": 1.0}}
    SAVERS[kind]("whole", {"Y": Y, "profiles": PROFILES} if kind == "npz" else {"run": members, "profiles": PROFILES})
    return next(Path().glob("whole*")).read_bytes()


SAMPLES = {
    "c.npz": (lambda: saved("npz"), all_arrays),
    "v5.mat": (lambda: saved("v5"), all_arrays),
    "v7.mat": (lambda: saved("v7"), all_arrays),
    "t.s2p": (lambda: touchstone(FREQUENCIES_HZ[:4], np.ones((4, 2, 2)) + 1j).encode(), read_trace),
    "t.csv": (lambda: keysight(FREQUENCIES_HZ[:4], {"S21": Y[:4, 0]}, "DB").encode(), read_trace),
    "p.csv": (lambda: b"name;x (mm);y (mm);z (mm)\na;1,5;2;3\nb;4;5;6\n", read_points),
    "r.txt": (lambda: b"90 1e-8 -30 0 10 180 0\n<ue>\n0 2e-8 -40 5 -10 170 3\n", read_rays),
    "t.toml": (lambda: (REQUIRED + 'ris_shape = [4, 4]\nris_response = ["1", "1+1j"]\n').encode(), read_scenario),
}


@pytest.mark.parametrize("name", SAMPLES)
def test_a_damaged_file_is_read_or_refused(name, rng):
    make, read = SAMPLES[name]
    Path(name).write_bytes(content := make())
    read(Path(name))
    n_refused = 0
    for changed in mutations(content, rng, 150):
        Path(name).write_bytes(changed)
        try:
            read(Path(name))
        except FileError:
            n_refused += 1
    assert n_refused > 15


@pytest.mark.parametrize("seed", range(12))
def test_any_numbers_come_back_from_text(seed):
    rng = np.random.default_rng(seed)
    n_points, n_ports = rng.integers(2, 9), rng.integers(2, 5)
    frequencies_hz, form = np.cumsum(rng.integers(1, 10**9, n_points)), rng.choice(["RI", "MA", "DB"])
    values = 10 ** rng.uniform(-7, 1) * rng.standard_normal((n_points, n_ports, n_ports, 2)) @ [1, 1j]
    unit, points_m = rng.choice(["Hz", "kHz", "GHz"]), rng.uniform(-50, 50, (n_points, 3))
    options = {"encoding": rng.choice(["utf-8", "utf-8-sig", "utf-16"]), "newline": str(rng.choice(["\n", "\r\n"]))}
    Path(f"t.s{n_ports}p").write_text(touchstone(frequencies_hz, values, form, unit), **options)
    Path("t.csv").write_text(keysight(frequencies_hz, {"S21": values[:, 1, 0]}, form, unit), **options)
    for name in (f"t.s{n_ports}p", "t.csv"):
        np.testing.assert_allclose(read_trace(Path(name), "S21"), [frequencies_hz, values[:, 1, 0]], rtol=1e-9)
    separator, mark = [(",", "."), (";", ","), ("\t", ","), (" ", ".")][seed % 4]
    rows = (separator.join(repr(x).replace(".", mark) for x in point) for point in points_m.tolist())
    Path("p.csv").write_text("\n".join(rows), **options)
    np.testing.assert_array_equal(read_points("p.csv"), points_m)


@pytest.mark.parametrize("save", [SAVERS["v5"], SAVERS["v7"]], ids=["v5", "v7"])
def test_of_an_appended_variable_the_later_counts(save):
    save("a.mat", {"Y": 2 * Y[:5], "run": {"pilots": np.zeros(8)}, "profiles": PROFILES})
    save("b.mat", {"Y": Y, "run": {"note": 1}})
    Path("c.mat").write_bytes(Path("a.mat").read_bytes() + Path("b.mat").read_bytes()[128:])
    np.testing.assert_array_equal(read_capture("c.mat", "s.toml").frame, Y)
    with open_arrays(Path("c.mat")) as arrays:
        assert sorted(arrays) == ["Y", "profiles", "run/note"]


@pytest.mark.parametrize("compressed", [False, True])
def test_a_mat_file_is_let_go_without_the_garbage_collector(compressed):
    """A view that outlives its buffer's use locks the file on Windows, and prints an error on Python 3.14."""
    io.savemat("large.mat", {"Y": np.ones((512, 512), complex)}, do_compression=compressed)
    gc.disable()
    tracemalloc.start()
    try:
        with open_arrays(Path("large.mat")) as arrays:
            assert arrays["Y"]().sum() == 512**2
        del arrays
        assert tracemalloc.get_traced_memory()[0] < 2**20
        if not psutil.MACOS:  # which does not list them
            assert not [part for part in psutil.Process().memory_maps() if part.path.endswith("large.mat")]
    finally:
        tracemalloc.stop()
        gc.enable()
