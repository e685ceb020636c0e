"""What on a host would work with the kernel data plane and not with `bpf`, for which `auto` picks the former."""

from forwarding.addresses import may_be_peer
from forwarding.dataplane.bpf.maps.layout import has_known_framing
from forwarding.dataplane.journal import Journal
from forwarding.dataplane.kernel import leftovers, sysctls
from forwarding.netlink import constants as c
from forwarding.netlink import messages
from forwarding.netlink.pyroute import TcMessage, as_text, decode, encode
from forwarding.netlink.socket import Netlink


def why_kernel_is_needed(journal: Journal) -> str:
    """Empty if it is not."""
    with Netlink() as netlink:
        is_running = "kernel" in (journal.plane, journal.replaced)
        if is_running and sysctls.has_input_for_us(journal) and leftovers.others_have_labels(netlink):
            return "the label routes of another program rely on lsrd to set net.mpls.conf.*.input"
        return _link_for_kernel_only(netlink)


def _link_for_kernel_only(netlink: Netlink) -> str:
    """What is special about a link on which `bpf` can carry no labels. Only those with a routed address count."""
    addresses = filter(None, map(messages.decode_address, netlink.dump(c.RTM_GETADDR, messages.ALL_ADDRESSES)))
    routed = {each.ifindex for each in addresses if may_be_peer(each.address)} - {c.LOOPBACK_IFINDEX}
    links = dict(filter(None, map(messages.decode_link, netlink.dump(c.RTM_GETLINK, messages.ALL_LINKS))))
    qdiscs = (each for each in netlink.dump(c.RTM_GETQDISC, encode(TcMessage)) if b"ingress\0" in each)
    decoded = (decode(TcMessage, each, "TCA_KIND") for each in qdiscs)
    with_ingress = {each["index"] for each in decoded if as_text(each["TCA_KIND"]) == "ingress"}
    for ifindex in sorted(routed & links.keys()):
        if (link := links[ifindex]).ip_only:
            continue
        if ifindex in with_ingress:
            return f"{link.name} has an ingress qdisc"
        if not has_known_framing(link):
            return f"{link.name} is neither Ethernet nor point-to-point"
    return ""
