"""The flags for what is known of the user and the surface, and how the reports read with them."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from captures import (
    FREQUENCIES_HZ,
    PLACES,
    REQUIRED,
    SCENARIO,
    SIZES,
    USER,
    received,
    save_npz,
    save_sweep,
    save_sweeps,
)

import ris_siso as rs
from ris_siso import geometry
from ris_siso.cli import capture_commands, radio_commands, reports
from ris_siso.files import read_capture, read_scenario, write_scenario

FLAGS = ["--at-rest", "--known-clock-bias", "-2e-9", "--known-clock-std", "1e-9", "--known-height", "-1"]
FLAGS += ["--known-height-std", "0.02"]
FACTS = {"at_rest": True, "known_clock_bias_s": -2e-9, "known_clock_std_s": 1e-9, "known_height_m": -1}
FACTS |= {"known_height_std_m": 0.02}
LOCATE = ["locate", "c.mat", "--scenario", "s.toml"]
STATES = np.array([[1, 0.9 + 0.2j, 0.8j], [-1, -0.9, -0.7 + 0.1j]])


class SeenError(Exception):
    """Carries the arguments of the call that a command makes."""


@pytest.fixture
def passed(cli, monkeypatch):
    """Runs a command only as far as its work, and gives the scenario for that."""

    def stop(first, *_, **__):
        raise SeenError(getattr(first, "scenario", first))

    def run(*arguments):
        with pytest.raises(SeenError) as caught:
            cli.text(*arguments)
        return caught.value.args[0]

    save_npz("c.mat", received(scenario=SCENARIO.replace(ris_shape=(16, 12))))
    monkeypatch.setattr(capture_commands, "locate_capture", stop)
    for name in ("error_bounds", "simulate"):
        monkeypatch.setattr(radio_commands, name, stop)
    return run


COMMANDS = {
    "locate": LOCATE,
    "bound": ["bound", *USER, "--scenario", "s.toml"],
    "table_i": ["bound", *USER, "--codebook", "random"],
    "simulate": ["simulate", *USER, "--scenario", "s.toml", "--out", "c.npz"],
}


@pytest.mark.parametrize("command", COMMANDS.values(), ids=COMMANDS)
def test_flags_override_the_file(command, passed):
    Path("s.toml").write_text(REQUIRED + SIZES + "known_clock_bias_s = 5e-9\nknown_height_std_m = 1")
    np.save("states.npy", STATES.T)
    scenario = passed(*command, *FLAGS, "--ris-response", "states.npy")
    assert vars(scenario).items() >= FACTS.items()
    np.testing.assert_array_equal(scenario.ris_response, STATES)


def test_a_fact_can_be_taken_back_and_another_clock_loses_the_calibrations_coupling(passed):
    scenario = read_scenario("s.toml").replace(**FACTS, ris_pose_covariance=np.eye(8) + 0.1)
    write_scenario("s.toml", scenario)
    assert passed(*LOCATE) == scenario and passed(*LOCATE, "--no-at-rest") == scenario.replace(at_rest=False)
    assert np.shape(passed(*LOCATE, "--known-clock-bias", "0").ris_pose_covariance) == (7, 7)


def test_the_surfaces_response_from_sweeps(passed):
    wide_hz = np.linspace(27.8e9, 28.3e9, 51)
    for name, start_rad in [("on.s2p", 0), ("off.csv", 3)]:
        save_sweep(name, np.exp(1j * (start_rad + (wide_hz - 28e9) / 2e8)), wide_hz)
    expected = np.exp(1j * np.add.outer([0, 3], (FREQUENCIES_HZ - 28e9) / 2e8))
    np.testing.assert_allclose(passed(*LOCATE, "--ris-response", "on.s2p").ris_response, expected[0])
    np.testing.assert_allclose(passed(*COMMANDS["bound"], "--ris-response", "on.s2p", "off.csv").ris_response, expected)


def test_refusals(cli):
    save_npz("c.mat", received())
    np.save("three.npy", np.ones((3, 5)))
    bound = COMMANDS["bound"]
    cli.refuses("known_height_std_m", "without", arguments=[*LOCATE, "--known-height-std", "0.1"])
    cli.refuses("error: known_clock_bias_s", "in seconds", arguments=[*bound, "--known-clock-bias", "5"])
    cli.refuses("--at-rest contradicts", arguments=[*bound, "--at-rest", "--velocity", "1", "0", "0"])
    cli.refuses("three.npy", "two", arguments=[*bound, "--ris-response", "three.npy"])
    cli.without_sizes().refuses("--band goes with a folder", arguments=[*LOCATE, "--band", "1e9", "2e9"])


def test_a_known_clock_is_the_simulated_one(cli):
    command = [*COMMANDS["simulate"], "--known-clock-bias", "3e-9"]
    assert cli.json(*command)["true_clock_bias_s"] == 3e-9
    assert cli.json(*command, "--clock-bias", "0")["true_clock_bias_s"] == 0


def test_the_report_says_what_was_declared(cli):
    variables = received()
    estimate = rs.locate(variables["Y"], SCENARIO, rs.Codebook(variables["profiles"]))
    assert "at rest" not in str(reports.estimate_lines(replace(estimate, velocity_m_s=np.zeros(3)), SCENARIO))
    still = replace(estimate, velocity_m_s=np.zeros(3), velocity_covariance_m2_s2=np.zeros((3, 3)), direct_path=False)
    lines = reports.estimate_lines(still, SCENARIO.replace(**FACTS))
    assert lines["velocity"] == "at rest, as declared" and "known clock and height" in lines["direct path"]
    assert "curvature" in reports.estimate_lines(still, SCENARIO)["direct path"]
    assert "at rest" in cli.text(*COMMANDS["bound"], "--at-rest")


@pytest.mark.parametrize("response", [None, STATES], ids=["flat", "measured"])
def test_calibrate_binds_the_band_only_with_a_response(response, cli, monkeypatch):
    def calibrate(frames, scenario, codebooks, points_m, pilots, **options):
        calls.append(options)
        return scenario.replace(known_clock_bias_s=4e-9, ris_response=response)

    calls = []
    monkeypatch.setattr(capture_commands, "calibrate", calibrate)
    Path("s.toml").write_text(PLACES)
    save_sweeps("run", {name: part[:, :4] if name == "Y" else part[:4] for name, part in received().items()})
    command = ["calibrate", "run", "--scenario", "s.toml", "--point", "1", "2", "3", "--out", "new.toml", *FLAGS]
    assert "known clock        4.000 ns, doubt 1 ns" in cli.text(*command)
    shown = cli.json(*command, "--survey-std", "0.01")["ris_response"]
    assert calls == [{}, {"survey_std_m": 0.01}]
    assert read_capture("run", "new.toml").scenario.known_clock_bias_s == 4e-9
    if response is None:
        assert not any(key in Path("new.toml").read_text() for key in ("carrier", "cyclic", "n_symbols"))
    else:
        np.testing.assert_array_equal(np.array(shown).astype(complex), STATES)
        cli.refuses("carrier_hz", arguments=["locate", "run", "--scenario", "new.toml", "--band", "27.9e9", "28e9"])


def test_calibrate_takes_a_folder_for_each_point(cli):
    true = geometry.displaced(SCENARIO, (0.3, -0.2, 0.4), (0.02, 0, -0.01)).replace(ris_delay_s=2e-10)
    points_m = [(-3, 2, 1), (-2, 5, -2), (-1, 2, -1.5), (-4, 3, 2), (0.5, 3, -2), (-1, 3, 2), (-3, 4, -1)]
    folders = [str(save_sweeps(f"p{i}", received("random", true, "spherical", p))) for i, p in enumerate(points_m)]
    Path("s.toml").write_text(PLACES)
    np.savetxt("points.txt", points_m[:-1])
    cli.text("calibrate", *folders[:-1], "--scenario", "s.toml", "--points", "points.txt", "--out", "new.toml")
    estimate = cli.json("locate", folders[-1], "--scenario", "new.toml")
    assert estimate["reliable"] and geometry.distance(estimate["position_m"], points_m[-1]) < 0.01
