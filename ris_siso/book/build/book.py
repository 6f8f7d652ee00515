"""The whole book: its notebooks run, then its web pages.

In the output folder, `notebooks/`, `book/` and the two .yml files are the reader's to edit. `executed/` and
`html/` are made anew by each build. `store/` keeps finished trials.
"""

import itertools
import re
import shutil
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import nbformat
from tqdm import tqdm

from ...experiments.store import Store
from ...files import read_scenario
from .. import sources
from ..figures import stored_records
from .copies import copy_file, copy_sources, editable_files
from .downloads import build_wheel, offer_notebook
from .notebooks import BuildError, blame_full_disk, defaults, execute, reuse_reports

_WIDGET = "application/vnd.jupyter.widget-view+json"
_REUSE_REPORT = re.compile(r"^[\d,]+ of [\d,]+ trials reused\n?", re.MULTILINE)


def _prepare_for_the_web(path: Path) -> None:
    """A page has no kernel, so each widget gives way to its slider. Paths and the store's log stay off the page."""
    notebook = nbformat.read(path, 4)
    notebook.metadata.pop("widgets", None)
    notebook.metadata.pop("papermill", None)
    notebook.cells = [cell for cell in notebook.cells if "injected-parameters" not in cell.metadata.get("tags", ())]
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [o for o in cell.outputs if _WIDGET not in o.get("data", {}) or "text/html" in o.data]
            for output in cell.outputs:
                output.get("data", {}).pop(_WIDGET, None)
                if "text" in output:
                    output.text = _REUSE_REPORT.sub("", output.text)
            cell.outputs = [output for output in cell.outputs if output.get("text") != ""]
    nbformat.write(notebook, path)


def _execute_all(notebooks: list[tuple[Path, Path]], wanted: dict[str, Any]) -> None:
    """Two at a time. If sweeps are computed, notebooks that share the store run in turn, so that none repeats one."""
    stop, finished = threading.Event(), itertools.count(1)
    computing = bool({"preset", "scenario_file", "recompute"} & set(wanted))
    in_turn = [pair for pair in notebooks if computing and "store" in defaults(pair[0])]
    # Both threads draw on this. The longest go first, so that the two end together.
    free = iter(sorted(set(notebooks) - set(in_turn), key=lambda pair: -pair[0].stat().st_size))

    def run(pairs: Iterator[tuple[Path, Path]]) -> None:
        try:
            for source, target in pairs:
                if stop.is_set():
                    return
                known, start_s = defaults(source), time.monotonic()
                execute(source, target, {name: value for name, value in wanted.items() if name in known}, True)
                reports = reuse_reports(target)
                _prepare_for_the_web(target)
                line = f"[{next(finished):2}/{len(notebooks)}] {source.stem:<14}{time.monotonic() - start_s:4.0f} s"
                tqdm.write("   ".join([line, *reports]))
                sys.stdout.flush()
        except BaseException:
            stop.set()
            raise

    print(f"Running {len(notebooks)} notebooks", flush=True)
    with ThreadPoolExecutor(1) as thread:
        beside = thread.submit(run, free)
        run(itertools.chain(in_turn, free))
        try:
            beside.result()
        finally:
            stop.set()


def _render(executed: Path, html: Path) -> None:
    command = [sys.executable, "-c", "from jupyter_book.cli.main import main; main()", "build", str(executed)]
    options = ["--warningiserror", "--keep-going", "--quiet"]
    build_wheel(executed / "book" / "_static")
    done = subprocess.run(command + options, capture_output=True, text=True, errors="replace", check=False)
    if done.returncode:
        blame_full_disk(done.stderr, "while building the pages")
        raise BuildError("Jupyter Book failed:\n" + done.stderr[-4000:])
    built = executed / "_build" / "html"
    if (executed / "notebooks" / "figures").is_dir():
        shutil.copytree(executed / "notebooks" / "figures", built / "notebooks" / "figures")
    for path in (executed / "notebooks").glob("*.ipynb"):
        offer_notebook(path, built / "_sources" / "notebooks" / path.name)
    shutil.rmtree(html, ignore_errors=True)
    built.rename(html)
    shutil.rmtree(built.parent)


def build_book(
    out: Path, preset: str | None = "quick", scenario_file: Path | None = None, **sweep_options: Any
) -> Path:
    """Build into `out` and return the page to open. `sweep_options` go to the notebooks that take them.

    With `preset` None each notebook keeps its own default, which is the stored run where that applies.
    """
    out = out.expanduser().resolve()
    if out.is_file():
        raise ValueError(f"--out must be a folder, and {out} is a file")
    executed = out / "executed"
    if scenario_file is not None:
        read_scenario(scenario_file)  # so that a mistake in it shows now
    out.mkdir(parents=True, exist_ok=True)
    for path in copy_sources(sources.ROOT, out):
        print(f"Using your edited {out / path}")
    store = out / "store" / (preset or "quick")
    if preset == "paper":
        Store(store).take(stored_records())
    wanted = {"store": str(store), "progress": False}
    wanted |= {name: value for name, value in (sweep_options | {"preset": preset}).items() if value}
    if scenario_file is not None:
        wanted["scenario_file"] = str(scenario_file.expanduser().resolve())

    shutil.rmtree(executed, ignore_errors=True)
    files = editable_files(out)
    notebooks = [path for path in files if path.suffix == ".ipynb"]
    for path in set(files) - set(notebooks):
        copy_file(out / path, executed / path)
    _execute_all([(out / path, executed / path) for path in notebooks], wanted)
    print("Building the pages", flush=True)
    _render(executed, out / "html")
    return out / "html" / "index.html"
