"""Results as text, JSON and CSV."""

import csv
import json
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..checks import Array
from ..estimators import Estimate
from ..files.atomic import replacing
from ..files.scenario_files import complex_text
from ..files.text import FileError
from ..scenario import Scenario

Result = Estimate | FileError

_NUMBERS = ("x_m", "y_m", "z_m", "expected_error_m", "clock_bias_s", "vx_m_s", "vy_m_s", "vz_m_s")
_FIELDS = ("oscillator_ppm", "direct_path", "n_direct_echoes", "n_reflected_echoes", "model")
TABLE_HEADING = f"{'frame':>6}{'x (m)':>10}{'y (m)':>10}{'z (m)':>10}{'error (m)':>11}{'clock (ns)':>12}  reliable"


def plain(value: Any) -> Any:
    """As strict JSON has it: an infinite number becomes null, and a complex one text."""
    if is_dataclass(value):
        return {field.name: plain(getattr(value, field.name)) for field in fields(value) if field.repr}
    if hasattr(value, "_asdict"):
        return plain(value._asdict())
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | tuple):
        return [plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, complex):
        return complex_text(value)
    return None if isinstance(value, float) and not np.isfinite(value) else value


def report(arguments: Namespace, result: Any, lines: dict[str, str]) -> None:
    if arguments.json:
        print(json.dumps(plain(result), indent=2))
    else:
        print("\n".join(f"{label:<19}{text}" for label, text in lines.items()))


def numbers(values: Any, digits: int) -> str:
    return "  ".join(f"{value:z.{digits}f}" for value in values)


def expected_error(covariance: Array | None) -> float:
    return np.nan if covariance is None else float(np.sqrt(covariance.trace()))


def _problems(result: Result) -> tuple[str, ...]:
    return result.problems if isinstance(result, Estimate) else (" ".join(str(result).split()),)


def _verdict(result: Result) -> str:
    return "NO: " + "; ".join(_problems(result)) if _problems(result) else "yes"


def _without_direct_path(scenario: Scenario | None) -> str:
    facts = {"clock": "known_clock_bias_s", "height": "known_height_m"}
    if known := [word for word, name in facts.items() if getattr(scenario, name, None) is not None]:
        return f"not used: the range rests on the known {' and '.join(known)}"
    return "blocked: only the wavefront's curvature gives range"


def estimate_lines(estimate: Estimate, scenario: Scenario | None = None) -> dict[str, str]:
    lines = {"position": numbers(estimate.position_m, 4) + " m"}
    if estimate.position_covariance_m2 is not None:
        lines["expected error"] = f"{expected_error(estimate.position_covariance_m2):.2g} m"
    lines["clock bias"] = f"{estimate.clock_bias_s * 1e9:.3f} ns"
    if not estimate.velocity_m_s.any() and scenario is not None and scenario.at_rest:
        lines["velocity"] = "at rest, as declared"
    elif estimate.velocity_m_s[2]:  # it is exactly zero where it is assumed
        error_m_s = expected_error(estimate.velocity_covariance_m2_s2)
        lines["velocity"] = f"{numbers(estimate.velocity_m_s, 2)} m/s, expected error {error_m_s:.2g} m/s"
    else:
        lines["velocity (v_z = 0)"] = numbers(estimate.velocity_m_s[:2], 2) + " m/s"
    if estimate.oscillator_ppm is not None:
        lines["oscillator"] = f"{estimate.oscillator_ppm:z.3f} ppm" if estimate.oscillator_ppm else "taken as exact"
    lines["model"] = estimate.model
    if estimate.direct_path is not None:
        lines["direct path"] = "seen" if estimate.direct_path else _without_direct_path(scenario)
    if estimate.n_direct_echoes is not None:
        lines["echoes"] = f"{estimate.n_direct_echoes} direct, {estimate.n_reflected_echoes} reflected"
    if estimate.notes:
        lines["left out"] = "; ".join(estimate.notes)
    return lines | {"reliable": _verdict(estimate)}


def table_row(index: int, result: Result, no_direct_path: str = "blocked") -> str:
    if isinstance(result, FileError):
        return f"{index:6}{'':53}  {_verdict(result)}"
    position = "".join(f" {value:z9.4f}" for value in result.position_m)
    error = "" if result.position_covariance_m2 is None else f"{expected_error(result.position_covariance_m2):.2g}"
    blocked = f" (direct path {no_direct_path})" * (result.reliable and result.direct_path is False)
    notes = "".join(f" ({note})" for note in result.notes)
    return f"{index:6}{position} {error:>10} {result.clock_bias_s * 1e9:11.3f}  {_verdict(result)}{blocked}{notes}"


def json_row(index: int, result: Result) -> str:
    if isinstance(result, Estimate):
        return json.dumps({"frame": index} | plain(result))
    blank = dict.fromkeys(field.name for field in fields(Estimate) if field.repr)
    return json.dumps({"frame": index} | blank | {"reliable": False, "problems": _problems(result)})


@contextmanager
def csv_rows(path: str | None) -> Iterator[Callable[[int, Result], None]]:
    """A function that adds a frame's row to that file, if there is one. Its BOM tells Excel that it is UTF-8."""
    if path is None:
        yield lambda *_: None
        return

    def add(index: int, result: Result) -> None:
        text = "; ".join(_problems(result))  # it may begin with a file's name, which a spreadsheet must not run
        row = {"frame": index, "reliable": not text, "problems": "'" * text.startswith(tuple("=+-@")) + text}
        if isinstance(result, Estimate):
            values = *result.position_m, expected_error(result.position_covariance_m2), result.clock_bias_s
            row |= dict(zip(_NUMBERS, plain((*values, *result.velocity_m_s)), strict=True))
            row |= {name: getattr(result, name) for name in _FIELDS} | {"notes": "; ".join(result.notes)}
        writer.writerow(row)

    with replacing(Path(path).expanduser()) as temporary, temporary.open("w", encoding="utf-8-sig", newline="") as file:
        writer = csv.DictWriter(file, ["frame", *_NUMBERS, *_FIELDS, "reliable", "problems", "notes"])
        writer.writeheader()
        yield add
