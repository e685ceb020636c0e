"""python -m tests.differential [--dataplane NAME] [--routers N] [--emulated] SCENARIO..."""

import argparse
import os
import sys

from tests.differential.links import LINKS
from tests.differential.probes import EMULATED, NATIVE
from tests.differential.runner import run
from tests.differential.scenarios import Scenario
from tests.differential.setups import SETUPS


def main():
    parser = argparse.ArgumentParser(
        prog="python -m tests.differential", epilog=f"Set-ups: {', '.join(SETUPS)}. Link kinds: {', '.join(LINKS)}."
    )
    parser.add_argument("scenarios", nargs="+", type=Scenario.parse, metavar="SETUP+SETUP/LINK,LINK")
    parser.add_argument("--dataplane", default="auto")
    parser.add_argument("--routers", type=int, choices=(3, 4), default=4)
    parser.add_argument("--emulated", action="store_true", help="wait longer and send less, for QEMU")
    arguments = parser.parse_args()
    if os.geteuid():
        parser.error("it builds network namespaces, which needs root")
    pace = EMULATED if arguments.emulated else NATIVE
    sys.exit(not run(arguments.scenarios, arguments.dataplane, arguments.routers, pace))


if __name__ == "__main__":
    os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")
    main()
