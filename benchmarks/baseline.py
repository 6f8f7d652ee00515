"""Release 1.1.0, taken from its commit and loaded beside today's package, so that both can be timed in turn."""

import importlib
import importlib.util
import io
import subprocess
import sys
import zipfile
from pathlib import Path
from types import ModuleType

COMMIT, VERSION = "3f10ff4", "1.1.0"
_NAME = "released_ris_siso"


def load_release(folder: Path) -> ModuleType | None:
    """The package of that commit, unpacked into `folder`; None without git, or in a clone that lacks the commit."""
    command = ["git", "-C", str(Path(__file__).parents[1]), "archive", "--format=zip", COMMIT, "ris_siso"]
    try:
        archive = subprocess.run(command, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        return None
    zipfile.ZipFile(io.BytesIO(archive)).extractall(folder)
    spec = importlib.util.spec_from_file_location(_NAME, folder / "ris_siso" / "__init__.py")
    assert spec and spec.loader
    package = sys.modules[_NAME] = importlib.util.module_from_spec(spec)  # its own imports are all relative
    spec.loader.exec_module(package)
    importlib.import_module(f"{_NAME}.experiments.sites")
    return package
