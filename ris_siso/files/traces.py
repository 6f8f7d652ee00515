"""One trace of a network analyser, from a Touchstone or a Keysight CSV file."""

import csv
import re
from collections.abc import Collection
from io import StringIO
from pathlib import Path

import numpy as np

from ..checks import Array
from .text import MAX_TEXT_BYTES, blaming, read_text

SWEEP_SUFFIX = re.compile(r"\.(s\d{1,2}p|ts|csv)", re.IGNORECASE)

_OPTIONS = (("ghz", "mhz", "khz", "hz"), ("s", "y", "z", "g", "h"), ("ma", "db", "ri"))  # each default comes first
_FREQUENCY = re.compile(r"freq(?:uency)?[\W_]*([kmg]?hz)\W*", re.IGNORECASE)
_HEADING = re.compile(
    r'(?!["\s]*!)(.*[,;\t])?[#" ]*freq(uency)?([^\w,;\t]*_?[kmg]?hz)?[])" ]*([,;\t]|$)', re.IGNORECASE
)
_PORTS = re.compile(r"(?<![A-Z])S(?:(\d)(\d)|(\d+)[_,](\d+))(?!\d)")
# What a column's heading calls each part of a complex number. The first that matches counts.
_PARTS = {
    "db": r"\b(db|log)",
    "real": r"\b(real|re)\b",
    "imag": r"\b(imag|im\b)",
    "mag": r"\b(mag|lin)",
    "deg": r"\bdeg|°|\bphase(?!.*rad)",
}
_FORMATS = {"ri": ("real", "imag"), "ma": ("mag", "deg"), "db": ("db", "deg")}


def _separator(line: str) -> str:
    """What parts the cells, if this is a heading with a column of frequencies."""
    heading = _HEADING.match(line[:4096])
    return heading[4] or (heading[1] or "")[-1:] if heading else ""


def is_sweep(path: Path) -> bool:
    """A Touchstone file by its name, or a CSV file by its content, since any table may be called .csv."""
    if not (SWEEP_SUFFIX.fullmatch(path.suffix) and path.is_file()):
        return False
    if path.suffix.lower() != ".csv":
        return True
    with blaming(path):
        head = read_text(path)[:4096] if path.stat().st_size <= MAX_TEXT_BYTES else ""
    return any(_separator(line) or re.match(r"\W*(CSV A\.|BEGIN\b)", line) for line in head.split("\n"))


def _name(to_port: int, from_port: int) -> str:
    return f"S{to_port}{'_' * (max(to_port, from_port) > 9)}{from_port}"


def _ports(name: str) -> tuple[int, ...]:
    return tuple(int(port) for port in match.groups() if port) if (match := _PORTS.search(name)) else ()


def _plain(name: str) -> str:
    name = name.upper().replace('"', "")
    return _name(*ports) if (ports := _ports(name)) else name.split("(")[0].strip()


def _choose(names: Collection[str], wanted: str | None, or_default: bool) -> str:
    if wanted is not None and _plain(wanted) in names:
        return _plain(wanted)
    if wanted is None or or_default:
        if "S21" in names and set(names) <= {"S11", "S12", "S21", "S22"}:
            return "S21"
        if len(only := [name for name in names if len(set(_ports(name))) == 2] or list(names)) == 1:
            return only[0]
    held = ", ".join(list(names)[:16]) + ", ..." * (len(names) > 16)
    lacks = "" if wanted is None else f", but no {wanted}"
    raise ValueError(f"it holds {held}{lacks}; choose the channel with --s-parameter")


def _numbers(rows: dict[int, list[str]]) -> list[str]:
    """Each numbered line's cells as a line of Touchstone data. Commas are decimal only if no number has a point."""
    mark = "." if any("." in cell for cells in rows.values() for cell in cells) else ","
    lines = []
    for number, cells in rows.items():
        for cell in cells:
            try:
                float(cell.replace(mark, "."))
            except ValueError:
                raise ValueError(
                    f"line {number} has {repr(cell[:40]) if cell else 'an empty cell'} where a plain number belongs; "
                    "use the file as the analyser saved it"
                ) from None
        lines.append(" ".join(cells).replace(mark, "."))
    return lines


