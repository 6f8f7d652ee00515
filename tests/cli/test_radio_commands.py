"""`bound`, `simulate` and `locate`, and through them the capture formats."""

import json
import os
import subprocess
import sys
import zipfile
from dataclasses import fields
from itertools import product

import h5py
import numpy as np
import pytest
from captures import REQUIRED, SAVERS, SIZES, USER, save_npz, save_v73
from cases import SHARED, needs_shared
from scipy import io

import ris_siso as rs
from ris_siso.files import read_capture, read_scenario


@pytest.mark.parametrize("name", ["c.npz", "c.mat"])
@pytest.mark.parametrize("method", ["paper", "wideband"])
def test_simulate_then_locate(name, method, cli):
    cli.text("simulate", "--scenario", "s.toml", *USER, "--clock-bias", "-1e-7", "--out", name)
    estimate = cli.json("locate", name, "--scenario", "s.toml", "--method", method)
    assert list(estimate) == [field.name for field in fields(rs.Estimate) if field.name not in ("paths", "evidence")]
    np.testing.assert_allclose(estimate["position_m"], [-3, 4, -1], atol=0.01)
    assert estimate["clock_bias_s"] == pytest.approx(1 / 960e3 - 1e-7, abs=1e-10)
    assert "reliable           yes" in cli.text("locate", name, "--scenario", "s.toml")


def test_bound(cli):
    expected = rs.error_bounds(
        rs.TABLE_I, rs.random_codebook(rs.TABLE_I, np.random.default_rng(0)), rs.User((-3, 4, -1))
    )
    assert cli.json("bound", *USER, "--codebook", "random")["position_m"] == pytest.approx(expected.position_m)
    assert cli.json("bound", "--user", "9", "9", "0")["position_m"] is None
    assert "not identifiable" in cli.text("bound", *USER, "--channel", "static")
    cli.refuses("behind", arguments=["bound", "--user", "1", "-1", "1"])


def assert_all_layouts_agree(cli, variables, scenario):
    frame, profiles, answers = variables["Y"], variables["profiles"], []
    layouts = [profiles, profiles.transpose(1, 2, 0), profiles.transpose(2, 1, 0).reshape(-1, len(profiles))]
    for save, y, layout in product(SAVERS.values(), [frame, 1e9 * frame.T.astype(complex)], layouts):
        save("c.mat", variables | {"Y": y, "profiles": layout})
        answers.append(cli.locate(scenario=scenario)["position_m"])
    assert np.ptp(answers, axis=0).max() < 1e-5
    return answers[0]


def test_every_format_and_layout_gives_one_answer(cli):
    np.testing.assert_allclose(assert_all_layouts_agree(cli, cli.simulated(), "s.toml"), [-3, 4, -1], atol=0.01)


@needs_shared
def test_a_frame_from_the_authors_own_simulator(cli):
    folder = SHARED / "capture"
    truth, stored = json.loads((folder / "truth.json").read_text()), io.loadmat(folder / "capture.mat")
    estimate = cli.json("locate", str(folder / "capture.mat"), "--scenario", str(folder / "scenario.toml"))
    assert estimate["reliable"]
    assert np.linalg.norm(np.subtract(estimate["position_m"], truth["position_m"])) < 3 * truth["authors_peb_m"]
    variables = {"Y": stored["Y"], "profiles": stored["profiles"].T.reshape(64, 32, 32).transpose(0, 2, 1)}
    np.testing.assert_allclose(
        assert_all_layouts_agree(cli, variables, folder / "scenario.toml"), estimate["position_m"], atol=1e-5
    )


@pytest.mark.parametrize("shape", ["row", "matrix", "transposed"])
def test_pilots_under_other_names(shape, cli, rng):
    variables = cli.simulated()
    pilots = 1j ** rng.integers(4, size=(200, 1 if shape == "row" else 48)) * (np.arange(200) > 15)[:, None]
    saved = pilots if shape == "matrix" else pilots.T
    save_v73("c.mat", {"rx": variables["Y"] * pilots, "Phi": variables["profiles"], "X": saved})
    estimate = cli.locate("--y-var", "rx", "--profiles-var", "Phi", "--pilots-var", "X")
    np.testing.assert_allclose(estimate["position_m"], [-3, 4, -1], atol=0.01)
    cli.refuses("c.mat", "no variable 'Y'", "'rx'", "--y-var")


