import errno
import json
import os
import sys
from pathlib import Path

import nbformat
import papermill
import pytest
from cases import ROOT

from ris_siso.book.build.notebooks import defaults, parse_value
from ris_siso.cli import main

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


@pytest.mark.parametrize(
    ("text", "default", "expected"),
    [
        ("1e3", 0, 1000),
        ("1e-3", 1.0, 0.001),
        ("false", True, False),
        ("No", True, False),
        ("1", False, True),
        *((text, [0], [-1, 2.5, 1000.0]) for text in ("[-1, 2.5, 1e3]", "-1,2.5,1e3", "-1 2.5 1e3", "(-1; 2.5; 1e3)")),
        ("5", [0], [5]),
        ("[[1,2],[3,4]]", [[0]], [[1, 2], [3, 4]]),
        ("2", None, 2),
        ("none", None, None),
        ("007", "quick", "007"),
    ],
)
def test_values_are_read_as_typed(text, default, expected):
    assert repr(parse_value("x", text, default)) == repr(expected)


@pytest.mark.parametrize(
    ("text", "default"), [("maybe", True), ("ten", 1), ("[1, 2", [0]), ("[1, 2]", 0), ("1,a", [0])]
)
def test_a_value_of_the_wrong_kind_is_refused(text, default):
    with pytest.raises(ValueError, match=r"must be|brackets|one value"):
        parse_value("x", text, default)


def test_a_misspelled_parameter_or_notebook_names_the_nearest(capsys):
    assert main(["run", "start", "-p", "positon_m", "1,2,3"]) == main(["run", "bandwith"]) == 2
    error = capsys.readouterr().err
    assert "did you mean 'position_m'" in error and "did you mean 'bandwidth'" in error


def test_text_stays_text_and_a_failure_names_notebook_and_cell(tmp_path, capsys):
    cells = [nbformat.v4.new_code_cell(source) for source in ('label = ""', "print(label)", "1 / 0")]
    cells[0].metadata.tags = ["parameters"]
    metadata = {"kernelspec": {"name": "python3", "display_name": "", "language": "python"}}
    nbformat.write(nbformat.v4.new_notebook(cells=cells, metadata=metadata), tmp_path / "mine.ipynb")
    text, out = '"; print(1) # C:\\new', tmp_path / "out.ipynb"
    assert main(["run", str(tmp_path / "mine.ipynb"), "-p", "label", text, "--out", str(out)]) == 1
    assert "mine.ipynb failed in cell In [4] (`1 / 0`): ZeroDivisionError" in capsys.readouterr().err
    assert [o.text for cell in nbformat.read(out, 4).cells for o in cell.get("outputs", []) if "text" in o] == [
        text + "\n"
    ]


def write_notebook(path, source):
    metadata = {"kernelspec": {"name": "python3", "display_name": "", "language": "python"}}
    nbformat.write(nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(source)], metadata=metadata), path)
    return str(path)


def test_a_run_survives_braces_and_a_foreign_kernel(tmp_path, monkeypatch):
    folder = tmp_path / "{run} } {0"
    (folder / "kernels" / "python3").mkdir(parents=True)
    foreign = {"argv": [str(tmp_path / "other-python"), "{connection_file}"], "display_name": "", "language": "python"}
    (folder / "kernels" / "python3" / "kernel.json").write_text(json.dumps(foreign))
    monkeypatch.setenv("JUPYTER_PATH", str(folder))
    monkeypatch.chdir(folder)
    source = write_notebook("mine.ipynb", "import sys; print(sys.prefix)")
    assert main(["run", source, "--out", "{name}.ipynb"]) == 0
    assert nbformat.read("{name}.ipynb", 4).cells[0].outputs[0].text.strip() == sys.prefix


def test_a_folder_as_out_is_refused_in_one_line(tmp_path, capsys):
    assert main(["run", "start", "--out", str(tmp_path)]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "is a folder" in line and str(tmp_path / "start.ipynb") in line


def test_a_full_disk_gives_one_line_and_keeps_the_last_run(tmp_path, monkeypatch, capsys):
    def fill_disk(notebook, path, *args, **kwargs):
        Path(path).write_text("{")
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(papermill, "execute_notebook", fill_disk)
    out = tmp_path / "out.ipynb"
    out.write_text("earlier")
    assert main(["run", "start", "--out", str(out)]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert os.strerror(errno.ENOSPC) in line and "out.ipynb" in line
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


@pytest.mark.parametrize(
    ("source", "words"),
    [
        (f"raise OSError({errno.ENOSPC}, 'No space', 'a.pdf')", "'a.pdf' (in notebook mine.ipynb); free some space"),
        ("import os; os._exit(1)", "the kernel of notebook mine.ipynb stopped"),
    ],
)
def test_a_cell_that_fills_the_disk_or_ends_the_kernel_gives_one_line(source, words, tmp_path, capsys):
    assert main(["run", write_notebook(tmp_path / "mine.ipynb", source), "--out", str(tmp_path / "out.ipynb")])
    (line,) = capsys.readouterr().err.splitlines()
    assert words in line and not list(tmp_path.glob(".*"))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebooks_are_clean_parameterized_and_make_claims(path):
    code = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
    assert not any(cell.outputs for cell in code)
    assert any("chapter.claim(" in cell.source for cell in code)
    of_one_system = ("scorecard", "differences", "locator", "measurements")  # Table I itself, and one bench
    assert "scenario_file" in defaults(path) or path.stem in of_one_system
    assert f"notebooks/{path.stem}\n" in (ROOT / "_toc.yml").read_text()
