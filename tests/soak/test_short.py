"""The short form of `make soak`: each kind of fault, and each process killed alone."""

import contextlib

import pytest

from tests.soak.faults import PROCESSES
from tests.soak.rounds import Soak

pytestmark = pytest.mark.needs("root", "frr", "nft")


@pytest.fixture(scope="module")
def soak(module_lab):
    with contextlib.closing(Soak(module_lab, seed=1)) as soak:
        yield soak


@pytest.mark.parametrize("name", PROCESSES)
def test_killing_a_process_loses_no_packet(soak, name):
    soak.hitless(soak.ring.routers[1], name)


def test_route_events_lost_by_netlink_are_made_up_for(soak):
    def overran():  # on a busy machine the supervisor may end the pause first, and then nothing is lost
        soak.chaos([soak.faults.overrun])
        return any("route events were lost" in router.log() for router in soak.ring.routers)

    assert any(overran() for _ in range(4))


def test_every_other_fault_at_once(soak):
    soak.chaos([fault for fault in soak.faults.kinds if fault != soak.faults.overrun])
