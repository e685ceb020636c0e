"""The bindings on disk, from which a graceful restart resumes.

The file is a journal of JSON lines: a header, then changes. Each change is written before any peer can hear of it, so
SIGKILL loses nothing. It is never synced: whatever loses the page cache loses the forwarding state too.
"""

import logging
import os
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Annotated, BinaryIO, NamedTuple

import msgspec
from msgspec import Meta, Struct

from forwarding.api import CHECKPOINT_FILE, FIRST_LABEL, LAST_LABEL, LdpBindings, LdpPeer
from forwarding.api.pseudowires import Binding, PwKey, RemoteEnd
from ipc import fec as fecs
from ipc.fec_table import ABSENT, Column, FecTable
from ipc.files import boot_id, replacing, set_aside
from ipc.table import Table

log = logging.getLogger(__name__)

FORMAT = 1
_CELLS_PER_LINE = 8192
_SLACK_CELLS = 100_000
_LINE_CELLS = 10  # What a line costs by itself. An address counts as one cell.


class _Header(Struct):
    format: int
    boot_id: str = ""


class _Peer(Struct, tag="peer"):
    name: str
    addresses: list[Annotated[str, Meta(pattern="^([0-9a-f]{8}|[0-9a-f]{32})$")]]
    interfaces: list[int]
    stale_until: float | None = None


class _PeerGone(Struct, tag="peer-gone"):
    name: str


class _Labels(Struct, tag="labels"):
    owner: str  # "local", or a peer.
    fecs: list[int]  # length << 32 | address, or (256 + length) << 128 | address
    labels: list[int]  # 0xFFFFFFFF removes the binding.


_Label = Annotated[int, Meta(ge=FIRST_LABEL, le=LAST_LABEL)]
_Word = Annotated[int, Meta(ge=0, le=0xFFFF_FFFF)]


class _RemoteEnd(Struct):
    label: _Label
    control_word: bool
    mtu: _Word | None
    status: _Word | None
    vccv: bool
    group: _Word


class _Pseudowire(Struct, tag="pseudowire"):
    address: str
    pw_id: _Word
    label: _Label | None = None  # None removes the pseudowire.
    peer: str = ""
    remote: _RemoteEnd | None = None


class Preserved(NamedTuple):
    """The bindings that an earlier process left."""

    peers: dict[str, LdpPeer]
    labels: FecTable  # The column LOCAL, and one per peer.
    pseudowires: Mapping[PwKey, Binding] = {}


def parse(lines: Iterable[bytes], this_boot: str) -> Preserved | None:
    """The bindings in a journal, or None if the host has rebooted since. Raises ValueError."""
    whole = (line for line in lines if line.endswith(b"\n"))  # The writer may have been killed in its last line.
    header = msgspec.json.decode(next(whole, b""), type=_Header)
    if header.format != FORMAT:
        raise ValueError(f"it has format {header.format}, and this release knows only {FORMAT}")
    if header.boot_id != this_boot:
        return None
    peers: dict[str, LdpPeer] = {}
    labels = FecTable("preserved")
    pseudowires: dict[PwKey, Binding] = {}
    for record in map(msgspec.json.Decoder(_Peer | _PeerGone | _Labels | _Pseudowire).decode, whole):
        match record:
            case _Peer():
                addresses = frozenset(map(bytes.fromhex, record.addresses))
                peers[record.name] = LdpPeer(addresses, frozenset(record.interfaces), record.stale_until)
            case _PeerGone():
                peers.pop(record.name, None)
            case _Labels():
                if not (all(map(_is_fec, record.fecs)) and all(map(_is_cell, record.labels))):
                    raise ValueError(f"the bindings of {record.owner!r} are not FECs and labels")
                labels[record.owner].set_many(record.fecs, record.labels)
            case _Pseudowire(label=None):
                pseudowires.pop((record.address, record.pw_id), None)
            case _Pseudowire():
                remote = RemoteEnd(*msgspec.structs.astuple(record.remote)) if record.remote else None
                pseudowires[record.address, record.pw_id] = Binding(record.label, True, remote, record.peer)
    return Preserved(peers, labels, pseudowires)


def _is_fec(number: int) -> bool:
    return 0 <= number < 33 << 32 or 0 <= number - fecs.IPV6_BASE < 129 << 128


def _is_cell(number: int) -> bool:
    return 0 <= number <= LAST_LABEL or number == ABSENT


