"""One Touchstone or Keysight CSV file."""

import pickle
import re
import subprocess
import sys

import numpy as np
import pytest
from captures import PARTS, keysight, touchstone

from ris_siso.files import FileError
from ris_siso.files.traces import is_sweep, read_trace

FREQUENCIES_HZ = np.linspace(3.4e9, 3.6e9, 9)
S = np.random.default_rng(0).standard_normal((9, 4, 4, 2)) @ [1, 1j]
S21 = S[:, 1, 0]
TOUCHSTONE = touchstone(FREQUENCIES_HZ, S[:, :2, :2])
CSV = keysight(FREQUENCIES_HZ, {"S11": S[:, 0, 0], "S21": S21})


def read(folder, name, content, s_parameter=None):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    assert is_sweep(folder / name)
    frequencies_hz, values = read_trace(folder / name, s_parameter)
    np.testing.assert_array_equal(frequencies_hz, FREQUENCIES_HZ)
    return values


@pytest.mark.parametrize("form", PARTS)
@pytest.mark.parametrize("unit", ["Hz", "kHz", "MHz", "GHz"])
def test_units_and_formats(unit, form, tmp_path):
    np.testing.assert_allclose(read(tmp_path, "a.s2p", touchstone(FREQUENCIES_HZ, S[:, :2, :2], form, unit)), S21)
    np.testing.assert_allclose(read(tmp_path, "a.csv", keysight(FREQUENCIES_HZ, {"S21": S21}, form, unit)), S21)


@pytest.mark.parametrize(("n_ports", "name", "place"), [(1, None, (0, 0)), (2, "s12", (0, 1)), (4, "S43", (3, 2))])
def test_ports(n_ports, name, place, tmp_path):
    text = touchstone(FREQUENCIES_HZ, S[:, :n_ports, :n_ports])
    np.testing.assert_allclose(read(tmp_path, f"a.S{n_ports}P", text, name), S[:, *place])


@pytest.mark.parametrize(
    ("keywords", "places"),
    [
        ("[Two-Port Data Order] 12_21", [0, 1, 4, 5]),
        ("[Two-Port Data Order] 21_12\n[Begin Information]\nlab 3\n[End Information]", [0, 4, 1, 5]),
        ("[Two-Port Data Order] 21_12\n[Matrix Format] Lower\n[Reference] 50\n50", [0, 4, 5]),
    ],
)
def test_version_2(keywords, places, tmp_path):
    rows = np.column_stack([FREQUENCIES_HZ, S.reshape(9, -1)[:, places].copy().view(float)])
    head = (
        f"[Version] 2.0\n# Hz S RI R 50\n[Number of Ports] 2\n{keywords}\n[Number of Frequencies] 9\n[Network Data]\n"
    )
    lines = [" ".join(map(str, row)) + "\n" for row in rows]
    np.testing.assert_allclose(read(tmp_path, "a.ts", head + "".join(lines) + "[End]\n"), S21)
    with pytest.raises(FileError, match="announces 9 frequencies but holds 8"):
        read(tmp_path, "a.ts", head + "".join(lines[:-1]))


def padded(text, separator):
    """As a spreadsheet saves it: every row equally long."""
    return "".join(separator.join([*line.split(","), *[""] * 6][:6]) + "\r\n" for line in text.splitlines())


SAVED = {
    "bom.s2p": TOUCHSTONE.encode("utf-8-sig"),
    "utf16.s2p": TOUCHSTONE.encode("utf-16"),
    "latin.s2p": ("! 23 °C\n" + TOUCHSTONE).encode("cp1252"),
    "crlf.S2P": TOUCHSTONE.replace("\n", "\r\n"),
    "tabs.s2p": '"! lab, bench 2"\t\t\n' + TOUCHSTONE.replace(" ", "\t"),
    "commas.s2p": TOUCHSTONE.replace(".", ","),
    "any_order.s2p": TOUCHSTONE.replace("Hz S RI R 50", "ri r 50.0 hz"),
    "noise.s2p": TOUCHSTONE + "3.4e9 1.5 0.3 20 0.4\n3.5e9 1.6 0.3 25 0.4\n",
    "comments.s2p": "! Port Impedance is 50 Ohm\n" + TOUCHSTONE.replace("\n", " ! ok\n"),
    "bom.CSV": CSV.encode("utf-8-sig"),
    "no_last_line.csv": CSV.rstrip(),
    "blank_lines.csv": CSV + "\n\n\n",
    "doubled_returns.csv": CSV.replace("\n", "\r\r\n"),
    "padded.csv": padded(CSV, ","),
    "european.csv": padded(CSV, ";").replace(".", ","),
    "unicode_text.csv": padded(CSV, "\t").encode("utf-16"),
    "quoted.csv": re.sub(r"[^,\n]+", r'"\g<0>"', CSV),
    "bare.csv": CSV[CSV.index("Freq") : CSV.index("END")],
    "reversed.csv": "\n".join(",".join(line.split(",")[::-1]) if line[:1] != "!" else line for line in CSV.split("\n")),
    "two_channels.csv": keysight(FREQUENCIES_HZ[:4], {"S22": S21[:4]}) + CSV,
    "displayed.csv": keysight(FREQUENCIES_HZ, {"S21": S21}, "DB")
    .replace("S21(DB),S21(DEG)", '"S21 Log Mag"(dB),"S21 Phase"(°)')
    .encode("cp1252"),
}


