"""`bound` and `simulate`, which need no file. `register` adds the commands that read captures too."""

from argparse import ArgumentParser, Namespace
from dataclasses import fields
from typing import Any

import numpy as np

from .. import checks
from ..bounds import error_bounds
from ..channel import ALL_CHANNELS, simulate
from ..checks import Array
from ..codebooks import Codebook, directional_codebook, focused_codebook, random_codebook
from ..effects import effects
from ..files.captures import Capture, write_capture
from ..files.responses import with_ris_response
from ..files.scenario_files import overridden, read_settings, scenario_from
from ..files.text import blaming
from ..geometry import require_valid_user
from ..hardware import Hardware
from ..nr import PRS_OFFSETS, SYMBOLS_PER_SLOT, nr_symbol_times, prs_comb
from ..rays import line_of_sight
from ..scenario import TABLE_I, Prior, Scenario, User
from . import capture_commands, facts
from .reports import report

_AIMED = {"directional": directional_codebook, "focused": focused_codebook}
_FAULTS = {
    "oscillator_ppm": "the oscillator's offset",
    "linewidth_hz": "phase noise",
    "phase_jump_deg": "a new phase in each symbol; uniform from 180 on",
    "gain_jump_db": "a new gain in each symbol",
    "timing_jump_s": "a new timing in each symbol",
    "dead_share": "the share of elements that reflect nothing",
    "element_phase_std_deg": "each element's own phase error",
    "amplitude_dip": "the share of amplitude that an element loses at phase zero",
}


def _scenario(arguments: Namespace) -> Scenario:
    if arguments.scenario is None:
        scenario = Scenario(**overridden(vars(TABLE_I), facts.overrides(arguments)))
    else:
        settings = overridden(read_settings(arguments.scenario), facts.overrides(arguments))
        with blaming(arguments.scenario):
            scenario = scenario_from(settings)
    return with_ris_response(scenario, arguments.ris_response) if arguments.ris_response else scenario


def _radio(arguments: Namespace) -> tuple[Scenario, Array | None]:
    """The scenario with 5G's timing, and 5G's pilots, as far as they are asked for."""
    scenario, symbols = _scenario(arguments), None
    if arguments.prs_symbols:
        slots, places = np.divmod(np.arange(scenario.n_symbols), arguments.prs_symbols)
        symbols = SYMBOLS_PER_SLOT * slots + places
    if arguments.nr_timing or arguments.prs_symbols:
        if scenario.symbol_times_s is not None:
            raise ValueError("the scenario already gives symbol_times_s; leave out --nr-timing and --prs-symbols")
        times_s = nr_symbol_times(scenario.subcarrier_spacing_hz, scenario.n_symbols if symbols is None else symbols)
        scenario = scenario.replace(symbol_times_s=times_s)
    return scenario, None if arguments.comb is None else prs_comb(scenario, arguments.comb, symbols=symbols)


def _system(arguments: Namespace, scenario: Scenario) -> tuple[Codebook, User, np.random.Generator]:
    if arguments.at_rest and any(arguments.velocity):
        raise ValueError("--at-rest contradicts --velocity; leave out one of them")
    clock_bias_s = (scenario.known_clock_bias_s or 0.0) if arguments.clock_bias is None else arguments.clock_bias
    user = User(arguments.user, arguments.velocity, clock_bias_s)
    require_valid_user(scenario, user)
    rng = np.random.default_rng(checks.count("--seed", arguments.seed, 0))
    options = {"paired": not arguments.unpaired, "phase_bits": arguments.phase_bits, "columns": arguments.columns}
    if arguments.codebook == "random":
        if arguments.prior_centre or arguments.prior_radius is not None:
            raise ValueError("--prior-centre and --prior-radius go with --codebook directional or focused")
        return random_codebook(scenario, rng, **options), user, rng
    radius_m = 1.0 if arguments.prior_radius is None else arguments.prior_radius
    centre_m = arguments.prior_centre
    prior = Prior(centre_m, radius_m) if centre_m else Prior.around(user.position_m, radius_m, rng)
    return _AIMED[arguments.codebook](scenario, prior, rng, **options), user, rng


