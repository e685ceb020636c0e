"""Rounds of faults, and their verdicts.

A round is written as in "kill:a+stop:b+move-block:c". The first fault lasts while the others come and go in turn.
"""

import collections
import contextlib
import random
import sys
import time

from tests.isolation.faults import FAULTS, Faults
from tests.isolation.network import EDGES, NATIVE, TRANSIT, Network
from tests.support import ManagedLab, qemu

UPGRADES = [f"upgrade:{name}" for name in TRANSIT + EDGES]

_LASTING = ("kill", "stop", "pause", "pause-process", "reboot")  # the others are at their worst meanwhile
_GUEST_START_SECONDS, _GUEST_ROUND_SECONDS = 1200, 600  # limits, for a busy machine


def random_rounds(seed, count):
    chance = random.Random(seed)
    return [_random_round(chance) for _ in range(count)]


def _random_round(chance):
    def pick(names, spared=""):
        name, router = chance.choice([(name, each) for name in names for each in FAULTS[name][1] if each != spared])
        return f"{name}:{router}"

    first = pick(chance.choice([_LASTING, FAULTS]))
    return "+".join([first, *(pick(FAULTS, first[-1]) for _ in range(chance.randrange(3)))])


@contextlib.contextmanager
def build(lab, seed, **options):
    """The faults of a new network. With an odd seed, its routers start with graceful restart."""
    with contextlib.closing(Network(lab, graceful_restart=bool(seed % 2), **options)) as net:
        yield Faults(net, random.Random(seed))


def play(faults, text):
    """Play a round until every customer has service again, and return a line for each leak."""
    net = faults.net
    for router in net.routers.values():
        faults.note_labels(router)
    first, *others = text.split("+")
    try:
        with _struck(faults, first):
            for other in others:
                with _struck(faults, other):
                    pass
                net.linger()
    except Exception as error:
        error.add_note("\n".join([f"in the round {text}", *describe(net.traffic.take_leaks())]))
        raise
    return describe(net.traffic.take_leaks())


@contextlib.contextmanager
def _struck(faults, text):
    net, (name, _, router_name) = faults.net, text.partition(":")
    router = net.routers[router_name]
    net.disturbed.add(router)
    with FAULTS[name][0](faults, router):
        net.linger()
        yield
    net.disturbed.remove(router)
    net.wait_for_service()


def describe(leaks):
    kinds = collections.defaultdict(collections.Counter)
    for leak, count in sorted(leaks.items()):
        kinds[leak.what, leak.sender, leak.place][leak.kind] = count
    return [
        f"{counts.total()} frames {what}: from {sender} at {place} ({', '.join(counts)})"
        for (what, sender, place), counts in kinds.items()
    ]


def run(seed, rounds, dataplane="bpf", *, source=None, pace=NATIVE):
    """Print a verdict for each round, and return whether nothing leaked."""
    passed = True
    with ManagedLab() as lab:
        try:
            with build(lab, seed, dataplane=dataplane, source=source, pace=pace) as faults:
                for text in rounds:
                    started = time.monotonic()
                    leaks = play(faults, text)
                    verdict = f"{'FAILED' if leaks else 'PASSED'} {text} in {time.monotonic() - started:.0f} s"
                    print(verdict, *leaks, sep="\n  ", flush=True)
                    passed &= not leaks
        except Exception:
            for node in lab.nodes:
                print(f"--- {node.name}", *node.log().splitlines()[-40:], sep="\n")
            raise
    return passed


def guest_seconds(rounds):
    return _GUEST_START_SECONDS + _GUEST_ROUND_SECONDS * len(rounds)


def run_in_guest(seed, rounds):
    """What `run` returns and what it prints, on the kernel data plane."""
    command = [sys.executable, "-m", __package__, "--emulated", "--dataplane", "kernel", "--seed", str(seed), *rounds]
    status, output = qemu.run_in_guest(command, guest_seconds(rounds))
    return status == 0, output
