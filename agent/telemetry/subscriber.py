"""One Subscribe RPC: its feeds of state and its place in the event log, merged into one stream of messages."""

import asyncio
import math
import time
from collections.abc import AsyncGenerator
from contextlib import suppress
from dataclasses import dataclass, field

from agent.events.log import EventLog, EventReader
from agent.telemetry import encoding
from agent.telemetry.event_encoder import EventEncoder
from agent.telemetry.feed import Feeds, Outbox, Plan
from agent.telemetry.query import Query

# An event is stamped in another process, and reaches the log a little later.
_HISTORY_GRACE_SECONDS = 0.5


@dataclass
class Request:
    """What a SubscribeRequest asks for: state by plan, and events by notification."""

    plans: list[Plan] = field(default_factory=list)
    events: dict[str, list[Query]] = field(default_factory=dict)  # by notification
    once: bool = False
    updates_only: bool = False
    start_ns: int | None = None  # of the history extension
    end_ns: float = math.inf


class Subscriber:
    """Gives the messages of one Subscribe RPC, from its feeds and from the event log."""

    def __init__(self, feeds: Feeds, log: EventLog, request: Request) -> None:
        self._request = request
        self._outbox = Outbox()
        self._events = EventReader(log, list(request.events), self._outbox.ready.set, request.start_ns, request.end_ns)
        self._encoders = {name: EventEncoder(queries) for name, queries in request.events.items()}
        self._feeds = [
            feeds.open(plan, self._outbox, updates_only=request.updates_only, follow=not request.once)
            for plan in request.plans or [Plan(())]
        ]
        self._unsynced = len(self._feeds)
        self._polls = 0  # not yet answered
        self._finishing = request.once

    def close(self) -> None:
        self._events.close()
        self._outbox.close()

    def poll(self) -> None:
        self._polls += 1
        self._feeds[0].poll()  # a POLL subscription has only one

    def finish(self) -> None:
        """Make `messages` end once all that was asked for has been sent."""
        self._finishing = True
        self._outbox.ready.set()

    def fail(self, error: Exception) -> None:
        """Make `messages` raise an error."""
        self._outbox.failure = error
        self._outbox.ready.set()

    async def messages(self) -> AsyncGenerator[bytes, None]:
        """Encoded SubscribeResponses. Events that happen during the first sync follow it."""
        outbox, bulk_turn = self._outbox, False
        while True:
            outbox.ready.clear()
            if outbox.failure:
                raise outbox.failure
            # Peer and adjacency events come first. State and bulk events take turns.
            bulk_turn = not bulk_turn or not outbox.messages
            if not self._unsynced and (event := self._events.take(time.monotonic(), bulk=bulk_turn)):
                if message := await self._encoders[event.notification].encode(event):
                    yield message
                else:
                    await asyncio.sleep(0)
            elif outbox.messages:
                message = outbox.take()
                if message is not encoding.SYNC_RESPONSE or self._count_sync():
                    yield message
            elif (self._finishing and not self._unsynced and not self._polls) or not await self._wait():
                return

    def _count_sync(self) -> bool:
        """Count the end of a feed's first round or of a poll, and say whether the client gets a sync_response."""
        if self._unsynced:
            self._unsynced -= 1
        else:
            self._polls -= 1
        return not self._unsynced

    async def _wait(self) -> bool:
        """Wait until there may be something to send. Returns False at the end of a range of history."""
        seconds = math.inf
        if not self._unsynced:
            seconds = self._events.due_at() - time.monotonic()
            if seconds == math.inf:
                seconds = (self._request.end_ns - time.time_ns()) / 1e9 + _HISTORY_GRACE_SECONDS
                if seconds <= 0:
                    return False
        if seconds == math.inf:
            await self._outbox.ready.wait()
        else:
            with suppress(TimeoutError):
                async with asyncio.timeout(seconds):
                    await self._outbox.ready.wait()
        return True
