"""ietf-mpls: ttl-propagate, label blocks and MPLS interfaces."""

from itertools import pairwise

from agent.datastore.tree import below, changed_keys
from agent.errors import DataError
from agent.models.base import Agent, Model, Tree
from agent.models.routing.forwarding import MPLS, MPLS_PATH, ROUTING, Forwarding
from forwarding import api
from forwarding.api import Feature

_MANAGER_MODE = "ietf-mpls:label-block-alloc-mode-manager"
_BLOCKS = (ROUTING, MPLS, "mpls-label-blocks", "mpls-label-block")
_INTERFACES = (ROUTING, MPLS, "interfaces", "interface")
_MIN_LABELED_PACKET = 68 + 4  # what IPv4 asks of every link, and one label


class Mpls(Model):
    """Hands the MPLS settings to the forwarding manager, and serves how much of each label block is in use."""

    def __init__(self, agent: Agent) -> None:
        super().__init__(agent)
        self._forwarding = agent.model(Forwarding)
        view = agent.view(_BLOCKS[:-1], self._render_blocks)
        self._forwarding.lfib.labels_in_use.watch(view.changed)
        self._forwarding.lfib.status.watch(view.changed)

    def check(self, candidate: Tree, running: Tree) -> None:
        if below(candidate, *_BLOCKS) is not below(running, *_BLOCKS):
            _parse_blocks(candidate)
        interfaces = below(candidate, *_INTERFACES)
        for key in changed_keys(below(running, *_INTERFACES), interfaces):
            if size := below(interfaces, key).get("maximum-labeled-packet"):  # 0 has no effect, RFC 3032 section 3.2
                path = f"{MPLS_PATH}/interfaces/interface[name={key[0]}]/maximum-labeled-packet"
                if size < _MIN_LABELED_PACKET:
                    raise DataError(f"it must be at least {_MIN_LABELED_PACKET}, or 0 for no limit", path)
                self._forwarding.require(Feature.MAXIMUM_LABELED_PACKET, path)

    def apply(self, config: Tree, previous: Tree) -> None:
        tables = self._forwarding.config
        mpls = below(config, ROUTING, MPLS)
        drops = mpls.get("lsrd-mpls:drop-when-lsp-ends-early", False)
        tables.mpls.value = api.MplsConfig(mpls.get("ttl-propagate", True), drops)
        if below(config, *_BLOCKS) is not below(previous, *_BLOCKS):
            tables.blocks.replace(_parse_blocks(config))
        interfaces = below(config, *_INTERFACES)
        for key in changed_keys(below(previous, *_INTERFACES), interfaces):
            if entry := interfaces.get(key):
                limit = entry.get("maximum-labeled-packet") or None
                tables.mpls_interfaces.set(key[0], api.MplsInterfaceConfig(entry.get("mpls-enabled", False), limit))
            else:
                tables.mpls_interfaces.delete(key[0])

    def _render_blocks(self) -> Tree | None:
        lfib = self._forwarding.lfib
        if lfib.status.value is None:
            return None
        state: Tree = {"lsrd-mpls:fecs-without-label": lfib.status.value.starved_fecs}
        in_use = lfib.labels_in_use
        blocks = {
            # The count exists only beside the mode, which a block is taken to have if it names none.
            (name,): {"index": name, "block-allocation-mode": _MANAGER_MODE, "inuse-labels-count": in_use[name]}
            for (name,), block in below(self.agent.config, *_BLOCKS).items()
            if name in in_use and _is_managed(block)
        }
        return state | {"mpls-label-block": blocks} if blocks else state


def _is_managed(block: Tree) -> bool:
    return bool(block.get("block-allocation-mode", _MANAGER_MODE) == _MANAGER_MODE)


def _parse_blocks(config: Tree) -> dict[str, api.LabelBlock]:
    """The label blocks by name. Raises DataError for one that lacks an end or overlaps another."""

    def path(name: str) -> str:
        return f"{MPLS_PATH}/mpls-label-blocks/mpls-label-block[index={name}]"

    blocks = {}
    for (name,), entry in below(config, *_BLOCKS).items():
        first, last = entry.get("start-label"), entry.get("end-label")
        if not isinstance(first, int) or not isinstance(last, int):
            raise DataError(f"a block needs a start-label and an end-label, from 16 to {api.LAST_LABEL}", path(name))
        blocks[name] = api.LabelBlock(first, last, _is_managed(entry))
    for (lower_name, lower), (name, block) in pairwise(sorted(blocks.items(), key=lambda item: item[1].first)):
        if block.first <= lower.last:
            raise DataError(f"it overlaps the block '{lower_name}', {lower.first} to {lower.last}", path(name))
    return blocks
