"""Captures: one received frame or many, with the profiles (and pilots, and prior) that belong to them."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from scipy import io

from .. import checks
from ..channel import checked_pilots
from ..checks import Array
from ..codebooks import Codebook
from ..scenario import Prior, Scenario
from .arrays import Stored
from .atomic import replacing
from .band import measure_response, steps_off_centre, without_empty_subcarriers
from .conventions import Conventions, without_image
from .lattice import lattice, placed
from .layouts import FRAME_LAYOUTS, PROFILE_LAYOUTS, View, as_pilots, as_profiles, find_layout, oriented
from .responses import given_response, swept_reference, with_ris_response
from .scenario_files import RECEIVER_KEYS, overridden, read_settings, scenario_from
from .sources import FORMAT_VERSION, beside_sweeps, gather, sweeps_in
from .sweeps import read_frame, require_profile_each, with_band
from .text import SIGMF_ADVICE, FileError, blaming
from .variables import VARIABLES, find_variables, named, variable_flag

__all__ = ["VARIABLES", "Capture", "open_frames", "read_capture", "read_recording", "variable_flag", "write_capture"]

_MAX_REFERENCE_FRAMES = 16


@dataclass(frozen=True, eq=False)
class Capture:
    """The arguments of `locate`."""

    frame: Array
    scenario: Scenario
    codebook: Codebook
    pilots: Array | None = None
    conventions: Conventions = field(default_factory=Conventions, repr=False)
    """What was stated of the file. It has been applied, and `locate_capture` does not question it."""
    swept: bool = field(default=False, repr=False)
    """Whether a network analyser took it. That has no guard bands and no spike at the centre, and its sign is ours."""
    placed: bool = field(default=False, repr=False)
    """Whether the file gave each row's frequency, so that no row can be missing unnoticed."""
    reference_steps: tuple[int, ...] = field(default=(), repr=False)
    """The rows before which its reference jumps. If rows are missing from both, the reference hides that."""

    def shifted(self, shift: int) -> "Capture":
        """With profile l - shift for symbol l. Symbols that have none are cut off, and so is half a pair."""
        n_symbols, size = self.scenario.n_symbols, self.codebook.symbols_per_beam
        first, end = -(min(shift, 0) // size) * size, (n_symbols - max(shift, 0)) // size * size
        if end - first < 4:
            raise ValueError(f"--profile-shift {shift} leaves fewer than 4 of the {n_symbols} symbols")
        kept, times_s, pilots = slice(first + shift, end + shift), self.scenario.symbol_times_s, self.pilots
        return replace(
            self,
            frame=self.frame[:, kept],
            scenario=self.scenario.replace(n_symbols=end - first, symbol_times_s=times_s and times_s[kept]),
            codebook=Codebook(self.codebook.profiles[first:end], self.codebook.prior),
            pilots=pilots[:, kept] if pilots is not None and pilots.shape == self.frame.shape else pilots,
        )


@dataclass(frozen=True, eq=False)
class _Recipe:
    """From one frame's arrays to a `Capture`. It holds no open file, so a worker can do this."""

    path: str | Path
    scenario: Scenario
    frame_layout: str
    profile_layout: str
    sizes: dict[str, int]
    conventions: Conventions
    shared: dict[str, Array]
    swept: bool
    rows: Array  # the file's row for each subcarrier, or -1
    placed: bool
    response: Array | None  # on our grid, if all frames share it
    reference_steps: tuple[int, ...]
    codebook: Codebook | None = None  # if all frames share it

    def make_codebook(self, values: dict[str, Array]) -> Codebook:
        prior = None
        if "prior_centre_m" in values:
            centre_m, radius_m = values["prior_centre_m"], values["prior_radius_m"]
            prior = Prior(checks.vector("prior_centre_m", centre_m), checks.positive("prior_radius_m", radius_m))
        profiles = as_profiles(values["profiles"], self.profile_layout, self.sizes)
        return Codebook(self.conventions.coefficients(profiles), prior)

    def make_scenario(self, values: dict[str, Array]) -> Scenario:
        if "symbol_times_s" not in values:
            return self.scenario
        timed = self.scenario.replace(symbol_times_s=values["symbol_times_s"])
        if self.scenario.symbol_times_s and not np.allclose(timed.times_s, self.scenario.times_s, rtol=1e-6, atol=0):
            raise ValueError("its symbol_times_s differ from the scenario's; give them in one place")
        return timed

    def make_pilots(self, values: dict[str, Array], frame: Array) -> Array | None:
        """On our grid, with the receiver's response in them."""
        conventions, pilots, response = self.conventions, None, self.response
        if "pilots" in values:
            pilots = conventions.signed("pilots", as_pilots(values["pilots"], frame, self.frame_layout))
            pilots = placed(pilots, self.rows) if len(pilots) == len(frame) else pilots
            checked_pilots(self.scenario, pilots)
        if "frequency_response" in values:
            response = given_response(values["frequency_response"], self.scenario, conventions, self.rows, len(frame))
        if response is None:
            return pilots
        return response if pilots is None else (pilots.T * response).T

    def __call__(self, own: dict[str, Array] | FileError) -> Capture:
        if isinstance(own, FileError):
            raise own
        values, conventions, rows = self.shared | own, self.conventions, self.rows.copy()
        if conventions.guard is not None:
            rows[: conventions.guard[0]] = rows[::-1][: conventions.guard[1]] = -1
        with blaming(self.path):
            frame = values["Y"] if self.frame_layout == "NxL" else values["Y"].T
            pilots = self.make_pilots(values, frame)
            frame = _finite(placed(conventions.signed("frame", frame), rows), pilots)
            frame = frame if self.swept else without_empty_subcarriers(frame, pilots)
            if conventions.iq_imbalance:
                frame = without_image(frame, conventions.iq_imbalance, conventions.iq_mirror)
                frame = without_empty_subcarriers(frame, pilots)  # junk under zero pilots has now been mirrored
            scenario, codebook = self.make_scenario(values), self.codebook or self.make_codebook(values)
            capture = Capture(
                frame, scenario, codebook, pilots, conventions, self.swept, self.placed, self.reference_steps
            )
            return capture.shifted(conventions.profile_shift) if conventions.profile_shift else capture


def _finite(frame: Array, pilots: Array | None) -> Array:
    """With zeros for NaN where nothing is used, which is how many tools mark guard bands and lost packets."""
    if (finite := np.isfinite(frame)).all():
        return frame
    frame, sent = np.where(finite, frame, 0), pilots is None or pilots.reshape(len(frame), -1) != 0
    if not frame.any() or (~finite & sent & frame.any(axis=0) & frame.any(axis=1, keepdims=True)).any():
        raise ValueError("Y holds NaN or infinity")
    return frame


def _frequencies_hz(view: View) -> Array:
    first = _read("frequency_hz", view)
    if not all(np.array_equal(view.read(index), first) for index in range(1, view.n_frames)):
        raise ValueError(f"{view.stored.name} differs from frame to frame; save each grid in a file of its own")
    return first


def _read(role: str, view: View, index: int = 0) -> Array:
    values = view.read(index)
    if role != "Y" and not np.isfinite(values).all():
        raise ValueError(f"{view.stored.name} holds NaN or infinity")
    return values.astype(float) if values.dtype.kind in "biu" else values


def _stated(
    scenario: Scenario | str | Path, overrides: Mapping[str, Any], frequencies_hz: Array | None
) -> tuple[Scenario, dict[str, int]]:
    """The scenario, with stand-ins for the sizes that its file leaves out, and the sizes that it does give."""
    if isinstance(scenario, Scenario):
        settings = overridden(vars(scenario), overrides)
        known = Scenario(**(settings if frequencies_hz is None else with_band(settings, frequencies_hz)))
    else:
        required = [key for key in RECEIVER_KEYS if frequencies_hz is None or key.endswith("position_m")]
        settings = overridden(read_settings(scenario, (key for key in required if key not in overrides)), overrides)
        with blaming(scenario):
            settings = settings if frequencies_hz is None else with_band(settings, frequencies_hz)
            known = scenario_from({"n_subcarriers": 1, "n_symbols": 1, "ris_shape": (1, 1)} | settings)
    m1, m2 = known.ris_shape
    by_key = {
        "n_subcarriers": {"N": known.n_subcarriers},
        "n_symbols": {"L": known.n_symbols},
        "ris_shape": {"M1": m1, "M2": m2, "M": m1 * m2},
    }
    return known, {axis: size for key, sizes in by_key.items() if key in settings for axis, size in sizes.items()}


def _measured_response(
    reference: str | Path, scenario: Scenario | str | Path, n_subcarriers: int, **options: Any
) -> Array:
    """From a capture of arrays, which is read with the `options` of the capture that it serves."""
    with ExitStack() as stack:
        frame_name = options["names"].get("Y", "Y")
        if not named(gather([reference], frame_name, stack), frame_name):
            raise ValueError(f"a reference needs a frame of its own, called {frame_name}")
    options["conventions"] = replace(options["conventions"], response="flat", reference=None, band_hz=None)
    with open_frames(reference, scenario, **options) as (_, frames_of_reference):
        captures = [make() for make in islice(frames_of_reference, _MAX_REFERENCE_FRAMES)]
    frames = [capture.frame for capture in captures]
    if len(frames[0]) != n_subcarriers:
        raise ValueError(f"the reference has {len(frames[0])} subcarriers, but the capture {n_subcarriers}")
    pilots = [np.ones(n_subcarriers) if c.pilots is None else c.pilots for c in captures]
    sent = np.hstack([np.broadcast_to(p.reshape(n_subcarriers, -1), frames[0].shape) for p in pilots])
    return measure_response(np.hstack(frames), sent)


@contextmanager
def open_frames(
    path: str | Path,
    scenario: Scenario | str | Path,
    *,
    names: Mapping[str, str] | None = None,
    frame_layout: str | None = None,
    profile_layout: str | None = None,
    with_files: Sequence[str | Path] = (),
    conventions: Conventions | None = None,
    overrides: Mapping[str, Any] | None = None,
    ris_response_files: Sequence[str | Path] = (),
) -> Iterator[tuple[int, Iterator[Callable[[], Capture]]]]:
    """The number of frames, and for each a function that gives its `Capture` or raises its `FileError`.

    The options are those of `read_capture`. One frame is in memory at a time.
    """
    checks.choice("frame_layout", frame_layout, (*FRAME_LAYOUTS, None))
    checks.choice("profile_layout", profile_layout, (*PROFILE_LAYOUTS, None))
    names, conventions = dict(names or {}), conventions or Conventions()
    with_files = [with_files] if isinstance(with_files, str | Path) else with_files
    states = [ris_response_files] if isinstance(ris_response_files, str | Path) else ris_response_files
    if conventions.response is not None or conventions.reference is not None:
        names["frequency_response"] = ""
    frame_name, other_files = names.get("Y", "Y"), [conventions.response, conventions.reference, *states]
    with ExitStack() as stack:
        if files := sweeps_in(path, frame_name, conventions, other_files):
            with blaming(path):
                if conventions.subcarrier_order == "fft" or conventions.centre_gap:
                    raise ValueError("sweeps give their own frequencies; leave out --subcarrier-order and --centre-gap")
                frequencies_hz, frame = read_frame(files, conventions)
                known, stated = _stated(scenario, overrides or {}, frequencies_hz)
                arrays = beside_sweeps(path, with_files, names, stack)
                arrays[frame_name] = Stored(frame_name, frame.shape, False, lambda *_: frame)
        else:
            arrays = gather([path, *with_files], frame_name, stack)
            if Path(path).expanduser().is_dir() and arrays.keys() <= {"profiles"}:
                lack = "this folder holds no Touchstone or Keysight CSV files, and no Y.npy"
                raise FileError(f"{path}: {SIGMF_ADVICE if any(Path(path).expanduser().glob('*.sigmf*')) else lack}")
            known, stated = _stated(scenario, overrides or {}, None)
        with blaming(path):
            found, gap = find_variables(arrays, names), conventions.centre_gap or 0
            if files:
                require_profile_each(files, found["profiles"].shape, stated)
            elif conventions.band_hz is not None:
                raise ValueError("--band goes with a folder of sweeps; for other captures, use --guard")
            if ("prior_centre_m" in found) != ("prior_radius_m" in found):
                raise ValueError("prior_centre_m and prior_radius_m go together, and the file holds only one")
            # One number is a carrier, not a grid. Sweeps and these flags place the rows themselves.
            arranged = files or gap or conventions.subcarrier_order == "fft"
            if "frequency_hz" in found and (arranged or max(found["frequency_hz"].shape, default=1) == 1):
                if "frequency_hz" in names:
                    raise ValueError("frequency_hz gives each row's frequency, in place of any other such statement")
                del found["frequency_hz"]
            n_stated = stated.pop("N", None) if "frequency_hz" in found else None
            if "frequency_hz" in found and (count := math.prod(found["frequency_hz"].shape)) in found["Y"].shape:
                stated["N"] = count
            if "N" in stated and {stated["N"] - gap, 2 * (stated["N"] - gap)} & set(found["Y"].shape):
                stated["N"] -= gap  # the scenario counts the missing subcarriers too
            layouts = "NxL" if files else frame_layout, profile_layout
            layout, flip = find_layout(
                found.pop("Y"), found.pop("profiles"), stated, layouts, conventions.frame_axis, conventions.axis_order
            )
            n, n_symbols, ris_shape = layout.sizes["N"], layout.sizes["L"], (layout.sizes["M1"], layout.sizes["M2"])
            shapes: dict[str, list[tuple[int, ...]]] = {
                "pilots": [(), (n,), (n, n_symbols), (n_symbols, n)],
                "prior_centre_m": [(3,)],
                "prior_radius_m": [()],
                "symbol_times_s": [(n_symbols,)],
                "frequency_response": [(n,)],
                "frequency_hz": [(n,)],
            }
            if "frequency_hz" in found:  # so that two frames are not taken for I and Q
                found["frequency_hz"] = replace(found["frequency_hz"], is_real=False)
            views = {"Y": layout.frame, "profiles": layout.profiles}
            views |= {role: layout.view(oriented(stored, flip), *shapes[role]) for role, stored in found.items()}
            known = known.replace(n_subcarriers=n + gap, n_symbols=n_symbols, ris_shape=ris_shape)
            rows = conventions.arranged(np.arange(1, n + 1)) - 1
            if by_frequency := views.pop("frequency_hz", None):
                rows, carrier_hz = lattice(_frequencies_hz(by_frequency), known, n_stated)
                known = known.replace(n_subcarriers=len(rows), carrier_hz=carrier_hz)
            if is_placed := bool(files or by_frequency):
                conventions = replace(conventions, subcarrier_order="rising", centre_gap=0)
            response = (rows >= 0).astype(float) if is_placed and (rows < 0).any() else None
            shared = {role: _read(role, views.pop(role)) for role in list(views)[1:] if views[role].frame_axis is None}
            steps: tuple[int, ...] = ()
            if (reference := conventions.reference) is not None:
                with blaming(reference):
                    if (measured := swept_reference(reference, frame_name, known, conventions)) is None:
                        measured = _measured_response(
                            reference,
                            known if files else scenario,
                            known.n_subcarriers,
                            names=names,
                            frame_layout=frame_layout,
                            profile_layout=profile_layout,
                            with_files=[path, *with_files],  # for what it lacks, such as profiles
                            conventions=conventions,
                            overrides=overrides,
                        )
                        steps = () if is_placed else steps_off_centre(measured)
                response = measured * (rows >= 0)
            elif (given := shared.pop("frequency_response", conventions.response)) is not None:
                if not (isinstance(given, str) and given == "flat"):
                    response = given_response(given, known, conventions, rows, n)
                conventions = replace(conventions, response=given)
            known = with_ris_response(known, states, conventions.s_parameter) if states else known
            shape = layout.frame_layout, layout.profile_layout, layout.sizes
            recipe = _Recipe(path, known, *shape, conventions, shared, bool(files), rows, is_placed, response, steps)
            if not views.keys() & {"profiles", "prior_centre_m", "prior_radius_m"}:
                recipe = replace(recipe, codebook=recipe.make_codebook(shared))
                del shared["profiles"]

        def own_arrays(index: int) -> dict[str, Array] | FileError:
            try:
                with blaming(path):
                    return {role: _read(role, view, index) for role, view in views.items()}
            except FileError as error:
                return error

        n_frames = layout.frame.n_frames
        yield n_frames, (partial(recipe, own_arrays(index)) for index in range(n_frames))


def read_capture(
    path: str | Path,
    scenario: Scenario | str | Path,
    *,
    names: Mapping[str, str] | None = None,
    frame_layout: str | None = None,
    profile_layout: str | None = None,
    with_files: Sequence[str | Path] = (),
    conventions: Conventions | None = None,
    overrides: Mapping[str, Any] | None = None,
    ris_response_files: Sequence[str | Path] = (),
) -> Capture:
    """A capture of one frame, and the scenario (or scenario file) it was taken in.

    A scenario file must give `RECEIVER_KEYS`; sizes that it leaves out come from the capture. `names` maps any of
    `VARIABLES` to its name in the file, and `with_files` hold further variables. The layouts are needed only where a
    shape is ambiguous. Rows that hold noise, junk or a spike in place of the signal are set to zero.

    `path` may be a folder with one Touchstone or Keysight CSV file for each profile. Their frequencies then give the
    band. `overrides` are fields of `Scenario` that replace its own, and `ris_response_files` give its `ris_response`.
    """
    options: Any = {"names": names, "frame_layout": frame_layout, "profile_layout": profile_layout}
    options |= {"overrides": overrides, "ris_response_files": ris_response_files}
    with open_frames(path, scenario, **options, with_files=with_files, conventions=conventions) as (n_frames, frames):
        if n_frames > 1:
            raise FileError(f"{path}: it holds {n_frames} frames; use read_recording or locate_recording")
        return next(frames)()


def read_recording(path: str | Path, scenario: Scenario | str | Path, **options: Any) -> Iterator[Capture]:
    """Each frame of a file in turn. The options are those of `read_capture`."""
    with open_frames(path, scenario, **options) as (_, frames):
        yield from (make() for make in frames)


def write_capture(path: str | Path, capture: Capture, **extras: Any) -> None:
    """Save as .npz or .mat, with any further arrays. An existing file is replaced whole or not at all."""
    path, prior, profiles = Path(path).expanduser(), capture.codebook.prior, capture.codebook.profiles
    if len(set(profiles.shape)) == 1:  # a cube could be read two ways, so write MxL
        profiles = profiles.transpose(2, 1, 0).reshape(-1, len(profiles))
    variables = {"format_version": FORMAT_VERSION, "Y": capture.frame, "profiles": profiles, **extras}
    if capture.pilots is not None:
        variables["pilots"] = capture.pilots
    if prior is not None:
        variables |= {"prior_centre_m": prior.centre_m, "prior_radius_m": prior.radius_m}
    if capture.scenario.symbol_times_s is not None:
        variables["symbol_times_s"] = capture.scenario.symbol_times_s
    with blaming(path):
        if path.suffix.lower() not in (".npz", ".mat"):
            raise ValueError("a capture's name must end in .npz or .mat")
        with replacing(path) as temporary, temporary.open("wb") as file:
            if path.suffix.lower() == ".npz":
                np.savez(file, **variables)
            else:
                io.savemat(file, variables)
