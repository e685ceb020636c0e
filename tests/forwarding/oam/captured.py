"""Echo requests and replies that real routers sent."""

import struct

from tests.support.requirements import shared


def frames(name):
    data = shared(f"captures/{name}").read_bytes()
    order, at = "<" if data[0] == 0xD4 else ">", 24
    while at < len(data):
        (length,) = struct.unpack_from(f"{order}I", data, at + 8)
        yield data[at + 16 : at + 16 + length]
        at += 16 + length


def captured_requests(fec_type):
    """Each from its one label on. `fec_type` is "ldp" or "rsvp"."""
    labelled = [frame[4:] for frame in frames(f"tcpdump-lspping-fec-{fec_type}.pcap") if frame[2:4] == b"\x02\x81"]
    requests = [packet for packet in labelled if packet[20] == 127]
    assert len(requests) == 5
    return requests
