"""The check of the released notebooks leaves nothing out in silence."""

import shutil
import subprocess

import nbformat
import pytest
from released import check, releases

needs_git = pytest.mark.skipif(not shutil.which("git"), reason="git is not on the PATH")


def git(folder, *arguments):
    settings = ["-c", "user.name=a", "-c", "user.email=a@example.org", "-c", "commit.gpgsign=false"]
    return subprocess.check_output(["git", "-C", folder, *settings, *arguments], text=True).strip()


@pytest.fixture
def shallow(tmp_path, monkeypatch):
    """A clone of depth one, whose only release is the commit before."""
    git(tmp_path, "init", "origin")
    origin = tmp_path / "origin"
    for text in ("released", "later"):
        (origin / "file").write_text(text)
        git(origin, "add", "file")
        git(origin, "commit", "-m", text)
    monkeypatch.setattr(releases, "COMMITS", {"1.0": git(origin, "rev-parse", "HEAD~")})
    git(tmp_path, "clone", "--depth", "1", origin.as_uri(), "clone")
    return tmp_path / "clone"


@needs_git
def test_a_shallow_clone_fetches_the_release(shallow, tmp_path):
    releases.unpack("1.0", tmp_path / "out", "file", root=shallow)
    assert (tmp_path / "out" / "file").read_text() == "released"


@needs_git
def test_without_an_origin_it_names_the_way_out(shallow, tmp_path):
    git(shallow, "remote", "remove", "origin")
    with pytest.raises(releases.MissingReleaseError, match="git fetch --unshallow"):
        releases.unpack("1.0", tmp_path / "out", root=shallow)


def test_outside_a_clone_it_names_the_way_out(tmp_path):
    with pytest.raises(releases.MissingReleaseError, match="git clone"):
        releases.unpack("1.1.0", tmp_path / "out", root=tmp_path)


def write_notebook(path, parameters, code="pass", text=""):
    cells = [nbformat.v4.new_markdown_cell(text), *map(nbformat.v4.new_code_cell, (parameters, code))]
    cells[1].metadata.tags = ["parameters"]
    metadata = {"kernelspec": {"name": "python3", "display_name": "", "language": "python"}}
    path.parent.mkdir(exist_ok=True)
    nbformat.write(nbformat.v4.new_notebook(cells=cells, metadata=metadata), path)
    return path


def test_only_code_that_runs_anyway_is_left_out(tmp_path):
    old, today = tmp_path / "old", tmp_path / "today"
    write_notebook(old / "reworded.ipynb", "preset = None", text="old words")
    write_notebook(today / "reworded.ipynb", "preset = None", text="new words")
    write_notebook(old / "changed.ipynb", "seed = 0", "old()")
    write_notebook(today / "changed.ipynb", "seed = 0", "new()")
    write_notebook(old / "dropped.ipynb", "preset = 'quick'")
    needed = ["1.0 changed", "1.0 dropped (smoke)", "today reworded (smoke)"]
    assert list(map(str, check.plan({"1.0": old}, today))) == needed
    assert set(map(str, check.plan({"1.0": old}, today, everything=True))) == {*needed, "1.0 reworded"}


def test_a_failing_notebook_is_named_with_its_error(tmp_path, capsys):
    notebook = write_notebook(tmp_path / "mine.ipynb", "preset = 'quick'", "raise KeyError(preset)")
    assert not check.passes(check.Run("1.0", notebook, "smoke"), tmp_path)
    printed = capsys.readouterr().out
    assert "FAILED: 1.0 mine" in printed and "KeyError: 'smoke'" in printed
