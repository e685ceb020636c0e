"""Labelled packets, as the kernel data plane reads them to make an ICMP error."""

from forwarding.dataplane import Interface
from forwarding.dataplane.kernel.slow_path import labelled_error
from forwarding.label_stack import split_stack

_INTERFACE = Interface(2, "eth0", bytes(6), 1500, ipv4=b"\x0a\0\0\x01", ipv6=b"\x20\x01\x0d\xb8" + bytes(11) + b"\x01")

SEEDS = [
    bytes.fromhex("00064101 4500001c00004000401100 00c0000201c6336409 0fa0138700080000"),
    bytes.fromhex("00064001 0004d140 6000000000081140" + "20010db8000a0000 0000000000000001" * 2 + "0fa0138700080000"),
]


def target(data: bytes) -> None:
    stack, packet = split_stack(data)
    if stack:
        for mtu in (0, 1400):
            labelled_error(stack, packet, _INTERFACE, mtu)
