"""One small capture, and the command line, for the tests of files and commands."""

import json
import re
import shlex
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy import io

import ris_siso as rs
from ris_siso.cli import main

REQUIRED = """carrier_hz = 28e9
subcarrier_spacing_hz = 960e3
cyclic_prefix_s = 0.1e-6
bs_position_m = [4, 3, 1]
ris_position_m = [0, 0, 0]
"""
SIZES = "n_subcarriers = 200\nn_symbols = 48\nris_shape = [16, 12]\ntx_power_dbm = 40\n"
USER = ["--user", "-3", "4", "-1e0"]
POSITION_M = (-3, 4, -1)
# A square surface, on which swapped axes would pass unnoticed.
SCENARIO = rs.Scenario(28e9, 960e3, 200, 48, 0.1e-6, (16, 16), bs_position_m=(4, 3, 1), tx_power_dbm=57)


def received(kind="random", scenario=SCENARIO, channel="wideband", position_m=POSITION_M, phase_bits=2, **options):
    """The variables of a capture."""
    rng, prior = np.random.default_rng(1), rs.Prior(np.add(position_m, 0.2), 1)
    aim = () if kind == "random" else (prior,)
    codebook = getattr(rs, f"{kind}_codebook")(scenario, *aim, rng, phase_bits=phase_bits)
    frame = rs.simulate(scenario, codebook, rs.User(position_m, clock_bias_s=1.3e-7), rng, channel, **options)
    known = {} if kind == "random" else {"prior_centre_m": np.array(prior.centre_m), "prior_radius_m": 1.0}
    return {"Y": frame, "profiles": codebook.profiles, **known}


def save_v73(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            value = np.atleast_2d(value).T
            parts = np.rec.fromarrays([value.real, value.imag], names="real,imag") if np.iscomplexobj(value) else value
            file.create_dataset(name, data=parts, compression="gzip").attrs["MATLAB_class"] = np.bytes_("double")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def save_npz(path, variables):
    with open(path, "wb") as file:
        np.savez_compressed(file, **variables)


def save_hdf5(path, variables):
    with h5py.File(path, "w") as file:
        file.update(variables)


SAVERS = {"npz": save_npz, "v5": io.savemat, "v7": lambda *a: io.savemat(*a, do_compression=True), "v7.3": save_v73}

PARTS = {"RI": ("REAL", "IMAG"), "MA": ("MAG", "DEG"), "DB": ("DB", "DEG")}
_HERTZ = {"Hz": 1, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9}


def _cells(values, form):
    size, angle_deg = np.abs(values), np.angle(values, deg=True)
    pair = (values.real, values.imag) if form == "RI" else (size if form == "MA" else 20 * np.log10(size), angle_deg)
    return [f"{x:.12g}" for x in np.stack(pair, -1).ravel()]


def touchstone(frequencies_hz, matrices, form="RI", unit="Hz"):
    """The text of a version 1 file, in which a two-port is one line, columns first, and others a line for each row."""
    lines = [f"# {unit} S {form} R 50"]
    for frequency_hz, matrix in zip(frequencies_hz, matrices, strict=True):
        rows = [matrix.T] if len(matrix) == 2 else matrix
        lines.append(f"{frequency_hz / _HERTZ[unit]:.12g} " + "\n".join(" ".join(_cells(row, form)) for row in rows))
    return "\n".join(lines) + "\n"


def keysight(frequencies_hz, traces, form="RI", unit="Hz"):
    lines = ["!CSV A.01.01", "!Keysight Technologies,N5222B", "", "BEGIN CH1_DATA"]
    lines.append(",".join([f"Freq({unit})", *(f"{name}({part})" for name in traces for part in PARTS[form])]))
    for frequency_hz, row in zip(frequencies_hz, np.column_stack(list(traces.values())), strict=True):
        lines.append(",".join([f"{frequency_hz / _HERTZ[unit]:.12g}", *_cells(row, form)]))
    return "\n".join(lines) + "\nEND\n\n"


FREQUENCIES_HZ = 28e9 + 960e3 * (np.arange(200) - 99.5)
PLACES = "bs_position_m = [4, 3, 1]\nris_position_m = [0, 0, 0]\n"


def save_sweep(path, values, frequencies_hz=FREQUENCIES_HZ):
    if Path(path).suffix == ".csv":
        Path(path).write_text(keysight(frequencies_hz, {"S21": values}))
    else:
        Path(path).write_text(touchstone(frequencies_hz, np.multiply.outer(values, [[0, 0], [1, 0]])))


def save_sweeps(folder, variables, name="{}.csv", frequencies_hz=FREQUENCIES_HZ):
    """A capture as an analyser leaves it, numbered from one."""
    Path(folder).mkdir()
    np.save(Path(folder, "profiles.npy"), variables["profiles"])
    for number, values in enumerate(variables["Y"].T, 1):
        save_sweep(Path(folder, name.format(number)), values, frequencies_hz)
    return Path(folder)


class Cli:
    """Runs commands in a folder that holds s.toml. The capture is c.mat, whatever its format."""

    def __init__(self, capsys):
        self.capsys = capsys

    def text(self, *arguments):
        code, (out, error) = main(list(arguments)), self.capsys.readouterr()
        assert code == 0, error
        return out

    def json(self, *arguments):
        return json.loads(self.text(*arguments, "--json"), parse_constant=pytest.fail)

    def locate(self, *flags, scenario="s.toml"):
        return self.json("locate", "c.mat", "--scenario", str(scenario), *flags)

    def refuses(self, *words, arguments=("locate", "c.mat", "--scenario", "s.toml")):
        assert main(list(arguments)) == 2
        out, error = self.capsys.readouterr()
        assert not out and error.count("\n") == 1
        assert all(word in error for word in words), error

    def simulated(self, *flags):
        self.text("simulate", "--scenario", "s.toml", *USER, "--out", "c.npz", *flags)
        with np.load("c.npz") as file:
            return {name: file[name] for name in file if not name.startswith(("true", "format"))}

    def without_sizes(self):
        Path("s.toml").write_text(REQUIRED)
        return self

    def finds_the_user(self, *flags):
        estimate = self.locate(*flags)
        assert estimate["reliable"], estimate["problems"]
        np.testing.assert_allclose(estimate["position_m"], POSITION_M, atol=0.01)

    def advice(self, *flags):
        """The flags that an unreliable estimate proposes first."""
        estimate = self.locate(*flags)
        assert not estimate["reliable"]
        return shlex.split(re.search("add (.*?), which gives", estimate["problems"][0])[1].replace("FILE", "c.mat"))
