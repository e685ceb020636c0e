"""What lsrd assumes about pyroute2. The payloads are packed by hand, with the numbers of the kernel's headers."""

import struct
import subprocess
import sys

import pytest

from forwarding.netlink import constants as c
from forwarding.netlink import messages, pyroute
from forwarding.netlink.attributes import MalformedError, attr, attr_u32

IFLA_IFNAME, IFLA_MTU, IFLA_PROTINFO, IFLA_OPERSTATE, IFLA_LINKINFO = 3, 4, 12, 16, 18
IFLA_INFO_KIND, IFLA_INFO_DATA = 1, 2
NDA_DST, NDA_LLADDR = 1, 2


def link(*attributes, name=b"eth0"):
    header = struct.pack("=BxHiII", 0, 1, 2, c.IFF_UP, 0)
    return header + attr(IFLA_IFNAME, name + b"\0") + b"".join(attributes) + attr_u32(IFLA_MTU, 1500)


def link_of_kind(kind):
    return link(attr(IFLA_LINKINFO, attr(IFLA_INFO_KIND, kind.encode() + b"\0") + attr(IFLA_INFO_DATA, b"\xff" * 8)))


def python(script):
    return subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)


def test_a_name_that_is_not_utf_8_is_escaped():
    assert messages.decode_link(link(name=b"caf\xe9"))[1].name == "caf\\xe9"


@pytest.mark.parametrize("extra", [attr(999, b"new"), attr(IFLA_PROTINFO, bytes(4)), attr(IFLA_OPERSTATE, b"\x63")])
def test_what_pyroute2_does_not_expect_in_a_link_is_harmless(extra, caplog):
    assert messages.decode_link(link(extra))[1].mtu == 1500
    assert not caplog.records


def test_the_data_of_a_link_kind_is_never_parsed(caplog):
    kinds = [*pyroute.LinkMessage.ifinfo.data_map, "unheard-of"]
    assert [messages.decode_link(link_of_kind(kind))[1].kind for kind in kinds] == kinds
    assert not caplog.records


@pytest.mark.parametrize("size", [0, 4, 6, 8, 16, 20])
def test_a_link_address_of_any_size_stays_as_it_is(size, caplog):
    mac = bytes(range(size))
    payload = (
        struct.pack("=BxxxiHBB", c.AF_INET, 2, c.NUD_STALE, 0, 0) + attr(NDA_DST, bytes(4)) + attr(NDA_LLADDR, mac)
    )
    assert messages.decode_neighbor(payload) == (2, bytes(4), c.NUD_STALE, mac)
    assert not caplog.records


@pytest.mark.parametrize("size", [0, 15, len(link()) - 1])
def test_a_truncated_message_is_an_error(size):
    with pytest.raises(MalformedError, match=f"{size} bytes where|of {size}$"):
        messages.decode_link(link()[:size])


def test_a_payload_for_another_link_is_what_encoding_it_anew_gives():
    for kind, values in ((pyroute.LinkMessage, {"flags": 1, "IFLA_MTU": 9}), (pyroute.TcMessage, {"TCA_KIND": "bpf"})):
        assert pyroute.for_link(pyroute.encode(kind, **values), 70_000) == pyroute.encode(kind, index=70_000, **values)


def test_importing_starts_no_thread_and_leaves_logging_alone():
    result = python(
        "import logging, threading, forwarding.process; print(logging.root.handlers, threading.active_count())"
    )
    assert (result.stdout, result.stderr) == ("[] 1\n", "")


def test_our_classes_keep_their_types_if_pyroute2s_were_used_first():
    result = python(
        "from pyroute2.netlink.rtnl.ndmsg import ndmsg; ndmsg();"
        "from forwarding.netlink.messages import decode_neighbor, encode_neighbor;"
        "print(decode_neighbor(encode_neighbor(2, b'abcd')).address)"
    )
    assert result.stdout == "b'abcd'\n"
