"""python -m tests.soak [--seed N] [--faults N]"""

import argparse
import contextlib
import os

from tests.soak.faults import PROCESSES
from tests.soak.rounds import Soak
from tests.support import ManagedLab

_FAULTS_PER_ROUND = 12


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.soak")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--faults", type=int, default=500)
    arguments = parser.parse_args()
    if os.geteuid():
        parser.error("the soak builds network namespaces and runs FRR, which needs root")
    with ManagedLab() as lab:
        try:
            with contextlib.closing(Soak(lab, arguments.seed)) as soak:
                done = 0
                while done < arguments.faults:
                    print(f"after {done} faults, all is well", flush=True)
                    soak.chaos([soak.faults.any] * _FAULTS_PER_ROUND)
                    soak.hitless(soak.chance.choice(soak.ring.routers), soak.chance.choice(PROCESSES))
                    done += _FAULTS_PER_ROUND + 1
        except Exception:
            for node in lab.nodes:
                print(f"--- {node.name}", *node.log().splitlines()[-60:], sep="\n")
            raise
    print(f"{done} faults with seed {arguments.seed}: every check held")


if __name__ == "__main__":
    os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")
    main()
