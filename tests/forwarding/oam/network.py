"""Routers that are only a forwarding manager and an oam process, each pair in a thread inside its namespace.

The test stands in for the agent and for LDP. That makes eight routers cheap enough for an emulated machine.
"""

import asyncio
import itertools
import threading
from ipaddress import ip_address

from forwarding import api as forwarding
from forwarding.dataplane import Action, Group, Kind
from forwarding.dataplane.choose import open_dataplane
from forwarding.oam import api, process
from forwarding.process import Manager, open_journals
from ipc import fec as fecs
from ipc.fec_table import FecIndex
from ipc.link import Link
from ipc.settings import Role, Settings
from lab import wait_until_equal

_RUNS = itertools.count(1)


def packed(address):
    return ip_address(address).packed


class Router:
    def __init__(self, node, plane_name):
        self.node, self._plane_name = node, plane_name
        self.config, self.ldp, self.lfib = forwarding.Configuration(), forwarding.LdpBindings(), forwarding.Lfib()
        self.oam, self.monitors = api.Configuration(), api.monitor_table()
        self.history = []
        self._reports = {}
        self._started = threading.Event()
        self._thread = threading.Thread(target=self._main, daemon=True)
        self._thread.start()
        assert self._started.wait(120)

    def _main(self):
        with self.node.entered():
            asyncio.run(self._serve())

    async def _serve(self):
        settings = Settings(state_dir=str(self.node.directory))
        self._loop, self._stopping = asyncio.get_running_loop(), asyncio.Event()
        self.plane = open_dataplane(self._plane_name, self.node.directory)
        manager = Manager(settings, self.plane, open_journals(self.node.directory), FecIndex())
        self.link = Link(
            Role.AGENT,
            Role.OAM,
            publishes=self.oam.tables,
            mirrors=[self.monitors],
            receives=api.Report,
            on_message=lambda report: self._reports[report.run].put_nowait(report),
        )
        links = [
            self.link,
            Link(
                Role.AGENT,
                Role.FORWARDING,
                publishes=self.config.tables,
                mirrors=self.lfib.tables,
                receives=forwarding.FecEvents | forwarding.Capabilities,
            ),
            Link(Role.LDP_LABELS, Role.FORWARDING, publishes=self.ldp.tables),
        ]
        self.oam.responder.value = api.ResponderConfig(rate=5000)
        async with asyncio.TaskGroup() as group:
            work = [manager.run(), process.main(settings), *(link.run(settings.run_dir) for link in links)]
            tasks = [group.create_task(coroutine) for coroutine in work]
            self._started.set()
            await self._stopping.wait()
            for task in tasks:
                task.cancel()
        manager.stop()

    def stop(self):
        self._loop.call_soon_threadsafe(self._stopping.set)
        self._thread.join(120)

    def wait(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(200)

    def do(self, function, *arguments):
        """Call a function in the router's thread, and let the oam process hear of what it changed."""

        async def call():
            result = function(*arguments)
            await self.link.wait_synced()
            await self.link.settle(60)
            return result

        return self.wait(call())

    def run(self, method, target, **options):
        """All the reports of one run."""

        async def collect():
            run = next(_RUNS)
            queue = self._reports[run] = asyncio.Queue()
            self.link.send(api.Start(run, method, api.Probing(target=target, **options)))
            reports = [await queue.get()]
            while not isinstance(reports[-1], api.Finished | api.Failed):
                reports.append(await queue.get())
            return reports

        self.history.append((options, self.wait(collect())))
        return self.history[-1][1]

    def entry(self, kind, key):
        return self.do(self.plane.lookup, kind, key)

    def tamper(self, kind, key, action):
        """Change the data plane without the forwarding manager's knowledge. None removes the entry."""
        if action is None:
            self.do(self.plane.remove, kind, [key])
        else:
            assert not self.do(self.plane.install, kind, [key], Group(action))


class Diamond:
    """Two stages of equal-cost paths, behind a first router that has only one.

    s - a - b1 - c - d1 - e
          \\ b2 /   \\ d2 /
    """

    def __init__(self, lab, plane_name):
        nodes = {name: lab.host(name) for name in ("s", "a", "b1", "b2", "c", "d1", "d2", "e")}
        pairs = "s-a a-b1 a-b2 b1-c b2-c c-d1 c-d2 d1-e d2-e"
        self.links = {pair: lab.link(*map(nodes.get, pair.split("-"))) for pair in pairs.split()}
        lab.add_routes()
        self.routers = {name: Router(node, plane_name) for name, node in nodes.items()}
        self._names = {packed(a): name for name, node in nodes.items() for a in (node.loopback, node.loopback6)}
        for name, router in self.routers.items():
            router.do(self._bind, name, router)
        for name, family in itertools.product(self.routers.keys() - {"e"}, (4, 6)):
            self._wait_for_paths(name, self.label(name, "e", family))

    def _wait_for_paths(self, name, label):
        """An entry is there before its next hops have answered, but without them."""
        wanted = sum(pair.startswith(f"{name}-") for pair in self.links)
        wait_until_equal(lambda: len((self[name].entry(Kind.LABEL, label) or Action()).paths), wanted)

    def __getitem__(self, name):
        return self.routers[name]

    def close(self):
        for router in self.routers.values():
            router.stop()

    def name(self, address):
        return self._names[address]

    def fec(self, name, family=4):
        node = self[name].node
        return fecs.parse(node.loopback if family == 4 else node.loopback6)

    def label(self, at, towards, family=4):
        return 3 if at == towards else 20000 + 1000 * self[at].node.number + 100 * family + self[towards].node.number

    def end(self, at, other):
        """One router's end of its link to another."""
        return (self.links.get(f"{at}-{other}") or self.links[f"{other}-{at}"])[self[at].node]

    def _bind(self, name, router):
        """Publish what LDP would: labels for the loopbacks of c, d1 and e. Replies to s travel unlabelled."""
        peers = [other for other in self.routers if {f"{name}-{other}", f"{other}-{name}"} & self.links.keys()]
        router.ldp.settings.value = forwarding.LdpSettings(interfaces=frozenset(router.node.interfaces))
        for peer in peers:
            end = self.end(peer, name)
            router.ldp.peers.set(peer, forwarding.LdpPeer(frozenset(map(packed, (end.address, end.address6)))))
        for owner, towards, family in itertools.product([name, *peers], ("c", "d1", "e"), (4, 6)):
            column = router.ldp.local if owner == name else router.ldp.labels[owner]
            column.set(self.fec(towards, family), self.label(owner, towards, family))


def as_json(node):
    if not isinstance(node, dict):
        return node
    if any(isinstance(key, tuple) for key in node):
        return [as_json(entry) for entry in node.values()]
    return {name: as_json(child) for name, child in node.items()}
