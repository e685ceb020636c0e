"""Runs a scenario under Debian's kernel in QEMU, where the clock counts instructions.

An instruction takes a nanosecond there, so this machine's load hardly shows. Cache misses cost nothing.
"""

import base64
import json
import pickle
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

from bench.testbed import Options, Samples

_MARK = "sample: "
_QEMU = (sys.executable, "-m", "tests.support.qemu", "--counted", "--timeout", "3600")


def in_guest(scenario: Callable[[Options], Samples], options: Options, nic_pairs: int = 0) -> Samples:
    """The samples of a scenario, which must be a function of a module, or a `partial` of one."""
    work = base64.b64encode(pickle.dumps(partial(scenario, options))).decode()
    command = [*_QEMU, "--nic-pairs", str(nic_pairs), sys.executable, "-m", __name__, work]
    ended = subprocess.run(command, cwd=Path(__file__).parent.parent, stdout=subprocess.PIPE, text=True, check=False)
    if ended.returncode:
        raise RuntimeError(f"the scenario failed in the guest:\n{ended.stdout}")
    for line in ended.stdout.splitlines():
        if line.startswith(_MARK):
            name, value = json.loads(line.removeprefix(_MARK))
            yield name, value


if __name__ == "__main__":
    for sample in pickle.loads(base64.b64decode(sys.argv[1]))():
        print(_MARK + json.dumps(sample), flush=True)
