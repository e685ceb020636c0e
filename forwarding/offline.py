"""`lsrd cleanup` and `lsrd close-circuits`, which change the host while lsrd is stopped.

The command has locked the state directory, and become its owner.
"""

import asyncio
import contextlib
import socket
import sys
from pathlib import Path

from forwarding import api
from forwarding.dataplane import DataplaneError
from forwarding.dataplane.bpf.circuit_links import PseudowireLinks, Role
from forwarding.dataplane.bpf.veth import VethPair
from forwarding.dataplane.choose import open_dataplane
from forwarding.dataplane.journal import lock_namespace
from forwarding.dataplane.kernel import sysctls
from forwarding.host.closed_ports import ClosedPorts
from forwarding.host.interface_journal import InterfaceJournal
from forwarding.host.links import Host
from forwarding.journal_file import UnknownFormatError
from forwarding.netlink import nftables
from forwarding.netlink.socket import Netlink
from forwarding.reconciler import HostReconciler
from forwarding.rib.feed import RouteFeed
from forwarding.rib.selection import Rib
from forwarding.rib.zebra.leftovers import remove_route_labels
from ipc import logs
from ipc.fec_table import FecIndex
from ipc.settings import Role as Process
from ipc.settings import Settings


def close_circuits(directory: Path, configured: list[str]) -> list[str]:
    """Close these circuits, or else those that lsrd last had, unless they forward. Returns what went wrong."""
    ports = ClosedPorts(directory)
    if configured:
        ports.set(configured)
    else:
        ports.close_again()
    with contextlib.closing(PseudowireLinks(directory)) as links, links.journal.saved_once():
        taken = links.changed()
        for ifindex, name in socket.if_nameindex():
            try:
                if name in ports.names and ifindex not in taken:
                    links.attach(ifindex, Role.CLOSED)
            except DataplaneError as error:
                ports.problems.append(f"cannot close {name}: {error}")
    print(f"Closed: {', '.join(sorted(ports.names))}." if ports.names else "There is no circuit to close.")
    return ports.problems


async def clean_up(directory: Path) -> list[str]:
    """Remove all that lsrd has left on the host, and return what went wrong."""
    lock_namespace().close()  # or we would take the routes of a router with another state directory
    (directory / api.CHECKPOINT_FILE).unlink(missing_ok=True)  # the next start must not say that it kept forwarding
    with Netlink() as netlink:
        host, rib = Host(netlink), Rib(FecIndex())
        feed = RouteFeed(host, rib)
        await feed.read_all()
        problems = await remove_route_labels(directory, host, rib)
        nothing, journal = api.Configuration(), InterfaceJournal(directory)
        problems += HostReconciler(host, rib, feed, nothing, api.ip_state_table(), netlink, journal).problems()
        with contextlib.closing(PseudowireLinks(directory)) as links:
            links.detach_all(close_circuits=False)
            links.filters.detach_all()  # what follows finds ours even if the records are lost
        open_dataplane("none", directory).close()  # which removes any other
        for name in ("bpf", *(["kernel"] if sysctls.DIRECTORY.exists() else [])):
            with contextlib.suppress(DataplaneError):  # it cannot have run here
                open_dataplane(name, directory).close()
        VethPair(netlink).remove()
    with contextlib.suppress(OSError):  # a kernel without nftables
        nftables.close_links(())
    ports = ClosedPorts(directory)
    ports.set(())
    if not (problems := problems + ports.problems):
        print("Nothing of lsrd is left on the host. Its circuits are ordinary ports until it starts again.")
    return problems


if __name__ == "__main__":
    _, command, path, *interfaces = sys.argv
    logs.configure(Process.FORWARDING, Settings(state_dir=path, log_level="warning"))
    try:
        failures = asyncio.run(clean_up(Path(path))) if command == "cleanup" else close_circuits(Path(path), interfaces)
    except (DataplaneError, UnknownFormatError, OSError) as error:
        failures = [str(error)]
    sys.exit("\n".join(f"lsrd: {logs.printable(each)}" for each in failures) or 0)
