"""What the client of zebra shares with the rest of the forwarding manager."""

from collections.abc import Callable
from typing import NamedTuple

from forwarding import api
from forwarding.api.bgp import ZebraState
from forwarding.api.label_ranges import LabelRange
from forwarding.rib.bgp_next_hops import ZebraNextHops
from ipc.table import Table, Value


class Tables(NamedTuple):
    """The client writes the first two, and reads the rest."""

    state: Value[ZebraState | None]
    next_hops: ZebraNextHops
    host: api.Host
    ldp_lsp: Callable[[int], api.LabelledHops]  # the LSP table's answer for a prefix
    igp_synchronized: Table[str, bool]
    ldp_ranges: Value[tuple[LabelRange, ...]]  # as configured, with any that zebra has refused
    static_labels: Table[int, bool]
