"""Matching replies to requests (RFC 8029 section 4.6)."""

import asyncio

import pytest
from msgspec.structs import replace

from forwarding.oam import codec
from forwarding.oam.codec import Echo, MessageType
from forwarding.oam.initiator import Initiator
from forwarding.oam.paths import ProbePath
from forwarding.oam.sockets import Datagram
from tests.forwarding.oam import paper_router as paper


class Echoing:
    """Sockets that answer each request with its own header, changed."""

    def __init__(self, changes):
        self.changes = changes

    def neighbor(self, ifindex, address):
        return bytes(6)

    def send_request(self, interface, mac, packet):
        reply = replace(codec.decode(packet.payload, False), type=MessageType.REPLY, **self.changes)
        datagram = Datagram(source=paper.SENDER, destination=paper.HERE, payload=reply.encode(False))
        asyncio.get_running_loop().call_soon(self.on_reply, datagram)


def exchange(**changes):
    path = ProbePath("ldp", paper.lsp("ldp", paper.LEFT).downstream[0], paper.HERE, bytes([127, 0, 0, 1]))
    initiator = Initiator(paper.PaperRouter(), Echoing(changes))
    return asyncio.run(initiator.exchange(path, (), Echo(type=MessageType.REQUEST, handle=7, sequence=1), 0.01))


def test_a_reply_counts_whatever_became_of_the_timestamp():
    assert exchange(sent=0).echo.sequence == 1


@pytest.mark.parametrize("changes", [{"handle": 8}, {"sequence": 2}])
def test_a_reply_to_another_request_does_not_count(changes):
    with pytest.raises(TimeoutError):
        exchange(**changes)
