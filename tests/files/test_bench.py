"""Frames as benches record them give the clean result, or a message whose advice does."""

import re
from pathlib import Path

import numpy as np
import pytest
from captures import FREQUENCIES_HZ, PLACES, POSITION_M, REQUIRED, SCENARIO, received, save_npz, save_sweeps
from cases import ROOT, error_m, expected_m
from scipy import io

import ris_siso as rs
from ris_siso.channel import draw_noise
from ris_siso.files import Capture, FileError, locate_capture, misreadings, read_capture, read_recording

USER = rs.User(POSITION_M, clock_bias_s=1.3e-7)
KINDS = ("random", "directional")
CLEAN = {kind: received(kind, channel="spherical") for kind in KINDS}
Y = CLEAN["random"]["Y"]
GUARDS = np.r_[:7, 100, 194:200]


@pytest.fixture(autouse=True)
def _folder(cli):
    cli.without_sizes()


def save(kind="random", **changes):
    save_npz("c.mat", CLEAN[kind] | changes)


def read():
    return read_capture("c.mat", "s.toml")


def assert_clean(kind="random", notes=()):
    estimate, codebook = locate_capture(read()), rs.Codebook(CLEAN[kind]["profiles"])
    bound_m = rs.error_bounds(SCENARIO, codebook, USER, "spherical").position_m
    assert estimate.reliable and not estimate.n_direct_echoes and not estimate.n_reflected_echoes
    assert error_m(estimate, USER) < 4 * expected_m(estimate) < 8 * bound_m
    assert estimate.notes == tuple(f"no usable signal in {note}" for note in notes)


@pytest.mark.parametrize("save_file", [save_npz, io.savemat], ids=["npz", "mat"])
@pytest.mark.parametrize("stated", ["", "n_subcarriers = 200", "n_subcarriers = 190"])
@pytest.mark.parametrize(
    "frequencies_hz", [FREQUENCIES_HZ, FREQUENCIES_HZ.astype("f4"), FREQUENCIES_HZ - 28e9], ids=["f8", "f4", "offsets"]
)
def test_rows_go_where_their_frequencies_say(frequencies_hz, stated, save_file, rng):
    rows = rng.permutation(np.r_[np.delete(np.arange(200), [0, 1, *range(20, 200, 18)]), 7, 150])
    pilots, response = 1j ** rng.integers(4, size=(200, 48)), 1 + np.arange(200) / 900
    Path("s.toml").write_text(REQUIRED + stated)
    more = {"pilots": pilots[rows], "frequency_response": response[rows], "frequency_hz": frequencies_hz[rows]}
    frame = Y * pilots * response[:, None]
    save_file("c.mat", CLEAN["random"] | more | {"Y": frame[rows]})
    capture, there = read(), np.isin(np.arange(200), rows)[:, None]
    assert (capture.scenario.carrier_hz, capture.scenario.n_subcarriers) == (28e9, 200)
    np.testing.assert_array_equal(capture.frame, frame * there)
    np.testing.assert_array_equal(capture.pilots, pilots * response[:, None] * there)


def test_a_carrier_on_a_subcarrier_gets_a_grid_around_it():
    save(Y=np.stack([Y, Y]), frequency_hz=np.tile(28e9 + 960e3 * np.arange(-100, 100), (2, 1)))
    for capture in read_recording("c.mat", "s.toml"):
        assert capture.scenario.carrier_hz == 28e9 and capture.pilots.tolist() == [1] * 200 + [0]
        np.testing.assert_array_equal(capture.frame[:200], Y)


@pytest.mark.parametrize(
    ("frequencies_hz", "cause"),
    [
        (FREQUENCIES_HZ + 3e5 * (np.arange(200) == 17), "no even grid.*row 17"),
        (28e9 + (FREQUENCIES_HZ - 28e9) * 1.1, "no even grid.*1056000 Hz apart"),
        (FREQUENCIES_HZ / 1e9, "in hertz"),
        (np.full(200, 28e9), "no band"),
        (FREQUENCIES_HZ[1:], "each of Y's 200 rows"),
        (np.r_[FREQUENCIES_HZ[1:], 1e15], "beyond the limit"),
    ],
)
def test_frequencies_without_a_lattice_are_refused(frequencies_hz, cause):
    save(frequency_hz=frequencies_hz)
    with pytest.raises(FileError, match=cause):
        read()


