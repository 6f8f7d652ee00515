"""Every name, signature, flag and notebook parameter of each release is still there. More may be added."""

import json
import pkgutil
from dataclasses import dataclass
from importlib import import_module
from typing import NamedTuple

import pytest
from cases import RELEASED, ROOT
from released import surface
from released.releases import COMMITS

from ris_siso.book.build.notebooks import defaults, parse_value
from ris_siso.cli import main


def recorded(name):
    return {release: json.loads((RELEASED / release / f"{name}.json").read_text()) for release in COMMITS}


def each(tables):
    return [(release, key) for release, table in tables.items() for key in table]


NAMES, COMMANDS, NOTEBOOKS, IMPORTS = map(recorded, ("names", "commands", "notebooks", "imports"))
MODULES = {release: sorted({key.partition(":")[0] for key in names}) for release, names in NAMES.items()}


def breaks(name, old, thing):
    if (name.endswith("_VERSION") or name.startswith("MAX_")) and isinstance(old.get("value"), int | float):
        return ["was lowered"] * (thing < old["value"])
    if name == "ESTIMATOR_VERSIONS":
        return [f"was lowered for {key}" for key, version in old["value"].items() if thing.get(key, 0) < version]
    if name in ("COLOURS", "LABELS", "MOVED"):  # the look may change, and a module may move again
        return [f"lost {key}" for key in old["value"] if key not in thing]
    return [] if name == "__version__" else list(surface.breaks(old, surface.describe(thing)))


@pytest.mark.parametrize(("release", "path"), each(MODULES))
def test_module(release, path):
    module, found = import_module(path), []
    for key, old in NAMES[release].items():
        if key.startswith(f"{path}:"):
            name = key.partition(":")[2]
            texts = breaks(name, old, getattr(module, name)) if hasattr(module, name) else ["is gone"]
            found += [f"{name} {text}" for text in texts]
    assert found == []


@pytest.mark.parametrize(("release", "command"), each(COMMANDS))
def test_command(release, command):
    now = surface.commands()[command]
    if "--clock-bias" in now and now["--clock-bias"]["default"] is None:  # left to the scenario; see the next test
        now["--clock-bias"]["default"] = 0.0
    assert list(surface.flag_breaks(COMMANDS[release][command], now)) == []


def test_the_clock_bias_is_zero_where_nothing_states_it(tmp_path, capsys):
    user = ["--scenario", str(RELEASED / "1.1.0" / "scenario.toml"), "--user", "-3", "4", "-1", "--json"]
    for command in (["bound"], ["simulate", "--out", str(tmp_path / "capture.npz")]):
        assert main([*command, *user]) == 0
        unstated = capsys.readouterr().out
        assert main([*command, *user, "--clock-bias", "0"]) == 0
        assert capsys.readouterr().out == unstated


@pytest.mark.parametrize(("release", "notebook"), each(NOTEBOOKS))
def test_notebook_takes_its_parameters(release, notebook):
    now = defaults(ROOT / "notebooks" / f"{notebook}.ipynb")
    for name, value in NOTEBOOKS[release][notebook].items():
        assert parse_value(name, str(value), now[name]) == value


def exists(name):
    try:
        pkgutil.resolve_name(f"ris_siso.{name}")
    except (ImportError, AttributeError):
        return False
    return True


@pytest.mark.parametrize(("release", "notebook"), each(IMPORTS))
def test_a_copy_of_the_notebook_finds_what_it_imports(release, notebook):
    assert [name for name in IMPORTS[release][notebook] if not exists(name)] == []


@dataclass
class Box:
    width: int
    depth: int = 1

    def open(self, wide=False): ...


@dataclass
class GrownBox(Box):
    height: int = 2

    def open(self, wide=False, *, slowly=True): ...

    def close(self): ...


@dataclass
class SealedBox:
    width: int
    depth: int = 1


class Pair(NamedTuple):
    x: int
    y: int


class Triple(NamedTuple):
    x: int
    y: int
    z: int = 0


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        (lambda a, *, b=1: 0, lambda a=0, c=2, b=1, **more: 0, []),
        (lambda a, b=1: 0, lambda a: 0, ["lost its parameter b"]),
        (lambda a, b=1: 0, lambda a, c=0, b=1: 0, ["moved its parameter b"]),
        (lambda a, b=1: 0, lambda a, *, b=1: 0, ["moved its parameter b"]),
        (lambda a, b=1: 0, lambda a, b=2: 0, ["changed the default of b"]),
        (lambda a: 0, lambda a, b: 0, ["now requires b"]),
        (lambda **options: 0, lambda: 0, ["no longer takes any options"]),
        (lambda: 0, 0, ["is another kind of thing"]),
        (("a", "b"), ("a", "c", "b"), []),
        (("a", "b"), ("a", "c"), ["changed its value"]),
        (Box(1), GrownBox(1), []),
        (Box(1), GrownBox(2), ["changed its value"]),
        (Box, GrownBox, []),
        (Box, SealedBox, ["lost its method open"]),
        (Pair, Triple, ["no longer unpacks to 2 values"]),
    ],
)
def test_the_guard_tells_growth_from_a_break(old, new, expected):
    assert list(surface.breaks(surface.describe(old), surface.describe(new))) == expected


def test_the_guard_does_so_for_printed_keys():
    old = {"a": None, "b": {"c": None}}
    assert list(surface.lost_keys(old, {"a": {"new": None}, "b": {"c": None, "d": None}, "e": None})) == []
    assert list(surface.lost_keys(old, {"b": None})) == ["a", "b.c"]


def test_the_guard_does_so_for_flags():
    flag = {"nargs": None, "default": "a", "choices": ["a", "b"], "required": False}

    def n_breaks(new):
        return len(list(surface.flag_breaks({"--x": flag}, new)))

    assert n_breaks({"--x": flag | {"choices": ["a", "b", "c"]}, "--y": flag}) == 0
    for change in ({"choices": ["a"]}, {"default": "b"}, {"nargs": 2}, {"required": True}):
        assert n_breaks({"--x": flag | change}) == 1
    assert n_breaks({"--y": flag | {"required": True}}) == 2