@pytest.mark.parametrize("name", SAVED)
def test_a_file_as_people_save_it(name, tmp_path):
    np.testing.assert_allclose(read(tmp_path, name, SAVED[name]), S21)


def test_the_default_trace(tmp_path):
    for names in (["S33", "S43"], ["S11"], ["S10_11", "S11"], ["B/R1"]):
        wanted = "S43" if "S43" in names else names[0]
        text = keysight(FREQUENCIES_HZ, {name: S21 if name == wanted else S[:, 0, 0] for name in names})
        np.testing.assert_allclose(read(tmp_path, "a.csv", text), S21)
    text = keysight(FREQUENCIES_HZ, dict.fromkeys(["S33", "S34", "S43"], S21))
    with pytest.raises(FileError, match="it holds S33, S34, S43; choose the channel with --s-parameter"):
        read(tmp_path, "a.csv", text)
    with pytest.raises(FileError, match="S43, but no S21"):
        read(tmp_path, "a.csv", text, "S21")


BAD = {
    "empty.s2p": ("", "empty"),
    "no_options.s2p": (TOUCHSTONE.replace("#", "!"), "no option line"),
    "unit.s2p": (TOUCHSTONE.replace("Hz", "THz"), "unknown word 'thz'"),
    "cut.s2p": (TOUCHSTONE[:-60], "truncated"),
    "one_port.s2p": (touchstone(FREQUENCIES_HZ, S[:, :1, :1]), "number of ports"),
    "two_port.s1p": (TOUCHSTONE, "ports"),
    "four_port.s4p": (touchstone(FREQUENCIES_HZ, S), "holds S11, S12.*--s-parameter"),
    "twice.s2p": (TOUCHSTONE * 2, "one rising sweep"),
    "unmeasured.s2p": (touchstone(FREQUENCIES_HZ, S[:, :2, :2] * np.eye(2)), "S21 is zero throughout"),
    "nan.s2p": (touchstone(FREQUENCIES_HZ, S[:, :2, :2] * np.nan), "NaN"),
    "cut.csv": (CSV[: CSV.index("END") - 3], "truncated"),
    "short_row.csv": (CSV.replace("3425000000,", ""), "line 7 is no row of 5 numbers"),
    "thousands.csv": (CSV.replace("3425000000", '"3,425,000,000"'), "line 7 has '3,425,000,000'"),
    "rounded.csv": (re.sub(r"(?m)^3(\d)\d+", r"3.\1E+09", CSV), "spreadsheet"),
    "no_phase.csv": (CSV.replace("S21(IMAG)", "S22(IMAG)"), "S21 needs"),
    "radians.csv": (CSV.replace("S21(REAL),S21(IMAG)", "S21(MAG),S21 Phase(rad)"), "phase in degrees"),
    "no_unit.csv": (CSV.replace("Freq(Hz)", "Freq"), "unit"),
    "formatted.csv": ("Frequency, Formatted Data, Formatted Data\n1,2,3\n", "Touchstone"),
    "repeated.csv": (CSV * 2, "S21 more than once"),
}


@pytest.mark.parametrize("name", BAD)
def test_a_bad_file_is_named_with_the_cause(name, tmp_path):
    with pytest.raises(FileError, match=f"{name}: .*{BAD[name][1]}"):
        read(tmp_path, name, BAD[name][0])


def test_nothing_is_unpickled(tmp_path, monkeypatch):
    read(tmp_path, "a.s2p", TOUCHSTONE)  # scikit-rf may open its own samples as it is imported
    for name in ("load", "loads"):
        monkeypatch.setattr(pickle, name, lambda *_, **__: pytest.fail("unpickled"))
    read(tmp_path, "a.s2p", TOUCHSTONE)
    with pytest.raises(FileError, match="no option line"):
        read(tmp_path, "a.s2p", pickle.dumps([1, 2]))


def test_scikit_rf_is_not_loaded_at_the_start():
    code = "import sys, ris_siso.cli; sys.exit('skrf' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