def test_one_frequency_is_no_grid():
    save(frequency_hz=28e9)
    np.testing.assert_array_equal(read().frame, Y)


def test_segments_of_a_sweep_keep_their_distance():
    rows = np.r_[:60, 90:200]
    Path("s.toml").write_text(PLACES)
    save_sweeps("run", {"Y": Y[rows, :8], "profiles": CLEAN["random"]["profiles"][:8]}, "{}.csv", FREQUENCIES_HZ[rows])
    frame = read_capture("run", "s.toml").frame
    np.testing.assert_allclose(frame, Y[:, :8] * np.isin(np.arange(200), rows)[:, None], rtol=1e-6)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("missing", [[31, 77, 122, 168], [140], range(93, 107)], ids=["pilots", "one", "centre"])
def test_missing_rows_are_named_until_their_frequencies_are_given(missing, kind):
    frame = np.delete(CLEAN[kind]["Y"], missing, 0)
    save(kind, Y=frame)
    estimate = locate_capture(read())
    assert not estimate.reliable and re.search(rf"before rows? {missing[0]}\b.*frequency_hz", estimate.problems[0])
    save(kind, Y=frame, frequency_hz=np.delete(FREQUENCIES_HZ, missing))
    assert_clean(kind)


@pytest.mark.parametrize("missing", [[31, 77, 122, 168], [140]], ids=["pilots", "one"])
def test_a_reference_that_lacks_the_same_rows_does_not_hide_them(missing, cli):
    frame = np.delete(Y * (1 + 0.15 * np.cos(np.arange(200) / 12))[:, None], missing, 0)
    save(Y=frame)
    estimate = cli.locate("--reference", "c.mat")
    assert not estimate["reliable"] and re.search(rf"rows? {missing[0]}\b.*frequency_hz", estimate["problems"][0])
    save(Y=frame, frequency_hz=np.delete(FREQUENCIES_HZ, missing))
    cli.finds_the_user("--reference", "c.mat")


def test_a_step_between_stated_frequencies_is_the_receivers(cli):
    save(Y=Y * np.where(np.arange(200) < 60, 1, np.exp(0.5j))[:, None], frequency_hz=FREQUENCIES_HZ)
    assert re.search("step before row 60;.*--reference", cli.locate()["problems"][0])
    cli.finds_the_user("--reference", "c.mat")


@pytest.mark.parametrize("size", [1, 10, 1000])
@pytest.mark.parametrize("shape", [(1, 1), (14, 1), (14, 48)], ids=["alike", "frozen", "changing"])
def test_junk_in_guards_is_left_out(shape, size, rng):
    frame = Y.copy()
    frame[GUARDS] = size * np.abs(Y).mean() * draw_noise(shape, rng)
    save(Y=frame)
    assert_clean(notes=["subcarriers 0-6, 100, 194-199"])


def test_junk_does_not_enter_a_reference(cli, rng):
    frame = Y * (1 + 0.15 * np.cos(np.arange(200) / 12))[:, None]
    frame[GUARDS] = 10 * np.abs(Y).mean() * draw_noise((14, 1), rng)
    save(Y=frame)
    cli.finds_the_user("--reference", "c.mat")


def test_nan_is_taken_only_where_nothing_is_used():
    frame, pilots = Y.copy(), np.ones(Y.shape)
    frame[GUARDS], frame[:, 5], frame[50, 9], pilots[50, 9] = np.nan, np.inf, np.nan, 0
    save(Y=frame, pilots=pilots)
    np.testing.assert_array_equal(read().frame, np.where(np.isfinite(frame), Y, 0))
    save(Y=frame)
    with pytest.raises(FileError, match="Y holds NaN"):
        read()


@pytest.mark.parametrize("guard", [(0, 0), (3, 0), (0, 5), (7, 6)])
def test_stated_guards_may_hold_anything(guard):
    kept = ((np.arange(200) >= guard[0]) & (np.arange(200) < 200 - guard[1]))[:, None]
    save(Y=np.where(kept | (np.arange(48) > 0), Y, np.nan))
    capture = read_capture("c.mat", "s.toml", conventions=rs.files.Conventions(guard=guard))
    np.testing.assert_array_equal(capture.frame, Y * kept)


