"""What on this host would stop MPLS from working, beyond what the parts of the manager report themselves."""

from collections.abc import Iterable

from forwarding import api
from forwarding.dataplane import Dataplane
from forwarding.host.interface_config import read_sysctl

_STRICT = 1


def host_problems(plane: Dataplane, host: api.Host, mpls_ifindexes: Iterable[int]) -> list[str]:
    """The data plane's problems, and the MPLS interfaces with a strict reverse path filter."""
    if plane.idle_reason:
        return [f"no labelled packet is forwarded, since {plane.idle_reason}: {plane.reason}"]
    problems = plane.problems()
    of_all = read_sysctl("all", "ipv4/rp_filter") or 0
    for name in sorted(host.interfaces[ifindex].name for ifindex in mpls_ifindexes):
        if max(of_all, read_sysctl(name, "ipv4/rp_filter") or 0) == _STRICT:
            problems.append(
                f"rp_filter is strict on {name}: it drops what leaves an LSP there unless the way back agrees"
            )
    return problems
