"""Scenario files: TOML whose keys are the fields of `Scenario`."""

import json
import re
import tomllib
from collections.abc import Iterable
from dataclasses import fields
from pathlib import Path
from typing import Any

from .. import checks
from ..scenario import Scenario
from .atomic import replacing
from .text import blaming, read_text

MAX_ENTRIES = 2**26
"""The most numbers in a frame or a codebook that a file may ask for: over 60 times Table I's."""

RECEIVER_KEYS = ("carrier_hz", "subcarrier_spacing_hz", "cyclic_prefix_s", "bs_position_m", "ris_position_m")
"""What locating from a capture never takes from Table I."""

_STRINGS_AND_COMMENTS = re.compile(r""""(?:[^"\\\n]|\\.)*"?|'[^'\n]*'?|#.*""")


def _refuse_deep_keys(text: str) -> None:
    """The parser's time grows with the square of a key's parts."""
    for number, line in enumerate(_STRINGS_AND_COMMENTS.sub("", text).split("\n"), 1):
        if any(part.count(".") > 100 for part in line.split(",")):
            raise ValueError(
                f"line {number} has over 100 dots in one key or value; write lines like carrier_hz = 28.5e9"
            )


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
            settings[name] = value
        if missing := [name for name in required if name not in settings]:
            raise ValueError(f"{', '.join(missing)} must be given; a capture is never assumed to follow Table I")
        if not text.strip():
            raise ValueError("the file is empty")
    if isinstance(settings.get("symbol_times_s"), list) and settings["symbol_times_s"]:
        settings.setdefault("n_symbols", len(settings["symbol_times_s"]))
    return settings


def scenario_from(settings: dict[str, Any]) -> Scenario:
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
    for name, value in vars(scenario).items():
        # A spacing that nobody chose is no plain float, and must go on following the carrier.
        if value is None or name in leave_out or (name == "element_spacing_m" and type(value) not in (float, tuple)):
            continue
        lines.append(
            f"{name} = {json.dumps(value)}".replace("[[", "[\n  [").replace("], ", "],\n  ").replace("]]", "],\n]")
        )
    with blaming(path), replacing(Path(path).expanduser()) as temporary:
        temporary.write_text("\n".join(lines) + "\n", encoding="utf-8")
