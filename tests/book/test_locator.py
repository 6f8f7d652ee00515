"""The locator that a reader copies out of the chapters."""

import ast
import subprocess
import sys

import nbformat
from cases import ROOT

CHAPTERS = ("geometry", "channel", "codebooks", "estimator", "bounds")
FOLDED = {"hide-input", "hide-cell", "remove-input", "remove-cell"}
# Any use of the package then fails.
WITHOUT_THE_PACKAGE = "import sys\nsys.modules['ris_siso'] = None\n"


def visible_cells(*names):
    cells = (cell for name in names for cell in nbformat.read(ROOT / "notebooks" / f"{name}.ipynb", 4).cells)
    return [cell for cell in cells if cell.cell_type == "code" and not FOLDED & set(cell.metadata.get("tags", ()))]


def code(cells, *tags):
    return "\n".join(cell.source for cell in cells if set(tags) & set(cell.metadata.get("tags", ())))


def test_the_visible_code_locates_a_user_without_the_package(tmp_path):
    copied = code(visible_cells(*CHAPTERS), "build", "try")
    verdict = "\nprint(np.linalg.norm(found_m - [-10, 10, -10]), my_bound_m)"
    (tmp_path / "mine.py").write_text(WITHOUT_THE_PACKAGE + copied + verdict, encoding="utf-8")
    done = subprocess.run([sys.executable, "mine.py"], cwd=tmp_path, capture_output=True, text=True, check=False)
    assert not done.returncode, done.stderr
    error_m, bound_m = map(float, done.stdout.splitlines()[-1].split())
    assert error_m < 4 * bound_m < 0.02


def test_each_chapter_ends_its_pieces_by_comparing_with_the_package():
    for name in CHAPTERS:
        marked = [cell for cell in visible_cells(name) if cell.metadata.get("tags")]
        assert code(marked, "build") and marked[-1].metadata.tags == ["check"], name
        assert "chapter.claim(" in code(marked, "check"), name


def test_the_whole_locator_is_the_chapters_pieces():
    whole, pieces = code(visible_cells("locator"), "whole"), code(visible_cells(*CHAPTERS), "build")
    assert ast.dump(ast.parse(whole)) == ast.dump(ast.parse(pieces))
