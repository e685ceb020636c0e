"""Earlier releases, taken from the project's history and built, for `Router.source`."""

import contextlib
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.support.requirements import REPOSITORY

COMMITS = {"0.1.0": "b24d539", "0.2.0": "6e635a9"}


def release_source(version):
    """A release as it is installed, which is kept in build/. None if this checkout lacks the project's history."""
    kept = REPOSITORY / f"build/release-{version}"
    if kept.exists():
        return kept
    archive = subprocess.run(["git", "-C", REPOSITORY, "archive", COMMITS[version]], capture_output=True)
    if archive.returncode:
        return None
    kept.parent.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as tree, tempfile.TemporaryDirectory(dir=kept.parent) as scratch:
        installed = Path(scratch, "installed")
        subprocess.run(["tar", "-x", "-C", tree], input=archive.stdout, check=True)
        install = [Path(sys.executable).with_name("uv"), "pip", "install", "-q", "-p", sys.executable, "--no-deps"]
        subprocess.run([*install, "--compile-bytecode", "--target", installed, tree], check=True)
        with contextlib.suppress(OSError):  # another test may have built it meanwhile
            installed.rename(kept)
    return kept
