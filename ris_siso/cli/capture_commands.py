"""`locate` and `calibrate`, which read captures."""

import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from contextlib import closing
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation
from tqdm import tqdm

from .. import checks
from ..calibration import calibrate
from ..estimators import Estimate, method_names
from ..estimators.likelihood import MODELS
from ..files.captures import Capture, open_frames, read_recording
from ..files.conventions import CONJUGATES, PROFILE_UNITS, SUBCARRIER_ORDERS, Conventions
from ..files.layouts import AXIS_ORDERS, FRAME_AXES, FRAME_LAYOUTS, PROFILE_LAYOUTS
from ..files.misreadings import locate_capture
from ..files.points import read_points
from ..files.recordings import Frames, locate_frames
from ..files.scenario_files import read_settings, write_scenario
from ..files.text import blaming
from ..files.traces import is_sweep
from ..files.variables import VARIABLES, variable_flag
from ..scenario import KNOWN
from . import facts, reports

_PLOT_FORMATS = (".png", ".pdf", ".svg")


def _reading_options(arguments: Namespace) -> dict[str, Any]:
    return {
        "names": {role: name for role in VARIABLES if (name := getattr(arguments, role)) is not None},
        "frame_layout": arguments.y_layout,
        "profile_layout": arguments.profiles_layout,
        "with_files": arguments.with_files,
        "conventions": Conventions(**{field.name: getattr(arguments, field.name) for field in fields(Conventions)}),
        "overrides": facts.overrides(arguments),
        "ris_response_files": arguments.ris_response,
    }


def _inputs(arguments: Namespace) -> list[str | None]:
    return [arguments.scenario, arguments.reference, arguments.response, *arguments.with_files, *arguments.ris_response]


def _check_output(path: str | None, *inputs: str | None) -> None:
    """Before the work, not after it."""
    if path is None:
        return
    target = Path(path).expanduser().resolve()
    if target.is_dir() or not target.parent.is_dir():
        raise ValueError(f"{path}: give a file's name, in a folder that exists")
    places = [Path(other).expanduser().resolve() for other in inputs if other]
    if target in places or (target.parent in places and is_sweep(target)):
        raise ValueError(f"{path}: this would overwrite an input; choose another name")


def _locate_one(arguments: Namespace, capture: Capture) -> None:
    with blaming(arguments.capture):
        estimate = locate_capture(capture, arguments.method, model=arguments.model)
    reports.report(arguments, estimate, reports.estimate_lines(estimate, capture.scenario))
    with reports.csv_rows(arguments.csv) as add_row:
        add_row(0, estimate)
    if arguments.plot:
        from .plot import plot_frame

        plot_frame(arguments.plot, capture, estimate)


def _locate_many(arguments: Namespace, n_frames: int, frames: Frames) -> None:
    options = arguments.method, arguments.model, arguments.workers, not arguments.no_progress and sys.stderr.isatty()
    results: Any = locate_frames(arguments.capture, n_frames, frames, *options)
    track = np.full((n_frames if arguments.plot else 0, 4), np.nan)
    settings = read_settings(arguments.scenario) | facts.overrides(arguments)
    no_direct_path = "not used" if settings.keys() & KNOWN else "blocked"
    with closing(results), reports.csv_rows(arguments.csv) as add_row:
        print("[" if arguments.json else reports.TABLE_HEADING)
        for index, result in enumerate(results):
            if arguments.json:
                tqdm.write(reports.json_row(index, result) + ("," if index + 1 < n_frames else "\n]"))
            else:
                tqdm.write(reports.table_row(index, result, no_direct_path))
            add_row(index, result)
            if arguments.plot and isinstance(result, Estimate) and result.reliable:
                track[index] = *result.position_m, reports.expected_error(result.position_covariance_m2)
    if arguments.plot:
        from .plot import plot_track

        plot_track(arguments.plot, settings, track)


