"""The builder: nodes, the links between them, static routes, and cleaning up."""

import itertools
import secrets
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self, TypeVar

from lab.frr import Frr
from lab.namespace import Argument
from lab.node import Node
from lab.router import Router

N = TypeVar("N", bound=Node)

# Reads namespace names until its pipe closes, which also happens when the lab's process is killed.
_CLEAN_UP_SCRIPT = """
for netns in $(cat); do
    ip netns pids "$netns" | xargs -r kill -KILL
    ip netns delete "$netns"
done
rm -rf "$0"
"""


@dataclass(frozen=True)
class End:
    """One end of a link."""

    node: Node
    interface: str
    address: str
    address6: str


@dataclass(frozen=True)
class Link:
    """A veth pair. `link[node]` is that node's end."""

    lab: "Lab"
    a: End
    b: End
    prefix_length: int | None  # of the IPv4 addresses; None for a link without any address

    def __getitem__(self, node: Node) -> End:
        return {self.a.node.netns: self.a, self.b.node.netns: self.b}[node.netns]

    def create(self) -> None:
        self.a.node.ip(f"link add {self.a.interface} type veth peer name {self.b.interface} netns {self.b.node.netns}")
        for end in (self.a, self.b):
            self.set_up(end)

    def set_up(self, end: End) -> None:
        """Give a bare end its addresses, and bring it up."""
        addresses = [f"{end.address}/{self.prefix_length}", f"{end.address6}/64"] if self.prefix_length else []
        commands = [f"address add {address} dev {end.interface}" for address in addresses]
        end.node.ip_batch([*commands, f"link set {end.interface} up"])

    def delete(self) -> None:
        self.a.node.ip(f"link delete {self.a.interface}")

    def down(self) -> None:
        """Take both ends down. The kernel drops the routes over them."""
        for end in (self.a, self.b):
            end.node.ip(f"link set {end.interface} down")

    def up(self) -> None:
        """Bring both ends up, and put back the routes that `Lab.add_routes` made."""
        for end in (self.a, self.b):
            end.node.ip(f"link set {end.interface} up")
        self.lab.restore_routes(self)


