"""One notebook through papermill, with its parameters checked first."""

import ast
import errno
import logging
import os
import re
import sys
from pathlib import Path
from typing import Any

import nbformat
import papermill
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient.exceptions import DeadKernelError

from ... import checks
from ...files.atomic import replacing
from ...files.text import blaming
from .. import sources
from ..markup import FOR_THE_WEB

_WORDS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False, "none": None, "null": None}
_PATH_PARAMETERS = ("scenario_file", "store", "data_dir", "save_to")
_TEXT_PARAMETERS = (*_PATH_PARAMETERS, "scheduler", "preset")


class BuildError(RuntimeError):
    """A notebook or the book failed. The message says where."""


def find_notebook(name: str) -> Path:
    """A path, or the name of one of the book's notebooks."""
    if Path(name).is_file():
        return Path(name)
    known = {path.stem: path for path in (sources.ROOT / "notebooks").glob("*.ipynb")}
    if name.removesuffix(".ipynb") not in known:
        raise checks.unknown_name("notebook", name, known)
    return known[name.removesuffix(".ipynb")]


def defaults(notebook: Path) -> dict[str, Any]:
    """The names in the notebook's parameters cell, with their values where these are literals."""
    with blaming(notebook):
        try:
            cells = nbformat.read(notebook, 4).cells
            trees = [ast.parse(cell.source) for cell in cells if "parameters" in cell.metadata.get("tags", ())]
        except (SyntaxError, AttributeError, nbformat.ValidationError) as error:
            raise ValueError(f"its parameters cannot be read ({error})") from error
    found = {}
    for node in (node for tree in trees for node in tree.body if isinstance(node, ast.Assign | ast.AnnAssign)):
        for target in node.targets if isinstance(node, ast.Assign) else [node.target]:
            try:
                found[ast.unparse(target)] = ast.literal_eval(node.value or "None")
            except ValueError:
                found[ast.unparse(target)] = None
    return found


def _scalar(text: str) -> Any:
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text.strip("'\"")


def _sequence(text: str) -> list[Any]:
    stack: list[list[Any]] = [[]]
    for token in re.findall(r"""[][()]|"[^"]*"|'[^']*'|[^][(),;\s]+""", text):
        if token in "[(":
            stack.append([])
        elif token in "])" and len(stack) > 1:
            finished = stack.pop()
            stack[-1].append(finished)
        else:
            stack[-1].append(_scalar(token))
    if len(stack) > 1 or "]" in stack[0] or ")" in stack[0]:
        raise ValueError(f"the brackets in {text!r} do not match")
    return stack[0][0] if len(stack[0]) == 1 and isinstance(stack[0][0], list) else stack[0]


def parse_value(name: str, text: str, default: Any) -> Any:
    """What was typed, as the kind of value that the default is: `1e3`, `false`, `[1, 2]`, `1,2` or `1 2`."""
    if name in _TEXT_PARAMETERS or isinstance(default, str):
        return None if text.lower() in ("none", "null") and default is None else text
    text = text.strip().replace("\u2212", "-")
    if isinstance(default, list | tuple) or text.startswith(("[", "(")):
        values = _sequence(text)
        if isinstance(default, list | tuple) and default and isinstance(default[0], int | float):
            checks.real_array(name, values, (-1,))
        elif default is not None and not isinstance(default, list | tuple):
            raise ValueError(f"{name} takes one value, not the list {text}")
        return values
    value = _scalar(text)
    if isinstance(default, bool):
        if value not in (True, False):
            raise ValueError(f"{name} must be true or false, not {text!r}")
        return bool(value)
    if isinstance(default, int | float):
        checks.number(name, value)
    whole = isinstance(value, float) and value.is_integer() and not isinstance(default, float)
    return int(value) if whole and abs(value) < 2**53 else value


def read_parameters(notebook: Path, typed: list[list[str]]) -> dict[str, Any]:
    """(name, text) pairs as parameters of this notebook. Paths are taken from the current folder."""
    known, parameters = defaults(notebook), {}
    for name, text in typed:
        if name not in known:
            raise ValueError(f"{notebook.name}: {checks.unknown_name('parameter', name, known)}")
        value = parse_value(name, text, known[name])
        is_path = name in _PATH_PARAMETERS and value is not None
        parameters[name] = str(Path(value).expanduser().resolve()) if is_path else value
    return parameters


class _OwnKernel(AsyncKernelManager):
    """Runs this interpreter, whatever kernels named python3 are installed on the machine."""

    def __init__(self, **options: Any) -> None:
        super().__init__(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]), **options)


class _WebKernel(_OwnKernel):
    async def start_kernel(self, **options: Any) -> None:  # type: ignore[override]
        await super().start_kernel(**options | {"env": os.environ | {FOR_THE_WEB: "1"}})


def blame_full_disk(log: str, task: str) -> None:
    """If another process failed for lack of space, raise that as one line, with the file that its log names."""
    if found := re.search(rf"\[Errno ({errno.ENOSPC}|{errno.EDQUOT})\] (.*)", log):
        raise OSError(int(found[1]), f"{found[2]} ({task}); free some space and run it again")


def execute(source: Path, target: Path, parameters: dict[str, Any], for_the_web: bool = False) -> None:
    """Run `source` in the folder of `target`. If a cell fails, `target` keeps the notebook up to there."""
    source, target = source.resolve(), target.resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    logging.getLogger("papermill").setLevel(logging.ERROR)
    failure = None
    with replacing(target) as temporary:
        written = temporary.with_suffix(".ipynb")
        written.touch()  # a folder that cannot be written to should show before the run
        try:
            papermill.execute_notebook(
                nbformat.read(source, 4),
                str(written).replace("{", "{{").replace("}", "}}"),  # papermill takes it for a format string
                parameters,
                kernel_name="python3",
                kernel_manager_class=_WebKernel if for_the_web else _OwnKernel,
                resources={"metadata": {"path": str(target.parent)}},  # unlike cwd, leaves this process where it is
                progress_bar={"desc": source.stem, "leave": False} if sys.stderr.isatty() else False,
                request_save_on_cell_execute=False,
                extra_arguments=["--log-level=CRITICAL"],
            )
        except papermill.PapermillExecutionError as error:
            first_line = error.source.strip().partition("\n")[0]
            failure = f"cell In [{error.exec_count}] (`{first_line}`): {error.ename}: {error.evalue}"
        except DeadKernelError as error:
            raise BuildError(f"the kernel of notebook {source.name} stopped (Ctrl-C, or too little memory)") from error
        finally:
            written.replace(temporary)
    if failure:
        blame_full_disk(failure, f"in notebook {source.name}")
        raise BuildError(f"notebook {source.name} failed in {failure}\nThe traceback is in {target}")


def reuse_reports(executed: Path) -> list[str]:
    """What the notebook's sweeps said about the store."""
    outputs = (output for cell in nbformat.read(executed, 4).cells for output in cell.get("outputs", ()))
    return [line for output in outputs for line in output.get("text", "").splitlines() if "trials reused" in line]
