"""Events from templates against those of the general path."""

import asyncio
import random

import pytest

from agent.datastore.paths import resolve_one
from agent.events.log import Event
from agent.gnmi.stubs import gnmi_pb2
from agent.schema.loader import load_schema
from agent.telemetry.encoding import Encoding
from agent.telemetry.event_encoder import EventEncoder
from agent.telemetry.query import Query

EVENT = "ietf-mpls-ldp:mpls-ldp-fec-event"


@pytest.mark.parametrize("form", Encoding)
@pytest.mark.parametrize("leaf", [None, "protocol-name", "fec"])
def test_templates_give_the_bytes_of_the_general_path(form, leaf):
    schema, chance = load_schema(), random.Random(1)
    node = schema.root.operations[EVENT]
    path = resolve_one(schema, "/").child(node)
    path = path.child(node.children[leaf]) if leaf else path
    queries = [Query(schema, path, tuple(step.node.member for step in path), encoding=form)]
    prefixes = ["10.0.0.1/32", "10.0.0.2/32", "10.0.0.0/8", "2001:db8::/32", "2001:db9::/32"]
    names = ["ldp", "up", "é1", "ab", 'a"', "a\\", "a\n", "", *prefixes[:2]]

    async def compare():
        encoder = EventEncoder(queries)
        for _ in range(500):
            leaves = [("event-type", chance.choice(["up", "down"])), ("protocol-name", chance.choice(names))]
            body = dict(chance.sample([*leaves, ("fec", chance.choice(prefixes))], chance.choice([2, 3, 3])))
            event = Event(EVENT, chance.getrandbits(chance.choice([10, 20, 61])), body)
            message = await encoder.encode(event)
            assert message == await EventEncoder(queries).encode(event)  # a new encoder has no template
            assert not message or gnmi_pb2.SubscribeResponse.FromString(message).update.timestamp == event.time_ns
        assert bool(encoder._templates) == (leaf is None)

    asyncio.run(compare())
