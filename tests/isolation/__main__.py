"""python -m tests.isolation [--seed N] [--rounds N] [--release VERSION] [--dataplane NAME] [ROUND...]"""

import argparse
import os
import sys

from tests.isolation.faults import FAULTS
from tests.isolation.network import EMULATED, NATIVE
from tests.isolation.rounds import random_rounds, run
from tests.support.releases import release_source


def main():
    parser = argparse.ArgumentParser(
        prog="python -m tests.isolation", epilog=f"Routers: a, b, c, and t in transit. Faults: {', '.join(FAULTS)}."
    )
    parser.add_argument("given", nargs="*", metavar="FAULT:ROUTER+FAULT:ROUTER", help="rounds to play first")
    parser.add_argument("--seed", type=int, default=1, help="with an odd one, graceful restart is on at first")
    parser.add_argument("--rounds", type=int, default=0, help="how many random rounds follow")
    parser.add_argument("--release", choices=["0.2.0"], help="what each router runs until it is upgraded")
    parser.add_argument("--dataplane", default="bpf")
    parser.add_argument("--emulated", action="store_true", help="wait longer and send less, for QEMU")
    arguments = parser.parse_args()
    if os.geteuid():
        parser.error("it builds network namespaces, which needs root")
    rounds = arguments.given + random_rounds(arguments.seed, arguments.rounds)
    if not rounds:
        parser.error("name a round, or give --rounds")
    source = arguments.release and (release_source(arguments.release) or parser.error("the history is missing"))
    pace = EMULATED if arguments.emulated else NATIVE
    sys.exit(not run(arguments.seed, rounds, arguments.dataplane, source=source, pace=pace))


if __name__ == "__main__":
    os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")
    main()
