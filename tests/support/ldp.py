"""Paths and short cuts for tests of LDP discovery and sessions on real routers."""

from types import SimpleNamespace

from lab import wait_until_equal
from lab.config import LDP

EXT = "ietf-mpls-ldp-extended:"
FATAL = 0x8000_0000


def between_frr(lab, configure=lambda frr, router: ""):
    """Start lsrd between two FRRs, so that it is active towards `low` and passive towards `high`."""
    low, router, high = lab.frr("low"), lab.router("r"), lab.frr("high")
    links = lab.chain(low, router, high)
    lab.add_routes()
    for frr in (low, high):
        frr.config = configure(frr, router)
    lab.start()
    return SimpleNamespace(router=router, low=low, high=high, links=links, both=(low, high))


def peer_path(node):
    return f"{LDP}/peers/peer[lsr-id={node.loopback}][label-space-id=0]"


def interface_path(name):
    return f"{LDP}/discovery/interfaces/interface[name={name}]"


def diagnosis(router, node, leaf):
    return router.gnmi.get(f"{peer_path(node)}/lsrd-ldp:diagnostics/{leaf}")


def wait_diagnosis(router, node, leaf, expected):
    wait_until_equal(lambda: diagnosis(router, node, leaf), expected)


def wait_agreement(router, frr, families):
    """Wait until each end holds exactly the labels of these IP versions that the other has for it."""

    def frr_labels():
        return {
            prefix: label for prefix, label in frr.local_labels().items() if (6 if ":" in prefix else 4) in families
        }

    wait_until_equal(lambda: router.labels(frr.loopback, "received"), frr_labels)
    wait_until_equal(lambda: router.labels(frr.loopback, "advertised"), lambda: frr.remote_labels(router.loopback))


def story(subscription):
    """The peer and adjacency events so far, by what they are about: {"10.255.0.1": ["up", "down"], "eth0": ["up"]}."""
    told = {}
    for event in subscription.events:
        body = event.body
        if "fec" not in body:
            link, targeted = body.get("link", {}), body.get("targeted")
            subject = link.get("next-hop-interface") or (f"target {targeted['target-address']}" if targeted else None)
            told.setdefault(subject or body["peer"]["lsr-id"], []).append(body["event-type"])
    return told
