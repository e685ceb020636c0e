"""The Subscribe RPC (gNMI specification section 3.5): what a request means."""

import dataclasses
import math
from collections.abc import Iterator

from agent.datastore.paths import Path
from agent.errors import DataError, Kind
from agent.gnmi import limits, requests
from agent.gnmi.stubs import gnmi_ext_pb2, gnmi_pb2
from agent.schema.nodes import NodeKind, Schema
from agent.telemetry.differ import Send
from agent.telemetry.encoding import Encoding
from agent.telemetry.feed import Plan
from agent.telemetry.query import Query, Scope
from agent.telemetry.subscriber import Request

COUNTER_SECONDS = 10  # how often TARGET_DEFINED samples what ON_CHANGE leaves out

_List = gnmi_pb2.SubscriptionList


def parse(schema: Schema, message: gnmi_pb2.SubscribeRequest) -> Request:
    """Check the first message of a Subscribe, and return the feeds and events that it asks for."""
    if not message.HasField("subscribe"):
        raise DataError("the first message of a Subscribe must be a SubscriptionList")
    wanted = message.subscribe
    if wanted.mode not in (_List.STREAM, _List.ONCE, _List.POLL):
        raise DataError("the modes of a SubscriptionList are STREAM, ONCE and POLL")
    if not wanted.subscription:
        raise DataError("the SubscriptionList has no subscription")
    extensions = requests.extensions(message.extension, "Subscribe", "depth", "history")
    scope = Scope(
        depth=extensions["depth"].level if "depth" in extensions else 0,
        hidden_modules=requests.hidden_modules(schema, wanted.use_models),
    )
    paths = [subscription.path for subscription in wanted.subscription]
    asked = requests.queries(schema, wanted.prefix, paths, scope, requests.encoding_of(wanted.encoding))
    request = Request(once=wanted.mode == _List.ONCE, updates_only=wanted.updates_only)
    if history := extensions.get("history"):
        request.start_ns, request.end_ns = _time_range(history, wanted.mode)

    timed: dict[Plan, list[Query]] = {}
    for subscription, queries in zip(wanted.subscription, asked, strict=True):
        timing = _timing(subscription) if wanted.mode == _List.STREAM else Plan(())
        events = [event for query in queries for event in _event_queries(query)]
        data = _streamable([query for query in queries if not _is_event(query)], alone=not events)
        if history and not events:
            raise DataError("history is kept of events only, and this path has none", data[0].path, Kind.UNIMPLEMENTED)
        if data and not history:
            timed.setdefault(timing, []).extend(data)
        for query in events if wanted.mode == _List.STREAM else ():
            request.events.setdefault(query.path[0].node.member, []).append(query)
    limits.at_most(len(timed), limits.TIMINGS, "different modes and intervals in one Subscribe")
    request.plans = [timing._replace(queries=_outermost(queries)) for timing, queries in timed.items()]
    request.events = {name: list(_outermost(queries)) for name, queries in request.events.items()}
    return request


def _time_range(history: gnmi_ext_pb2.History, mode: int) -> tuple[int, int]:
    """The start and the end, in nanoseconds, of the events that the history extension asks for."""
    if history.HasField("snapshot_time"):
        if mode != _List.ONCE:
            raise DataError("a snapshot of history needs the mode ONCE")
        raise DataError("past state is not kept; a range of history replays events", kind=Kind.UNIMPLEMENTED)
    if not history.HasField("range"):
        raise DataError("the history extension needs a range")
    if mode != _List.STREAM:
        raise DataError("a range of history needs the mode STREAM")
    if history.range.start > history.range.end:
        raise DataError("the range of history starts after its end")
    return history.range.start, history.range.end


def _timing(subscription: gnmi_pb2.Subscription) -> Plan:
    """When a subscription of a STREAM is sent, as a plan without queries."""
    mode = subscription.mode
    heartbeat = _seconds(subscription.heartbeat_interval, "heartbeat_interval") or math.inf
    if mode == gnmi_pb2.ON_CHANGE:
        return Plan((), on_change=True, heartbeat_seconds=heartbeat)
    if mode not in (gnmi_pb2.SAMPLE, gnmi_pb2.TARGET_DEFINED):
        raise DataError("the modes of a Subscription are TARGET_DEFINED, ON_CHANGE and SAMPLE")
    interval = _seconds(subscription.sample_interval, "sample_interval")
    # gnmic sends TARGET_DEFINED when it is given only an interval, so that is taken as SAMPLE.
    if mode == gnmi_pb2.TARGET_DEFINED and not interval:
        return Plan((), True, Send.COUNTERS, COUNTER_SECONDS, heartbeat)
    interval = interval or limits.SHORTEST_INTERVAL_SECONDS
    if subscription.suppress_redundant:
        return Plan((), False, Send.CHANGED, interval, heartbeat)
    return Plan((), False, Send.ALL, interval)


def _seconds(nanoseconds: int, name: str) -> float:
    if 0 < nanoseconds / 1e9 < limits.SHORTEST_INTERVAL_SECONDS:
        shortest = limits.SHORTEST_INTERVAL_SECONDS
        raise DataError(f"{name} is in nanoseconds and must be at least {shortest} s, not {nanoseconds} ns")
    return nanoseconds / 1e9


def _is_event(query: Query) -> bool:
    return bool(query.path) and query.path[0].node.kind is NodeKind.NOTIFICATION


def _event_queries(query: Query) -> list[Query]:
    """The queries for the notifications that a query covers.

    The root stands for every notification too. With typed values, the event's own path is the prefix.
    """
    prefix_steps = 1 if query.encoding is Encoding.PROTO else 0
    if query.path:
        return [dataclasses.replace(query, prefix_steps=prefix_steps)] if _is_event(query) else []
    scope = query.scope._replace(depth=0)
    return [
        Query(query.schema, Path().child(node), (member,), scope, query.encoding, "", query.target, prefix_steps)
        for member, node in query.schema.root.operations.items()
        if node.kind is NodeKind.NOTIFICATION and scope.covers(node)
    ]


def _streamable(queries: list[Query], *, alone: bool) -> list[Query]:
    """The queries that lead through no list without keys. With `alone`, refuses a path that has none."""
    keyed = [query for query in queries if all(step.node.keys or not step.node.is_list for step in query.path)]
    if alone and not keyed:
        reason = "a list without keys cannot be streamed, since no path names its entries: read it with Get"
        raise DataError(reason, queries[0].path, Kind.UNIMPLEMENTED)
    return keyed


def _outermost(queries: list[Query]) -> tuple[Query, ...]:
    """The queries that no other repeats or holds, so that no leaf is sent twice."""
    distinct: dict[tuple[Path, str], Query] = {}
    for query in queries:
        distinct.setdefault((query.path, query.scope.module), query)

    def holders(query: Query) -> Iterator[Query]:
        in_openconfig = bool(query.path) and query.path[0].node.parent is query.schema.openconfig_root
        for length in range(1 if in_openconfig else 0, len(query.path) + 1):  # the root is that of the IETF tree
            for module in {"", query.scope.module, *(step.node.module for step in query.path)}:
                holder = distinct.get((Path(query.path[:length]), module), query)
                if holder is not query and (not query.scope.depth or length == len(query.path)):
                    yield holder

    return tuple(query for query in distinct.values() if not any(holders(query)))
