"""What must hold once the faults are over. Each check yields its complaints."""

import re
from pathlib import Path

from agent.cli.client.paths import format_keys
from agent.schema.loader import load_schema
from forwarding.dataplane import Kind
from ipc import fec
from tests.forwarding.dataplane.tamper import installed
from tests.soak.bgp import ZEBRA
from tests.support import FEC_EVENT, LDP, LFIB, MPLS, PEER_EVENT, STATIC_LSPS, SYSTEM
from tests.support.pseudowires import state

_OUTCOME = ("event-type", "reason", "detail")  # the other leaves of an event say what it is about
_SPARE_DESCRIPTORS = 4
_SPARE_MEMORY_KB = 20_000


def differences(what, left, right):
    if keys := sorted(key for key in left.keys() | right.keys() if left.get(key) != right.get(key)):
        yield f"{what}: {len(keys)} differ, such as {[(key, left.get(key), right.get(key)) for key in keys[:3]]}"


def processes_run(ring, router):
    states = router.gnmi.get_all(f"{SYSTEM}/processes/process/status")
    if list(states.values()).count("running") != 5:
        yield f"processes: {states}"


def hellos_arrive(ring, router):
    """Until a hello has come since a partition, its adjacency may yet expire, as if for a later fault."""
    adjacencies = (
        f"{LDP}/discovery/{kind}/address-families/ipv4/hello-adjacencies/hello-adjacency/hello-holdtime"
        for kind in ("interfaces/interface", "targeted")
    )
    timers = [
        (each["negotiated"], each.get("remaining", 0))
        for path in adjacencies
        for each in router.gnmi.get_all(path).values()
    ]
    if ring.frr in ring.neighbors(router):
        timers += [
            (each["helloHoldtime"], each["helloHoldtimeRemaining"])
            for interface in ring.frr.json("show mpls ldp discovery detail")["interfaces"].values()
            for each in interface.get("adjacencies", ())
        ]
    if late := [(holdtime, left) for holdtime, left in timers if left < holdtime * 2 / 3 - 1]:
        yield f"a hello is overdue; of the hold time, so much is left: {late}"


def bindings_agree(ring, router):
    wanted = ring.churned | {f"{node.loopback}/32" for node in ring.nodes}
    for peer in ring.neighbors(router):
        given, taken = router.labels(peer.loopback, "advertised"), router.labels(peer.loopback, "received")
        yield from differences(
            f"FECs for {peer.name}",
            dict.fromkeys(wanted, True),
            {prefix: True for prefix in given if not prefix.startswith("10.0.")},
        )
        if peer is ring.frr:
            yield from differences("labels for FRR", given, peer.remote_labels(router.loopback))
            # For 300 s FRR keeps the label of a FEC that it has withdrawn, and gives it to any new session.
            due = wanted | taken.keys() | _advertised_by_frr(peer, router)
            bound = {prefix: label for prefix, label in peer.local_labels().items() if prefix in due}
            yield from differences("labels from FRR", taken, bound)
        else:
            yield from differences(f"labels for {peer.name}", given, peer.labels(router.loopback, "received"))


def _advertised_by_frr(frr, router):
    bindings = frr.json("show mpls ldp binding detail")
    return {prefix for prefix, each in bindings.items() if {"neighborId": router.loopback} in each["advertisedTo"]}


def data_plane_equals_lfib(ring, router):
    expected = {Kind.LABEL: {}, Kind.PREFIX: {}}
    entries = [entry for entry in router.gnmi.get_all(f"{LFIB}/entry").values() if entry["owner"] != "pseudowire"]
    for entry in entries:
        if not entry["installed"]:
            yield f"not installed: {entry}"
        hops = [hop for hop in entry.get("next-hop", ()) if hop["active"]]
        paths = sorted((hop["address"], [hop["out-label"]] if hop.get("out-label", 3) != 3 else []) for hop in hops)
        if "in-label" in entry and entry["in-label"] != 3:
            expected[Kind.LABEL][entry["in-label"]] = paths
        if "fec" in entry and any(labels for _, labels in paths):
            expected[Kind.PREFIX][fec.parse(entry["fec"])] = paths
    if router in ring.edges:
        to_far_edge = expected[Kind.PREFIX].get(fec.parse(ring.edges[router].loopback))
        expected[Kind.PREFIX] |= dict.fromkeys(map(fec.parse, ring.bgp.learnt(router)), to_far_edge)
    for kind, wanted in expected.items():
        actual = {
            key: sorted((".".join(map(str, path.address)), list(path.labels)) for path in action.paths)
            for key, action in installed(router, kind).items()
            if kind is Kind.LABEL or any(path.labels for path in action.paths)
        }
        yield from differences(f"{kind.name} entries", wanted, actual)
    if missing := {f"{peer.loopback}/32" for peer in ring.nodes if peer is not router} - {e["name"] for e in entries}:
        yield f"no LSP to {missing}"