@pytest.mark.parametrize("size", [3, 1e4])
def test_what_lies_under_zero_pilots_changes_nothing(size, rng):
    pilots, codebook = ~np.isin(np.arange(200), GUARDS), rs.random_codebook(SCENARIO, rng)
    frame = rs.simulate(SCENARIO, codebook, rs.User(POSITION_M, (20, 0, 0), 1.3e-7), rng, pilots=pilots)
    clean = rs.locate(frame, SCENARIO, codebook, pilots=pilots)
    frame[GUARDS] = size * np.abs(frame).mean() * draw_noise((14, 1), rng)
    estimate = rs.locate(frame, SCENARIO, codebook, pilots=pilots)
    assert estimate.reliable and error_m(estimate, clean) < expected_m(clean)


@pytest.mark.parametrize("ppm", [0, 7])
@pytest.mark.parametrize("other_gain", [0.5, 3])
def test_another_user_between_the_pilots_is_not_located(other_gain, ppm, rng):
    used, codebook, hardware = np.arange(200) % 2 == 0, rs.random_codebook(SCENARIO, rng), rs.Hardware(ppm)
    frame = rs.simulate(SCENARIO, codebook, USER, rng, pilots=used, hardware=hardware)
    other = rs.User((1, 5, 1), clock_bias_s=3e-7)
    frame += other_gain * rs.simulate(SCENARIO, codebook, other, rng, noise=False, pilots=~used, hardware=hardware)
    estimate = rs.locate(frame, SCENARIO, codebook, pilots=used)
    assert estimate.reliable and error_m(estimate, USER) < min(4 * expected_m(estimate), 0.02)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("fault", ["zero", "nan", "noise", "copy"])
def test_a_lost_or_left_over_symbol_is_left_out(fault, kind, rng):
    frame = CLEAN[kind]["Y"].copy()
    frame[:, 41] = {"zero": 0, "nan": np.nan, "noise": draw_noise((200, 1), rng)[:, 0], "copy": frame[:, 40]}[fault]
    save(kind, Y=frame)
    assert_clean(kind, ["symbol 41"])


def test_a_profile_that_was_not_switched_costs_its_pair(rng):
    frame = CLEAN["directional"]["Y"].copy()
    frame[:, 9] = frame[:, 8] + draw_noise((200, 1), rng)[:, 0]
    save("directional", Y=frame)
    assert_clean("directional", ["symbols 8-9"])


def test_what_was_left_out_is_printed(cli):
    save(Y=Y * (np.arange(48) != 0))
    assert "no usable signal in symbol 0" in cli.text("locate", "c.mat", "--scenario", "s.toml", "--csv", "t.csv")
    assert Path("t.csv").read_text().endswith("no usable signal in symbol 0\n")


@pytest.mark.parametrize(("shift", "kind"), [(1, "random"), (-1, "directional"), (2, "directional"), (-5, "random")])
def test_shifted_profiles_are_named(shift, kind, cli):
    save(kind, profiles=np.roll(CLEAN[kind]["profiles"], -shift, 0))
    assert cli.advice() == ["--profile-shift", str(shift)]
    cli.finds_the_user("--profile-shift", str(shift))


@pytest.mark.parametrize("mirror", [100, 99.5])
def test_an_iq_imbalance_is_named(mirror, cli, rng):
    scenario, gain = SCENARIO.replace(ris_shape=(32, 32), tx_power_dbm=35), 0.12 * np.exp(2j)
    variables = received("directional", scenario, "spherical", phase_bits=None)
    image = variables["Y"][(int(2 * mirror) - np.arange(200)) % 200].conj()
    save_npz("c.mat", variables | {"Y": variables["Y"] + gain * image})
    flags = cli.advice()
    assert flags[0] == "--iq-imbalance" and abs(complex(flags[1]) - gain) < 0.03
    assert flags[2:] == ["--iq-mirror", "99.5"] * (mirror == 99.5)
    cli.finds_the_user(*flags)


@pytest.mark.parametrize("turn", [0.1, 0.37])
def test_an_image_that_was_turned_afterwards_is_named(turn):
    scenario = SCENARIO.replace(ris_shape=(32, 32), tx_power_dbm=35)
    variables = received("directional", scenario, "spherical", phase_bits=None)
    frame = variables["Y"] + 0.12j * np.roll(variables["Y"][::-1], 1, 0).conj()
    save_npz("c.mat", variables | {"Y": frame * np.exp(2j * np.pi * turn * np.arange(48))})
    estimate = locate_capture(read())
    assert not estimate.reliable and "imbalance turns" in estimate.problems[0] and estimate.evidence == ()


