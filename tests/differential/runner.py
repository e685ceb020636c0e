"""Runs scenarios without pytest, here or under Debian's kernel in QEMU."""

import sys
import time

from tests.differential.compare import BadScenario, differences
from tests.differential.network import Network
from tests.differential.probes import NATIVE
from tests.differential.scenarios import Scenario
from tests.support import ManagedLab, qemu

GUEST_START_SECONDS, GUEST_SCENARIO_SECONDS = 700, 300  # limits, for a busy machine


def run(scenarios, dataplane, length=4, pace=NATIVE):
    """Print a verdict for each scenario, with its complaints, and return whether all passed."""
    passed = True
    with ManagedLab() as lab:
        net = Network(lab, dataplane, length)
        print(f"routers run on the {net.dataplane} data plane", flush=True)
        for scenario in scenarios:
            started, expected = time.monotonic(), []
            try:
                found = differences(net, scenario, pace, expected)
            except BadScenario as error:
                found = [f"plain IP does not work: {error}"]
            verdict = "FAILED" if found else "XFAILED" if expected else "PASSED"
            reasons = (f"expected: {reason}" for reason in dict.fromkeys(expected))
            print(
                f"{verdict} {scenario} in {time.monotonic() - started:.0f} s", *found, *reasons, sep="\n  ", flush=True
            )
            passed &= not found
    return passed


def has_nics(scenario):
    return "e1000" in scenario.link_names


def run_in_guest(scenarios, dataplane, suite=None, length=3):
    """What `run` returns and what it prints. Raises qemu.GuestPanic."""
    command = [sys.executable, "-m", __package__, "--emulated", "--routers", str(length), "--dataplane", dataplane]
    timeout = GUEST_START_SECONDS + GUEST_SCENARIO_SECONDS * len(scenarios)
    texts = [str(scenario) for scenario in scenarios]
    nic_pairs = length - 1 if any(has_nics(Scenario.parse(text)) for text in texts) else 0
    status, output = qemu.run_in_guest([*command, *texts], timeout, suite, nic_pairs=nic_pairs)
    return status == 0, output
