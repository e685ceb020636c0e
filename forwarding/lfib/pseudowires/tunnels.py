"""The LSP to each peer of a pseudowire."""

from collections.abc import Callable, Collection, Iterable

from forwarding.api.pseudowires import TunnelLsp
from forwarding.lfib.lsp_table import Lsp, LspTable
from ipc import fec as fecs


class Tunnels:
    """Follows the LSPs to the peers. `on_changed` is called with the peers whose tunnel has changed."""

    def __init__(self, lsps: LspTable, on_changed: Callable[[Collection[str]], None]) -> None:
        self._lsps, self._on_changed = lsps, on_changed
        self.by_peer: dict[str, Lsp] = {}
        lsps.watchers.append(lambda: self._resolve(list(self.by_peer)))

    def follow(self, peers: Collection[str]) -> None:
        """Follow these peers, and no others."""
        self.by_peer = {peer: tunnel for peer, tunnel in self.by_peer.items() if peer in peers}
        self._resolve([peer for peer in peers if peer not in self.by_peer])

    def _resolve(self, peers: Iterable[str]) -> None:
        found = {peer: self._lsps.entered_by(fecs.address(fecs.parse(peer))) for peer in peers}
        if changed := [peer for peer, tunnel in found.items() if tunnel != self.by_peer.get(peer)]:
            self.by_peer.update(found)
            self._on_changed(changed)


def describe(lsp: Lsp) -> TunnelLsp | None:
    if lsp.fec is None:
        return None
    owner, name = ("ldp", fecs.to_text(lsp.fec)) if lsp.static_name is None else ("static", lsp.static_name)
    return TunnelLsp(owner, name, lsp.fec)
