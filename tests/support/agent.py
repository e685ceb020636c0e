"""The agent's core and gNMI server inside the test's process, with a model whose state the test sets."""

import asyncio
import contextlib
import json
import threading

from agent.cli.client.paths import format_path, parse_path
from agent.core import Core
from agent.datastore.datastore import Datastore
from agent.errors import DataError
from agent.gnmi.security.guard import Security
from agent.gnmi.server import make_server
from agent.models.base import Model, Rows
from agent.models.system.health import System
from agent.schema.loader import load_schema
from ipc.settings import Settings
from lab import config
from tests.support.gnmi import Gnmi

LDP = format_path(parse_path(config.LDP).elem)  # with its keys in the order of `values`
LDP_AT = (
    "ietf-routing:routing",
    "control-plane-protocols",
    "control-plane-protocol",
    ("ietf-mpls-ldp:mpls-ldp", "ldp"),
    "ietf-mpls-ldp:mpls-ldp",
)


def prefix_of(number):
    return f"10.{number >> 16}.{number >> 8 & 255}.{number & 255}/32"


class Bindings(Rows):
    """`labels` maps a FEC's number to the label from each peer."""

    def __init__(self):
        self.labels = {}

    def put(self, changes):
        self.changed(list(changes), self.read(list(changes)))
        self.labels = {number: labels for number, labels in (self.labels | changes).items() if labels}

    def keys(self):
        return list(self.labels)

    def find(self, key):
        octets = key[0].removesuffix("/32").split(".")[1:]
        return int.from_bytes(map(int, octets)) if key[0].endswith("/32") else None

    def read(self, keys):
        found = map(self.labels.get, keys)
        return [
            labels and (tuple(labels), prefix_of(n), *labels.values()) for n, labels in zip(keys, found, strict=True)
        ]

    def entry(self, peers, prefix, *labels):
        names = ("lsr-id", "label-space-id", "advertisement-type")
        keys = [(peer, 0, "received") for peer in peers]
        entries = {
            key: dict(zip(names, key, strict=True), label=label) for key, label in zip(keys, labels, strict=True)
        }
        return {"fec": prefix, "peer": entries}


class StandIn(Model):
    """LDP's peers and bindings, and a RIB, with no processes behind them."""

    def __init__(self, agent):
        super().__init__(agent)
        self.peers = {}  # by LSR ID, the leaves of each
        self.routes = []
        self.bindings = Bindings()
        self.shows_bindings = True
        self.octets = 0
        self.view = agent.view(self.below("peers"), self.render_peers, refresh=self.count)
        self.bindings_view = agent.view(
            self.below("global", "address-families", "ipv4", "bindings"),
            lambda: {"fec-label": self.bindings} if self.shows_bindings else None,
        )
        self.rib_view = agent.view(("ietf-routing:routing", "ribs"), self.render_ribs)

    def below(self, *path):
        def at():
            protocols = self.agent.config[LDP_AT[0]].get(LDP_AT[1], {}).get(LDP_AT[2], {})
            return (*LDP_AT, *path) if LDP_AT[3] in protocols else None

        return at

    def set_peer(self, lsr_id, leaves):
        self.peers = {name: peer for name, peer in (self.peers | {lsr_id: leaves}).items() if peer is not None}
        self.view.changed()

    async def count(self):
        self.octets += 100

    def render_peers(self):
        statistics = {"statistics": {"sent": {"total-octets": self.octets}}}
        peers = self.peers.items()
        return {"peer": {(id, 0): {"lsr-id": id, "label-space-id": 0} | leaves | statistics for id, leaves in peers}}

    def render_ribs(self):
        return {"rib": {("main",): {"name": "main", "routes": {"route": self.routes}}}} if self.routes else None

    def check(self, candidate, running):
        if candidate["lsrd-system:system"]["events"]["rate-limit"] == 13:
            raise DataError("is unlucky", "/system/events/rate-limit")


@contextlib.asynccontextmanager
async def running_core(state_dir, insecure=True):
    datastore = Datastore(load_schema(), state_dir)
    settings = Settings(state_dir=str(state_dir), listen="127.0.0.1:0", insecure=insecure)
    core = Core(settings, datastore, [System, StandIn])
    core.start()
    try:
        yield core
    finally:
        await datastore.close()


class LocalAgent:
    """Serves on a loopback port from a thread of its own. Touch `core` and `model` only through `do`."""

    def __init__(self, state_dir, insecure=True):
        self._insecure = insecure
        started = threading.Event()
        self._thread = threading.Thread(target=lambda: asyncio.run(self._serve(state_dir, started)), daemon=True)
        self._thread.start()
        assert started.wait(120)
        self.gnmi = Gnmi(f"127.0.0.1:{self.port}")

    async def _serve(self, state_dir, started):
        self._loop, self._stop = asyncio.get_running_loop(), asyncio.Event()
        async with running_core(state_dir, self._insecure) as self.core:
            self.model = self.core.model(StandIn)
            security = Security(self.core.settings)
            server = await make_server(self.core, security)
            self.port = security.bind(server)
            await server.start()
            started.set()
            await self._stop.wait()
            await server.stop(None)

    def do(self, function, *arguments):
        async def call():
            return function(*arguments)

        return asyncio.run_coroutine_threadsafe(call(), self._loop).result(60)

    def close(self):
        self.gnmi.close()
        self._loop.call_soon_threadsafe(self._stop.set)
        self._thread.join(60)


def value_of(typed):
    kind = typed.WhichOneof("value")
    if kind == "leaflist_val":
        return [value_of(item) for item in typed.leaflist_val.element]
    return json.loads(getattr(typed, kind)) if kind.startswith("json") else getattr(typed, kind)


def values(notification):
    """The value of each update by its full path, in any encoding."""
    found = {format_path([*notification.prefix.elem, *u.path.elem]): value_of(u.val) for u in notification.update}
    assert len(found) == len(notification.update), "a path appears twice"
    return found
