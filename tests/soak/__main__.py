"""python -m tests.soak [--seed N] [--faults N] [--scenarios N] [--guest-scenarios N] [--isolation-rounds N] ..."""

import argparse
import contextlib
import os
import random
import sys

from tests.differential import runner
from tests.differential.scenarios import Scenario
from tests.isolation import rounds as isolation
from tests.soak.faults import PROCESSES
from tests.soak.rounds import Soak
from tests.support import ManagedLab, qemu
from tests.support.releases import release_source

_FAULTS_PER_ROUND = 12
_ISOLATION_ROUNDS_PER_NETWORK = 25


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.soak")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--faults", type=int, default=500)
    parser.add_argument("--scenarios", type=int, help="of the differential test; by default one for 10 faults")
    parser.add_argument("--guest-scenarios", type=int, help="the same under QEMU; by default one for 100 faults")
    parser.add_argument("--isolation-rounds", type=int, help="of the isolation test; by default one for 5 faults")
    parser.add_argument("--guest-isolation-rounds", type=int, help="the same under QEMU; by default one for 50 faults")
    arguments = parser.parse_args()
    if os.geteuid():
        parser.error("the soak builds network namespaces and runs FRR, which needs root")
    if arguments.faults:
        _inject_faults(arguments.seed, arguments.faults)

    def count(given, faults_for_each):
        return arguments.faults // faults_for_each if given is None else given

    _compare_with_plain_ip(arguments.seed, count(arguments.scenarios, 10), count(arguments.guest_scenarios, 100))
    _isolate(arguments.seed, count(arguments.isolation_rounds, 5), count(arguments.guest_isolation_rounds, 50))


def _isolate(first_seed, native, in_guest):
    """Each network has the next seed, which also decides on graceful restart. Every other pair starts on 0.2.0."""
    for seed, done in enumerate(range(0, native, _ISOLATION_ROUNDS_PER_NETWORK), first_seed):
        source = release_source("0.2.0") if seed % 4 >= 2 else None
        rounds = isolation.random_rounds(seed, min(native - done, _ISOLATION_ROUNDS_PER_NETWORK))
        rounds = isolation.UPGRADES * bool(source) + rounds
        print(f"python -m tests.isolation --seed {seed}", *["--release 0.2.0"] * bool(source), *rounds, flush=True)
        if not isolation.run(seed, rounds, source=source):
            sys.exit("frames have leaked; the command above these rounds repeats them")
    if in_guest:
        qemu.fetch_kernel()
        passed, output = isolation.run_in_guest(first_seed, isolation.random_rounds(first_seed, in_guest))
        print(output)
        if not passed:
            sys.exit("the isolation test has failed on the kernel data plane")
    print(f"{native + in_guest} rounds from seed {first_seed}: every customer's frames stayed its own")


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
