"""What a test needs of the machine. A lack skips the test, but fails it under CI=true."""

import functools
import os
import shutil
import subprocess
from pathlib import Path

import pytest

REPOSITORY = Path(__file__).resolve().parents[2]

quick_run = False  # set by --quick, which uses neither root nor other programs even where they are at hand


@functools.cache
def _lack(need):
    if need == "root":
        usable = os.geteuid() == 0 and subprocess.run(["unshare", "--net", "--mount", "true"]).returncode == 0
        return None if usable else "needs root, to make network namespaces"
    program = "/usr/lib/frr/ldpd" if need == "frr" else need
    return None if shutil.which(program) else f"needs {need}, which is not installed"


def unavailable(reason):
    if os.environ.get("CI") == "true":
        pytest.fail(reason, pytrace=False)
    pytest.skip(reason)


def require(*needs):
    """Each need is "root", "frr" or the name of a program."""
    if quick_run:
        pytest.skip(f"needs {', '.join(needs)}, which a quick run does not use")
    for need in needs:
        if reason := _lack(need):
            unavailable(reason)


def shared(name):
    """The path of reference material that lies beside the repository. Its absence is always a plain skip."""
    path = REPOSITORY.parent / "shared" / name
    if not path.exists():
        pytest.skip(f"needs {name} from the reference material")
    return path
