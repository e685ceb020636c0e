"""A synchronous gNMI client. Paths are text, values are RFC 7951 JSON, and failures are grpc.RpcError."""

import json
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from typing import Any

import grpc
import msgspec

from agent.cli.client.paths import format_path, parse_path
from agent.gnmi.stubs import gnmi_ext_pb2, gnmi_pb2, lsrd_pb2

CHANNEL_OPTIONS = [("grpc.max_receive_message_length", -1), ("grpc.enable_http_proxy", 0)]

Extensions = Sequence[gnmi_ext_pb2.Extension]


class Client:
    """Makes gNMI calls, and lsrd's Invoke, over one channel."""

    wait_for_ready = False  # whether a call waits for a router that cannot be reached, or fails at once

    def __init__(self, channel: grpc.Channel, metadata: Sequence[tuple[str, str]] = (), timeout: float = 120) -> None:
        self.channel = channel
        self.metadata = tuple(metadata)
        self.timeout = timeout

    def call(self, kind: str, method: str, request: Any, response: Any, timeout: float | None) -> Any:
        """Start one RPC; `kind` names the channel's method, such as "unary_unary"."""
        start = getattr(self.channel, kind)(method, lambda message: message.SerializeToString(), response.FromString)
        return start(request, metadata=self.metadata, timeout=timeout, wait_for_ready=self.wait_for_ready)

    def get_all(self, path: str, kind: str = "all") -> dict[str, Any]:
        """The value at each path that matches. `kind` is "all", "config", "state" or "operational"."""
        return {path: value for notification in self.notifications(path, kind) for path, value in updates(notification)}

    def notifications(self, path: str, kind: str = "all") -> Sequence[gnmi_pb2.Notification]:
        """The answer to a Get; empty if nothing is there."""
        request = gnmi_pb2.GetRequest(path=[parse_path(path)], type=kind.upper(), encoding="JSON_IETF")
        try:
            response = self.call("unary_unary", "/gnmi.gNMI/Get", request, gnmi_pb2.GetResponse, self.timeout)
        except grpc.RpcError as error:
            if error.code() == grpc.StatusCode.NOT_FOUND:
                return []
            raise
        return list(response.notification)

    def get(self, path: str, kind: str = "all") -> Any:
        """The value at a path without wildcards, or None if there is none."""
        return next(iter(self.get_all(path, kind).values()), None)

    def set(
        self,
        *,
        delete: Iterable[str] = (),
        replace: Mapping[str, Any] | None = None,
        update: Mapping[str, Any] | None = None,
        extensions: Extensions = (),
    ) -> gnmi_pb2.SetResponse:
        """Make all these edits in one transaction."""
        request = gnmi_pb2.SetRequest(
            delete=map(parse_path, delete), replace=_encode(replace), update=_encode(update), extension=extensions
        )
        response: gnmi_pb2.SetResponse = self.call(
            "unary_unary", "/gnmi.gNMI/Set", request, gnmi_pb2.SetResponse, self.timeout
        )
        return response

    def stream(
        self,
        paths: Iterable[str],
        mode: str = "on_change",
        *,
        updates_only: bool = False,
        aggregate: bool = False,
        extensions: Extensions = (),
        **per_path: Any,
    ) -> Any:
        """Subscribe, and return the call: an iterator of SubscribeResponse with a `cancel` method.

        `mode` is "once", "on_change", "sample" or "target_defined"; `per_path` holds fields of Subscription.
        """
        if mode != "once":
            per_path["mode"] = mode.upper()
        subscriptions = gnmi_pb2.SubscriptionList(
            subscription=[gnmi_pb2.Subscription(path=parse_path(path), **per_path) for path in paths],
            mode="ONCE" if mode == "once" else "STREAM",
            encoding="JSON_IETF",
            updates_only=updates_only,
            allow_aggregation=aggregate,
        )
        requests = iter([gnmi_pb2.SubscribeRequest(subscribe=subscriptions, extension=extensions)])
        return self.call("stream_stream", "/gnmi.gNMI/Subscribe", requests, gnmi_pb2.SubscribeResponse, None)

    def outputs(self, path: str, arguments: Mapping[str, Any] | None = None) -> Generator[dict[str, Any], None, None]:
        """Invoke an RPC or action, and yield its outputs as they come. Closing the iterator cancels it."""
        request = lsrd_pb2.InvokeRequest(path=parse_path(path), input=json.dumps(arguments) if arguments else "")
        call = self.call("unary_stream", "/lsrd.Operations/Invoke", request, lsrd_pb2.InvokeResponse, None)
        try:
            for response in call:
                yield json.loads(response.output or "{}")
        finally:
            call.cancel()

    def invoke(self, path: str, arguments: Mapping[str, Any] | None = None) -> list[dict[str, Any]]:
        """Invoke an RPC or action, and return all its outputs."""
        return list(self.outputs(path, arguments))


def updates(notification: gnmi_pb2.Notification) -> Iterator[tuple[str, Any]]:
    """The full path and the value of each update."""
    for update in notification.update:
        yield format_path([*notification.prefix.elem, *update.path.elem]), msgspec.json.decode(update.val.json_ietf_val)


def _encode(values: Mapping[str, Any] | None) -> list[gnmi_pb2.Update]:
    return [
        gnmi_pb2.Update(path=parse_path(path), val=gnmi_pb2.TypedValue(json_ietf_val=json.dumps(value).encode()))
        for path, value in (values or {}).items()
    ]
