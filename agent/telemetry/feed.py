"""Runs the rounds of a cursor, on change, on a timer or on request, for the subscribers that share it.

Subscribers that want the same and are equally up to date share one feed, so a change is compared and encoded once. One
that falls behind is moved to a feed of its own, and comes back when it has caught up.
"""

from __future__ import annotations

import asyncio
import math
import time
from collections import deque
from contextlib import suppress
from typing import NamedTuple

from agent.telemetry import encoding
from agent.telemetry.cursor import Cursor, Output
from agent.telemetry.differ import Send
from agent.telemetry.query import Query
from agent.telemetry.state import State

_FULL_BYTES = 64 << 10  # more is made when a subscriber has less than this waiting
_BEHIND_BYTES = 4 << 20  # a subscriber with more than this waiting gets a feed of its own
# After a round of changes the feed pauses, so that a stream of them costs a bounded share of the CPU.
_PAUSE_PER_SECOND_OF_WORK = 2
_PAUSE_PER_SUBSCRIBER = 0.002
_LONGEST_PAUSE = 0.5


class Plan(NamedTuple):
    """What a feed sends, and when. With neither `on_change` nor an interval, it sends only when polled."""

    queries: tuple[Query, ...]
    on_change: bool = False
    sample: Send = Send.ALL
    sample_seconds: float = math.inf
    heartbeat_seconds: float = math.inf


class Outbox:
    """The messages that wait for one subscriber."""

    def __init__(self) -> None:
        self.messages: deque[bytes] = deque()
        self.bytes = 0
        self.failure: Exception | None = None
        self.ready = asyncio.Event()
        self.feeds: set[Feed] = set()

    def put(self, messages: list[bytes]) -> None:
        self.messages += messages
        self.bytes += sum(map(len, messages))
        self.ready.set()

    def take(self) -> bytes:
        message = self.messages.popleft()
        was_full = self.bytes >= _FULL_BYTES
        self.bytes -= len(message)
        if was_full and self.bytes < _FULL_BYTES:
            for feed in self.feeds:
                feed.wake()
        return message

    def close(self) -> None:
        for feed in list(self.feeds):
            feed.remove(self)


class Feeds:
    """Opens the agent's feeds, and has them work one at a time."""

    def __init__(self, state: State) -> None:
        self.state = state
        self.idle: dict[Plan, Feed] = {}  # for each plan, an up-to-date feed that others can merge into
        self._turn = asyncio.Lock()

    async def wait_turn(self) -> None:
        """Lets one feed work in each turn of the loop, so that however many are due, a turn stays short."""
        async with self._turn:
            await asyncio.sleep(0)

    def open(self, plan: Plan, outbox: Outbox, *, updates_only: bool = False, follow: bool = True) -> Feed:
        """Start a feed. It puts a sync_response in the outbox after its first round, and after each poll."""
        feed = Feed(self, plan, outbox)
        feed.cursor = Cursor(
            self.state, plan.queries, feed.wake if follow else None, suppress=plan.sample is Send.CHANGED
        )
        feed.updates_only = updates_only
        feed.poll()
        return feed