def bgp_routes_follow_the_lsp(ring, router):
    if router in ring.edges:
        far, zebra = ring.edges[router].loopback, router.gnmi.get(ZEBRA) or {}
        next_hop = {"address": far, "routes": len(ring.bgp.learnt(router)), "status": "lsp", "fec": f"{far}/32"}
        if not zebra.get("connected") or zebra.get("next-hop") != [next_hop] or zebra["malformed-messages"] != "0":
            yield f"zebra's state is {zebra}, and should have {next_hop}"


def pseudowire_is_up(ring, router):
    if router in ring.edges:
        ours, theirs = state(router), state(ring.edges[router])
        if (ours.get("oper-status"), ours.get("stale"), ours.get("remote-label")) != (
            "up",
            False,
            theirs.get("local-label"),
        ):
            yield f"the pseudowire has {ours}, and its other end {theirs}"


def _leaves(node, path, value):
    if node.volatile or (node.is_list and not node.keys):
        return
    if node.is_leaf:
        yield path, value
        return
    for item in value if node.is_list else [value]:
        keys = format_keys(sorted((key.name, item[key.member]) for key in node.keys))
        for member, below in item.items():
            yield from _leaves(node.child(member), f"{path}{keys}/{member}", below)


def cache_equals_get(ring, router):
    schema = load_schema()
    cache = {
        path: value
        for path, value in ring.subscription(router).cache.items()
        if not any(node.volatile for node in schema.find(re.sub(r"\[.*?\]", "", path)).lineage)
    }
    yield from differences("cache and Get", cache, dict(_leaves(schema.root, "", router.gnmi.get("/"))))


def events_alternate(ring, router):
    last = {}
    for event in list(ring.subscription(router).events):
        subject = (event.path, str(sorted((name, str(v)) for name, v in event.body.items() if name not in _OUTCOME)))
        if subject in last and last[subject]["event-type"] == event.body["event-type"]:
            yield f"twice in a row: {event}"
        last[subject] = event.body
    up = {entry["name"] for entry in router.gnmi.get_all(f"{LFIB}/entry[owner=ldp]").values() if "next-hop" in entry}
    for (path, _), body in last.items():
        is_up = body["fec"] in up if path == FEC_EVENT else True
        if path in (FEC_EVENT, PEER_EVENT) and (body["event-type"] == "up") != is_up:
            yield f"the last event is wrong: {body}"


def no_label_leaked(ring, router):
    for leaf in ("unreleased", "stale"):
        if any((counts := router.gnmi.get_all(f"{LDP}/peers/peer/labels/{leaf}")).values()):
            yield f"{leaf}: {counts}"
    bound = {label for label in router.labels(ring.neighbors(router)[0].loopback, "advertised").values() if label > 15}
    in_use = router.gnmi.get(f"{MPLS}/mpls-label-blocks/mpls-label-block[index=ldp]/inuse-labels-count")
    if in_use != len(bound) + (router in ring.edges):
        yield f"{in_use} labels are in use for {len(bound)} bindings"


def no_set_lost(ring, router):
    stored = set(router.gnmi.get_all(f"{STATIC_LSPS}/static-lsp/name").values())
    applied = set(router.gnmi.get_all(f"{LFIB}/entry[owner=static]/name").values())
    if stored != applied:
        yield f"stored {stored}, but applied {applied}"
    for name, present in ring.static_lsps[router].items():
        if present is not None and present != (name in stored):
            yield f"an acknowledged Set of {name} was lost"


def footprints(router):
    """Descriptors and anonymous memory in kB, by process."""
    return {
        name: (
            len(list(Path(f"/proc/{pid}/fd").iterdir())),
            int(re.search(r"RssAnon:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1]),
        )
        for name, pid in router.processes().items()
    }


def nothing_grew(router, baseline):
    for name, (descriptors, memory) in footprints(router).items():
        if descriptors > baseline[name][0] + _SPARE_DESCRIPTORS or memory > baseline[name][1] + _SPARE_MEMORY_KB:
            yield f"{name} on {router.name} grew from {baseline[name]} to {(descriptors, memory)} descriptors and kB"


CHECKS = [
    processes_run,
    hellos_arrive,
    bindings_agree,
    bgp_routes_follow_the_lsp,
    data_plane_equals_lfib,
    pseudowire_is_up,
    no_label_leaked,
    no_set_lost,
    cache_equals_get,
    events_alternate,
]
