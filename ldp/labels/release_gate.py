"""Keeps a Label Release back while the forwarding manager hangs or is away.

The data plane goes on sending with the label meanwhile, and the peer would give it another meaning. So it would after
the first message of a new session, which shows it that we have dropped the labels of the last.
"""

import asyncio
from collections.abc import Awaitable, Callable

from ldp.codec.codes import MessageType
from ldp.session_api import AboutSession, Close, Send


class ReleaseGate:
    """Passes messages to `send` in each session's order. From a release on, they wait until `confirm` has returned."""

    def __init__(self, send: Callable[[AboutSession], object], confirm: Callable[[], Awaitable[None]]) -> None:
        self._send, self._confirm = send, confirm
        self._asked: dict[int, list[AboutSession]] = {}  # By session, what the present confirmation lets go.
        self._waiting: dict[int, list[AboutSession]] = {}  # And what needs the next.
        self._ended, self._ended_when_confirmed = 0, -1  # How many sessions have. So may an earlier process's.
        self._due = asyncio.Event()
        self._due.set()

    def count_ended_sessions(self, count: int) -> None:
        if count != self._ended:
            self._ended = count
            self._due.set()

    def send(self, message: AboutSession) -> None:
        is_behind = message.id in self._asked or message.id in self._waiting
        kinds = message.counts if isinstance(message, Send) else {}
        greets = MessageType.ADDRESS in kinds and self._ended != self._ended_when_confirmed
        if greets or MessageType.LABEL_RELEASE in kinds or (is_behind and not isinstance(message, Close)):
            self._waiting.setdefault(message.id, []).append(message)
            self._due.set()
        else:
            self._send(message)

    def clear(self) -> None:
        """Drop all that waits, since the sessions have ended."""
        self._asked, self._waiting = {}, {}

    async def run(self) -> None:
        while True:
            await self._due.wait()
            self._due.clear()
            self._asked, self._waiting, ended = self._waiting, {}, self._ended
            await self._confirm()
            asked, self._asked, self._ended_when_confirmed = self._asked, {}, ended
            for messages in asked.values():
                for message in messages:
                    self._send(message)
