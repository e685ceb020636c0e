"""Reserves our labels with zebra's label manager, so that it gives none of them to bgpd or to segment routing."""

from collections.abc import Collection, Iterable

from forwarding.api.label_ranges import LabelRange, merged, without
from forwarding.rib.zebra import zapi
from forwarding.rib.zebra.connection import Connection

_MOST_PARTS = 4096  # into which a range is cut, which bounds the number of requests


class LabelReservation:
    """The ranges that one connection holds. zebra frees them when it ends."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._held: dict[LabelRange, list[LabelRange]] = {}  # the granted parts of each range that was wanted
        self._granted: set[LabelRange | None] = set()
        connection.handlers[connection.dialect.get_label_chunk] = self._note_answer

    @property
    def reserved(self) -> tuple[LabelRange, ...]:
        return merged(part for parts in self._held.values() for part in parts)

    async def reserve(self, wanted: Collection[LabelRange], taken: Iterable[LabelRange]) -> tuple[LabelRange, ...]:
        """Hold these ranges and no others, without asking for the `taken` labels. Returns what is not held of them.

        zebra refuses a whole request without saying which labels are in use, so such a range is asked for in halves.
        """
        dialect, taken = self._connection.dialect, tuple(taken)
        for unwanted in self._held.keys() - wanted:
            for part in self._held.pop(unwanted):
                self._connection.send(zapi.release_label_chunk(dialect, *part))
        asking = [(whole, part) for whole in wanted if not self._held.get(whole) for part in without([whole], taken)]
        while asking:
            self._granted.clear()
            self._connection.send(b"".join(zapi.get_label_chunk(dialect, *part) for _, part in asking))
            await self._connection.sync()
            asked, asking = asking, []
            for whole, (first, last) in asked:
                if (first, last) in self._granted:
                    self._held.setdefault(whole, []).append((first, last))
                elif last - first > (whole[1] - whole[0]) // _MOST_PARTS:
                    middle = (first + last) // 2
                    asking += [(whole, (first, middle)), (whole, (middle + 1, last))]
        return without(merged(wanted), self.reserved)

    def _note_answer(self, message: zapi.Message) -> None:
        self._granted.add(zapi.decode_label_chunk(message.body))
