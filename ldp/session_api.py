"""What ldp-wire and ldp-labels say to each other: ordered messages about operational sessions.

Sessions are not in a table, since none outlives the link: when it is lost, ldp-wire closes them all (in silence with
graceful restart), and ldp-labels takes each as SessionDown(graceful=True). Messages about an unknown
session are ignored.

Flow control is per session and works both ways. ldp-wire stops reading from a peer while more than RECEIVE_WINDOW bytes
await their Consumed. ldp-labels holds back its bulk advertisements between Congested(True) and Congested(False).
"""

from msgspec import Struct

from ipc.table import Table
from ldp.codec.codes import Status
from ldp.codec.framing import LdpId
from ldp.codec.initialization import FtSession

RECEIVE_WINDOW = 1 << 20
LABELS_MESSAGE_IDS = 0x8000_0000  # ldp-labels numbers its messages from here up, and ldp-wire stays below.
MAX_RESTART_SECONDS = 1800 + 3600  # The longest reconnect and recovery times of RFC 9070. A peer can ask for months.


class PeerRoutes:
    """ldp-wire lists the peers' transport addresses, and ldp-labels, which has the routes, says where each leads."""

    def __init__(self) -> None:
        self.addresses: Table[str, bool] = Table("transport-addresses", str, bool)
        # The interface indexes of the next hops. An address with no route, or only a default route, has no row.
        self.interfaces: Table[str, frozenset[int]] = Table("transport-routes", str, frozenset[int])


# From ldp-wire to ldp-labels.


class Session(Struct, frozen=True, kw_only=True, tag=True):
    """A session has become operational or, if its ID is known, has changed."""

    id: int  # The incarnation: never reused while the link lasts.
    peer: LdpId
    local: LdpId
    transport_address: str  # The peer's.
    local_address: str = ""
    targets: frozenset[str] = frozenset()  # The peer's address in each targeted adjacency.
    families: frozenset[int]  # The IP versions (4, 6) whose addresses and bindings are exchanged (RFC 7552 section 7).
    links: frozenset[tuple[int, int]] = frozenset()  # The interface index and IP version of each link adjacency.
    on_demand: bool = False
    max_pdu_length: int = 4096
    # These three hold if we have enabled the capability and the peer has announced it.
    typed_wildcard: bool = False
    end_of_lib: bool = False
    upstream_labels: bool = False
    # The peer's FT Session TLV, if we sent one too: we then help it to restart, and it helps us.
    peer_restart: FtSession | None = None
    restart: bool = False  # We told the peer that we preserve our forwarding state.
    reconnect_seconds: int = 120  # As configured here for this peer.
    recovery_seconds: int = 120
    withhold_labels: bool = False  # We could not forward the peer's labelled packets: it gets only implicit null.
    keeps_seconds: int = 180  # For how long after the session has ended here the peer may go on using our labels.
    kept_labels: bool = False  # It may still have those of an earlier session.


class SessionDown(Struct, frozen=True, tag=True):
    """A session has ended."""

    id: int
    graceful: bool  # Communication was lost, as opposed to ended on purpose or over a protocol error.


class Released(Struct, frozen=True, tag=True):
    """The peer of a session that has ended knows that it is for good, and so keeps none of our labels."""

    id: int
    peer: LdpId


class Received(Struct, frozen=True, tag=True):
    """Whole address and label messages and advisory Notifications, back to back. Only their lengths are checked."""

    id: int
    data: bytes


class Congested(Struct, frozen=True, tag=True):
    """The peer has fallen behind in reading, or has caught up."""

    id: int
    congested: bool


ToLabels = Session | SessionDown | Released | Received | Congested

# From ldp-labels to ldp-wire.


class Restarting(Struct, frozen=True, tag=True):
    """Whether ldp-labels has preserved state from before a restart.

    It is the first message of a link, and no session is opened before it. It is repeated when the answer changes.
    """

    seconds_left: float  # Of the MPLS Forwarding State Holding timer; 0 if no state was preserved.


class Send(Struct, frozen=True, tag=True):
    """Messages for the peer."""

    id: int
    bodies: list[bytes]  # Each is whole messages for one PDU: at most `max_pdu_length - 10` bytes.
    counts: dict[int, int]  # How many messages of each type.
    error: str | None = None  # The last advisory Notification among them about a mistake of the peer's.


class Consumed(Struct, frozen=True, tag=True):
    """This much of the data of Received has been dealt with."""

    id: int
    size: int


class Close(Struct, frozen=True, tag=True):
    """Send a fatal Notification and end the session. Advisory ones go in a Send."""

    id: int
    status: Status
    reason: str
    message_id: int = 0
    message_type: int = 0


class Synchronised(Struct, frozen=True, tag=True):
    """The peer has sent End-of-LIB for every family of the session. ldp-wire times out one that does not."""

    id: int


AboutSession = Send | Consumed | Close | Synchronised
ToWire = Restarting | AboutSession
