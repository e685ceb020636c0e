"""python -m tests.differential [--dataplane NAME] [--routers N] [--suite NAME] [--emulated] SCENARIO...

If a scenario has a tunnel and a small MTU, or e1000 links, all run in a guest.
"""

import argparse
import os
import sys

from tests.differential.links import LINKS
from tests.differential.probes import EMULATED, NATIVE
from tests.differential.runner import has_nics, run, run_in_guest
from tests.differential.scenarios import Scenario
from tests.differential.setups import SETUPS
from tests.emulated import is_guest
from tests.support import qemu


def main():
    parser = argparse.ArgumentParser(
        prog="python -m tests.differential", epilog=f"Set-ups: {', '.join(SETUPS)}. Link kinds: {', '.join(LINKS)}."
    )
    parser.add_argument("scenarios", nargs="+", type=Scenario.parse, metavar="SETUP+SETUP/LINK,LINK")
    parser.add_argument("--dataplane", default="auto")
    parser.add_argument("--routers", type=int, choices=(3, 4), help="by default 4, or 3 in a guest that this starts")
    parser.add_argument(
        "--suite", help=f"run in a guest, under the kernel of this suite of Debian, such as {qemu.NEWEST}"
    )
    parser.add_argument("--emulated", action="store_true", help="wait longer and send less, for QEMU")
    arguments = parser.parse_args()
    scenarios = arguments.scenarios
    if not is_guest() and (arguments.suite or any(each.endangers_kernel or has_nics(each) for each in scenarios)):
        print("running in a guest, which takes minutes", flush=True)
        passed, output = run_in_guest(scenarios, arguments.dataplane, arguments.suite, arguments.routers or 3)
        print(output)
        sys.exit(not passed)
    if os.geteuid():
        parser.error("it builds network namespaces, which needs root")
    pace = EMULATED if arguments.emulated else NATIVE
    sys.exit(not run(scenarios, arguments.dataplane, arguments.routers or 4, pace))


if __name__ == "__main__":
    os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")
    main()