class Checkpoint:
    """Reads the journal at start, and appends each change of the bindings to it."""

    def __init__(self, state_dir: Path, bindings: LdpBindings, pseudowires: Table[PwKey, Binding]) -> None:
        self._path, self._bindings, self._pseudowires = state_dir / CHECKPOINT_FILE, bindings, pseudowires
        self._file: BinaryIO | None = None
        self._cells = 0  # In the file.
        self._failing = False
        bindings.peers.watch(self._peers_changed)
        bindings.labels.watch(self._labels_changed)
        pseudowires.watch(lambda keys: self._append(map(self._pseudowire_record, keys)))

    def load(self, max_age: float) -> Preserved | None:
        """The preserved bindings, or None if there are none that can be used."""
        try:
            with self._path.open("rb") as file:
                if (age := time.time() - os.fstat(file.fileno()).st_mtime) > max_age:
                    log.info("not restarting gracefully: LDP was stopped %.0f s ago, too long for its labels", age)
                    return None
                return parse(file, boot_id())
        except FileNotFoundError:
            return None
        except (OSError, ValueError, RecursionError, msgspec.MsgspecError) as error:
            aside = set_aside(self._path)
            log.warning("not restarting gracefully: cannot read %s (%s); moving it to %s", self._path, error, aside)
            return None

    def maintain(self, wanted: bool) -> None:
        """Create, compact, touch or delete the journal.

        Call it every few seconds: the file's age tells the next process for how long LDP was stopped.
        """
        try:
            if not wanted:
                self._discard()
            elif self._file and self._cells <= _SLACK_CELLS + 2 * self._live_cells():
                os.utime(self._file.fileno())
            else:
                self._rewrite()
        except OSError as error:
            self._fail(error)

    def close(self) -> None:
        file, self._file = self._file, None
        if file:
            with suppress(OSError):
                file.close()

    def _live_cells(self) -> int:
        addresses = sum(_LINE_CELLS + len(row.addresses) for row in self._bindings.peers.values())
        return addresses + _LINE_CELLS * len(self._pseudowires) + sum(map(len, self._bindings.labels.columns()))

    def _rewrite(self) -> None:
        self.close()
        with replacing(self._path) as draft:
            self._file, self._cells = os.fdopen(os.dup(draft.fileno()), "wb"), 0  # It stays open, to be appended to.
            self._write([_Header(FORMAT, boot_id()), *map(self._peer_record, self._bindings.peers)])
            for column in self._bindings.labels.columns():
                self._write(self._label_records(column, column.fecs(), column.values()))
            self._write(map(self._pseudowire_record, self._pseudowires))
        self._failing = False

    def _peers_changed(self, names: Iterable[str]) -> None:
        self._append(map(self._peer_record, names))

    def _labels_changed(self, column: Column, run: Sequence[int], old: Sequence[int], new: Sequence[int]) -> None:
        self._append(self._label_records(column, run, new))

    def _peer_record(self, name: str) -> _Peer | _PeerGone:
        row = self._bindings.peers.get(name)
        self._cells += _LINE_CELLS + (len(row.addresses) if row else 0)
        if row is None:
            return _PeerGone(name)
        return _Peer(name, sorted(address.hex() for address in row.addresses), sorted(row.interfaces), row.stale_until)

    def _pseudowire_record(self, key: PwKey) -> _Pseudowire:
        self._cells += _LINE_CELLS
        if (row := self._pseudowires.get(key)) is None:
            return _Pseudowire(*key)
        # A mapping that the present session has not repeated must not outlive that one too.
        end = None if row.remote and row.remote.stale and row.local_address else row.remote
        remote = _RemoteEnd(end.label, end.control_word, end.mtu, end.status, end.vccv, end.group) if end else None
        return _Pseudowire(*key, row.label, row.ldp_peer, remote)

    def _label_records(self, column: Column, run: Sequence[int], labels: Sequence[int]) -> Iterator[_Labels]:
        self._cells += _LINE_CELLS + len(run)
        for at in range(0, len(run), _CELLS_PER_LINE):
            yield _Labels(column.name, list(run[at : at + _CELLS_PER_LINE]), list(labels[at : at + _CELLS_PER_LINE]))

    def _append(self, records: Iterable[Struct]) -> None:
        try:
            self._write(records)
        except OSError as error:
            self._fail(error)

    def _write(self, records: Iterable[Struct]) -> None:
        if self._file:
            self._file.writelines(msgspec.json.encode(record) + b"\n" for record in records)
            self._file.flush()

    def _discard(self) -> None:
        self.close()
        for path in (self._path, self._path.with_suffix(".new")):  # a crash may have left a draft
            path.unlink(missing_ok=True)

    def _fail(self, error: OSError) -> None:
        """Delete the journal after an error: one with a gap would bring back wrong labels."""
        if not self._failing:
            log.warning(
                "cannot write %s (%s): a restart will not be graceful until that ends", self._path, error.strerror
            )
        self._failing = True
        with suppress(OSError):
            self._discard()
