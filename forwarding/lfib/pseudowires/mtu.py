"""Whether the core's links have room for a pseudowire's frames."""

from collections.abc import Iterable
from typing import NamedTuple

from forwarding.api import IMPLICIT_NULL
from forwarding.api.pseudowires import PseudowireState
from forwarding.host.links import Host
from forwarding.lfib.lsp_table import Lsp
from forwarding.lfib.mpls_interfaces import InterfaceInstaller

_ETHERNET_HEADER, _LABEL, _CONTROL_WORD = 14, 4, 4


class Demand(NamedTuple):
    name: str
    state: PseudowireState
    tunnel: Lsp
    refused: int  # the MTU that the largest frame needed which was dropped; VLAN tags make it exceed the pseudowire's


def mtu_problems(host: Host, interfaces: InterfaceInstaller, demands: Iterable[Demand]) -> list[str]:
    """One problem for each link that is too small, which names the pseudowire that needs the most."""
    most: dict[int, tuple[int, str]] = {}
    for name, state, tunnel, refused in demands:
        frame = _ETHERNET_HEADER + state.local.mtu + _CONTROL_WORD * state.binding.control_word + _LABEL
        for path in tunnel.paths:
            needed = max(frame + _LABEL * sum(label != IMPLICIT_NULL for label in path.labels), refused)
            if needed > most.get(path.ifindex, (0, ""))[0]:
                most[path.ifindex] = needed, name
    return [
        f"pseudowire {name} needs an MTU of {needed} on {host.name(ifindex)}, which has {mtu}"
        for ifindex, (needed, name) in sorted(most.items())
        if needed > (mtu := interfaces.mtu(ifindex))
    ]
