"""What a reader can take away from the site: the package, and each chapter as a notebook."""

import json
import re
import shutil
import tempfile
from pathlib import Path

import nbformat
from hatchling.builders.wheel import WheelBuilder

from .. import sources
from ..markup import plain
from .copies import copy_file, editable_files

_FIGURE_LINK = re.compile(r'( ·)? <a href="figures/[^>]*>\w+</a>')
# A page's style sheet marks these cells. Jupyter shows a cell's first line, even when the rest is folded.
_HEADINGS = {"build": "Build", "try": "Try", "remove-input": "Text and claims, with computed numbers"}


def build_wheel(folder: Path) -> None:
    """From a checkout or an installed package alike: both hold all that the wheel is made of."""
    root = sources.ROOT
    stored = [path.relative_to(root) for path in sources.RESULTS.iterdir() if path.is_file()]
    with tempfile.TemporaryDirectory() as scratch:
        left_out = shutil.ignore_patterns("_sources", "__pycache__")
        shutil.copytree(Path(__file__).parents[2], Path(scratch, "ris_siso"), ignore=left_out)
        for name in [*editable_files(root), *stored, *map(Path, ["pyproject.toml", "README.md", "LICENSE"])]:
            copy_file(root / name, Path(scratch, name))
        next(WheelBuilder(scratch).build(directory=str(folder), versions=["standard"]))


def offer_notebook(executed: Path, target: Path) -> None:
    """Write the notebook as Jupyter can show it, and beside it as a script, which a page on disk is allowed to load."""
    notebook = nbformat.read(executed, 4)
    for cell in notebook.cells:
        tags = set(cell.metadata.get("tags", ()))
        if cell.cell_type == "markdown":
            cell.source = plain(cell.source)
        elif tags & {"hide-input", "remove-input", "hide-cell"}:
            cell.metadata.jupyter = {"source_hidden": True}
        for tag in tags & set(_HEADINGS):
            cell.source = f"# {_HEADINGS[tag]}\n{cell.source}"
        for data in (output.data for output in cell.get("outputs", ()) if "data" in output):
            if "text/markdown" in data:
                data["text/markdown"] = plain(data["text/markdown"])
            if "text/html" in data:
                data["text/html"] = _FIGURE_LINK.sub("", re.sub(r"<source [^>]*>", "", data["text/html"]))
    text = nbformat.writes(notebook)
    target.parent.mkdir(parents=True, exist_ok=True)
    target.write_text(text, encoding="utf-8")
    target.with_suffix(".ipynb.js").write_text(f"saveNotebook({json.dumps(target.name)}, {json.dumps(text)});")
