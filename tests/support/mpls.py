"""Paths and values of the MPLS models, for tests."""

from lab import wait_until_equal

ROUTING = "/ietf-routing:routing"
MPLS = f"{ROUTING}/ietf-mpls:mpls"
STATIC_LSPS = f"{MPLS}/ietf-mpls-static:static-lsps"
BLOCKS = f"{MPLS}/mpls-label-blocks"
LFIB = f"{MPLS}/lsrd-mpls:lfib"
DATAPLANE = "/lsrd-system:system/lsrd-mpls:dataplane"
FEC_EVENT = "/ietf-mpls-ldp:mpls-ldp-fec-event"


def nhlfe(interface, address, *labels, **leaves):
    stack = [{"id": n, **(label if isinstance(label, dict) else {"label": label})} for n, label in enumerate(labels, 1)]
    members = {
        "outgoing-interface": interface,
        "lsrd-mpls:next-hop-address": address,
        "mpls-label-stack": {"entry": stack} if stack else None,
        **{name.replace("_", "-"): value for name, value in leaves.items()},
    }
    return {name: value for name, value in members.items() if value is not None}


def static_lsp(name, operation, match, *nhlfes, incoming=None):
    """`match` is a prefix or a label. NHLFEs with an index make an nhlfe-multiple."""
    fec = {"ip-prefix" if "/" in str(match) else "incoming-label": match}
    lsp = {"name": name, "in-segment": {"fec": fec | ({"incoming-interface": incoming} if incoming else {})}}
    if nhlfes:
        several = "index" in nhlfes[0]
        lsp["out-segment"] = {"nhlfe-multiple": {"nhlfe": list(nhlfes)}} if several else {"nhlfe-single": nhlfes[0]}
    return lsp | ({"operation": operation} if operation else {})


def lfib_entry(router, owner, name):
    return router.gnmi.get(f"{LFIB}/entry[owner={owner}][name={name}]")


def rib_routes(router, rib, prefix):
    """The routes to one prefix, or for one label, in a RIB."""
    routes = (router.gnmi.get(f"{ROUTING}/ribs/rib[name={rib}]/routes") or {}).get("route", [])
    module = "ietf-mpls" if rib == "mpls" else f"ietf-{rib}-unicast-routing"
    return [route for route in routes if route[f"{module}:destination-prefix"] == prefix]


def problems(router, word):
    return [problem for problem in router.gnmi.get(f"{DATAPLANE}/problems") or () if word in problem]


def wait_for_stream(router, subscription, path):
    """Until an ON_CHANGE subscriber's cache equals a fresh read, counters aside."""

    def steady(leaves):
        return {leaf: value for leaf, value in leaves.items() if not leaf.endswith(("packets", "octets"))}

    wait_until_equal(lambda: steady(subscription.cache), lambda: steady(router.gnmi.once(path)))
