"""Whether a pseudowire is up, and if not, why."""

from typing import NamedTuple

from forwarding.api.pseudowires import Binding, Fault, LocalEnd, Pseudowire, Reason, RemoteEnd, fault_names

DEFAULT_MTU = 1500  # while the circuit does not exist
_LARGEST_MTU = 0xFFFF


class Obstacles(NamedTuple):
    """What stands in a pseudowire's way on this router. Each is empty, or says what is wrong."""

    dataplane: str = ""
    circuit: str = ""
    lsp: str = ""


def local_end(config: Pseudowire, circuit_mtu: int, obstacles: Obstacles) -> LocalEnd:
    """What the peer is told. It must not depend on the peer's end, or each would wait for the other."""
    status = Fault.NOT_FORWARDING if obstacles.dataplane else 0
    status |= Fault.CIRCUIT_RECEIVE_FAULT | Fault.CIRCUIT_TRANSMIT_FAULT if obstacles.circuit else 0
    status |= Fault.PSN_TRANSMIT_FAULT if obstacles.lsp else 0
    return LocalEnd(config.mtu or min(circuit_mtu, _LARGEST_MTU), int(status))


def static_binding(config: Pseudowire, why_taken: str) -> Binding:
    """What stands in for signalling where both labels are configured. `why_taken` is about the one to receive with."""
    assert config.transmit_label is not None
    remote = RemoteEnd(config.transmit_label, config.control_word, None, None, vccv=config.control_word)
    if why_taken:
        return Binding(None, config.control_word, remote, reason=Reason.NO_LOCAL_LABEL, detail=why_taken)
    return Binding(config.receive_label, config.control_word, remote)


def why_down(config: Pseudowire, end: LocalEnd, binding: Binding, obstacles: Obstacles) -> tuple[Reason | None, str]:
    """The first thing that keeps a pseudowire down, and its explanation."""
    remote = binding.remote
    if obstacles.circuit:
        return Reason.CIRCUIT_DOWN, obstacles.circuit
    if obstacles.dataplane:
        return Reason.NOT_INSTALLED, obstacles.dataplane
    if binding.reason or remote is None:
        return binding.reason or Reason.NO_SESSION, binding.detail or "LDP has yet to take it up"
    if remote.control_word != binding.control_word:
        return Reason.CONTROL_WORD_MISMATCH, "the peer has yet to give up the control word, which we do not use"
    if not config.static and remote.mtu != end.mtu:
        return Reason.MTU_MISMATCH, f"our MTU is {end.mtu}, and the peer's is {remote.mtu or 'missing'}"
    if obstacles.lsp:
        return Reason.NO_LSP, obstacles.lsp
    if remote.status:
        return Reason.REMOTE_FAULT, f"the peer reports {', '.join(fault_names(remote.status))}"
    return None, ""
