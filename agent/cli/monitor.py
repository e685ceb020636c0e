"""`lsrd monitor`: one line for each YANG notification."""

import json
import re
import sys
import time
from collections.abc import Iterator
from datetime import datetime
from enum import StrEnum
from itertools import pairwise
from typing import Annotated, Any, NamedTuple

import typer

from agent.cli.client.connection import with_client
from agent.cli.client.filters import PeerFilter, PrefixFilter
from agent.cli.client.gnmi import Client, updates
from agent.cli.client.paths import ADJACENCY_EVENT, FEC_EVENT, LSP_EVENT, PEER_EVENT, PSEUDOWIRE_EVENT
from agent.cli.errors import CommandError
from agent.cli.options import Json
from agent.cli.output import coloured, text
from agent.gnmi.stubs import gnmi_ext_pb2, gnmi_pb2


class Kind(StrEnum):
    ADJACENCY = "adjacency"
    PEER = "peer"
    FEC = "fec"
    LSP = "lsp"
    PSEUDOWIRE = "pseudowire"


PATHS = {
    Kind.ADJACENCY: ADJACENCY_EVENT,
    Kind.PEER: PEER_EVENT,
    Kind.FEC: FEC_EVENT,
    Kind.LSP: LSP_EVENT,
    Kind.PSEUDOWIRE: PSEUDOWIRE_EVENT,
}
_KINDS = {path: kind for kind, path in PATHS.items()}
_FOREVER = 2**63 - 1  # as the end of a range, it keeps the stream open
_UNIT_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86400}


class Event(NamedTuple):
    """One notification, and the words in which it is printed."""

    timestamp: int
    kind: Kind
    body: dict[str, Any]

    @property
    def state(self) -> str:
        return text(self.body.get("event-type"))

    @property
    def subject(self) -> str:
        """The peer, adjacency, FEC, LSP or pseudowire that it is about."""
        body = self.body
        if self.kind == Kind.PEER:
            return text(f"{body['peer']['lsr-id']}:{body['peer']['label-space-id']}")
        if "link" in body:
            return text(f"{body['link'].get('next-hop-address')} on {body['link'].get('next-hop-interface')}")
        if "targeted" in body:
            return text(f"{body['targeted'].get('target-address')} (targeted)")
        if self.kind == Kind.FEC:
            return text(body.get("fec"))
        if self.kind == Kind.PSEUDOWIRE:
            cause = f": {body['detail']}" if "detail" in body else ""
            return text(f"{body['name']} ({body['peer-ip']}, ID {body['pw-id']}){cause}")
        return text(f"{body['name']} ({body.get('target')})" + (f": {body['reason']}" if "reason" in body else ""))

    def line(self) -> str:
        return f"{_local_time(self.timestamp)}  {self.kind:<9}  {coloured(self.state.ljust(4))}  {self.subject}"


def events_in(notification: gnmi_pb2.Notification) -> Iterator[Event]:
    return (Event(notification.timestamp, _KINDS[path], body) for path, body in updates(notification))


def _local_time(time_ns: int) -> str:
    return datetime.fromtimestamp(time_ns / 1e9).isoformat(" ", "milliseconds")


def _complete_since(client: Client, path: str) -> int:
    """The time, in nanoseconds, from which the router's log has every event of one notification."""
    moment = client.get(f"/lsrd-system:system/events/notification[name={path[1:]}]/complete-since")
    if moment is None:  # it has no such log, and will say so to the subscription
        return 0
    seconds, _, fraction = moment.removesuffix("Z").partition(".")  # datetime would drop the nanoseconds
    return int(datetime.fromisoformat(f"{seconds}Z").timestamp()) * 10**9 + int(fraction.ljust(9, "0"))


def _replay_and_follow(client: Client, paths: list[str], since: str) -> Iterator[gnmi_pb2.SubscribeResponse]:
    """The events of the last `since`, as far as the router has them, and then the live ones.

    Some kinds outlast a restart and others do not, so each stretch of time is asked for with the kinds that have it.
    """
    if not (match := re.fullmatch(r"([0-9]{1,9})([smhd])", since)):
        raise CommandError(f"--since: {since!r} is not a duration, such as 30s, 10m, 2h or 1d")
    wanted = time.time_ns() - int(match[1]) * _UNIT_SECONDS[match[2]] * 10**9
    starts = {path: max(wanted, _complete_since(client, path)) for path in paths}
    for start, end in pairwise([*sorted(set(starts.values())), _FOREVER]):
        if start > wanted:
            kinds = ", ".join(_KINDS[path] for path in paths if starts[path] == start)
            print(f"The router's log of {kinds} events goes back only to {_local_time(start)}.", file=sys.stderr)
        history = gnmi_ext_pb2.Extension(
            history=gnmi_ext_pb2.History(range=gnmi_ext_pb2.TimeRange(start=start, end=end))
        )
        responses = client.stream([path for path in paths if starts[path] <= start], extensions=[history])
        yield from (response for response in responses if end == _FOREVER or not response.sync_response)


@with_client
def monitor(
    client: Client,
    kinds: Annotated[list[Kind] | None, typer.Option("--event", help="Only this kind; may be repeated.")] = None,
    peer: PeerFilter = None,
    prefix: PrefixFilter = None,
    since: Annotated[str | None, typer.Option(metavar="DURATION", help="Begin in the past, as in 10m.")] = None,
    count: Annotated[int | None, typer.Option(metavar="N", min=1, help="Stop after this many events.")] = None,
    as_json: Json = False,
) -> None:
    """Print events as they happen, until Ctrl-C.

    --peer selects that peer's session events, and --prefix the events of those FECs.
    """
    implied = [*([Kind.PEER] if peer else []), *([Kind.FEC] if prefix else [])]
    paths = [PATHS[kind] for kind in dict.fromkeys(kinds or implied or Kind)]
    printed = 0
    for response in _replay_and_follow(client, paths, since) if since else client.stream(paths):
        if response.sync_response:
            print("Waiting for events; Ctrl-C stops.", file=sys.stderr, flush=True)
        for event in events_in(response.update):
            if peer and event.kind == Kind.PEER and not peer.matches(event.body["peer"]):
                continue
            if prefix and event.kind == Kind.FEC and not prefix.covers(event.body["fec"]):
                continue
            as_object = {"timestamp": event.timestamp, "event": event.kind, **event.body}
            print(json.dumps(as_object) if as_json else event.line(), flush=True)
            if (printed := printed + 1) == count:
                return
    raise CommandError("the router ended the stream")
