"""A gNMI client that leaves replies undecoded where it can, so that it measures the server."""

import json
from collections.abc import Iterator
from typing import Any

import grpc

from agent.cli.client.paths import parse_path
from agent.gnmi.stubs import gnmi_pb2
from lab.config import LDP
from lab.router import GNMI_PORT

BINDINGS = f"{LDP}/global/address-families/ipv4/bindings"
SYNC = gnmi_pb2.SubscribeResponse(sync_response=True).SerializeToString()


def set_request(path: str, value: object) -> bytes:
    """An encoded SetRequest that replaces the node, or deletes it if `value` is None."""
    if value is None:
        return gnmi_pb2.SetRequest(delete=[parse_path(path)]).SerializeToString()
    typed = gnmi_pb2.TypedValue(json_ietf_val=json.dumps(value).encode())
    return gnmi_pb2.SetRequest(replace=[gnmi_pb2.Update(path=parse_path(path), val=typed)]).SerializeToString()


class Client:
    """A client of the router in whose namespace this process is, over a connection of its own."""

    def __init__(self) -> None:
        options = [("grpc.max_receive_message_length", -1), ("grpc.use_local_subchannel_pool", 1)]
        self._channel = grpc.insecure_channel(f"127.0.0.1:{GNMI_PORT}", options)
        self.set: grpc.UnaryUnaryMultiCallable[bytes, bytes] = self._channel.unary_unary("/gnmi.gNMI/Set")
        self._get: grpc.UnaryUnaryMultiCallable[bytes, bytes] = self._channel.unary_unary("/gnmi.gNMI/Get")

    def __enter__(self) -> "Client":
        return self

    def __exit__(self, *_: object) -> None:
        self._channel.close()

    def get(self, path: str) -> bytes:
        return self._get(gnmi_pb2.GetRequest(path=[parse_path(path)], encoding=gnmi_pb2.JSON_IETF).SerializeToString())

    def value(self, path: str) -> Any:
        return json.loads(gnmi_pb2.GetResponse.FromString(self.get(path)).notification[0].update[0].val.json_ietf_val)

    def once(self, path: str) -> int:
        """How many bytes a ONCE subscription brings."""
        return sum(map(len, self._subscribe(path, mode=gnmi_pb2.SubscriptionList.ONCE)))

    def changes(self, path: str) -> Iterator[bytes]:
        """Subscribe to changes only, and return the responses that follow the sync."""
        responses = self._subscribe(path, updates_only=True)
        if next(responses) != SYNC:
            raise RuntimeError("updates_only did not begin with sync_response")
        return responses

    def samples(self, path: str, seconds: int) -> Iterator[bytes]:
        return self._subscribe(path, {"mode": gnmi_pb2.SAMPLE, "sample_interval": seconds * 10**9})

    def _subscribe(self, path: str, timing: dict[str, Any] | None = None, **options: Any) -> Iterator[bytes]:
        subscription = gnmi_pb2.Subscription(path=parse_path(path), **timing or {})
        wanted = gnmi_pb2.SubscriptionList(subscription=[subscription], **options)
        request = gnmi_pb2.SubscribeRequest(subscribe=wanted).SerializeToString()
        subscribe: grpc.StreamStreamMultiCallable[bytes, bytes] = self._channel.stream_stream("/gnmi.gNMI/Subscribe")
        return subscribe(iter([request]))