class Feed:
    """A task that runs one cursor's rounds as its plan says, and copies the messages to its subscribers' outboxes."""

    cursor: Cursor

    def __init__(self, feeds: Feeds, plan: Plan, outbox: Outbox) -> None:
        self._feeds, self._plan = feeds, plan
        self._outboxes: set[Outbox] = set()
        self._woken = asyncio.Event()
        self._polls = 0
        self._sync_due = False
        self.updates_only = False
        now = time.monotonic()
        self._change_at = now
        self._sample_at = now + plan.sample_seconds
        self._heartbeat_at = now + plan.heartbeat_seconds
        self._task = asyncio.create_task(self._run())
        self._add(outbox)

    def wake(self) -> None:
        self._woken.set()

    def poll(self) -> None:
        self._polls += 1
        self.wake()

    def _add(self, outbox: Outbox) -> None:
        self._outboxes.add(outbox)
        outbox.feeds.add(self)

    def remove(self, outbox: Outbox) -> None:
        self._outboxes.remove(outbox)
        outbox.feeds.remove(self)
        if not self._outboxes:
            self._task.cancel()
            self.cursor.close()
            if self._feeds.idle.get(self._plan) is self:
                del self._feeds.idle[self._plan]

    async def _run(self) -> None:
        try:
            while self._outboxes:
                self._woken.clear()
                if min(outbox.bytes for outbox in self._outboxes) >= _FULL_BYTES:
                    await self._woken.wait()
                elif self._due_at > time.monotonic():
                    await self._wait_for_work()
                else:
                    await self._feeds.wait_turn()
                    await self._advance()
        except Exception as error:
            for outbox in self._outboxes:
                outbox.failure = error
                outbox.ready.set()

    @property
    def _due_at(self) -> float:
        """When there is next work to do, as things stand."""
        if self.cursor.in_round or self._sync_due or self._polls:
            return -math.inf
        change_at = self._change_at if self._plan.on_change and self.cursor.behind else math.inf
        return min(self._sample_at, self._heartbeat_at, change_at)

    async def _advance(self) -> None:
        """Do the next piece of work."""
        plan, now = self._plan, time.monotonic()
        if self.cursor.in_round:
            self._deliver(await self.cursor.step())
            if plan.sample is Send.COUNTERS:  # the client left the interval to us, so large tables stretch it
                self._sample_at += (time.monotonic() - now) * _PAUSE_PER_SECOND_OF_WORK
        elif self._sync_due:
            self._sync_due = False
            for outbox in self._outboxes:
                outbox.put([encoding.SYNC_RESPONSE])
        elif self._polls:
            self._polls -= 1
            if self.updates_only:
                await self._feeds.state.refresh(plan.queries)  # or counters would be sent once, as new leaves
                self.cursor.skip()
            else:
                await self._begin_refreshed_round(Send.ALL)
            self._sync_due = True
        elif now >= self._heartbeat_at:
            await self._begin_refreshed_round(Send.ALL)
            self._heartbeat_at = _next_tick(self._heartbeat_at, plan.heartbeat_seconds)
        elif plan.on_change and self.cursor.behind and now >= self._change_at:
            outputs = self.cursor.begin(Send.STEADY)
            pause = (time.monotonic() - now) * _PAUSE_PER_SECOND_OF_WORK
            self._change_at = now + min(pause + _PAUSE_PER_SUBSCRIBER * (len(self._outboxes) - 1), _LONGEST_PAUSE)
            self._deliver(outputs)
        elif now >= self._sample_at:
            await self._begin_refreshed_round(plan.sample)
            self._sample_at = _next_tick(self._sample_at, plan.sample_seconds)

    async def _begin_refreshed_round(self, send: Send) -> None:
        await self._feeds.state.refresh(self._plan.queries)
        await self._feeds.wait_turn()  # the counters of many feeds may arrive together
        self._deliver(self.cursor.begin(send))

    def _deliver(self, outputs: list[Output]) -> None:
        """Put the outputs in every outbox, and move the subscribers that have fallen behind to feeds of their own."""
        now = time.time_ns()
        messages: list[bytes] = []
        for query, changes, final in outputs:
            # A cache ignores a delete that is not later than the value that it holds.
            messages += encoding.notifications(now - 1 if final else now, query.prefix, changes)
        if not messages:
            return
        for outbox in self._outboxes:
            outbox.put(messages)
        for outbox in [outbox for outbox in self._outboxes if outbox.bytes > _BEHIND_BYTES]:
            if len(self._outboxes) > 1:
                own = Feed(self._feeds, self._plan, outbox)
                own.cursor = self.cursor.copy(own.wake)
                self.remove(outbox)

    @property
    def _up_to_date(self) -> bool:
        return not (self.cursor.in_round or self.cursor.behind or self._sync_due or self._polls)

    async def _wait_for_work(self) -> None:
        if self._plan.on_change and not self.cursor.behind and self._merge_into_equal_feed():
            return
        wake_at = self._due_at
        with suppress(TimeoutError):
            async with asyncio.timeout(None if wake_at == math.inf else wake_at - time.monotonic()):
                await self._woken.wait()

    def _merge_into_equal_feed(self) -> bool:
        """Hand the subscribers to an up-to-date feed with the same plan, if there is one; else offer this one."""
        other = self._feeds.idle.get(self._plan, self)
        if other is self or not other._up_to_date:
            self._feeds.idle[self._plan] = self
            return False
        other._sample_at = min(other._sample_at, self._sample_at)
        other._heartbeat_at = min(other._heartbeat_at, self._heartbeat_at)
        for outbox in list(self._outboxes):
            other._add(outbox)
            self.remove(outbox)
        other.wake()
        return True


def _next_tick(last: float, interval: float) -> float:
    """When a timer is next due. Ticks keep their phase; those that a slow round or client has missed are skipped."""
    return last + interval * (1 + (time.monotonic() - last) // interval)
