"""What a program can use of the package, as plain data, and which differences would break such a program."""

import argparse
import ast
import dataclasses
import inspect
import io
import json
import textwrap
from contextlib import redirect_stdout, suppress
from pathlib import Path
from unittest import mock

import ris_siso
from ris_siso.cli import main

_REQUIRED = "<required>"
_VARIADIC = ("VAR_POSITIONAL", "VAR_KEYWORD")
_POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def _value(value):
    """Whatever has no plain value, such as a function or a type alias, only has to exist."""
    if value is inspect.Parameter.empty:
        return _REQUIRED
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        value = vars(value)
    if isinstance(value, dict):
        return {str(key): _value(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [_value(item) for item in value]
    if isinstance(value, Path):
        return (value.relative_to(Path(ris_siso.__file__).parents[1]) if value.is_absolute() else value).as_posix()
    return value if value is None or isinstance(value, str | int | float) else "<object>"


def _parameters(function):
    parameters = inspect.signature(function).parameters.values()
    return [[parameter.name, parameter.kind.name, _value(parameter.default)] for parameter in parameters]


def _class(cls):
    own = [base for base in cls.__mro__ if base.__module__ == cls.__module__]
    members = dict.fromkeys(getattr(cls, "__dataclass_fields__", ()))
    for base in own[::-1]:
        for name, member in vars(base).items():
            is_method = inspect.isfunction(member) or isinstance(member, classmethod | staticmethod)
            if is_method or not name.startswith("_"):
                members[name] = _parameters(getattr(cls, name)) if is_method else None
        for node in ast.walk(ast.parse(textwrap.dedent(inspect.getsource(base)))):
            if (
                isinstance(node, ast.Attribute)
                and isinstance(node.ctx, ast.Store)
                and ast.unparse(node.value) == "self"
            ):
                members.setdefault(node.attr)
    special = ("__call__", "__len__", "__getitem__", "__iter__")
    return {
        "bases": [base.__name__ for base in cls.__mro__[1:-1]],
        "parameters": [] if issubclass(cls, BaseException) else _parameters(cls),
        "members": {name: m for name, m in sorted(members.items()) if name in special or not name.startswith("_")},
        "unpacks_to": len(cls._fields) if issubclass(cls, tuple) else None,
    }


def describe(thing):
    if inspect.isclass(thing) and not hasattr(thing, "__origin__") and thing.__module__ != "typing":
        return _class(thing)
    if inspect.isfunction(inspect.unwrap(thing)):
        return {"parameters": _parameters(thing)}
    return {"value": _value(thing)}


def _actions(parser):
    described, n_positional = {}, 0
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            continue
        n_positional += not action.option_strings
        for name in action.option_strings or [f"argument {n_positional}"]:
            described[name] = {
                "nargs": action.nargs,
                "default": _value(action.default),
                "choices": action.choices and list(action.choices),
                # Before Python 3.12, argparse calls a list that may be empty required.
                "required": action.required and action.nargs != "*",
            }
    return described


def commands():
    """Each command's flags and arguments."""
    with (
        mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True, side_effect=SystemExit) as parse,
        suppress(SystemExit),
    ):
        main([])
    parser = parse.call_args.args[0]
    (below,) = (action for action in parser._actions if isinstance(action, argparse._SubParsersAction))
    return {"ris-siso": _actions(parser)} | {f"ris-siso {name}": _actions(own) for name, own in below.choices.items()}


def _keys(value):
    return {key: _keys(item) for key, item in value.items()} if isinstance(value, dict) else None


def printed_keys(arguments):
    """The keys of what a command prints with --json, and of the tables within it."""
    with redirect_stdout(io.StringIO()) as printed:
        assert main([*map(str, arguments), "--json"]) == 0
    return _keys(json.loads(printed.getvalue()))


def lost_keys(old, new):
    for key, inner in old.items():
        if key not in (new or ()):
            yield key
        elif inner:
            yield from (f"{key}.{name}" for name in lost_keys(inner, new[key]))


def code_cells(notebook):
    """Each one's source, and whether papermill puts the parameters after it."""
    cells = json.loads(notebook.read_text(encoding="utf-8"))["cells"]
    code = (cell for cell in cells if cell["cell_type"] == "code")
    return tuple(("".join(cell["source"]), "parameters" in cell["metadata"].get("tags", ())) for cell in code)


def _is_kept(old, new):
    """Tables and lists of names may grow. All else stays."""
    if isinstance(old, dict):
        return isinstance(new, dict) and all(key in new and _is_kept(item, new[key]) for key, item in old.items())
    if old and isinstance(old, list) and all(isinstance(item, str) for item in old):
        return isinstance(new, list) and [item for item in new if item in old] == old
    return old == new


def _parameter_breaks(old, new):
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    for place, (name, kind, default) in enumerate(old):
        if kind in _VARIADIC:
            if kind not in [parameter[1] for parameter in new]:
                yield f"no longer takes any {name}"
        elif name not in now:
            yield f"lost its parameter {name}"
        elif now[name][1] not in (kind, "POSITIONAL_OR_KEYWORD") or (kind in _POSITIONAL and now[name][0] != place):
            yield f"moved its parameter {name}"
        elif default != _REQUIRED and not _is_kept(default, now[name][2]):
            yield f"changed the default of {name}"
    for name, kind, default in new:
        if default == _REQUIRED and kind not in _VARIADIC and name not in [parameter[0] for parameter in old]:
            yield f"now requires {name}"


def breaks(old, new):
    """How one description fails the users of an earlier one."""
    if "value" in old:
        if old["value"] != "<object>" and not _is_kept(old["value"], new.get("value")):
            yield "changed its value"
        return
    if not old.keys() <= new.keys():
        yield "is another kind of thing"
        return
    yield from _parameter_breaks(old["parameters"], new["parameters"])
    yield from (f"is no longer a {base}" for base in old.get("bases", ()) if base not in new["bases"])
    if old.get("unpacks_to") not in (None, new.get("unpacks_to")):
        yield f"no longer unpacks to {old['unpacks_to']} values"
    for name, parameters in old.get("members", {}).items():
        if name not in new["members"] or (parameters is None) != (new["members"][name] is None):
            yield f"lost its {'attribute' if parameters is None else 'method'} {name}"
        elif parameters is not None:
            yield from (f"{name} {text}" for text in _parameter_breaks(parameters, new["members"][name]))


def flag_breaks(old, new):
    for name, was in old.items():
        now = new.get(name)
        if now is None:
            yield f"lost {name}"
        elif now["required"] > was["required"]:
            yield f"now requires {name}"
        elif now["nargs"] != was["nargs"] and (was["nargs"], now["nargs"]) not in [
            (None, "?"),
            (None, "+"),
            (None, "*"),
        ]:
            yield f"{name} takes another number of values"
        elif not was["required"] and now["default"] != was["default"]:
            yield f"changed the default of {name}"
        elif now["choices"] and not (was["choices"] and set(was["choices"]) <= set(now["choices"])):
            yield f"{name} has fewer choices"
    yield from (f"now requires {name}" for name, now in new.items() if now["required"] and name not in old)
