"""Follows netlink multicast groups from the event loop."""

import asyncio
import errno
from collections.abc import Callable, Iterable

from forwarding.netlink.socket import Netlink

_PER_TURN = 2048  # then other work gets its turn


class Events:
    """A socket that has joined some groups. Calls `on_readable` while events wait; an exception in it ends `run`."""

    def __init__(self, groups: Iterable[int], receive_buffer: int, on_readable: Callable[[], None]) -> None:
        self._netlink = Netlink(groups, receive_buffer)
        self._on_readable = on_readable
        self._errors: asyncio.Queue[Exception] = asyncio.Queue()

    def join(self, group: int) -> None:
        """Hear of one more group from now on."""
        self._netlink.join(group)

    def read(self, most: int = _PER_TURN) -> list[bytes] | None:
        """Some of the datagrams that wait. None means that some were lost: `discard`, then read the tables again."""
        datagrams: list[bytes] = []
        try:
            while len(datagrams) < most and (data := self._netlink.receive()):
                datagrams.append(data)
        except OSError as error:
            if error.errno != errno.ENOBUFS:
                raise
            return None
        return datagrams

    def discard(self) -> None:
        """Drop what waits, which a dump is about to supersede.

        After an overrun the kernel drops every event, silently, until the queue has been emptied.
        """
        while (datagrams := self.read()) is None or len(datagrams) == _PER_TURN:
            pass

    def resume(self) -> None:
        asyncio.get_running_loop().add_reader(self._netlink.socket, self._readable)

    def pause(self) -> None:
        asyncio.get_running_loop().remove_reader(self._netlink.socket)

    async def run(self) -> None:
        """Deliver events until cancelled, or until `on_readable` raises."""
        self.resume()
        try:
            raise await self._errors.get()
        finally:
            self.pause()

    def close(self) -> None:
        self._netlink.close()

    def _readable(self) -> None:
        try:
            self._on_readable()
        except Exception as error:
            self._errors.put_nowait(error)
