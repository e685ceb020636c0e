"""A change of the host plans only the links that it concerns, with the same result as planning all."""

import random
from ipaddress import ip_address

from forwarding.api import Address, Interface
from ldp import api
from ldp.wire.plan import HelloPlanner
from tests.ldp.wire.harness import DUAL_STACK, Rig


def on_links(count):
    return {f"eth{index}": api.InterfaceConfig(families={4: None, 6: None}) for index in range(1, count + 1)}


def test_one_link_of_many_is_planned_alone(monkeypatch):
    rig = Rig(**DUAL_STACK | {"interfaces": on_links(100)})
    for index in range(3, 101):
        rig.set_link(index, up=True)
    planned, plan = [], HelloPlanner.link
    monkeypatch.setattr(HelloPlanner, "link", lambda self, name, *more: planned.append(name) or plan(self, name, *more))
    rig.set_link(50, up=False)
    assert planned == ["eth50", "eth50"]
    assert rig.tables.interfaces["eth50"].problems == dict.fromkeys((4, 6), "the interface is down")


def test_random_changes_leave_the_plans_of_a_fresh_start():
    config, chance = DUAL_STACK | {"interfaces": on_links(4), "lsr_id": None}, random.Random(1)
    rig = Rig(**config)

    def outcome(of):
        of.advance(1)  # a problem goes when a hello has been sent
        return {key: each.plan for key, each in of.speaker._discovery.channels.items()}, dict(of.tables.interfaces)

    for _ in range(200):
        for _ in range(chance.randint(1, 3)):
            index, name, links = chance.randint(1, 6), f"eth{chance.randint(1, 6)}", rig.host.interfaces
            if chance.random() < 0.5:
                address = ip_address(chance.choice([f"10.0.{index}.5", f"10.0.{index}.6", "fe80::5"])).packed
                rig.host.addresses.update({(index, address, 24): chance.choice([None, Address(index, address, 24)])})
            else:
                links.update({other: None for other in links if links[other].name == name})
                links.set(index, Interface(name=name, up=chance.random() < 0.7))
        rig.speaker.host_changed()
        fresh = Rig(**config)
        fresh.host.interfaces.replace(rig.host.interfaces)
        fresh.host.addresses.replace({})
        fresh.host.addresses.replace(rig.host.addresses)
        fresh.configure(lsr_id=rig.tables.lsr_id.value)
        assert outcome(rig) == outcome(fresh)