def test_two_faults_are_named_together(cli):
    frame = Y.copy()
    frame[:, 20], frame[GUARDS] = 0, 1e5
    save(Y=frame, profiles=np.roll(CLEAN["random"]["profiles"], -3, 0))
    assert cli.advice() == ["--profile-shift", "3"]
    cli.finds_the_user("--profile-shift", "3")


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("turns", [0.03, -0.1, 0.3, 0.5])
def test_a_phase_that_each_symbol_adds_is_no_speed(turns, kind):
    save(kind, Y=CLEAN[kind]["Y"] * np.exp(2j * np.pi * turns * np.arange(48)))
    assert_clean(kind)


def test_a_fit_that_holds_is_not_diagnosed(monkeypatch):
    monkeypatch.setattr(misreadings, "DIAGNOSES", [row._replace(look=pytest.fail) for row in misreadings.DIAGNOSES])
    assert locate_capture(Capture(Y, SCENARIO, rs.Codebook(CLEAN["random"]["profiles"]))).reliable


def recipe(heading):
    page = (ROOT / "book" / "files.md").read_text(encoding="utf-8")
    return re.search(rf"(?s)### {heading}\n.*?```python\n(.*?)```", page)[1]


def test_hexadecimal_profiles_by_the_recipe(cli):
    variables = received("directional", SCENARIO.replace(ris_shape=(32, 32)), phase_bits=1)
    bits = [[p[x, z].real < 0 for z in range(31, -1, -1) for x in range(32)] for p in variables["profiles"]]
    words = [hex(sum(int(bit) << place for place, bit in enumerate(row[::-1]))) for row in bits]
    for save_file, name in [(io.savemat, "c.mat"), (save_npz, "c.mat"), (save_npz, "capture.npz")]:
        save_file(name, variables | {"profiles": np.array(words)})
        cli.refuses("hexadecimal", "Hexadecimal profiles")
    Path("words.txt").write_text("\n".join(words))
    cli.refuses(
        "words.txt", "hexadecimal", arguments=["locate", "c.mat", "--scenario", "s.toml", "--with", "words.txt"]
    )
    exec(recipe("Hexadecimal profiles"), {})
    np.testing.assert_allclose(np.load("coefficients.npy"), variables["profiles"], atol=1e-6)
    cli.finds_the_user("--with", "coefficients.npy", "--profiles-var", "coefficients")


def test_a_sigmf_recording_by_the_recipe(cli):
    scenario = SCENARIO.replace(subcarrier_spacing_hz=480e3, cyclic_prefix_s=0.58e-6)
    rs.files.write_scenario("s.toml", scenario)
    variables = received(scenario=scenario)
    waves = np.exp(2j * np.pi * np.outer(np.arange(-56, 200), np.arange(-100, 100)) / 200) / 200
    (waves @ variables["Y"]).T.astype("<c8").tofile("frame.sigmf-data")
    Path("frame.sigmf-meta").write_text('{"global": {"core:datatype": "cf32_le", "core:sample_rate": 96e6}}')
    np.save("profiles.npy", variables["profiles"])
    for name in (".", "frame.sigmf-meta", "frame.sigmf-data"):
        cli.refuses("SigMF recordings", arguments=["locate", name, "--scenario", "s.toml"])
    exec(recipe("SigMF recordings"), {})
    np.testing.assert_allclose(read_capture(".", "s.toml").frame, variables["Y"], rtol=1e-4)


def test_5g_by_the_recipe_and_without_its_phases(rng):
    exec(recipe("5G"), names := {})
    scenario, pilots = names["scenario"].replace(ris_shape=(16, 16), tx_power_dbm=55), names["pilots"]
    codebook = rs.random_codebook(scenario, rng)
    frame = rs.simulate(scenario, codebook, USER, rng, pilots=pilots)
    bound_m = rs.error_bounds(scenario, codebook, USER, pilots=pilots).position_m
    for told in (pilots, pilots != 0):
        estimate = rs.locate(frame, scenario, codebook, pilots=told)
        assert estimate.reliable and error_m(estimate, USER) < 4 * expected_m(estimate) < 8 * bound_m
