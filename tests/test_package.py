import pkgutil
import re
import shutil
import subprocess
import sys
import tomllib
from xml.etree import ElementTree

import pytest
from cases import ROOT
from packaging.specifiers import SpecifierSet

import ris_siso as rs


def test_import_loads_neither_matplotlib_nor_jupyter():
    code = "import sys, ris_siso; print([m for m in ('matplotlib', 'IPython', 'papermill') if m in sys.modules])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_the_picture_of_the_architecture_names_every_module():
    picture = ElementTree.parse(ROOT / "book" / "_static" / "architecture.svg")
    drawn = set(re.findall(r"\w+", " ".join(text.text for text in picture.iterfind(".//{*}text[@class='name']"))))
    assert drawn == {module.name for module in pkgutil.iter_modules(rs.__path__)} - {"__main__", "released"}


PYTHONS = SpecifierSet(tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["requires-python"])


@pytest.mark.skipif(not shutil.which("make"), reason="needs make")
@pytest.mark.parametrize("goal", ["book", "test"])
@pytest.mark.parametrize("minor", range(10, 17))
def test_make_refuses_the_pythons_that_pip_refuses_in_one_line(minor, goal, tmp_path):
    for name in ("Makefile", "pyproject.toml", "requirements.txt"):
        shutil.copy(ROOT / name, tmp_path)
    (tmp_path / "pretend.py").write_text(f"import sys; sys.version_info = (3, {minor}, 0); exec(sys.argv[2])")
    command = ["make", "--dry-run", "--no-print-directory", goal, f"PYTHON={sys.executable} -S pretend.py"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    if f"3.{minor}.0" in PYTHONS:
        assert done.returncode == 0 and "pip install" in done.stdout
    else:
        (message,) = done.stderr.splitlines()
        assert done.returncode and not done.stdout and f"make {goal} PYTHON=python3." in message


def test_every_python_that_the_project_names_is_supported():
    supported = list(PYTHONS.filter(f"3.{minor}" for minor in range(30)))
    for name in ("Makefile", "book/_templates/page.html"):
        assert f"Python {supported[0]} to {supported[-1]}" in (ROOT / name).read_text()
    for name in ("Makefile", "environment.yml", ".github/workflows/pages.yml"):
        named = re.findall(r"python\D{0,11}(3\.\d+)", (ROOT / name).read_text())
        assert named and set(named) <= set(supported)
