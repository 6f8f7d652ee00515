"""Which of a file's arrays is the frame, which the profiles, and so on."""

import re
from collections.abc import Mapping
from dataclasses import replace

from .. import checks
from .arrays import IQ_NAMES, Readers, Stored, joined
from .text import HEX_ADVICE

VARIABLES = (
    "Y",
    "profiles",
    "pilots",
    "prior_centre_m",
    "prior_radius_m",
    "symbol_times_s",
    "frequency_response",
    "frequency_hz",
)
# An optional variable under nearly its name must not be passed over in silence.
_NEAR_MISSES = {
    "pilots": "pilot|pilots?(mask|symbols)",
    "prior_centre_m": "priorcentre.*",
    "prior_radius_m": "priorradius.*",
    "symbol_times_s": "symboltimes.*",
    "frequency_response": "freqresponse",
}


def variable_flag(role: str) -> str:
    """The command-line flag that gives one of `VARIABLES` another name."""
    return "--" + role.lower().removesuffix("_m").removesuffix("_s").replace("_", "-") + "-var"


def _plain(name: str) -> str:
    return name.lower().removesuffix(".npy").replace("center", "centre").replace("_", "").replace(".", "/").strip("/ ")


def _group(stored: Stored) -> str:
    return stored.name[: stored.name.rfind("/") + 1]


def _pair(name: str, real: Stored, imag: Stored) -> Stored:
    if real.refusal or imag.refusal:
        return replace(real, name=name, refusal=real.refusal or imag.refusal)
    if real.shape != imag.shape or not (real.is_real and imag.is_real):
        raise ValueError(f"{real.name} and {imag.name} must be real and of one shape, to serve as I and Q")
    return replace(real, name=name, is_real=False, fetch=lambda *part: joined(real(*part), imag(*part)))


def named(arrays: Readers, name: str) -> list[Stored]:
    """The arrays of that name in any group; failing that, those whose I and Q are stored apart."""
    if "," in name and name not in arrays:
        real, imag = (named(arrays, part) for part in name.split(",", 1))
        return [_pair(real[0].name, real[0], imag[0])] if len(real) == len(imag) == 1 else []
    wanted = _plain(name)
    if found := [stored for key, stored in arrays.items() if f"/{_plain(key)}".endswith(f"/{wanted}")]:
        return found
    by_name = {f"/{_plain(key)}": stored for key, stored in arrays.items()}
    patterns = [wanted + "{}", wanted + "/{}", "{}" + wanted] + ["{}"] * (wanted == "y")
    for real_name, imag_name in (
        [f"/{p.replace('{}', part)}" for part in parts] for p in patterns for parts in IQ_NAMES
    ):
        for key, stored in by_name.items():
            if key.endswith(real_name) and (other := by_name.get(key.removesuffix(real_name) + imag_name)):
                group = stored.name.split("/")[: -real_name.count("/")]
                found.append(_pair("/".join([*group, name]), stored, other))
        if found:
            break
    return found


def _nearest(candidates: list[Stored], home: str, other_homes: set[str], anywhere: bool) -> list[Stored]:
    """Those beside the frame or around it; failing that, any that do not belong to another frame."""
    if around := [stored for stored in candidates if home.startswith(_group(stored))]:
        return [stored for stored in around if _group(stored) == max(map(_group, around), key=len)]
    return [stored for stored in candidates if anywhere and not stored.name.startswith(tuple(other_homes))]


def find_variables(arrays: Readers, names: Mapping[str, str]) -> dict[str, Stored]:
    """Those of `VARIABLES` that are there and not empty. An empty name in `names` leaves an optional one out."""
    for role in names:
        checks.choice("a key of names", role, VARIABLES)
    found: dict[str, Stored] = {}
    near_misses: dict[str, str] = {}
    home, other_homes = "", set[str]()
    for role in VARIABLES:
        name, required, flag = names.get(role, role), role in VARIABLES[:2], variable_flag(role)
        if not name and not required:
            continue
        # With the frame at the top level, structs beside it are just the rest of a workspace.
        place = home, other_homes, bool(home) or required or role in names
        candidates = _nearest(named(arrays, name), *place)
        candidates = [stored for stored in candidates if stored.name == name] or candidates
        if len(candidates) > 1:
            listed = ", ".join(repr(stored.name) for stored in candidates[:12])
            raise ValueError(f"several variables could be {role}: {listed}; choose one with {flag}")
        if candidates:
            (stored,) = candidates
            if role == "profiles" and stored.other:
                raise ValueError(f"{stored.name} must be a plain array of numbers, not {stored.other}; {HEX_ADVICE}")
            stored.admit(max(0, len(stored.shape) - 1, key=stored.shape.__getitem__) if stored.shape[2:] else None)
            if 0 not in stored.shape:
                found[role] = stored
            elif required:
                raise ValueError(f"{name} is empty")
        elif required or role in names:
            held = ", ".join(f"{s.name!r}{f' ({s.refusal})' * bool(s.refusal)}" for s in list(arrays.values())[:12])
            held = held or "nothing"
            raise ValueError(
                f"there is no variable {name!r}; the file holds {held}; name the right one with {flag}"
                + (" (as I,Q if they are stored apart)" if role == "Y" else ", or add its file with --with")
            )
        elif role in _NEAR_MISSES:
            alike = [s for key, s in arrays.items() if re.fullmatch(_NEAR_MISSES[role], _plain(key).split("/")[-1])]
            near_misses.update((role, stored.name) for stored in _nearest(alike, *place))
        if role == "Y":
            home = _group(found[role])
            rivals = named(arrays, found[role].name.split("/")[-1])
            other_homes = {_group(stored) for stored in rivals if not home.startswith(_group(stored))}
    if near_misses:
        flags = {variable_flag(role): name for role, name in near_misses.items()}
        raise ValueError(
            f"the file holds {' and '.join(near_misses.values())} but no {' or '.join(near_misses)}; to use that, in "
            f"SI units, add {' '.join(f'{flag} {name}' for flag, name in flags.items())}; "
            'to ignore it, give "" as the name'
        )
    return found
