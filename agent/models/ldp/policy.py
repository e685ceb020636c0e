"""The defined sets of ietf-routing-policy, which LDP's settings refer to by name."""

from agent.datastore.tree import below, changed_keys
from agent.errors import DataError
from agent.models.base import Tree
from ipc import fec as fecs
from ldp.labels_api import PrefixRange, PrefixSet

_SETS = ("ietf-routing-policy:routing-policy", "defined-sets")
_SETS_TEXT = "/" + "/".join(_SETS)


def prefix_sets(config: Tree) -> Tree:
    """The prefix-set list, keyed by name and mode."""
    return below(config, *_SETS, "prefix-sets", "prefix-set")


def neighbor_set(config: Tree, name: str) -> frozenset[str]:
    return frozenset(below(config, *_SETS, "neighbor-sets", "neighbor-set", (name,)).get("address", ()))


def prefix_set(entry: Tree) -> PrefixSet:
    keys = below(entry, "prefixes", "prefix-list")
    return PrefixSet(frozenset(PrefixRange(fecs.parse(prefix), lower, upper) for prefix, lower, upper in keys))


def check(candidate: Tree, running: Tree) -> None:
    """Refuse members that could never match, as RFC 9067 asks."""
    sets = prefix_sets(candidate)
    for name, mode in changed_keys(prefix_sets(running), sets):
        for prefix, lower, upper in below(sets, (name, mode), "prefixes", "prefix-list"):
            if reason := _range_error(fecs.parse(prefix), lower, upper, mode):
                entry = f"prefix-list[ip-prefix={prefix}][mask-length-lower={lower}][mask-length-upper={upper}]"
                path = f"{_SETS_TEXT}/prefix-sets/prefix-set[name={name}][mode={mode}]/prefixes/{entry}"
                raise DataError(reason, path)


def _range_error(fec: int, lower: int, upper: int, mode: str) -> str | None:
    if mode != f"ipv{fecs.version(fec)}":
        return f"an IPv{fecs.version(fec)} prefix cannot be in a set of mode {mode}"
    if lower < fecs.length(fec):
        return f"mask-length-lower must be at least {fecs.length(fec)}, the length of the prefix"
    if mode == "ipv4" and upper > 32:
        return "mask-length-upper cannot exceed 32 for IPv4"
    return None
