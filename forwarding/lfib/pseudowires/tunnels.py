"""The LSP to each peer of a pseudowire."""

from collections.abc import Callable, Collection, Iterable, Sequence
from typing import NamedTuple

from forwarding import api
from forwarding.api.pseudowires import TunnelLsp
from forwarding.dataplane import Kind, Path
from forwarding.lfib.manager import LfibManager
from ipc import fec as fecs


class Tunnel(NamedTuple):
    """The LSP to one peer, or why there is none."""

    lsp: TunnelLsp | None = None
    paths: tuple[Path, ...] = ()
    reason: str = ""


class Tunnels:
    """Follows the LSPs to the peers. `on_changed` is called with the peers whose tunnel has changed."""

    def __init__(self, lfib: LfibManager, on_changed: Callable[[Collection[str]], None]) -> None:
        self._lfib, self._on_changed = lfib, on_changed
        self.by_peer: dict[str, Tunnel] = {}
        self._hosts: dict[int, str] = {}  # the peers, by their host prefixes
        lfib.resolver.watchers.append(lambda: self._resolve(list(self.by_peer)))
        lfib.state.ldp.watch(lambda _, changed, _old, _new: self._entries_changed(changed))

    def follow(self, peers: Collection[str]) -> None:
        """Follow these peers, and no others."""
        self._hosts = {fecs.parse(peer): peer for peer in peers}
        self.by_peer = {peer: tunnel for peer, tunnel in self.by_peer.items() if peer in peers}
        self._resolve([peer for peer in peers if peer not in self.by_peer])

    def _entries_changed(self, changed: Sequence[int]) -> None:
        if self._hosts:
            self._resolve(map(self._hosts.__getitem__, self._hosts.keys() & changed))

    def _resolve(self, peers: Iterable[str]) -> None:
        found = {peer: self._find(peer) for peer in peers}
        if changed := [peer for peer, tunnel in found.items() if tunnel != self.by_peer.get(peer)]:
            self.by_peer.update(found)
            self._on_changed(changed)

    def _find(self, peer: str) -> Tunnel:
        """A static LSP that covers the peer, or LDP's for exactly its address: a shorter FEC ends somewhere else."""
        host, state = fecs.parse(peer), self._lfib.state
        found = self._lfib.resolver.resolve(fecs.address(host))
        if found.fec is None:
            return Tunnel(reason=found.reason)
        static, prefix = self._lfib.installer.static[Kind.PREFIX].get(found.fec), fecs.to_text(found.fec)
        if static is not None and found.static:
            return Tunnel(TunnelLsp("static", static, found.fec), found.paths)
        installed = state.path_sets.get(state.paths.get(host), api.LdpPaths())
        if static is not None:
            why = f"the static LSP {static} has its prefix, and takes packets from only one interface"
        elif found.fec != host:
            why = f"there is no route to {fecs.to_text(host)}, and the LSP of {prefix} may end before it"
        elif installed.reason or not installed.paths:
            why = installed.reason or "it is being installed"
        else:
            return Tunnel(TunnelLsp("ldp", prefix, host), found.paths)
        return Tunnel(reason=f"there is no LSP to {peer}: {why}")