def test_sizes_may_come_from_the_capture_but_the_radio_may_not(cli, tmp_path):
    io.savemat("c.mat", cli.simulated())
    (tmp_path / "s.toml").write_text(REQUIRED)
    assert cli.locate()["reliable"]
    for line in REQUIRED.splitlines():
        (tmp_path / "s.toml").write_text(REQUIRED.replace(line, ""))
        cli.refuses("s.toml", line.split()[0], "must be given")


def test_an_ambiguous_shape_needs_a_flag(cli, tmp_path):
    (tmp_path / "s.toml").write_text(
        REQUIRED + "n_subcarriers = 24\nn_symbols = 24\nris_shape = [24, 24]\ntx_power_dbm = 70"
    )
    variables = cli.simulated()
    variables |= {"Y": variables["Y"].T, "profiles": variables["profiles"].reshape(24, 24, 24, order="F")}
    io.savemat("c.mat", variables)
    cli.refuses("two ways", "--y-layout")
    cli.refuses("--profiles-layout", arguments=["locate", "c.mat", "--scenario", "s.toml", "--y-layout", "LxN"])
    estimate = cli.locate("--y-layout", "LxN", "--profiles-layout", "M1xM2xL")
    np.testing.assert_allclose(estimate["position_m"], [-3, 4, -1], atol=0.01)


@pytest.mark.parametrize("save", SAVERS.values(), ids=SAVERS)
def test_bad_captures(save, cli, tmp_path):
    good = cli.simulated()
    for changes, word in [
        ({"Y": good["Y"] * np.nan}, "Y holds NaN"),
        ({"Y": good["Y"][:-1]}, "contradicts"),
        ({"Y": 0 * good["Y"]}, "all zero"),
        ({"profiles": good["profiles"].transpose(0, 2, 1)}, "contradicts"),
        ({"pilots": np.ones(7)}, "pilots have shape"),
        ({"prior_radius_m": -1.0}, "prior_radius_m"),
        ({"format_version": 2}, "newer"),
    ]:
        save("c.mat", good | changes)
        cli.refuses("c.mat", word)
    save("c.mat", good | {"notes": np.arange(99.0)})
    content = (tmp_path / "c.mat").read_bytes()
    for size in (0, 50, 130, len(content) // 2, len(content) - 9):
        (tmp_path / "c.mat").write_bytes(content[:size])
        cli.refuses("c.mat", "truncated")


def test_objects_are_never_unpickled(cli):
    variables = cli.simulated() | {"Y": np.array([{"a": 1}, "b"])}
    for save in (save_npz, io.savemat):
        save("c.mat", variables)
        cli.refuses("Y must be a plain array")


def test_huge_arrays_are_refused_from_their_headers(cli):
    with zipfile.ZipFile("c.mat", "w") as archive, archive.open("Y.npy", "w") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<c16", "fortran_order": False, "shape": (10**6, 10**6)})
    cli.refuses("beyond the limit")
    with h5py.File("c.mat", "w") as file:
        file.create_dataset("Y", (10**6, 10**6), "f8", chunks=True)
    cli.refuses("beyond the limit")


def test_a_failed_write_leaves_the_old_file(cli, tmp_path, monkeypatch):
    cli.simulated()
    before = (tmp_path / "c.npz").read_bytes()

    def disk_full(file, **_):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np, "savez", disk_full)
    cli.refuses("c.npz", "No space", arguments=["simulate", "--scenario", "s.toml", *USER, "--out", "c.npz"])
    assert (tmp_path / "c.npz").read_bytes() == before
    assert sorted(path.name for path in tmp_path.iterdir()) == ["c.npz", "s.toml"]


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="there is no device that acts as a full disk")
def test_a_full_disk_behind_standard_output_gets_one_line(cli):
    with open("/dev/full", "w") as full:
        command = [sys.executable, "-m", "ris_siso", "bound", "--scenario", "s.toml", *USER]
        result = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    assert (result.returncode, result.stderr.count("\n")) == (2, 1) and "No space" in result.stderr


