"""A soak is rounds of faults, each followed by every check."""

import random
import time

import grpc

from lab import wait_until_equal
from tests.soak import checks
from tests.soak.faults import Faults
from tests.soak.ring import Ring, Traffic
from tests.support import LDP

_RECOVERY_SECONDS = 240  # FRR backs off for up to 120 s
_SLOW_SECONDS = 20


class Soak:
    def __init__(self, lab, seed):
        self.ring = Ring(lab)
        self.chance = random.Random(seed)
        self.faults = Faults(self.ring, self.chance)
        self.traffic = [Traffic(self.ring.routers[0], self.ring.routers[-1]), Traffic(*self.ring.hosts, "address")]
        self.traffic.append(Traffic(*self.ring.bgp.sites, "address"))
        self._baselines = {}
        self.verify()
        self._baselines = {router: checks.footprints(router) for router in self.ring.routers}

    def close(self):
        for traffic in self.traffic:
            traffic.close()
        self.ring.close()

    def chaos(self, faults):
        """Cause the faults, which are functions, in quick succession."""
        for fault in faults:
            print(f"  {fault()}", flush=True)
            time.sleep(self.chance.choice([0, 0.05, 0.5]))
        self.faults.heal()
        self.verify()

    def hitless(self, router, name):
        """One process dies, and no packet may be lost; nor any session, unless it was an LDP process."""
        print(f"  SIGKILL {name} on {router.name}, alone", flush=True)
        marks, connections = list(map(Traffic.mark, self.traffic)), self._connections()
        router.crash(name)
        self.verify()
        assert list(map(Traffic.lost_since, self.traffic, marks)) == [[]] * len(marks)
        assert name.startswith("ldp") or self._connections() == connections

    def verify(self):
        complaints, started = [], time.monotonic()

        def first_complaint():
            complaints.append(self._first_complaint())
            return complaints[-1]

        wait_until_equal(first_complaint, None, _RECOVERY_SECONDS)
        if (waited := time.monotonic() - started) > _SLOW_SECONDS and len(complaints) > 1:
            print(f"  recovery took {waited:.0f} s, the last being {complaints[-2]}", flush=True)
        for traffic in self.traffic:
            traffic.mark()
        for router in self.ring.routers:
            assert "Traceback" not in router.log()

    def _first_complaint(self):
        try:
            for check in checks.CHECKS:
                for router in self.ring.routers:
                    if complaint := next(check(self.ring, router), None):
                        return f"{router.name}: {complaint}"
        except grpc.RpcError as error:
            return error
        growth = (text for router, before in self._baselines.items() for text in checks.nothing_grew(router, before))
        return next(growth, None)

    def _connections(self):
        return [dict(router.gnmi.get_all(f"{LDP}/peers/peer/tcp-connection")) for router in self.ring.routers]
