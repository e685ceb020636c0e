"""What the processes exchange about Ethernet pseudowires.

The agent configures forwarding and ldp-labels. forwarding tells ldp-labels about the local end of each pseudowire,
ldp-labels answers with what was signalled, and forwarding joins the two and reports the result to the agent.
"""

from collections.abc import Collection
from enum import IntFlag, StrEnum

from msgspec import Struct

from forwarding.addresses import address_text, is_global
from forwarding.api import Host
from ipc.table import Table

CIRCUITS_FILE = "circuits.json"  # in the state directory: the ports to close at boot
ETHERNET = 5  # the PW type of raw mode (RFC 4448)
_STACKED_KINDS = ("vlan", "macvlan", "ipvlan")

PwKey = tuple[str, int]  # the peer's address as canonical text, and the PW ID


class Fault(IntFlag):
    """The bits of a PW status (RFC 4446 section 3.5, RFC 6870 section 3.1)."""

    NOT_FORWARDING = 0x01
    CIRCUIT_RECEIVE_FAULT = 0x02
    CIRCUIT_TRANSMIT_FAULT = 0x04
    PSN_RECEIVE_FAULT = 0x08
    PSN_TRANSMIT_FAULT = 0x10
    STANDBY = 0x20


def fault_names(status: int) -> list[str]:
    """The bits of a status as state shows them, such as "not-forwarding". Unknown ones are in hex."""
    names = [str(fault.name).lower().replace("_", "-") for fault in Fault if status & fault]
    unknown = status & ~sum(Fault)
    return [*names, f"{unknown:#010x}"] if unknown else names


class Reason(StrEnum):
    """What keeps a pseudowire down."""

    NOT_INSTALLED = "not-installed"
    CIRCUIT_DOWN = "circuit-down"
    NO_SESSION = "no-session"
    NO_LOCAL_LABEL = "no-local-label"
    NO_REMOTE_LABEL = "no-remote-label"
    LABEL_RELEASED = "label-released"
    TYPE_MISMATCH = "type-mismatch"
    CONTROL_WORD_MISMATCH = "control-word-mismatch"
    MTU_MISMATCH = "mtu-mismatch"
    NO_LSP = "no-lsp"
    REMOTE_FAULT = "remote-fault"


class Pseudowire(Struct, frozen=True):
    """The configuration of one pseudowire. A static one has both labels, and a signalled one neither."""

    interface: str
    peer: str
    pw_id: int
    mtu: int | None = None  # None: the interface's
    control_word: bool = True  # preferred or, if static, used
    transmit_label: int | None = None
    receive_label: int | None = None

    @property
    def key(self) -> PwKey:
        return self.peer, self.pw_id

    @property
    def static(self) -> bool:
        return self.receive_label is not None


def addresses_behind(host: Host, ports: Collection[str], leaving: Collection[tuple[str, bytes]] = ()) -> dict[str, str]:
    """For each of these ports through which the host has a global address, one such address and where it is.

    It may be on the port, on a VLAN or macvlan over it, or on its bridge or bond. `leaving` has links and addresses
    that do not count.
    """
    links = host.interfaces
    found: dict[int, str] = {}
    for own in host.addresses.values():
        link = links.get(own.ifindex)
        if link and is_global(own.address) and (link.name, own.address) not in leaving:
            found[own.ifindex] = f"{address_text(own.address)} on {link.name}"
    found = {links[i].parent: text for i, text in found.items() if links[i].kind in _STACKED_KINDS} | found
    behind = (
        (link.name, found.get(i) or found.get(link.master or -1)) for i, link in links.items() if link.name in ports
    )
    return {name: text for name, text in behind if text}


class StoredCircuits(Struct):
    """The content of CIRCUITS_FILE."""

    interfaces: list[str]
    format: int = 1


class LocalEnd(Struct, frozen=True, array_like=True):
    """What is signalled about our end."""

    mtu: int
    status: int  # Fault bits


class RemoteEnd(Struct, frozen=True, array_like=True):
    """The peer's Label Mapping, with the latest status."""

    label: int
    control_word: bool
    mtu: int | None
    status: int | None  # None: the peer withdraws its label instead
    vccv: bool = False  # it takes LSP ping in the associated channel
    group: int = 0
    stale: bool = False  # kept for a graceful restart


class Binding(Struct, frozen=True, array_like=True):
    """What signalling has made of a pseudowire."""

    label: int | None  # ours
    control_word: bool  # what we advertise
    remote: RemoteEnd | None = None
    ldp_peer: str = ""
    local_address: str = ""  # of the session
    reason: Reason | None = None
    detail: str = ""


class Signalling:
    """The tables between forwarding and ldp-labels.

    `local_ends` is empty while forwarding starts, so a missing row means "unknown": keep what it last said.
    """

    def __init__(self) -> None:
        self.local_ends: Table[PwKey, LocalEnd] = Table("pseudowire-ends", PwKey, LocalEnd)  # from forwarding
        self.bindings: Table[PwKey, Binding] = Table("pseudowire-bindings", PwKey, Binding)  # from ldp-labels


class TunnelLsp(Struct, frozen=True, array_like=True):
    """The LSP that carries the pseudowires to one peer."""

    owner: str  # with `name`, the key of its LFIB entry
    name: str
    fec: int


class PseudowireState(Struct, frozen=True, array_like=True):
    """The state of one pseudowire, which is up if there is no reason."""

    config: Pseudowire
    local: LocalEnd
    binding: Binding
    lsp: TunnelLsp | None
    reason: Reason | None
    detail: str
    changed_ns: int = 0  # when it last went up or down; 0 if that was before forwarding started


class Tables:
    """The tables between the agent and forwarding, by name."""

    def __init__(self) -> None:
        self.config: Table[str, Pseudowire] = Table("pseudowires", str, Pseudowire)  # from the agent
        self.states: Table[str, PseudowireState] = Table("pseudowire-states", str, PseudowireState)


class Traffic(Struct, frozen=True, array_like=True):
    """A pseudowire's counters. "Sent" is from the circuit to the peer."""

    sent_frames: int = 0
    sent_octets: int = 0
    received_frames: int = 0
    received_octets: int = 0
    too_big_frames: int = 0
    dropped_frames: int = 0


class ReadTraffic(Struct, frozen=True, tag=True):
    """Returns dict[str, Traffic], by name, for the pseudowires that the data plane has."""
