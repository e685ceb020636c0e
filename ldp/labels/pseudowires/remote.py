"""The pseudowire mappings of one peer. All are retained, since any may be configured here later."""

from itertools import repeat
from math import inf

from msgspec.structs import replace

from forwarding.api import FIRST_LABEL, LAST_LABEL
from forwarding.api.pseudowires import ETHERNET, RemoteEnd
from ldp.codec.codes import MessageType
from ldp.codec.pseudowires import PwFec, PwMessage, PwWildcard
from ldp.labels.outbox import Outbox

MAX_MAPPINGS = 65536

_Key = tuple[int, int]  # The PW type and the PW ID.


class RemoteEnds:
    """Stores a peer's mappings and their status. Each method that changes any returns their PW IDs."""

    def __init__(self) -> None:
        self.stale_until = inf
        self._ends: dict[_Key, RemoteEnd] = {}
        self._other_types: dict[int, int] = {}  # By PW ID, the latest type that is not Ethernet.

    def __len__(self) -> int:
        return len(self._ends)

    def get(self, pw_id: int) -> RemoteEnd | None:
        """The mapping of an Ethernet pseudowire."""
        return self._ends.get((ETHERNET, pw_id))

    def other_type(self, pw_id: int) -> int | None:
        """The PW type of a mapping with this ID that is not for Ethernet."""
        return self._other_types.get(pw_id)

    def restore(self, pw_id: int, end: RemoteEnd) -> None:
        self._ends[ETHERNET, pw_id] = replace(end, stale=True)

    def receive_mapping(self, pw_type: int, pw_id: int, end: RemoteEnd, outbox: Outbox) -> list[int]:
        """Store a mapping. Release the label that it replaces, and one that we cannot use or have no room for."""
        fec, old = PwFec(pw_id, end.control_word, pw_type, end.group), self._ends.get((pw_type, pw_id))
        if not FIRST_LABEL <= end.label <= LAST_LABEL or (old is None and len(self._ends) >= MAX_MAPPINGS):
            release(fec, end.label, outbox)
            return []
        if old and old.label != end.label and not old.stale:
            release(fec, old.label, outbox)
        self._ends[pw_type, pw_id] = end
        if pw_type != ETHERNET:
            self._other_types[pw_id] = pw_type
        return [pw_id]

    def receive_plain_mappings(self, ids: list[int], ends: list[RemoteEnd], outbox: Outbox) -> list[int]:
        """The same for mappings of Ethernet pseudowires whose labels are usable. If all are new, none needs a look."""
        new = dict(zip(zip(repeat(ETHERNET), ids), ends, strict=True))
        if len(new) == len(ids) <= MAX_MAPPINGS - len(self._ends) and self._ends.keys().isdisjoint(new.keys()):
            self._ends |= new
            return ids
        return [
            pw_id for pw_id, end in zip(ids, ends, strict=True) if self.receive_mapping(ETHERNET, pw_id, end, outbox)
        ]

    def set_status(self, fec: PwFec | PwWildcard, status: int) -> list[int]:
        """Apply a PW status Notification to the mappings that came with a status."""
        keys = [key for key in self._select(fec) if self._ends[key].status is not None]
        for key in keys:
            self._ends[key] = replace(self._ends[key], status=status)
        return [pw_id for _, pw_id in keys]

    def forget(self, fec: PwFec | PwWildcard, label: int | None = None) -> list[int]:
        """Remove the mappings of a FEC that have this label, or any."""
        return self._remove([key for key in self._select(fec) if label in (None, self._ends[key].label)])

    def mark_stale(self, until: float) -> None:
        """Keep the mappings of the session that has ended, but not those of an earlier one."""
        self.drop_stale(PwWildcard())
        self._ends = {key: replace(end, stale=True) for key, end in self._ends.items()}
        self.stale_until = until

    def drop_stale(self, wildcard: PwWildcard) -> list[int]:
        return self._remove([key for key in self._select(wildcard) if self._ends[key].stale])

    def _select(self, fec: PwFec | PwWildcard) -> list[_Key]:
        if isinstance(fec, PwWildcard):
            return [key for key, end in self._ends.items() if fec.covers(key[0], end.group)]
        return [key] if (key := (fec.pw_type, fec.pw_id)) in self._ends else []

    def _remove(self, keys: list[_Key]) -> list[int]:
        for pw_type, pw_id in keys:
            del self._ends[pw_type, pw_id]
            if self._other_types.get(pw_id) == pw_type:
                del self._other_types[pw_id]
        return [pw_id for _, pw_id in keys]


def release(fec: PwFec | PwWildcard, label: int | None, outbox: Outbox) -> None:
    """Send a Label Release, which must have no interface parameters (section 6.5)."""
    bare = replace(fec, mtu=None, vccv=False) if isinstance(fec, PwFec) else fec
    outbox.pseudowire(PwMessage(MessageType.LABEL_RELEASE, bare, label))
