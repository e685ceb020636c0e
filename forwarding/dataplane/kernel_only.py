"""Finds a link on which `kernel` can carry labels and `bpf` cannot, for which `auto` picks the former."""

from forwarding.addresses import may_be_peer
from forwarding.netlink import constants as c
from forwarding.netlink import messages
from forwarding.netlink.pyroute import TcMessage, as_text, decode, encode
from forwarding.netlink.socket import Netlink

_ARPHRD_INFINIBAND = 32


def link_for_kernel_only() -> str:
    """What is special about such a link; empty if there is none. Only links with a routed address count."""
    with Netlink() as netlink:
        addresses = filter(None, map(messages.decode_address, netlink.dump(c.RTM_GETADDR, messages.ALL_ADDRESSES)))
        routed = {each.ifindex for each in addresses if may_be_peer(each.address)} - {c.LOOPBACK_IFINDEX}
        links = dict(filter(None, map(messages.decode_link, netlink.dump(c.RTM_GETLINK, messages.ALL_LINKS))))
        qdiscs = (each for each in netlink.dump(c.RTM_GETQDISC, encode(TcMessage)) if b"ingress\0" in each)
        decoded = (decode(TcMessage, each, "TCA_KIND") for each in qdiscs)
        with_ingress = {each["index"] for each in decoded if as_text(each["TCA_KIND"]) == "ingress"}
    for ifindex in sorted(routed & links.keys()):
        if ifindex in with_ingress:
            return f"{links[ifindex].name} has an ingress qdisc"
        if links[ifindex].hardware == _ARPHRD_INFINIBAND:
            return f"{links[ifindex].name} is InfiniBand"
    return ""
