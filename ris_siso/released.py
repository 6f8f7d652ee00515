"""Import paths of release 1.0.1 whose modules have moved. Each still gives the very module at its new place."""

import sys
from importlib import import_module
from importlib.abc import Loader
from importlib.machinery import ModuleSpec
from types import ModuleType

# Below `ris_siso`. A folder's entry holds for all that is in it.
MOVED = {
    "atomic": "files.atomic",
    **{name: f"book.{name}" for name in ("build", "chapter", "plots", "prose", "sources", "widgets")},
    **{f"experiments.{name}": f"book.{name}" for name in ("archive", "figures", "scorecard", "sparse_search")},
    "estimators.passes": "estimators.likelihood.steps",
    "estimators.wideband": "estimators.likelihood",
}


class _MovedModules(Loader):
    """Finds and loads the old names, on first use only."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        for old, new in MOVED.items():
            if f"{name}.".startswith(f"ris_siso.{old}."):
                return ModuleSpec(name, self, loader_state=name.replace(f".{old}", f".{new}", 1))
        return None

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__
        sys.modules[module.__name__] = import_module(module.__spec__.loader_state)


def _moved_estimator_module(name: str) -> ModuleType:
    if f"estimators.{name}" not in MOVED:
        raise AttributeError(f"module 'ris_siso.estimators' has no attribute {name!r}")
    return import_module(f"ris_siso.estimators.{name}")


def keep_old_paths() -> None:
    # First, or the ordinary finder would load a moved folder's modules a second time under their old names.
    sys.meta_path.insert(0, _MovedModules())
    # These came with `import ris_siso`, so programs reach them as attributes, with no import of their own.
    vars(import_module("ris_siso.estimators"))["__getattr__"] = _moved_estimator_module