def _locate(arguments: Namespace) -> None:
    if arguments.workers is not None:
        checks.count("--workers", arguments.workers)
    if arguments.method == "paper" and arguments.model not in (None, "narrowband"):
        raise ValueError("--method paper has only the narrowband model; leave out --model")
    if arguments.plot and Path(arguments.plot).suffix.lower() not in _PLOT_FORMATS:
        raise ValueError(f"{arguments.plot}: a plot's name must end in one of {', '.join(_PLOT_FORMATS)}")
    for path in (arguments.csv, arguments.plot):
        _check_output(path, arguments.capture, *_inputs(arguments))
    with open_frames(arguments.capture, arguments.scenario, **_reading_options(arguments)) as (n_frames, frames):
        if n_frames == 1:
            _locate_one(arguments, next(frames)())
        else:
            _locate_many(arguments, n_frames, frames)


def _calibrate(arguments: Namespace) -> None:
    _check_output(arguments.out, *arguments.captures, arguments.points, *_inputs(arguments))
    survey: dict[str, Any] = {}
    if arguments.survey_std is not None:
        survey["survey_std_m"] = checks.positive("--survey-std", arguments.survey_std, or_zero=True)
    points_m, options = arguments.point or read_points(arguments.points), _reading_options(arguments)
    captures: list[Capture] = []
    for path in arguments.captures:
        for capture in read_recording(path, arguments.scenario, **options):
            captures.append(capture)
            if len(captures) > len(points_m):
                raise ValueError(f"there are {len(points_m)} points, but more frames; give one point for each frame")
            if capture.scenario != captures[0].scenario:
                raise ValueError(
                    f"{path}: its sizes, frequencies or symbol times differ from those of {arguments.captures[0]}"
                )
    if len(captures) < len(points_m):
        raise ValueError(f"there are {len(points_m)} points, but {len(captures)} frames; give one point for each frame")
    frames, codebooks, pilots = zip(*((c.frame, c.codebook, c.pilots) for c in captures), strict=True)
    before = captures[0].scenario
    after = calibrate(frames, before, codebooks, points_m, pilots=pilots, **survey)
    # What came from the captures must not bind later ones. But a response holds only for the band it was taken in.
    band = {"carrier_hz", "subcarrier_spacing_hz", "n_subcarriers"} if after.ris_response is None else set()
    unstated = {"n_symbols", "symbol_times_s", "cyclic_prefix_s", *band} - read_settings(arguments.scenario).keys()
    write_scenario(arguments.out, after, unstated)
    turn_deg = Rotation.from_matrix(np.array(before.ris_rotation) @ np.transpose(after.ris_rotation)).as_rotvec(True)
    shift_mm = 1e3 * np.subtract(after.ris_position_m, before.ris_position_m)
    lines = {
        "surface turned by": f"{reports.numbers(turn_deg, 3)} deg, doubt {after.ris_rotation_std_deg:.2g} deg",
        "surface moved by": f"{reports.numbers(shift_mm, 1)} mm, doubt {1e3 * after.ris_position_std_m:.2g} mm",
        "its own delay": f"{1e9 * after.ris_delay_s:z.3f} ns, doubt {1e9 * after.ris_delay_std_s:.2g} ns",
    }
    if after.known_clock_bias_s is not None:
        lines["known clock"] = f"{1e9 * after.known_clock_bias_s:z.3f} ns, doubt {1e9 * after.known_clock_std_s:.2g} ns"
    if after.ris_response != before.ris_response:
        lines["its response"] = f"measured at {np.shape(after.ris_response)[-1]} frequencies, for this band only"
    reports.report(arguments, after, lines | {"wrote": arguments.out})


