"""LSP ping in a pseudowire's associated channel: VCCV type 1 (RFC 5085 sections 5.1.1 and 5.2.2)."""

from ipaddress import ip_address

from forwarding.api.pseudowires import ETHERNET, PseudowireState
from forwarding.oam.codec import ReturnCode, TargetFec
from forwarding.oam.router import Router


def target_fec(state: PseudowireState, source: bytes) -> TargetFec:
    """The FEC 128 of a pseudowire. Our end is named by the session's address, or else by the probe's source."""
    peer = ip_address(state.config.peer).packed
    ours = ip_address(state.binding.local_address).packed if state.binding.local_address else source
    return TargetFec.of_pseudowire(ours if len(ours) == len(peer) else source, peer, state.config.pw_id, ETHERNET)


def validate(router: Router, fec: TargetFec, label: int) -> tuple[ReturnCode, int | None]:
    """Check a FEC 128 against a label (RFC 8029 section 4.4.1). Returns the fault, if any, and the FEC's label."""
    assert fec.pseudowire
    sender, remote, pw_id, pw_type = fec.pseudowire
    state = router.find_pseudowire((str(ip_address(sender)), pw_id))
    if state is None or state.binding.label is None or pw_type != ETHERNET or not router.owns(remote):
        return ReturnCode.NO_MAPPING, None
    return ReturnCode.NONE if state.binding.label == label else ReturnCode.WRONG_LABEL, state.binding.label