def test_the_new_flags_reach_the_simulator_and_the_bound(cli):
    scenario, user, rng = read_scenario("s.toml"), rs.User((-3, 4, -1)), np.random.default_rng(0)
    codebook = rs.focused_codebook(scenario, rs.Prior((-3, 4, -1), 1), rng, columns=True)
    flags = ["--channel", "spherical", "--codebook", "focused", "--prior-centre", "-3", "4", "-1"]
    flags += ["--columns", "--comb", "4"]
    pilots, hardware = rs.prs_comb(scenario, 4), rs.Hardware(2, phase_jump_deg=9, frequency_response=[1, -0.5j])
    rays = rs.line_of_sight(scenario, user, rng).reflected_only()
    frame = rs.simulate(scenario, codebook, user, rng, "spherical", rays=rays, pilots=pilots, hardware=hardware)
    faults = [
        "--no-direct-path",
        "--oscillator-ppm",
        "2",
        "--phase-jump-deg",
        "9",
        "--frequency-response",
        "1",
        "-0.5j",
    ]
    np.testing.assert_array_equal(cli.simulated(*flags, *faults)["Y"], frame)
    for direct_path in (True, False):
        expected = rs.error_bounds(scenario, codebook, user, "spherical", direct_path=direct_path, pilots=pilots)
        bounds = cli.json("bound", "--scenario", "s.toml", *USER, *flags, *["--no-direct-path"] * (not direct_path))
        assert bounds["channel"]["direct_delay_s"] == pytest.approx(expected.channel["direct_delay_s"], abs=0)


def test_symbol_times_come_from_the_capture_or_the_scenario(cli, tmp_path):
    variables, times_s = cli.simulated("--nr-timing", "--comb", "2"), rs.nr_symbol_times(960e3, 48)
    assert read_capture("c.npz", "s.toml").scenario.symbol_times_s == tuple(times_s)
    save_npz("c.mat", variables)
    (tmp_path / "s.toml").write_text(f"{REQUIRED}symbol_times_s = {(2 * times_s).tolist()}")
    cli.refuses("symbol_times_s differ")
    assert read_capture("c.mat", "s.toml", names={"symbol_times_s": ""}).scenario.times_s[1] == 2 * times_s[1]


def test_prs_symbols_give_both_the_times_and_the_comb(cli):
    variables = cli.simulated("--prs-symbols", "6", "--comb", "4")
    used = (14 * np.arange(8)[:, None] + range(6)).ravel()
    np.testing.assert_array_equal(variables["symbol_times_s"], rs.nr_symbol_times(960e3, used))
    np.testing.assert_array_equal(variables["pilots"], rs.prs_comb(read_scenario("s.toml"), 4, symbols=used))


def test_locate_says_what_it_found(cli, tmp_path):
    (tmp_path / "s.toml").write_text(REQUIRED + SIZES.replace("16, 12", "48, 40") + "oscillator_std_ppm = 1")
    near = ["simulate", "--scenario", "s.toml", "--user", "-1", "1.5", "-0.5", "--out", "c.mat"]
    cli.text(*near, "--channel", "spherical", "--codebook", "random", "--no-direct-path", "--velocity", "1", "0", "2")
    lines = {line[:19].strip(): line[19:] for line in cli.text("locate", "c.mat", "--scenario", "s.toml").splitlines()}
    assert lines["model"] == "spherical" and "blocked" in lines["direct path"] and "ppm" in lines["oscillator"]
    assert lines["velocity"].split()[3] == "m/s,"
    assert cli.locate("--model", "narrowband", "--conjugate", "none")["model"] == "narrowband"