class Lab:
    """A network of namespaces. Add nodes and links, then `start`. `close`, or leaving a `with` block, removes it all.

    Namespaces are called NAME-NODE; the name is random unless given. A lab is also removed when its process dies,
    unless it was given a directory: then it stays.
    """

    router_class = Router

    def __init__(self, name: str | None = None, directory: Path | None = None) -> None:
        self.name = name or f"lsrd{secrets.token_hex(3)}"
        self.directory = directory or Path(tempfile.mkdtemp(prefix=f"{self.name}-"))
        self.directory.chmod(0o755)  # FRR, and lsrd with --user, give up root
        self.nodes: list[Node] = []
        self.links: list[Link] = []
        self._started: set[Node] = set()
        self._routes: list[tuple[Node, str, list[End]]] = []
        self._cleaner = None
        if directory is None:
            self._cleaner = subprocess.Popen(
                ["sh", "-c", _CLEAN_UP_SCRIPT, self.directory],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                start_new_session=True,
            )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __getitem__(self, name: str) -> Node:
        return {node.name: node for node in reversed(self.nodes)}[name]

    def _add(self, kind: type[N], name: str, number: int | None) -> N:
        number = number or max((node.number for node in self.nodes), default=0) + 1
        node = kind(name, f"{self.name}-{name}", number, self.directory / name)
        node.create()  # fails if the name is taken, before anything would delete that namespace
        self.nodes.append(node)
        if self._cleaner and self._cleaner.stdin:
            self._cleaner.stdin.write(f"{node.netns}\n".encode())
            self._cleaner.stdin.flush()
        node.prepare()
        return node

    def host(self, name: str, number: int | None = None) -> Node:
        """A namespace with no daemon. Nodes are numbered from 1 in the order of adding, unless `number` is given."""
        return self._add(Node, name, number)

    def router(
        self,
        name: str,
        number: int | None = None,
        *,
        dataplane: str = "none",
        config: dict[str, Any] | None = None,
        insecure: bool = True,
        arguments: Sequence[Argument] = (),
    ) -> Router:
        """A namespace that runs lsrd, from the next `start` on. The options are attributes of Router."""
        router = self._add(self.router_class, name, number)
        router.dataplane, router.config, router.insecure, router.arguments = dataplane, config, insecure, arguments
        return router

    def frr(self, where: str | Node, number: int | None = None, *, daemons: Sequence[str] = ("ldpd",)) -> Frr:
        """FRR on a new node of that name, or beside what runs on an existing node."""
        host = self.host(where, number) if isinstance(where, str) else where
        frr = Frr(host)
        frr.daemons = daemons
        if isinstance(where, str):
            self.nodes.remove(host)
        self.nodes.append(frr)
        return frr

    def link(self, a: Node, b: Node, *, names: tuple[str, str] | None = None, prefix_length: int | None = 24) -> Link:
        """Join two nodes. Link N is 10.0.N.0/24 and 2001:db8:0:N::/64, with .1 at `a` and .2 at `b`.

        Each interface is named after the other node ("to-r2", then "to-r2-2") unless `names` are given.
        """
        number = len(self.links) + 1
        ends = []
        for host, (node, other) in enumerate([(a, b), (b, a)], 1):
            interface = names[host - 1] if names else _free_name(f"to-{other.name}", node.interfaces)
            node.interfaces.append(interface)
            ends.append(End(node, interface, f"10.{number >> 8}.{number & 255}.{host}", f"2001:db8:0:{number}::{host}"))
        link = Link(self, ends[0], ends[1], prefix_length)
        link.create()
        self.links.append(link)
        return link

    def chain(self, *nodes: Node) -> list[Link]:
        """Link the nodes in a row; repeat the first at the end for a ring."""
        return [self.link(a, b) for a, b in itertools.pairwise(nodes)]

    def add_routes(self, families: Sequence[int] = (4, 6)) -> None:
        """Do the work of an IGP: route every loopback from every node along all shortest paths."""
        self._routes = []
        for target in {node.netns: node for node in self.nodes}.values():
            prefixes = {4: f"{target.loopback}/32", 6: f"{target.loopback6}/128"}
            for node, gateways in self._gateways_towards(target):
                self._routes += [(node, prefixes[family], gateways) for family in families]
        self.restore_routes()

    def _gateways_towards(self, target: Node) -> list[tuple[Node, list[End]]]:
        """Each other node that can reach `target`, with its next hops on all shortest paths."""
        hops = [hop for link in self.links if link.prefix_length for hop in ((link.a, link.b), (link.b, link.a))]
        found: dict[str, tuple[Node, list[End]]] = {}
        frontier = {target.netns}
        while frontier:
            reached = {target.netns, *found}
            for near, far in hops:
                if far.node.netns in frontier and near.node.netns not in reached:
                    found.setdefault(near.node.netns, (near.node, []))[1].append(far)
            frontier = found.keys() - reached
        return list(found.values())

    def restore_routes(self, link: Link | None = None) -> None:
        """Install the routes of `add_routes` again: all of them, or those over one link."""
        commands: dict[Node, list[str]] = {}
        for node, prefix, gateways in self._routes:
            if link is None or link.a in gateways or link.b in gateways:
                hops = " ".join(f"nexthop via {end.address6 if ':' in prefix else end.address}" for end in gateways)
                commands.setdefault(node, []).append(f"route replace {prefix} {hops}")
        for node, lines in commands.items():
            node.ip_batch(lines)

    def start(self) -> None:
        """Start the daemons of every node added since the last call, side by side, and wait until they answer."""
        nodes = [node for node in self.nodes if node not in self._started]
        self._started.update(nodes)
        for node in nodes:
            node.launch()
        for node in nodes:
            node.wait_ready()

    def close(self) -> None:
        while self.nodes:
            self.nodes.pop().delete()
        shutil.rmtree(self.directory, ignore_errors=True)
        if self._cleaner and self._cleaner.returncode is None:
            self._cleaner.communicate()


def _free_name(wanted: str, taken: Sequence[str]) -> str:
    names = itertools.chain([wanted], (f"{wanted}-{number}" for number in itertools.count(2)))
    return next(name for name in names if name not in taken)
