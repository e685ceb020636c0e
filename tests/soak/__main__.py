"""python -m tests.soak [--seed N] [--faults N] [--scenarios N] [--guest-scenarios N]"""

import argparse
import contextlib
import os
import random
import sys

from tests.differential import runner
from tests.differential.scenarios import Scenario
from tests.soak.faults import PROCESSES
from tests.soak.rounds import Soak
from tests.support import ManagedLab, qemu

_FAULTS_PER_ROUND = 12


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.soak")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--faults", type=int, default=500)
    parser.add_argument("--scenarios", type=int, help="of the differential test; by default one for 10 faults")
    parser.add_argument("--guest-scenarios", type=int, help="the same under QEMU; by default one for 100 faults")
    arguments = parser.parse_args()
    if os.geteuid():
        parser.error("the soak builds network namespaces and runs FRR, which needs root")
    if arguments.faults:
        _inject_faults(arguments.seed, arguments.faults)
    native = arguments.faults // 10 if arguments.scenarios is None else arguments.scenarios
    in_guest = arguments.faults // 100 if arguments.guest_scenarios is None else arguments.guest_scenarios
    _compare_with_plain_ip(arguments.seed, native, in_guest)


def _compare_with_plain_ip(seed, native, in_guest):
    chance, passed = random.Random(seed), True
    if native:
        passed = runner.run([Scenario.random(chance, in_guest=False) for _ in range(native)], "bpf")
    if in_guest:
        qemu.fetch_kernel()
        scenarios = [Scenario.random(chance, in_guest=True) for _ in range(in_guest)]
        passed_in_guest, output = runner.run_in_guest(scenarios, "kernel")
        print(output)
        passed &= passed_in_guest
    if not passed:
        sys.exit("LDP changed what plain IP did; `python -m tests.differential SCENARIO` repeats a scenario")
    print(f"{native + in_guest} scenarios with seed {seed}: LDP changed nothing")


def _inject_faults(seed, faults):
    with ManagedLab() as lab:
        try:
            with contextlib.closing(Soak(lab, seed)) as soak:
                done = 0
                while done < faults:
                    print(f"after {done} faults, all is well", flush=True)
                    soak.chaos([soak.faults.any] * _FAULTS_PER_ROUND)
                    soak.hitless(soak.chance.choice(soak.ring.routers), soak.chance.choice(PROCESSES))
                    done += _FAULTS_PER_ROUND + 1
        except Exception:
            for node in lab.nodes:
                print(f"--- {node.name}", *node.log().splitlines()[-60:], sep="\n")
            raise
    print(f"{done} faults with seed {seed}: every check held")


if __name__ == "__main__":
    os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")
    main()
