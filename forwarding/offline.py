"""`lsrd cleanup` and `lsrd close-circuits`, which change the host while lsrd is stopped."""

import asyncio
import contextlib
import os
import pwd
import socket
import sys
from pathlib import Path

from forwarding import api
from forwarding.dataplane import DataplaneError
from forwarding.dataplane.bpf.circuit_links import PseudowireLinks, Role
from forwarding.dataplane.bpf.veth import VethPair
from forwarding.dataplane.choose import open_dataplane
from forwarding.dataplane.journal import lock_namespace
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
from ipc import capabilities, logs
from ipc.capabilities import Capability
from ipc.fec_table import FecIndex
from ipc.process import FatalError
from ipc.settings import Role as Process
from ipc.settings import Settings
from ipc.supervision import privileges, state_dir


def close_circuits(directory: Path) -> list[str]:
    """Close the circuits that lsrd last had, and return what went wrong. One that is forwarding is left so."""
    ports = ClosedPorts(directory)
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
            links.filters.detach_all()  # these, the veth pair and the rules go even if their records are lost
        open_dataplane("none", directory).close()  # which removes any other
        VethPair(netlink).remove()
    with contextlib.suppress(OSError):  # a kernel without nftables
        nftables.close_links(())
    ports = ClosedPorts(directory)
    ports.set(())
    if not (problems := problems + ports.problems):
        print("Nothing of lsrd is left on the host. Its circuits are ordinary ports until it starts again.")
    return problems


def main(command: str, directory: Path) -> list[str]:
    """Run a command as the owner of the state directory, who must be able to read what it writes."""
    settings = Settings(state_dir=str(directory), log_level="warning")
    logs.configure(Process.FORWARDING, settings)
    if not capabilities.held().permitted & Capability.NET_ADMIN:
        raise FatalError(f"{command} needs CAP_NET_ADMIN; run it as root")
    os.umask(0o077)
    if (owner := directory.stat().st_uid) != os.geteuid():
        privileges.confine_supervisor(settings, pwd.getpwuid(owner))
    try:
        state_dir.lock(directory)
    except state_dir.InUseError:
        if command == "cleanup":
            raise FatalError(f"lsrd is running with {directory}; stop it first") from None
        print("lsrd is running, and keeps its circuits closed.")
        return []
    return asyncio.run(clean_up(directory)) if command == "cleanup" else close_circuits(directory)


if __name__ == "__main__":
    try:
        failures = main(sys.argv[1], Path(sys.argv[2]))
    except (FatalError, DataplaneError, UnknownFormatError, OSError) as error:
        failures = [str(error)]
    sys.exit("\n".join(f"lsrd: {logs.printable(each)}" for each in failures) or 0)
