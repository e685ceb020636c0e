"""The first byte chooses the RPC; the rest is its request."""

from contextlib import suppress

from google.protobuf.message import DecodeError

from agent.cli.client.paths import parse_path
from agent.datastore.candidate import Candidate
from agent.datastore.validate import validate
from agent.errors import DataError
from agent.gnmi import set as set_rpc
from agent.gnmi import subscribe
from agent.gnmi.stubs import gnmi_pb2
from agent.schema.loader import load_schema
from lab.config import LDP


def _subscribe(path, extension=(), **fields):
    wanted = {"subscription": [{"path": parse_path(path), "sample_interval": 10**9}], **fields}
    return b"\0" + gnmi_pb2.SubscribeRequest(subscribe=wanted, extension=extension).SerializeToString()


def _set(path, **value):
    update = [{"path": parse_path(path), "val": value}]
    return b"\1" + gnmi_pb2.SetRequest(delete=[parse_path("/*/events")], update=update).SerializeToString()


SEEDS = [
    _subscribe(f"{LDP}/peers/peer[lsr-id=1.1.1.1]", [{"depth": {"level": 2}}], use_models=[{"name": "ietf-mpls"}]),
    _subscribe("/.../fec-label[fec=10.0.0.0/8]/*", prefix={"origin": "rfc7951", "target": "r1"}, mode="POLL"),
    _subscribe("/", [{"history": {"range": {"start": 1, "end": 2}}}], encoding="PROTO"),
    _set(LDP, json_ietf_val=b'{"global": {"lsr-id": "1.1.1.1", "address-families": {"ipv4": {"enabled": true}}}}'),
    _set(f"{LDP}/global/lsr-id", json_val=b"1.1.1.1"),
    _set("/system/events/rate-limit", decimal_val={"digits": 10, "precision": 1}),
    _set("/system/events/log-size", leaflist_val={"element": [{"uint_val": 1}, {"double_val": 2.5}]}),
]


def target(data: bytes) -> None:
    schema = load_schema()
    with suppress(DecodeError, DataError):
        if data[:1] == b"\0":
            request = subscribe.parse(schema, gnmi_pb2.SubscribeRequest.FromString(data[1:]))
            for query in (query for plan in request.plans for query in plan.queries):
                gnmi_pb2.Notification.FromString(query.prefix)
                assert query.root.node is schema.root
        else:
            candidate = Candidate(schema, {})
            candidate.apply(set_rpc.parse(schema, gnmi_pb2.SetRequest.FromString(data[1:])))
            validate(candidate)
