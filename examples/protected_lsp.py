"""A controller that provisions a protected static LSP from r1 to r3 of `lsrd lab up`, with pygnmi.

    r1 ---- r2 ---- r3      primary: r1 pushes 1001, r2 swaps it for 1002, r3 pops
     `---- spare ----'      backup:  r1 pushes 1002 on the spare link, r3 pops

Usage: protected_lsp.py ROUTER=ADDRESS...    for example: protected_lsp.py r1=127.0.0.1:9339

Only the spare link must be there already; docs/dataplanes.md shows how to add it.
"""

import sys

from pygnmi.client import gNMIclient

MPLS = "/routing/mpls"
R1, R3 = "10.255.0.1/32", "10.255.0.3/32"


def nhlfe(address, *labels, **more):
    stack = {"entry": [{"id": position, "label": label} for position, label in enumerate(labels)]}
    return {"next-hop-address": address, "mpls-label-stack": stack, **more}


def lsp(name, operation, match, *nhlfes):
    value = {"operation": operation, "in-segment": {"fec": match}}
    if len(nhlfes) == 1:
        value["out-segment"] = {"nhlfe-single": nhlfes[0]}
    elif nhlfes:
        value["out-segment"] = {"nhlfe-multiple": {"nhlfe": list(nhlfes)}}
    return f"{MPLS}/static-lsps/static-lsp[name={name}]", value


def protected(name, prefix, primary, backup):
    primary = {**primary, "index": "primary", "role": "primary", "backup-index": "backup"}
    backup = {**backup, "index": "backup", "role": "backup"}
    return lsp(name, "impose-and-forward", {"ip-prefix": prefix}, primary, backup)


def spare_link(address):
    ipv4 = {"address": [{"ip": address, "prefix-length": 30}]}
    return "/interfaces/interface[name=spare]", {"type": "ethernetCsmacd", "enabled": True, "ipv4": ipv4}


def accept_labels(*names):
    return [(f"{MPLS}/interfaces/interface[name={name}]", {"mpls-enabled": True}) for name in names]


# LSPs run one way, so the replies get one of their own.
PLAN = {
    "r1": [
        spare_link("10.0.9.1"),
        *accept_labels("to-r2", "spare"),
        protected("east", R3, nhlfe("10.0.1.2", 1001), nhlfe("10.0.9.2", 1002)),
        lsp("west", "pop-and-lookup", {"incoming-label": 2002}),
    ],
    "r2": [
        *accept_labels("to-r1", "to-r3"),
        lsp("east", "swap-and-forward", {"incoming-label": 1001}, nhlfe("10.0.2.2", 1002)),
        lsp("west", "swap-and-forward", {"incoming-label": 2001}, nhlfe("10.0.1.1", 2002)),
    ],
    "r3": [
        spare_link("10.0.9.2"),
        *accept_labels("to-r2", "spare"),
        lsp("east", "pop-and-lookup", {"incoming-label": 1002}),
        protected("west", R1, nhlfe("10.0.2.1", 2001), nhlfe("10.0.9.1", 2002)),
    ],
}


def main(arguments):
    targets = [argument.partition("=")[::2] for argument in arguments]
    if not targets or not all(name in PLAN and address for name, address in targets):
        sys.exit(__doc__)
    for name, address in targets:
        host, _, port = address.rpartition(":")
        with gNMIclient(target=(host, port), insecure=True) as router:
            router.set(update=PLAN[name], encoding="json_ietf")  # one transaction: all of it, or nothing
        print(f"{name}: provisioned")


if __name__ == "__main__":
    main(sys.argv[1:])