def _add_reading_options(parser: ArgumentParser) -> None:
    parser.add_argument("--scenario", required=True, metavar="FILE", help="TOML file")
    add = parser.add_argument_group("where the arrays are").add_argument
    add("--with", dest="with_files", action="append", default=[], metavar="FILE", help="a file with further variables")
    for role in VARIABLES:
        add(variable_flag(role), dest=role, metavar="NAME", help=f"the variable that holds {role}")
    add("--y-layout", choices=FRAME_LAYOUTS, help="where the shape is ambiguous")
    add("--profiles-layout", choices=PROFILE_LAYOUTS, help="likewise")
    add("--frame-axis", choices=FRAME_AXES, help="likewise: where a recording's frames are counted")
    add("--axis-order", choices=AXIS_ORDERS, help="likewise: which kind of program wrote plain HDF5")
    add = parser.add_argument_group("for a folder of an analyser's sweeps").add_argument
    add("--s-parameter", metavar="NAME", help="the channel, such as S43 (default: S21, or the only transmission)")
    add("--band", dest="band_hz", nargs=2, type=float, metavar=("LOW", "HIGH"), help="in hertz (default: all)")
    add("--ignore", action="append", metavar="NAME", help="a file that does not belong, or a pattern such as '*old*'")
    add = parser.add_argument_group("what they mean").add_argument
    add("--profiles-as", choices=PROFILE_UNITS)
    add("--phase-bits", type=int, metavar="BITS", help="for states (default: the fewest that hold them)")
    add("--conjugate", nargs="+", choices=CONJUGATES, help="what has the other sign convention")
    add("--subcarrier-order", choices=SUBCARRIER_ORDERS, help="fft: the carrier comes first")
    add("--centre-gap", type=int, metavar="COUNT", help="subcarriers at the centre that the arrays lack")
    add("--guard", nargs=2, type=int, metavar=("LOW", "HIGH"), help="empty subcarriers at the edges (default: detect)")
    add("--response", metavar="FILE", help="the receiver's frequency response, as an array or a sweep; or flat")
    add("--reference", metavar="FILE", help="a capture or sweep without echoes, from which to measure that response")
    add("--profile-shift", type=int, metavar="COUNT", help="symbols by which the profiles came late; negative if early")
    add("--iq-imbalance", type=complex, metavar="GAIN", help="of the receiver's mirror image, as in 0.04+0.03j")
    add("--iq-mirror", type=float, metavar="SUBCARRIER", help="about which it mirrors (default: N // 2)")
    facts.add_options(parser)


def parsers(commands: Any) -> list[tuple[ArgumentParser, Callable[[Namespace], None]]]:
    locating = commands.add_parser("locate", help="estimate position, clock bias and velocity from a capture")
    add = locating.add_argument
    add("capture", help=".npz, .npy, .mat or HDF5 file, with one frame or many; or a folder of sweeps")
    add("--method", choices=method_names(), default="wideband", help="default: ours, likelihood or wideband")
    add("--model", choices=MODELS, help="default: the one that fits")
    add("--csv", metavar="FILE", help="also write a row for each frame")
    add("--plot", metavar="FILE", help="draw what was found: " + ", ".join(_PLOT_FORMATS))
    add("--workers", type=int, metavar="N", help="processes for a recording (default: all cores)")
    add("--no-progress", action="store_true", help="no progress bar on the terminal")
    _add_reading_options(locating)

    calibrating = commands.add_parser("calibrate", help="fit the surface's pose and delay to frames at known points")
    calibrating.add_argument("captures", nargs="+", help="files or folders taken at the points, in order")
    calibrating.add_argument("--out", required=True, metavar="FILE", help="the scenario file to write")
    calibrating.add_argument("--survey-std", type=float, metavar="METRES", help="the points' doubt along each axis")
    add = calibrating.add_mutually_exclusive_group(required=True).add_argument
    add("--points", metavar="FILE", help="text or CSV, with x, y and z in metres for each frame")
    add("--point", nargs=3, type=float, action="append", metavar=("X", "Y", "Z"), help="once for each frame")
    _add_reading_options(calibrating)
    return [(locating, _locate), (calibrating, _calibrate)]