def _parsed(lines: list[str], suffix: str) -> tuple[Array, Array, int]:
    """Frequencies, (N, ports, ports) S-parameters, and the number of lines of noise data."""
    # Imported late, as it is slow. `skrf.Network` is avoided because it tries to unpickle any file.
    from skrf.io.touchstone import Touchstone

    stream = StringIO("\n".join(lines))
    stream.name = "sweep" + suffix
    try:
        with np.errstate(all="ignore"):
            file = Touchstone(stream)
    except (ValueError, LookupError, TypeError, ArithmeticError) as error:
        raise ValueError(
            f"the file is truncated or damaged, or has other ports than its name says ({error})"
        ) from error
    if file.frequency_nb not in (None, len(file.f)):
        raise ValueError(f"it announces {file.frequency_nb} frequencies but holds {len(file.f)}; is it truncated?")
    return file.f, file.s, 0 if file.noise is None else len(file.noise)


def _option_line(line: str) -> str:
    """In the one order that scikit-rf takes. The standard allows any, and omissions."""
    words = line[1:].lower().split()
    if odd := [word for word in words if not re.fullmatch(r"r|[-+.,\de]+", word) and word not in sum(_OPTIONS, ())]:
        raise ValueError(f"its option line has the unknown word {odd[0][:40]!r}; it should be like # Hz S RI R 50")
    chosen = (next((word for word in words if word in options), options[0]) for options in _OPTIONS)
    return " ".join(["#", *chosen, "r", *([word.replace(",", ".") for word in words if word[0].isdigit()] or ["50"])])


def _touchstone(text: str, suffix: str, wanted: str | None, or_default: bool) -> tuple[str, Array, Array]:
    block = r"(?is)\[begin information].*?(\[end information]|\Z)"
    text = re.sub(block, lambda match: "\n" * match[0].count("\n"), text)
    if re.search(r"(?im)^[ \t]*\[matrix format]\s*(lower|upper)", text):  # scikit-rf fills the wrong half otherwise
        text = text.replace("21_12", "12_21")
    # A spreadsheet quotes the comments that hold a comma.
    bare = {n: line for n, whole in enumerate(text.split("\n"), 1) if (line := whole.split("!")[0].strip('" \t'))}
    options = [number for number, line in bare.items() if line[0] == "#"]
    if not options:
        raise ValueError("it has no option line, such as # Hz S RI R 50, to say what its numbers mean")
    rows = {number: line.split() for number, line in bare.items() if line[0] not in "#["}
    # scikit-rf allocates a matrix for as many ports as are declared.
    for line in (line for line in bare.values() if line.lower().startswith("[number of ports]")):
        if not re.fullmatch(r"\d{1,2}", count := line.partition("]")[2].strip()):
            raise ValueError(f"its number of ports is {count[:40]!r}, not a count within the limit of 99")
    bare |= {options[0]: _option_line(bare[options[0]]), **dict(zip(rows, _numbers(rows), strict=True))}
    frequencies_hz, matrices, n_noise = _parsed(list(bare.values()), suffix)
    # In version 1 each frequency starts a line, which makes that line's count odd. scikit-rf only counts numbers.
    n_starts = sum(len(cells) % 2 for cells in rows.values())
    if not any(line[0] == "[" for line in bare.values()) and n_starts != len(frequencies_hz) + n_noise:
        raise ValueError(f"its lines do not hold the numbers of a {suffix} file; check the number of ports in its name")
    if n_noise and len(next(reversed(rows.values()))) != 5:
        raise ValueError(f"its frequencies fall after {frequencies_hz[-1]:.12g} Hz; save one rising sweep in each file")
    places = {_name(i + 1, j + 1): (i, j) for i, j in np.ndindex(matrices.shape[1:])}
    name = _choose(places, wanted, or_default)
    return name, frequencies_hz, matrices[:, *places[name]]


def _tables(text: str) -> list[tuple[list[str], dict[int, list[str]]]]:
    """The heading and the numbered rows of each block. An analyser writes one for each of its channels."""
    tables: list[tuple[list[str], dict[int, list[str]]]] = []
    separator, begun = "", False
    for number, line in enumerate(text.split("\n"), 1):
        bare = line.strip('" ,;\t')
        if bare.upper().startswith(("BEGIN", "END")):
            separator, begun = "", bare.upper().startswith("BEGIN")
        elif not bare[:1].isdigit() and _separator(line):
            separator = _separator(line)
            tables.append((_cells(line, separator), {}))
        elif separator and bare and bare[0] != "!":
            cells, (names, rows) = _cells(line, separator), tables[-1]
            if len(cells) != len(names):
                raise ValueError(f"line {number} is no row of {len(names)} numbers, as its heading has: {bare[:40]!r}")
            rows[number] = cells
    if not tables:
        raise ValueError("it has no heading such as Freq(Hz),S21(REAL),S21(IMAG); save the sweep as Touchstone")
    if begun:
        raise ValueError("the file is truncated: its data have no END")
    return tables


