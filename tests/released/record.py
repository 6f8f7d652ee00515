"""Writes a release's folder: what that release offers, and files of its making.

    python tests/released/record.py 1.1.0

It unpacks the release's commit and runs on that code. Today's package has no part in the record.
"""

import ast
import inspect
import json
import os
import pkgutil
import shutil
import subprocess
import sys
import tempfile
from contextlib import chdir
from importlib import import_module
from pathlib import Path
from unittest import mock

import numpy as np
import releases
import surface
from scipy.spatial.transform import Rotation

import ris_siso as rs
from ris_siso.cli import main
from ris_siso.experiments import Setting, sites, sweep
from ris_siso.files import read_capture, read_scenario

CODE = Path(rs.__file__).parents[1]
OPTIONS = {"workers": 1, "progress": False}
# The inside of our estimator is no part of the promise, beyond what notebooks use. In 1.0.1 it had no folder.
INTERNAL = ("cluster", "diagnosis", "direct", "reflected", "solution", "survey", "window")
ONLY = {f"estimators.{name}": [] for name in INTERNAL}
ONLY |= {"estimators.passes": ["fit_frame"], "estimators.wideband": ["estimate"], "__main__": []}
ONLY |= {"estimators.likelihood": ["MODELS", "estimate"], "released": ["MOVED"]}

SCENARIO = """carrier_hz = 28e9
subcarrier_spacing_hz = 1.92e6
n_subcarriers = 100
n_symbols = 24
cyclic_prefix_s = 0.1e-6
ris_shape = [8, 6]
element_spacing_m = 0.005
bs_position_m = [4, 3, 1]
ris_position_m = [0, -0.5, 0]
ris_rotation = [[0.96, 0.28, 0], [-0.28, 0.96, 0], [0, 0, 1]]
tx_power_dbm = 55
noise_psd_dbm_hz = -173
noise_figure_db = 7
light_speed_m_s = 3e8
element_gain_exponent = 0.3
"""


def public_names(module):
    """What a module defines, and what a package hands on from the modules in it."""
    names = list(getattr(module, "__all__", ()))
    for node in ast.parse(Path(module.__file__).read_text()).body:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            names.append(node.name)
        elif isinstance(node, ast.Assign | ast.AnnAssign) and "TypeVar" not in ast.unparse(node):
            stored = (n for n in ast.walk(node) if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store))
            names += [n.id for n in stored if hasattr(module, n.id)]
        elif isinstance(node, ast.ImportFrom) and node.level == 1 and hasattr(module, "__path__"):
            names += [alias.asname or alias.name for alias in node.names]
    return sorted({name for name in names if not name.startswith("_") or name == "__version__"})


def used_names(notebook):
    """What a notebook imports from the package, and what it takes from the modules among those."""
    nodes = list(ast.walk(ast.parse("\n".join(source for source, _ in surface.code_cells(notebook)))))
    paths = {"rs": "ris_siso"}
    for node in nodes:
        if isinstance(node, ast.ImportFrom) and node.module.startswith("ris_siso"):
            paths |= {alias.asname or alias.name: f"{node.module}.{alias.name}" for alias in node.names}
    used = set(paths.values())
    for node in nodes:
        if isinstance(node, ast.Attribute) and (path := paths.get(ast.unparse(node.value))):
            owner = pkgutil.resolve_name(path)
            if inspect.ismodule(owner) and hasattr(owner, node.attr):
                used.add(f"{path}.{node.attr}")
    return sorted(name.removeprefix("ris_siso.") for name in used - {"ris_siso"})


def write_json(name, table):
    """One entry a line."""
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in table.items())
    Path(name).write_text("{\n" + ",\n".join(lines) + "\n}\n")


def run(command):
    assert main(command.split()) == 0


