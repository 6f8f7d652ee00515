"""Where a capture's arrays come from: its own file, further files, or a folder of sweeps."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from .arrays import Readers, open_arrays
from .conventions import Conventions
from .sweeps import sweep_files
from .text import blaming
from .traces import is_sweep
from .variables import VARIABLES, named

FORMAT_VERSION = 1
_CONTAINER_SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5")


def gather(paths: Sequence[str | Path], lone_name: str | None, stack: ExitStack) -> Readers:
    """The variables of several files. Of two with one name, the earlier file's counts.

    If the first file is one array with no name of its own, as any .npy file is, it is called `lone_name`.
    """
    arrays: Readers = {}
    for place, path in enumerate(paths):
        with blaming(path):
            if is_sweep(Path(path).expanduser()):
                raise ValueError("this is a single sweep; name the folder that holds one for each profile")
            own = stack.enter_context(open_arrays(Path(path).expanduser()))
            if "format_version" in own and (own["format_version"]().real > FORMAT_VERSION).any():
                raise ValueError("its format_version is newer than this release; upgrade ris-siso")
        if place == 0 and list(own) == [Path(path).stem] and lone_name and "," not in lone_name:
            own = {lone_name: replace(own[Path(path).stem], name=lone_name)}
        arrays = own | arrays
    return arrays


def sweeps_in(path: str | Path, frame_name: str, conventions: Conventions, others: Sequence[Any]) -> list[Path]:
    """Nothing for a file, or for a folder whose frame is an array."""
    if not (folder := Path(path).expanduser()).is_dir():
        return []
    with blaming(path), open_arrays(folder) as arrays:
        return [] if named(arrays, frame_name) else sweep_files(folder, conventions.ignore, others)


def beside_sweeps(
    path: str | Path, with_files: Sequence[str | Path], names: Mapping[str, str], stack: ExitStack
) -> Readers:
    """The variables that go with a folder of sweeps. The files that the user names count before the folder's own."""

    def with_lone(paths: Sequence[str | Path]) -> Readers:
        """A lone array that has no other role is the profiles, whatever it is called."""
        arrays = gather(paths, None, stack)
        if len(arrays) == 1 and not any(named(arrays, name) for name in (*VARIABLES, *names.values())):
            return {"profiles": replace(next(iter(arrays.values())), name="profiles")}
        return arrays

    folder, arrays = Path(path).expanduser(), with_lone(with_files)
    if not named(arrays, names.get("profiles", "profiles")):
        own = [file for file in sorted(folder.iterdir()) if file.stem.lower() == "profiles"]
        usable = [file for file in own if file.suffix.lower() in _CONTAINER_SUFFIXES]
        if len(usable) > 1:
            raise ValueError(f"it holds both {usable[0].name} and {usable[1].name}; choose one with --with")
        if not (usable or with_files or "profiles" in names):
            raise ValueError(
                (f"{own[0].name} is in no format for profiles" if own else "the sweeps' profiles are missing")
                + "; save them in this folder as profiles.npy, .npz, .mat or .h5, or name such a file with --with"
            )
        arrays = with_lone(usable) | arrays
    return gather([folder], None, stack) | arrays
