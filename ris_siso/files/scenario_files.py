"""Scenario files: TOML whose keys are the fields of `Scenario`."""

import json
import re
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

from .. import checks
from ..scenario import KNOWN, Scenario
from .atomic import replacing
from .text import blaming, read_text

MAX_ENTRIES = 2**26
"""The most numbers in a frame or a codebook that a file may ask for: over 60 times Table I's."""

RECEIVER_KEYS = ("carrier_hz", "subcarrier_spacing_hz", "cyclic_prefix_s", "bs_position_m", "ris_position_m")
"""What locating from a capture never takes from Table I."""

# Written only where they are set, so that release 1.1.0 can read a plain file.
_NEWER_KEYS = ("at_rest", *KNOWN.values())
_STRINGS_AND_COMMENTS = re.compile(r""""(?:[^"\\\n]|\\.)*"?|'[^'\n]*'?|#.*""")


def _refuse_deep_keys(text: str) -> None:
    """The parser's time grows with the square of a key's parts."""
    for number, line in enumerate(_STRINGS_AND_COMMENTS.sub("", text).split("\n"), 1):
        if any(part.count(".") > 100 for part in line.split(",")):
            raise ValueError(
                f"line {number} has over 100 dots in one key or value; write lines like carrier_hz = 28.5e9"
            )


def complex_text(value: complex) -> str:
    """As TOML and JSON hold a complex number, with all its digits."""
    return f"{value.real}{value.imag:+}j"


def _gains(value: Any) -> Any:
    """Text as complex numbers, in a list or in a list of lists."""
    if isinstance(value, list):
        if len({len(item) if isinstance(item, list) else None for item in value}) > 1:
            raise ValueError("ris_response must be one list of gains, or two equally long lists")
        return [_gains(item) for item in value]
    try:
        return complex(re.sub(r" ?([-+]) ?", r"\1", re.sub(r"i$", "j", " ".join(str(value).split()))))
    except ValueError:
        raise ValueError(f'ris_response holds {value!r:.40}; list complex gains as in ["1", "0.9+0.2j"]') from None


def _require_values(settings: Mapping[str, Any], doubts: Mapping[str, Any]) -> None:
    """A doubt without its value would count for nothing, in silence."""
    for name, doubt in KNOWN.items():
        if doubts.get(doubt) and settings.get(name) is None:
            raise ValueError(f"{doubt} is given without {name}; give that value too, or neither")


def overridden(settings: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Settings with others in their place."""
    merged = {**settings, **overrides}
    for name in overrides.keys() - (known := [field.name for field in fields(Scenario)]):
        raise checks.unknown_name("key", name, known)
    _require_values(merged, overrides)
    coupled = None if "ris_pose_covariance" in overrides else settings.get("ris_pose_covariance")
    if "known_clock_bias_s" in overrides and isinstance(coupled, list | tuple) and len(coupled) == 8:
        # The eighth row is about the clock that has just been replaced.
        merged["ris_pose_covariance"] = checks.real_array("ris_pose_covariance", coupled, (8, 8))[:7, :7]
    return merged


def read_settings(path: str | Path, required: Iterable[str] = ()) -> dict[str, Any]:
    """The keys that the file gives, in lower case."""
    known = [field.name for field in fields(Scenario)]
    settings: dict[str, Any] = {}
    with blaming(path):
        text = read_text(path, 2**20)
        _refuse_deep_keys(text)
        try:
            table = tomllib.loads(text)
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            raise ValueError(f"not valid TOML: {error}; write lines like carrier_hz = 28.5e9") from error
        for key, value in table.items():
            name = key.strip().lower()
            if isinstance(value, dict):
                raise ValueError(f"unknown table [{key}]; scenario keys stand at the top level, under no heading")
            if name not in known:
                raise checks.unknown_name("key", key, known)
            if name in settings:
                raise ValueError(f"{name} is given twice, in different letter case")
            settings[name] = _gains(value) if name == "ris_response" else value
        if missing := [name for name in required if name not in settings]:
            raise ValueError(f"{', '.join(missing)} must be given; a capture is never assumed to follow Table I")
        if not text.strip():
            raise ValueError("the file is empty")
    if isinstance(settings.get("symbol_times_s"), list) and settings["symbol_times_s"]:
        settings.setdefault("n_symbols", len(settings["symbol_times_s"]))
    return settings


def scenario_from(settings: dict[str, Any]) -> Scenario:
    _require_values(settings, settings)
    scenario = Scenario(**settings)
    n_elements = scenario.ris_shape[0] * scenario.ris_shape[1]
    for name, size in [("n_subcarriers", scenario.n_subcarriers), ("ris_shape", n_elements)]:
        if size * scenario.n_symbols > MAX_ENTRIES:
            raise ValueError(f"{name} times n_symbols is beyond the limit of {MAX_ENTRIES:,} numbers")
    return scenario


def read_scenario(path: str | Path) -> Scenario:
    """A scenario file. Keys that it leaves out keep `Scenario`'s defaults."""
    with blaming(path):
        return scenario_from(read_settings(path))


def write_scenario(path: str | Path, scenario: Scenario, leave_out: Iterable[str] = ()) -> None:
    """A file from which `read_scenario` gives this very scenario. An existing one is replaced whole or not at all."""
    lines, leave_out = [], set(leave_out)
    leave_out |= {name for name in _NEWER_KEYS if not getattr(scenario, name)}
    leave_out |= {doubt for name, doubt in KNOWN.items() if name in leave_out or getattr(scenario, name) is None}
    for name, value in vars(scenario).items():
        # A spacing that nobody chose is no plain float, and must go on following the carrier.
        if value is None or name in leave_out or (name == "element_spacing_m" and type(value) not in (float, tuple)):
            continue
        line = f"{name} = {json.dumps(value, default=complex_text)}"
        lines.append(line.replace("[[", "[\n  [").replace("], ", "],\n  ").replace("]]", "],\n]"))
    with blaming(path), replacing(Path(path).expanduser()) as temporary:
        temporary.write_text("\n".join(lines) + "\n", encoding="utf-8")