def record_surface():
    names = {}
    for path in ["ris_siso", *(module.name for module in pkgutil.walk_packages(rs.__path__, "ris_siso."))]:
        only = [] if ".likelihood." in path else ONLY.get(path.removeprefix("ris_siso."))
        if only != []:
            module = import_module(path)
            names |= {
                f"{path}:{name}": surface.describe(getattr(module, name)) for name in only or public_names(module)
            }
    write_json("names.json", names)
    write_json("commands.json", surface.commands())
    defaults, notebooks = import_module("ris_siso.build.notebooks").defaults, sorted(CODE.glob("notebooks/*.ipynb"))
    write_json("notebooks.json", {path.stem: defaults(path) for path in notebooks})
    write_json("imports.json", {path.stem: used_names(path) for path in notebooks})


def record_captures(first):
    """`located.json` has the paper's estimate from each plain capture."""
    simulate, located = "simulate --scenario scenario.toml --user -3 4 -1 --clock-bias 5e-8", {}
    for name, codebook in [("capture.npz", "directional"), ("capture.mat", "random")]:
        run(f"{simulate} --codebook {codebook} --out {name}")
        capture = read_capture(name, "scenario.toml")
        located[name] = rs.locate(capture.frame, capture.scenario, capture.codebook, "paper").position_m.tolist()
    write_json("located.json", located)
    if not first:
        timed = {"subcarrier_spacing_hz": 960e3, "symbol_times_s": rs.nr_symbol_times(960e3, 24)}
        written = read_scenario("scenario.toml").replace(**timed, oscillator_std_ppm=2, element_spacing_m=None)
        rs.files.write_scenario("comb.toml", written)
        run(f"{simulate} --scenario comb.toml --channel spherical --codebook focused --comb 2 --out comb.npz")


def record_calibration(drawn):
    """A surface that hangs askew, the scenario that `calibrate` wrote for it, and a later capture."""
    true = rs.geometry.displaced(drawn, (0.9, -0.6, 1.2), (0.03, -0.02, 0.03)).replace(ris_delay_s=1.5e-9)
    points = ["-4 3 -2", "-1 2 1", "1 6 -3", "-6 7 2", "0 4 -2", "-3 8 -5", "1 3 2", "-5 4 0"]
    with tempfile.TemporaryDirectory() as scratch:
        rs.files.write_scenario(f"{scratch}/true.toml", true)
        simulate = f"simulate --scenario {scratch}/true.toml --channel spherical --codebook random --clock-bias 5e-8"
        for seed, point in enumerate(points, 1):
            run(f"{simulate} --user {point} --seed {seed} --out {scratch}/{seed}.npz")
        captures = " ".join(f"{scratch}/{seed + 1}.npz" for seed in range(len(points)))
        run(f"calibrate {captures} --scenario scenario.toml --point {' --point '.join(points)} --out calibrated.toml")
        run(f"{simulate} --user -3 4 -1 --out calibrated.npz")


def record_readings(first):
    """What the release made of its scenario files, defaults included, and the keys and columns of its output."""
    write_json("scenarios.json", {path.name: vars(read_scenario(path)) for path in sorted(Path().glob("*.toml"))})
    locate = "locate capture.npz --scenario scenario.toml"
    commands = [
        "bound --scenario scenario.toml --user -3 4 -1",
        "simulate --scenario scenario.toml --user -3 4 -1 --out new.npz",
        locate,
        f"{locate} --method paper",
    ]
    write_json("printed.json", {command: surface.printed_keys(command.split()) for command in commands})
    Path("new.npz").unlink()
    if not first:
        run(f"{locate} --csv located.csv")


