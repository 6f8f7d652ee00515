"""The releases whose users are promised that nothing breaks. Each has a folder here, which `record.py` wrote."""

import io
import os
import shutil
import subprocess
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
COMMITS = {"1.0.1": "1531c2e844f70ea582a88f63d98987a4f74d0ede", "1.1.0": "3f10ff4aecbd4e76b3d1ab09d7700896405d2fca"}


class MissingReleaseError(RuntimeError):
    """The message names the way out."""


def _git(root, *arguments):
    no_prompt = os.environ | {"GIT_TERMINAL_PROMPT": "0"}
    return subprocess.run(["git", "-C", root, *arguments], capture_output=True, env=no_prompt, check=False)


def _has(root, release):
    return _git(root, "cat-file", "-e", f"{COMMITS[release]}^{{commit}}").returncode == 0


def unpack(release, folder, *paths, root=ROOT):
    """Copy these paths of a release's commit into `folder`. A shallow clone first fetches the rest of its history."""
    lack = f"Release {release} cannot be checked without its commit {COMMITS[release][:7]}"
    if not shutil.which("git") or not (root / ".git").exists():
        raise MissingReleaseError(f"{lack}. Install git, and run this in a full `git clone` of the project.")
    if not _has(root, release):
        shallow = _git(root, "rev-parse", "--is-shallow-repository").stdout.strip() == b"true"
        fetch = ["fetch", *["--unshallow"] * shallow, "origin"]
        print(f"Release {release} is not in this clone: trying git {' '.join(fetch)}", flush=True)
        said = _git(root, *fetch).stderr.decode(errors="replace")
        if not _has(root, release):
            raise MissingReleaseError(
                f"{said}{lack}, which this clone lacks and its origin did not give. Run `git fetch --unshallow URL` "
                "with the project's address, or clone it without --depth (in GitHub Actions, `fetch-depth: 0`)."
            )
    archive = _git(root, "archive", "--format=zip", COMMITS[release], *paths)
    if archive.returncode:
        raise MissingReleaseError(f"{archive.stderr.decode(errors='replace')}{lack}. Use a full `git clone`.")
    zipfile.ZipFile(io.BytesIO(archive.stdout)).extractall(folder)
