"""What goes without saying under /interfaces: the entry that a reference implies, and an entry's type."""

from collections.abc import Callable

from agent.datastore.candidate import Candidate
from agent.datastore.paths import Path, Step
from agent.datastore.tree import changed_keys, lookup
from agent.errors import quote


def add_interfaces(candidate: Candidate, type_of: Callable[[str], str | None]) -> None:
    """Give each interface that is referred to its minimal entry, and each entry its type.

    `type_of` is None for an interface that the host lacks.
    """
    interface = candidate.schema.find("/interfaces/interface")
    whole_list = Path(map(Step.whole, interface.lineage))
    old, new = (lookup(view.data, whole_list) or {} for view in (candidate.old, candidate.new))
    for key in changed_keys(old, new):
        if key in new and "type" not in new[key] and (known_type := type_of(key[0])):
            candidate.put(Path(whole_list[:-1]).child(interface, key).child(interface.child("type")), known_type)
    new = lookup(candidate.new.data, whole_list) or {}
    for name, referrers in candidate.referrers("/interfaces/interface/name").items():
        # RFC 9070's references have a `must` that wants an address family too.
        entry, needs_family = new.get((name,)), any(node.spec.musts for node in referrers)
        if entry is not None and not needs_family:
            continue
        path = Path(whole_list[:-1]).child(interface, (name,))
        if entry is None:
            if (interface_type := type_of(name)) is None:
                users = candidate.new.descend(Path(map(Step.whole, referrers[0].lineage)))
                raise next(user for user in users if user.data == name).error(
                    f"refers to {quote(name)}, which is neither on this host nor under /interfaces; "
                    "to wait for an interface that will appear, give it an entry there"
                )
            entry = {"name": name, "type": interface_type}
            candidate.put(path, entry)
        if needs_family and not entry.keys() & {"ietf-ip:ipv4", "ietf-ip:ipv6"}:
            candidate.put(path.child(interface.child("ipv4")), {})
