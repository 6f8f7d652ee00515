"""`bound`, `simulate` and `locate`."""

import json
from argparse import ArgumentParser, Namespace
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from .. import checks
from ..bounds import error_bounds
from ..channel import CHANNELS, simulate
from ..codebooks import Codebook, directional_codebook, random_codebook
from ..estimators import METHODS, Estimate, locate
from ..files.captures import (
    FRAME_LAYOUTS,
    PROFILE_LAYOUTS,
    VARIABLES,
    Capture,
    read_capture,
    variable_flag,
    write_capture,
)
from ..files.scenario_files import read_scenario
from ..files.text import blaming
from ..geometry import require_valid_user
from ..scenario import TABLE_I, Prior, Scenario, User


def _plain(value: Any) -> Any:
    """As strict JSON has it: an infinite number becomes null."""
    if is_dataclass(value):
        return {field.name: _plain(getattr(value, field.name)) for field in fields(value)}
    if hasattr(value, "_asdict"):
        return _plain(value._asdict())
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value


def _report(arguments: Namespace, result: Any, lines: dict[str, str]) -> None:
    if arguments.json:
        print(json.dumps(_plain(result), indent=2))
    else:
        print("\n".join(f"{label:<19}{text}" for label, text in lines.items()))


def _numbers(values: Any, digits: int) -> str:
    return "  ".join(f"{value:z.{digits}f}" for value in values)


def _system(arguments: Namespace) -> tuple[Scenario, Codebook, User, np.random.Generator]:
    scenario = TABLE_I if arguments.scenario is None else read_scenario(arguments.scenario)
    user = User(arguments.user, arguments.velocity, arguments.clock_bias)
    require_valid_user(scenario, user)
    rng = np.random.default_rng(checks.count("--seed", arguments.seed, 0))
    options = {"paired": not arguments.unpaired, "phase_bits": arguments.phase_bits}
    if arguments.codebook == "random":
        if arguments.prior_centre or arguments.prior_radius is not None:
            raise ValueError("--prior-centre and --prior-radius go with --codebook directional")
        return scenario, random_codebook(scenario, rng, **options), user, rng
    radius_m = 1.0 if arguments.prior_radius is None else arguments.prior_radius
    centre_m = arguments.prior_centre
    prior = Prior(centre_m, radius_m) if centre_m else Prior.around(user.position_m, radius_m, rng)
    return scenario, directional_codebook(scenario, prior, rng, **options), user, rng


def _bound(arguments: Namespace) -> None:
    bounds = error_bounds(*_system(arguments)[:3], arguments.channel)
    rows = {
        "position (PEB)": (bounds.position_m, "m"),
        "clock bias": (bounds.clock_bias_s, "s"),
        "velocity (v_z = 0)": (bounds.velocity_m_s, "m/s"),
    }
    lines = {label: f"{x:.3g} {unit}" if np.isfinite(x) else "not identifiable" for label, (x, unit) in rows.items()}
    _report(arguments, bounds, lines)


def _simulate(arguments: Namespace) -> None:
    scenario, codebook, user, rng = _system(arguments)
    frame = simulate(scenario, codebook, user, rng, arguments.channel, not arguments.no_noise)
    truth = {f"true_{name}": value for name, value in vars(user).items()}
    write_capture(arguments.out, Capture(frame, scenario, codebook), **truth)
    lines = {"wrote": arguments.out, "frame": "{} subcarriers x {} symbols".format(*frame.shape)}
    _report(arguments, {"out": arguments.out, "frame_shape": frame.shape, **truth}, lines)


def _estimate_lines(estimate: Estimate) -> dict[str, str]:
    lines = {"position": _numbers(estimate.position_m, 4) + " m"}
    if estimate.position_covariance_m2 is not None:
        lines["expected error"] = f"{np.sqrt(estimate.position_covariance_m2.trace()):.2g} m"
    lines["clock bias"] = f"{estimate.clock_bias_s * 1e9:.3f} ns"
    lines["velocity (v_z = 0)"] = _numbers(estimate.velocity_m_s[:2], 2) + " m/s"
    if estimate.n_direct_echoes is not None:
        lines["echoes"] = f"{estimate.n_direct_echoes} direct, {estimate.n_reflected_echoes} reflected"
    return lines | {"reliable": "yes" if estimate.reliable else "NO: " + "; ".join(estimate.problems)}


def _locate(arguments: Namespace) -> None:
    capture = read_capture(
        arguments.capture,
        arguments.scenario,
        names={role: name for role in VARIABLES if (name := getattr(arguments, role))},
        frame_layout=arguments.y_layout,
        profile_layout=arguments.profiles_layout,
    )
    with blaming(arguments.capture):
        estimate = locate(capture.frame, capture.scenario, capture.codebook, arguments.method, pilots=capture.pilots)
    _report(arguments, estimate, _estimate_lines(estimate))


def _add_system_options(parser: ArgumentParser) -> None:
    point: dict[str, Any] = {"nargs": 3, "type": float, "metavar": ("X", "Y", "Z")}
    add = parser.add_argument
    add("--scenario", metavar="FILE", help="TOML file (default: Table I)")
    add("--user", required=True, help="position in metres", **point)
    add("--velocity", default=(0, 0, 0), help="in m/s (default: at rest)", **point)
    add("--clock-bias", type=float, default=0.0, metavar="SECONDS")
    add("--channel", choices=CHANNELS, default="wideband", help="default: wideband")
    add("--codebook", choices=("directional", "random"), default="directional", help="default: directional")
    add("--prior-centre", help="in metres (default: drawn within the radius of the user)", **point)
    add("--prior-radius", type=float, metavar="METRES", help="default: 1")
    add("--phase-bits", type=int, metavar="BITS", help="quantize the phases")
    add("--unpaired", action="store_true", help="no +/- pairs")
    add("--seed", type=int, default=0)


def register(commands: Any) -> None:
    bound = commands.add_parser("bound", help="error bounds for one user and one drawn codebook")
    _add_system_options(bound)

    simulating = commands.add_parser("simulate", help="write a simulated capture")
    _add_system_options(simulating)
    simulating.add_argument("--out", required=True, metavar="FILE", help=".npz or .mat")
    simulating.add_argument("--no-noise", action="store_true")

    locating = commands.add_parser("locate", help="estimate position, clock bias and velocity from a capture")
    locating.add_argument("capture", help=".npz or .mat file")
    locating.add_argument("--scenario", required=True, metavar="FILE", help="TOML file")
    locating.add_argument("--method", choices=list(METHODS), default="wideband", help="default: wideband")
    for role in VARIABLES:
        locating.add_argument(variable_flag(role), dest=role, metavar="NAME", help=f"the variable that holds {role}")
    locating.add_argument("--y-layout", choices=FRAME_LAYOUTS, help="where the shape is ambiguous")
    locating.add_argument("--profiles-layout", choices=PROFILE_LAYOUTS, help="likewise")

    for parser, run in [(bound, _bound), (simulating, _simulate), (locating, _locate)]:
        parser.add_argument("--json", action="store_true", help="print JSON")
        parser.set_defaults(run=run)
