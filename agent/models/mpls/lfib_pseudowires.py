"""The rows that pseudowires have in lsrd-mpls:lfib: the incoming label, and the circuit as its next hop."""

from agent.models.base import Row
from agent.models.mpls.lfib_rows import HopShape, Shape
from forwarding.api import Operation
from forwarding.api.pseudowires import PseudowireState, Traffic


def pseudowire_row(name: str, state: PseudowireState | None, traffic: Traffic | None) -> Row | None:
    if state is None:
        return None
    label, up = state.binding.label, state.reason is None
    leaves = (("owner", "pseudowire"), ("operation", Operation.POP.value), ("installed", up))
    hop = HopShape(False, (("index", "1"), ("interface", state.config.interface), ("active", up)))
    shape = Shape(leaves if up else (*leaves, ("reason", state.detail)), False, label is not None, (hop,), up)
    counts = traffic or Traffic()
    return shape, name, *([] if label is None else [label]), *([counts.received_frames, counts.received_octets] * up)
