"""A folder of sweeps as a capture."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from captures import FREQUENCIES_HZ, PLACES, POSITION_M, SAVERS, SCENARIO, received, save_npz, save_sweep, save_sweeps
from cases import SHARED, needs_shared

from ris_siso.files import Conventions, FileError, misreadings, read_capture, read_sweeps

VARIABLES = received()
SMALL = {"Y": VARIABLES["Y"][:, :12], "profiles": VARIABLES["profiles"][:12]}
LOCATE = ["locate", "run", "--scenario", "s.toml"]


@pytest.fixture(autouse=True)
def _only_places(cli):
    Path("s.toml").write_text(PLACES)


@pytest.fixture
def folder(cli):
    return save_sweeps("run", SMALL)


def read(**conventions):
    return read_capture("run", "s.toml", conventions=Conventions(**conventions))


def refused(message, **conventions):
    with pytest.raises(FileError, match=message):
        read(**conventions)


@pytest.mark.parametrize("name", ["{}.csv", "rx54_beam{:02}.S2P", "{0}_at_10{0}7.s2p"])
def test_the_files_give_the_frame_in_natural_order_and_the_band(name):
    save_sweeps("run", SMALL, name)
    capture = read()
    np.testing.assert_allclose(capture.frame, SMALL["Y"], rtol=1e-6)
    np.testing.assert_array_equal(capture.codebook.profiles, SMALL["profiles"])
    assert (capture.scenario.carrier_hz, capture.scenario.subcarrier_spacing_hz) == (28e9, 960e3)
    frequencies_hz, frame = read_sweeps("run")
    np.testing.assert_array_equal(frequencies_hz, FREQUENCIES_HZ)
    np.testing.assert_array_equal(frame, capture.frame)


def test_one_command_takes_a_folder_to_a_position(cli):
    save_sweeps("run", VARIABLES, "{}.s2p")
    for _ in range(2):  # the second time, the table lies among the sweeps
        estimate = cli.json(*LOCATE, "--csv", "run/found.csv")
    assert estimate["reliable"]
    np.testing.assert_allclose(estimate["position_m"], POSITION_M, atol=0.01)
    assert "at rest" in cli.text(*LOCATE, "--at-rest", "--plot", "p.png") and Path("p.png").exists()
    cli.refuses("overwrite an input", arguments=[*LOCATE, "--csv", "run/3.s2p"])
    cli.refuses("single sweep", "folder", arguments=["locate", "run/3.s2p", *LOCATE[2:]])
    cli.refuses("no Touchstone", arguments=["locate", ".", *LOCATE[2:]])


def test_a_band_includes_its_edges_and_must_agree_with_the_scenario(folder):
    band_hz = FREQUENCIES_HZ[[10, 50]]
    capture = read(band_hz=band_hz)
    np.testing.assert_allclose(capture.frame, SMALL["Y"][10:51], rtol=1e-6)
    assert capture.scenario.carrier_hz == FREQUENCIES_HZ[30]
    refused("0 of them in --band 27.9 28.1; give the band in hertz", band_hz=(27.9, 28.1))
    with pytest.raises(FileError, match=f"add --band {band_hz[0]:.0f} {band_hz[1]:.0f}"):
        read_capture("run", capture.scenario)
    for line in ("carrier_hz = 28.0005e9", "subcarrier_spacing_hz = 961e3", "n_subcarriers = 201"):
        Path("s.toml").write_text(PLACES + line)
        refused(f"s.toml: the sweeps have 200 points .* so {line.split()[0]} is .* leave it out")


@pytest.mark.parametrize(
    ("gone", "message"),
    [(5, "5.csv: this sweep is missing"), (12, "but 12 profiles.*12.csv missing"), (1, "is 1.csv or 13.csv missing")],
)
def test_a_missing_sweep_is_named(gone, message, folder):
    (folder / f"{gone}.csv").unlink()
    refused(message)


def test_a_missing_sweep_does_not_pass_for_another_surface():
    save_sweeps("run", {"Y": VARIABLES["Y"][:, :16], "profiles": VARIABLES["profiles"][:17]})
    refused("17 profiles.*17.csv missing")
    Path("s.toml").write_text(PLACES + "ris_shape = [17, 16]")
    assert read().scenario.n_symbols == 16


def test_the_counter_may_have_any_step(folder):
    for number in range(1, 13):
        (folder / f"{number}.csv").rename(folder / f"aim{15 * number:03}.csv")
    assert read().frame.shape == (200, 12)
    (folder / "aim045.csv").unlink()
    refused("aim045.csv: this sweep is missing")


@pytest.mark.parametrize("stray", ["8 - again.csv", "8 (2).csv", "08.csv", "13.csv", "99.csv", "through.s2p"])
def test_a_stray_is_named_and_can_be_left_out(stray, folder):
    save_sweep(folder / stray, np.ones(200))
    with pytest.raises(FileError) as caught:
        read()
    assert f'--ignore "{stray}"' in str(caught.value)
    np.testing.assert_allclose(read(ignore=stray).frame, SMALL["Y"], rtol=1e-6)
    assert read_sweeps("run", ignore=[stray.upper()[:-1] + "*"])[1].shape == (200, 12)


def test_other_files_are_no_strays(folder):
    for name in (".DS_Store", "Thumbs.db", "._1.csv", "~$1.csv", "notes.txt", "scenario.toml", "profiles.m"):
        (folder / name).write_bytes(b"\x00\x05\x16\x07")
    (folder / "points.csv").write_text("x,y,z\n1,2,3\n")
    (folder / "old").mkdir()
    save_sweep(folder / "through.s2p", np.ones(200))
    assert read(response="run/through.s2p").frame.shape == (200, 12)


def test_a_damaged_sweep_gets_the_blame(folder):
    (folder / "7.csv").write_text("")
    refused("7.csv: the file is empty")


@pytest.mark.parametrize("frequencies_hz", [FREQUENCIES_HZ + 1e5, FREQUENCIES_HZ[:-1]], ids=["shifted", "shorter"])
@pytest.mark.parametrize("name", ["1.csv", "9.csv"])
def test_another_grid_is_named(name, frequencies_hz, folder):
    save_sweep(folder / name, np.ones(len(frequencies_hz)), frequencies_hz)
    refused(f"{name}: it has another frequency grid")


def test_an_uneven_grid_is_refused_but_rounding_and_one_segment_are_not():
    segments_hz = np.r_[FREQUENCIES_HZ[:100], FREQUENCIES_HZ[100] + 2e6 * np.arange(100)]
    save_sweeps("rounded", SMALL, frequencies_hz=np.linspace(27.9e9, 28.1e9, 200).round(-3))
    assert np.ptp(np.diff(read_sweeps("rounded")[0])) < 1e-3
    for frequencies_hz in (np.geomspace(27.9e9, 28.1e9, 200), segments_hz):
        shutil.rmtree("run", ignore_errors=True)
        save_sweeps("run", SMALL, frequencies_hz=frequencies_hz)
        refused("1.csv: its frequencies are not evenly spaced")
    assert len(read(band_hz=(0, segments_hz[99])).frame) == 100


def test_where_the_profiles_come_from(folder):
    profiles = SMALL["profiles"]
    np.save("codebook.npy", -profiles)
    np.testing.assert_array_equal(read_capture("run", "s.toml", with_files="codebook.npy").codebook.profiles, -profiles)
    SAVERS["v7"](folder / "profiles.mat", {"Phi": profiles.transpose(1, 2, 0)})
    refused("both profiles.mat and profiles.npy")
    (folder / "profiles.npy").unlink()
    np.testing.assert_array_equal(read().codebook.profiles, profiles)
    (folder / "profiles.mat").unlink()
    refused("profiles are missing.*--with")


def test_a_folder_of_arrays_stays_one_if_a_sweep_lies_in_it(cli, folder):
    np.save(folder / "Y.npy", 2 * SMALL["Y"])
    np.testing.assert_array_equal(read_capture("run", SCENARIO.replace(n_symbols=12)).frame, 2 * SMALL["Y"])


def test_nothing_is_taken_for_a_guard_band_or_a_spike(rng):
    frame = VARIABLES["Y"].copy()
    frame[:20], frame[100] = rng.standard_normal((20, 48)), 50 * frame[100]
    save_npz("c.npz", VARIABLES | {"Y": frame})
    save_sweeps("run", VARIABLES | {"Y": frame})
    assert not read_capture("c.npz", SCENARIO).frame.all() and read().frame.all()


def test_only_the_profiles_and_the_response_are_doubted(cli, monkeypatch):
    save_sweeps("run", VARIABLES | {"profiles": VARIABLES["profiles"][::-1]})
    tried, locate = [], misreadings.locate
    monkeypatch.setattr(misreadings, "locate", lambda *a, **k: tried.append(a[0]) or locate(*a, **k))
    assert not cli.json(*LOCATE)["reliable"]
    assert len(tried) <= 3 and all(frame is tried[0] for frame in tried)


def test_without_a_direct_path_no_ripple_is_sought(monkeypatch):
    save_sweeps("run", VARIABLES | {"Y": VARIABLES["Y"] * gains(FREQUENCIES_HZ)[:, None] ** 3})
    locate = misreadings.locate
    monkeypatch.setattr(misreadings, "locate", lambda *a, **k: replace(locate(*a, **k), direct_path=False))
    assert "--reference" not in str(misreadings.locate_capture(read()).problems)


def gains(frequencies_hz, delay_s=0.0):
    turn = (frequencies_hz - 28e9) / 3e7
    return (1 + 0.3 * np.cos(turn)) * np.exp(0.5j * np.cos(0.7 * turn) - 2j * np.pi * frequencies_hz * delay_s)


@pytest.mark.parametrize("name", ["cable.s2p", "cable.csv"])
def test_a_response_comes_on_its_own_frequencies(name, folder):
    wide_hz = np.geomspace(27.8e9, 28.3e9, 171)
    save_sweep(name, gains(wide_hz, 5e-8), wide_hz)
    np.testing.assert_allclose(read(response=name).pilots, gains(FREQUENCIES_HZ, 5e-8), atol=2e-3)
    measured = read(reference=name).pilots / gains(FREQUENCIES_HZ)  # without the cable's delay
    assert np.ptp(np.abs(measured)) < 0.01 and np.ptp(np.unwrap(np.angle(measured))) < 1
    save_sweep(name, gains(wide_hz, 1.5e-7), wide_hz)
    refused(f"{name}: its phase turns too far", response=name)
    save_sweep(name, np.ones(199), FREQUENCIES_HZ[1:])
    refused(f"{name}: its 199 points .* do not cover", response=name)


def test_a_swept_response_suits_a_capture_in_any_order_and_sign():
    save_sweep("cable.s2p", gains(FREQUENCIES_HZ))
    save_npz("c.npz", VARIABLES | {"Y": VARIABLES["Y"][1:]})
    conventions = Conventions(response="cable.s2p", subcarrier_order="fft", centre_gap=1, conjugate="frame")
    pilots = read_capture("c.npz", SCENARIO, conventions=conventions).pilots
    np.testing.assert_allclose(pilots, gains(FREQUENCIES_HZ) * (np.arange(200) != 100), atol=1e-9)


def test_a_ripple_is_named_and_any_kind_of_reference_mends_it(cli):
    rippled = VARIABLES | {"Y": VARIABLES["Y"] * gains(FREQUENCIES_HZ)[:, None] ** 3}
    save_sweeps("run", rippled)
    save_npz("c.npz", rippled)
    assert "--reference" in cli.json(*LOCATE)["problems"][0]
    for reference in ("run", "c.npz"):
        estimate = cli.json(*LOCATE, "--reference", reference)
        assert estimate["reliable"]
        np.testing.assert_allclose(estimate["position_m"], POSITION_M, atol=0.02)


@needs_shared
def test_measured_files():
    folder = SHARED / "openris" / "measurements" / "ff_singletile" / "tx_120_VV" / "rx_54"
    with pytest.raises(FileError, match=r"8 - error\.csv: this stray"):
        read_sweeps(folder, "S43")
    frequencies_hz, frame = read_sweeps(folder, "S43", (3.4e9, 3.6e9), ignore="*error*")
    table = np.loadtxt(folder / "10.csv", delimiter=",", skiprows=87, max_rows=41)
    np.testing.assert_array_equal(frequencies_hz, table[:, 0])
    np.testing.assert_allclose(frame[:, 9], 10 ** (table[:, 5] / 20) * np.exp(1j * np.radians(table[:, 6])))
