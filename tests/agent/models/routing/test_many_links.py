"""The state of interfaces is rendered entry by entry, and only where something has changed."""

import asyncio
import random
from types import SimpleNamespace

import pytest
from msgspec.structs import replace

from agent.cli.client.paths import parse_path
from agent.core import Core
from agent.datastore.datastore import Datastore
from agent.gnmi.get import get
from agent.gnmi.stubs import gnmi_pb2
from agent.models.entry_cache import EntryCache
from agent.models.routing import interfaces
from agent.models.routing.forwarding import Forwarding
from agent.models.routing.openconfig_interfaces import OpenConfigInterfaces
from agent.schema.loader import load_schema
from forwarding import api
from ipc.settings import Settings
from tests.support.agent import values

COUNTERS = [
    "multicast",
    *(f"{way}_{what}" for way in ("rx", "tx") for what in ("bytes", "packets", "dropped", "errors")),
]


@pytest.fixture
def agent(tmp_path, monkeypatch):
    """Makes an agent whose tables the test fills. `asked` has the links whose counters it has asked for."""
    monkeypatch.setattr(interfaces, "date_and_time", lambda _: "2030-01-01T00:00:00Z")
    stores = []

    def agent():
        (directory := tmp_path / str(len(stores))).mkdir()
        stores.append(Datastore(load_schema(), directory))
        core = Core(Settings(state_dir=str(directory)), stores[-1], [OpenConfigInterfaces])
        forwarding, asked = core.model(Forwarding), []

        async def call(request, _):
            asked.append(request.ifindexes)
            links = forwarding.host.interfaces
            return {i: dict.fromkeys(COUNTERS, links[i].mtu) for i in request.ifindexes or links}

        def read(path):
            request = gnmi_pb2.GetRequest(path=[parse_path(path)], encoding="JSON_IETF")
            return values(gnmi_pb2.GetResponse.FromString(asyncio.run(get(core, request))).notification[0])

        forwarding.link.call = call
        core.start()
        return SimpleNamespace(host=forwarding.host, ip_state=forwarding.ip_state, asked=asked, get=read)

    yield agent
    for store in stores:
        asyncio.run(store.close())


def test_one_link_of_many_costs_one_entry(agent, monkeypatch):
    router = agent()
    router.host.interfaces.update({n: api.Interface(name=f"e{n}", up=True) for n in range(1, 200)})
    assert len(router.get("/interfaces/interface/name")) == 199
    rendered, status = [], interfaces.oper_status
    monkeypatch.setattr(interfaces, "oper_status", lambda link: rendered.append(link.name) or status(link))
    router.host.interfaces.set(7, api.Interface(name="e7", up=False))
    assert list(router.get("/interfaces/interface[name=e7]/oper-status").values()) == ["down"]
    assert (rendered, router.asked) == (["e7"], [None, [7]])


@pytest.mark.parametrize(
    "path", ["/ietf-interfaces:interfaces/interface", "/openconfig-interfaces:interfaces/interface"]
)
def test_after_any_changes_the_state_is_that_of_a_new_agent(agent, path):
    chance, router = random.Random(1), agent()
    links, addresses = router.host.interfaces, router.host.addresses
    links.update({n: api.Interface(name=f"e{n}", up=True) for n in range(1, 12)})
    for step in range(200):
        one, other = chance.sample(range(2, 12), 2)
        match chance.randrange(6):
            case 0:
                links.update({one: None if one in links else api.Interface(name=f"new{step}", up=False)})
            case 1 if one in links and other in links:
                links.update({a: replace(links[a], name=links[b].name) for a, b in ((one, other), (other, one))})
            case 2 if one in links:
                links.set(one, replace(links[one], master=chance.choice([0, other])))
            case 3 if one in links:
                links.set(one, replace(links[one], up=not links[one].up, mtu=1400 + step))
            case 4:
                key = one, bytes([10, 0, 0, other % 2]), 24
                addresses.update({key: None if key in addresses else api.Address(*key)})
            case 5:
                router.ip_state.set(one, api.InterfaceConfig(ipv4=api.IpConfig(mtu=1300 + step)))
        state = router.get(path)
        if step % 20 == 19:
            new = agent()
            for table, rows in ((new.host.interfaces, links), (new.host.addresses, addresses)):
                table.update(rows)
            new.ip_state.update(router.ip_state)
            assert state == new.get(path)


def test_names_that_come_and_go_unread_take_no_memory():
    names = {"a"}
    cache = EntryCache(lambda: names, lambda name: {"name": name} if name in names else None)
    first = cache.entries()
    for number in range(1000):
        cache.changed([f"veth{number}"])
    assert not cache._stale
    names.add("b")
    assert (first, set(cache.entries())) == ({("a",): {"name": "a"}}, {("a",), ("b",)})