def _cells(line: str, separator: str) -> list[str]:
    try:
        cells = next(csv.reader([line.rstrip(separator + " ")], delimiter=separator, skipinitialspace=True))
    except csv.Error as error:
        raise ValueError(f"this is no table of numbers ({error})") from error
    cells = [cell.strip() for cell in cells]
    return cells[: max((i + 1 for i, cell in enumerate(cells) if cell), default=0)]


def _keysight(text: str, wanted: str | None, or_default: bool) -> tuple[str, Array, Array]:
    tables = _tables(text)
    traces: dict[str, list[tuple[int, int, str]]] = {}  # each column's table, place and part
    for index, (names, _) in enumerate(tables):
        for place, name in enumerate(names):
            if part := next((p for p, words in _PARTS.items() if re.search(words, name.lower().replace("_", " "))), ""):
                traces.setdefault(_plain(name), []).append((index, place, part))
    if not traces:
        raise ValueError("its heading does not say what the columns hold, as S21(REAL) does; save it as Touchstone")
    name = _choose(traces, wanted, or_default)
    places = {part: place for _, place, part in traces[name]}
    if len(places) < len(traces[name]) or len({index for index, _, _ in traces[name]}) > 1:
        raise ValueError(f"it holds {name} more than once; save one channel, without memory traces")
    form = next((form for form, parts in _FORMATS.items() if places.keys() >= set(parts)), None)
    if form is None:
        raise ValueError(f"{name} needs its real and imaginary parts, or its magnitude and its phase in degrees")
    names, rows = tables[traces[name][0][0]]
    units = [(place, match[1]) for place, cell in enumerate(names) if (match := _FREQUENCY.search(cell))]
    if not units:
        raise ValueError("its heading does not give the frequencies' unit, as Freq(Hz) does")
    # scikit-rf's own CSV reader drops rows, or fails, depending on the blank lines after END. So it gets a one-port.
    columns = [units[0][0], *(places[part] for part in _FORMATS[form])]
    lines = _numbers({number: [cells[place] for place in columns] for number, cells in rows.items()})
    frequencies_hz, matrices, _ = _parsed([f"# {units[0][1]} s {form} r 50", *lines], ".s1p")
    return name, frequencies_hz, matrices[:, 0, 0]


def read_trace(path: Path, s_parameter: str | None = None, *, or_default: bool = False) -> tuple[Array, Array]:
    """Rising frequencies in hertz, and that S-parameter at each.

    The default is S21 of a two-port, or else the only transmission, or the only trace. With `or_default`, it also
    stands in where the file lacks the one that is asked for.
    """
    with blaming(path):
        text = read_text(path)
        if not text.strip():
            raise ValueError("the file is empty")
        if path.suffix.lower() == ".csv":
            name, frequencies_hz, values = _keysight(text, s_parameter, or_default)
        else:
            name, frequencies_hz, values = _touchstone(text, path.suffix, s_parameter, or_default)
        if len(values) < 2:
            raise ValueError("it holds fewer than two frequencies")
        if not (np.isfinite(values).all() and np.isfinite(frequencies_hz).all()):
            raise ValueError(f"{name} or its frequencies hold NaN or infinity")
        if (values == values[0]).all() and abs(values[0]) < 1e-9:  # analysers fill in zero or -200 dB
            raise ValueError(f"{name} is zero throughout, so it was not measured; check --s-parameter")
        if (stalls := np.diff(frequencies_hz) <= 0).any():
            raise ValueError(
                f"its frequencies do not rise after {frequencies_hz[stalls.argmax()]:.12g} Hz; "
                "has a spreadsheet sorted or rounded them?"
            )
    return frequencies_hz.round(3), values  # so that 3.4 GHz is 3.4e9 Hz to the last bit