def sweep_arguments(scenario, first):
    # In 1.0.1, the twelve digits that are stored of this rotation are not quite a rotation.
    for degrees in range(1, 40):
        tilted = Setting(
            scenario.replace(ris_rotation=Rotation.from_euler("zx", [degrees, 7], degrees=True).as_matrix())
        )
        if Setting.from_json(tilted.to_json()).to_json() != tilted.to_json():
            break
    else:
        assert not first, "no such rotation"
    cases = {
        "plain": {},
        "tilted": {
            "ris_rotation": tilted.scenario.ris_rotation,
            "codebook": "random",
            "phase_bits": 2,
            "n_scatterers": 1,
        },
    }
    if not first:  # the fields that 1.1.0 added, since each enters a stored file's name and checksum
        doubts = {name: value for name, value in vars(read_scenario("calibrated.toml")).items() if "_std_" in name}
        radio = {"oscillator_ppm": 2, "linewidth_hz": 5, "phase_jump_deg": 1, "gain_jump_db": 0.1}
        radio |= {"timing_jump_s": 1e-12, "frequency_response": [1, 0.99 + 0.01j, 1]}
        cases["faulty"] = {
            **doubts,
            **radio,
            "dead_share": 0.02,
            "element_phase_std_deg": 3,
            "amplitude_dip": 0.05,
            "ris_rotation_error_deg": 0.01,
            "ris_position_error_m": 1e-4,
            "ris_delay_s": 1e-9,
            "ris_pose_covariance": read_scenario("calibrated.toml").ris_pose_covariance,
            "oscillator_std_ppm": 2,
            "channel": "spherical",
            "codebook": "focused",
        }
        cases["blocked"] = {"channel": "spherical", "direct_path": False, "columns": True}
    return Setting(scenario, (-3, 4, -1), (5, -2, 0)), {"case": cases, "method": ["paper", "wideband", None]}, 2, 3


def record_results(scenario, first):
    """A folder as `ris-siso results` left it, but small."""
    folder, arguments = Path("results"), sweep_arguments(scenario, first)
    # In one piece, since 1.0.1 takes its own file of the tilted surface for damaged, and would start it anew.
    driver = import_module("ris_siso.experiments.driver")
    with mock.patch.object(driver.time, "monotonic", lambda: 0.0):
        sweep(*arguments, store=folder / "trials", **OPTIONS).to_netcdf("sweep.nc", engine="scipy")
    user = rs.User(arguments[0].position_m)
    rays = rs.line_of_sight(scenario, user, np.random.default_rng(0))
    others = {
        "factory": sites.locate_users(scenario, [user], [rays], **OPTIONS),
        "searches": import_module("ris_siso.experiments.sparse_search").compare_searches(1, 2, **OPTIONS),
    }
    if not first:
        from ris_siso.book import archive, campaign, figures, room

        with mock.patch.dict(figures.EXPERIMENTS, small=lambda *_: figures.Experiment(*arguments)):
            archive.compute_archive(folder, names=["small"], **OPTIONS)
        others |= {"room": room.locate_walkers(1, **OPTIONS), "campaign": campaign.run_campaign(2, **OPTIONS)}
        # Apart, since the paper's estimator takes no symbol times.
        sweep(
            Setting(read_scenario("comb.toml"), (-3, 4, -1)), {"method": ["wideband"]}, 1, 1, store="timed", **OPTIONS
        )
    for name, results in others.items():
        results.to_netcdf(folder / f"{name}.nc", engine="scipy")
    for lock in list(Path().rglob(".lock")):
        lock.unlink()


def record(release):
    folder, first = Path(__file__).resolve().parent / release, release == "1.0.1"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    with chdir(folder):
        Path("scenario.toml").write_text(SCENARIO)
        scenario = read_scenario("scenario.toml")
        record_surface()
        record_captures(first)
        if not first:
            record_calibration(scenario)
        record_readings(first)
        record_results(scenario, first)


if __name__ == "__main__":
    if len(sys.argv) < 2 or sys.argv[1] not in releases.COMMITS:
        raise SystemExit(f"Name one of the releases in releases.py: {', '.join(releases.COMMITS)}")
    if sys.argv[2:] == [str(CODE)]:
        record(sys.argv[1])
    else:
        with tempfile.TemporaryDirectory() as code:
            releases.unpack(sys.argv[1], code)
            assert not sys.argv[2:], "the release's code was not the first on the path"
            subprocess.run([sys.executable, *sys.argv, code], env=os.environ | {"PYTHONPATH": code}, check=True)
