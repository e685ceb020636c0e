#!/usr/bin/env python3
"""LDP-IGP synchronisation (RFC 5443) for FRR's OSPF: hold a link's cost high until LDP has converged on it.

It follows lsrd's `igp-synchronized` leaves with gnmic, and changes the costs with vtysh:

    examples/ospf_sync.py --cost 10 --gnmic "gnmic -a 127.0.0.1:9339 --insecure"

gnmic subscribes again by itself when lsrd's agent restarts, and costs stay as they are meanwhile.
"""

import argparse
import json
import re
import shlex
import subprocess
import sys

PATH = (
    "/routing/control-plane-protocols/control-plane-protocol/mpls-ldp/discovery/interfaces/interface/igp-synchronized"
)
INTERFACE = re.compile(r"interface\[name=([^\]]+)\]")
HIGHEST_COST = 65535


def notifications(lines):
    """gnmic prints each as an indented JSON object."""
    text = ""
    for line in lines:
        text += line
        if line.startswith("}"):
            yield json.loads(text)
            text = ""


def changes(notification):
    """Each interface that it mentions, and whether traffic may use it. One that has left LDP need not wait for it."""
    prefix = notification.get("prefix", "")
    states = [(path, True) for path in notification.get("deletes", ())]
    states += [(update["Path"], all(update["values"].values())) for update in notification.get("updates", ())]
    for path, usable in states:
        if match := INTERFACE.search(f"{prefix}/{path}"):
            yield match[1], usable


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cost", type=int, default=10, help="the OSPF cost of a synchronised link")
    parser.add_argument("--gnmic", default="gnmic", help="the command, with the options that reach lsrd")
    parser.add_argument("--vtysh", default="vtysh", help="the command, with the options that reach FRR")
    options = parser.parse_args()
    subscribe = [*shlex.split(options.gnmic), "subscribe", "--stream-mode", "on-change", "--path", PATH]
    with subprocess.Popen(subscribe, stdout=subprocess.PIPE, text=True) as gnmic:
        for notification in notifications(gnmic.stdout):
            for interface, usable in changes(notification):
                cost = options.cost if usable else HIGHEST_COST
                commands = ["-c", "configure", "-c", f"interface {interface}", "-c", f"ip ospf cost {cost}"]
                if subprocess.run([*shlex.split(options.vtysh), *commands]).returncode == 0:
                    print(f"{interface}: cost {cost}", flush=True)
    return gnmic.returncode


if __name__ == "__main__":
    sys.exit(main())
