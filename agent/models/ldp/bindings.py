"""LDP's bindings as state: the address and fec-label lists, and each peer's totals."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, NamedTuple

from agent.models.base import Agent, Model, Path, Row, Rows, Tree
from agent.models.ldp.instance import FAMILIES, root_path
from agent.models.ldp.labels import LdpLabels
from agent.models.ldp.sessions import Ldp
from agent.models.mpls.static_lsps import NULL_LABELS
from agent.models.routing.forwarding import Forwarding
from agent.models.selection import Selectable, Selection, in_address_order, slices
from forwarding.addresses import address_text
from forwarding.api import FIRST_LABEL, LOCAL, LdpBindings, Lfib
from ipc import fec as fecs
from ipc.fec_table import ABSENT, Column, FecTable
from ipc.settings import Role
from ldp.codec.addresses import address_version
from ldp.codec.labels import Wildcard
from ldp.labels_api import PeerTotals, UpstreamLabels

ADVERTISED, RECEIVED = "advertised", "received"
_NULL_NAMES = {label: name for name, label in NULL_LABELS.items()}


class LdpBindingsState(Model):
    """Renders the labels and addresses that ldp-labels has advertised and received."""

    def __init__(self, agent: Agent) -> None:
        super().__init__(agent)
        forwarding = agent.model(Forwarding)
        self._tables = tables = agent.model(LdpLabels).tables
        self._sessions = agent.model(Ldp).tables.peers
        self._learned = learned = LdpBindings(forwarding.index)
        agent.link(Role.LDP_LABELS).attach(mirrors=[*tables.state, learned.peers, learned.labels])
        for version in FAMILIES:
            labels = _FecLabels(version, tables.advertised, learned.labels, forwarding.lfib)
            agent.view(partial(self._path, version, "bindings", "fec-label"), partial(_identity, labels))
            agent.view(partial(self._path, version), partial(self._control_mode, version))
            view = agent.view(partial(self._path, version, "bindings", "address"), partial(self._addresses, version))
            tables.addresses.watch(view.changed)
            learned.peers.watch(view.changed)
        view = agent.view(lambda: root_path(agent.config, "peers"), self._peers)
        for table in (tables.totals, tables.upstream, learned.peers, self._sessions):
            table.watch(view.changed)

    def _path(self, version: int, *rest: str) -> Path | None:
        if version not in self._tables.config.value.families:
            return None
        return root_path(self.agent.config, "global", "address-families", FAMILIES[version], *rest)

    def _control_mode(self, version: int) -> Tree:
        ordered = self._tables.config.value.families[version].ordered_egress is not None
        return {"label-distribution-control-mode": "ordered" if ordered else "independent"}

    def _addresses(self, version: int) -> Tree | None:
        """The address list of one family. It has room for one owner of an address: we, or else the lowest peer."""
        owners: dict[bytes, Tree] = {address: {"advertisement-type": ADVERTISED} for address in self._tables.addresses}
        for name in sorted(self._learned.peers):
            for address in self._learned.peers[name].addresses:
                owners.setdefault(address, {"advertisement-type": RECEIVED, "peer": _peer_keys(name)})
        texts = {address_text(key): owners[key] for key in sorted(owners) if address_version(key) == version}
        return {(text,): {"address": text, **owner} for text, owner in texts.items()} or None

    def _peers(self) -> Tree | None:
        peers = {tuple(peer): self._peer(str(peer)) for peer, row in self._sessions.items() if row.present}
        return {"peer": peers} if peers else None

    def _peer(self, name: str) -> Tree:
        totals, learned = self._tables.totals.get(name, PeerTotals()), self._learned.peers.get(name)
        labels = {
            "advertised": totals.advertised,
            "unreleased": totals.unreleased,
            "filtered": totals.filtered,
            "stale": totals.stale,
            "refused": totals.refused,
            "requests-sent": totals.requests_sent,
            "requests-received": totals.requests_received,
            "end-of-lib-received": totals.end_of_lib,
        }
        statistics = {
            "total-addresses": len(learned.addresses) if learned else 0,
            "total-labels": totals.accepted + totals.filtered,
            "total-fec-label-bindings": totals.accepted,
        }
        upstream = _upstream(self._tables.upstream.get(name))
        return {**_peer_keys(name), "statistics": statistics, "lsrd-ldp:labels": labels | upstream}


def _identity(rows: Rows[int]) -> Rows[int]:
    return rows


def _peer_keys(name: str) -> Tree:
    lsr_id, _, space = name.partition(":")
    return {"lsr-id": lsr_id, "label-space-id": int(space)}


def _upstream(row: UpstreamLabels | None) -> Tree:
    if row is None:
        return {}
    entries = [
        {"fec": fecs.to_text(fec), "advertisement-type": direction, "label": _NULL_NAMES.get(label, label)}
        for direction, bindings in ((ADVERTISED, row.advertised), (RECEIVED, row.received))
        for fec, label in bindings
    ]
    return {"upstream-assigned": {(entry["fec"], entry["advertisement-type"]): entry for entry in entries}}


class _Source(NamedTuple):
    """One column of bindings."""

    peer: str
    direction: str


@dataclass(frozen=True, eq=False)
class _Shape:
    """The bindings that a FEC has: which source each is from, its null label if it is one, and whether it is in use."""

    bindings: tuple[tuple[int, _Source, str | None, bool], ...]


@lru_cache(maxsize=4096)
def _shape(sources: tuple[_Source, ...], codes: tuple[int, ...]) -> _Shape | None:
    """The shape of a FEC, from one code for each source.

    A code is -1 without a label, else twice the label (16 for any ordinary one), plus one if it is in use.
    """
    bindings = tuple(
        (at, source, _NULL_NAMES.get(code >> 1), bool(code & 1))
        for at, (source, code) in enumerate(zip(sources, codes, strict=True))
        if code >= 0
    )
    return _Shape(bindings) if bindings else None


class _FecLabels(Rows[int], Selectable):
    """The fec-label list of one family, rendered on demand.

    A row's values are the prefix and the cell of every source.
    """

    filters = ("prefix", "lsr-id", "label-space-id")

    def __init__(self, version: int, advertised: FecTable, received: FecTable, lfib: Lfib) -> None:
        self._version, self._lfib = version, lfib
        self._tables = {ADVERTISED: advertised, RECEIVED: received}
        for table in (advertised, received, lfib.used, lfib.ldp):
            table.watch(self._cells_changed)

    def keys(self) -> Iterable[int]:
        return self._keys(self._sources())

    def _keys(self, sources: Iterable[_Source]) -> Sequence[int]:
        columns = [self._tables[source.direction][source.peer] for source in sources]
        return Wildcard(self._version).select(self._lfib.used.fecs(columns)) if columns else []

    def find(self, key: tuple[Any, ...]) -> int | None:
        return fecs.parse(key[0])

    def read(self, keys: Sequence[int]) -> Sequence[Row | None]:
        return self._read_from(self._sources(), keys)

    async def select(self, wanted: Selection) -> Iterator[Sequence[Row | None]]:
        if wanted.prefix is not None and fecs.version(wanted.prefix) != self._version:
            return iter(())
        sources = tuple(source for source in self._sources() if wanted.admits_peer(source.peer))
        keys = in_address_order(wanted.within(partial(self._keys, sources)))
        return map(partial(self._read_from, sources), slices(keys))

    def _read_from(self, sources: tuple[_Source, ...], keys: Sequence[int]) -> Sequence[Row | None]:
        return self._read(sources, keys, lambda column: column.get_many(keys))

    def entry(self, shape: _Shape, /, *values: Any) -> Tree:
        prefix, *labels = values
        peers = {}
        for at, source, null, used in shape.bindings:
            keys = _peer_keys(source.peer) | {"advertisement-type": source.direction}
            peers[tuple(keys.values())] = keys | {"label": null or labels[at], "used-in-forwarding": used}
        return {"fec": prefix, "peer": peers}

    def _sources(self, also: Column | None = None) -> tuple[_Source, ...]:
        """Every column of bindings, in order. `also` counts even if it has just become empty."""
        found = {
            _Source(column.name, direction)
            for direction, table in self._tables.items()
            for column in (*table.columns(), also)
            if column is not None and column.table is table and column.name != LOCAL
        }
        return tuple(sorted(found))

    def _read(
        self,
        sources: tuple[_Source, ...],
        keys: Sequence[int],
        cells: Callable[[Column], Sequence[int]],
        changed: Column | None = None,
    ) -> list[Row | None]:
        """The rows of these FECs, with each column read through `cells`.

        A row must depend on its own FEC's cells alone, since only the FECs whose cells change are reported.
        """
        if not sources:
            return [None] * len(keys)
        table = self._lfib.used
        used = {
            each.name: cells(each) for each in (*table.columns(), changed) if each is not None and each.table is table
        }
        # Our own label is in use where it is swapped for some peer's.
        swapped = map(min, zip([ABSENT] * len(keys), *used.values(), strict=True))
        in_labels = [
            ABSENT if out == ABSENT else label for label, out in zip(cells(self._lfib.in_labels), swapped, strict=True)
        ]
        columns, codes = [], []
        for peer, direction in sources:
            labels = cells(self._tables[direction][peer])
            in_use = in_labels if direction == ADVERTISED else used.get(peer) or [ABSENT] * len(keys)
            columns.append(labels)
            codes.append(
                [
                    -1 if label == ABSENT else 2 * (label if label < FIRST_LABEL else FIRST_LABEL) + (label == live)
                    for label, live in zip(labels, in_use, strict=True)
                ]
            )
        combinations = list(zip(*codes, strict=True))
        shapes = {combination: _shape(sources, combination) for combination in set(combinations)}
        rows = zip(map(shapes.__getitem__, combinations), fecs.to_texts(keys), *columns, strict=True)
        return [row if row[0] else None for row in rows]

    def _cells_changed(self, changed: Column, run: Sequence[int], old: Sequence[int], _new: Sequence[int]) -> None:
        """Report the FECs whose cells changed, with their rows as they were before."""
        if not self.watched or changed is self._lfib.paths or changed.name == LOCAL:
            return
        if keys := Wildcard(self._version).select(run):
            former = dict(zip(run, old, strict=True))

            def cells(column: Column) -> list[int]:
                return list(map(former.__getitem__, keys)) if column is changed else column.get_many(keys)

            self.changed(keys, self._read(self._sources(changed), keys, cells, changed))