def _bound(arguments: Namespace) -> None:
    scenario, pilots = _radio(arguments)
    (codebook, user, _), direct_path = _system(arguments, scenario), not arguments.no_direct_path
    bounds = error_bounds(scenario, codebook, user, arguments.channel, direct_path=direct_path, pilots=pilots)
    rows = {"position (PEB)": (bounds.position_m, "m"), "clock bias": (bounds.clock_bias_s, "s")}
    if not scenario.at_rest:
        rows["velocity" if effects(arguments.channel).curvature else "velocity (v_z = 0)"] = bounds.velocity_m_s, "m/s"
    lines = {label: f"{x:.3g} {unit}" if np.isfinite(x) else "not identifiable" for label, (x, unit) in rows.items()}
    report(arguments, bounds, lines | ({"velocity": "at rest, as declared"} if scenario.at_rest else {}))


def _simulate(arguments: Namespace) -> None:
    hardware = Hardware(**{field.name: getattr(arguments, field.name) for field in fields(Hardware)})
    scenario, pilots = _radio(arguments)
    codebook, user, rng = _system(arguments, scenario)
    rays = line_of_sight(scenario, user, rng).reflected_only() if arguments.no_direct_path else None
    channel, noise = arguments.channel, not arguments.no_noise
    frame = simulate(scenario, codebook, user, rng, channel, noise, rays=rays, pilots=pilots, hardware=hardware)
    truth = {f"true_{name}": value for name, value in vars(user).items()}
    write_capture(arguments.out, Capture(frame, scenario, codebook, pilots), **truth)
    lines = {"wrote": arguments.out, "frame": "{} subcarriers x {} symbols".format(*frame.shape)}
    report(arguments, {"out": arguments.out, "frame_shape": frame.shape, **truth}, lines)


def _add_system_options(parser: ArgumentParser) -> None:
    point: dict[str, Any] = {"nargs": 3, "type": float, "metavar": ("X", "Y", "Z")}
    add = parser.add_argument
    add("--scenario", metavar="FILE", help="TOML file (default: Table I)")
    add("--user", required=True, help="position in metres", **point)
    add("--velocity", default=(0, 0, 0), help="in m/s (default: at rest)", **point)
    add("--clock-bias", type=float, metavar="SECONDS", help="default: the known one, or else 0")
    add("--channel", choices=ALL_CHANNELS, default="wideband", help="default: wideband")
    add("--codebook", choices=(*_AIMED, "random"), default="directional", help="default: directional")
    add("--prior-centre", help="in metres (default: drawn within the radius of the user)", **point)
    add("--prior-radius", type=float, metavar="METRES", help="default: 1")
    add("--phase-bits", type=int, metavar="BITS", help="quantize the phases")
    add("--unpaired", action="store_true", help="no +/- pairs")
    add("--columns", action="store_true", help="the elements of a column share one phase")
    add("--no-direct-path", action="store_true", help="the user is blocked from the BS")
    add("--comb", type=int, choices=list(PRS_OFFSETS), help="send only the comb of 5G's positioning reference signal")
    add("--nr-timing", action="store_true", help="time the symbols as 5G does")
    slot = "take this many symbols of each 5G slot, with its timing, and start the comb anew in each"
    add("--prs-symbols", type=int, choices=range(1, SYMBOLS_PER_SLOT + 1), metavar="COUNT", help=slot)
    add("--seed", type=int, default=0)
    facts.add_options(parser)


def register(commands: Any) -> None:
    bound = commands.add_parser("bound", help="error bounds for one user and one drawn codebook")
    _add_system_options(bound)

    simulating = commands.add_parser("simulate", help="write a simulated capture")
    _add_system_options(simulating)
    simulating.add_argument("--out", required=True, metavar="FILE", help=".npz or .mat")
    simulating.add_argument("--no-noise", action="store_true")

    faults = simulating.add_argument_group("faults of the hardware, of which the capture says nothing").add_argument
    for name, text in _FAULTS.items():
        faults("--" + name.replace("_", "-"), type=float, default=0.0, metavar="X", help=text)
    faults("--frequency-response", nargs="+", type=complex, metavar="GAIN", help="across the band, as in 1 0.9+0.2j 1")

    for parser, run in [(bound, _bound), (simulating, _simulate), *capture_commands.parsers(commands)]:
        parser.add_argument("--json", action="store_true", help="print JSON")
        parser.set_defaults(run=run)
