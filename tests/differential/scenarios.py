"""Combinations of set-ups and link kinds, written as "snat+shaping/bridge,vxlan"."""

import itertools
from dataclasses import dataclass

from tests.differential.links import LINKS
from tests.differential.setups import SETUPS

_AT_BORDER = {name for name in SETUPS if name.startswith("border-")}
_STOPS = {name for name, setup in SETUPS.items() if setup.disturbs}
_TUNNELS = {name for table in (SETUPS, LINKS) for name, each in table.items() if each.is_tunnel}
_POLICY = {name for name in SETUPS if "-to-" in name}

# No set-up on the left goes with another on the right: plain IP would fail, or act by chance.
_CONFLICTS = [
    ({"ecmp"}, {"masquerade", "shaping", "ingress-qdisc", "container"}),
    ({"ecmp"}, {"small-mtu", "transit-killed"}),  # Linux may note an IPv6 path MTU for the wrong one of its next hops
    ({"rp-filter"}, {*_POLICY, "ecmp", "more-specific"}),
    ({"small-mtu"}, {"vxlan6", "gre"}),
    (_STOPS, _STOPS),
    ({"no-ldp"}, {"egress-stops"}),
]
# Nor does a set-up go with a kind of link at a place in the row.
_CONFLICTS_WITH_LINKS = [
    ("mark-to-gateway", 0, "vxlan"),  # the outer packet inherits the mark, and the rule routes it into its own tunnel
    ("border-dnat", 1, "bridge"),  # br_netfilter translates plain IP before our tap sees it, and the rest after
]


@dataclass(frozen=True)
class Scenario:
    setup_names: tuple
    link_names: tuple  # from west to east; the last repeats

    @classmethod
    def parse(cls, text):
        setups, _, links = text.partition("/")
        scenario = cls(tuple(filter(None, setups.split("+"))), tuple((links or "veth").split(",")))
        if unknown := {*scenario.setup_names} - {*SETUPS} | {*scenario.link_names} - {*LINKS}:
            raise ValueError(f"no set-up or link kind is called {', '.join(sorted(unknown))}")
        return scenario

    @classmethod
    def random(cls, chance, in_guest):
        """A few set-ups that go together, on three links of any kinds that the kernel has."""
        setups, links = ([n for n, each in t.items() if in_guest or not each.needs_guest] for t in (SETUPS, LINKS))
        while True:
            names = set(chance.sample(setups, chance.randint(2, 6)))
            if names & _AT_BORDER:  # a router that only switches labels shows no packet to netfilter
                names.add("no-ldp")
            scenario = cls(tuple(name for name in SETUPS if name in names), tuple(chance.choices(links, k=3)))
            if scenario.is_possible() and (in_guest or not scenario.needs_guest):
                return scenario

    def __str__(self):
        return f"{'+'.join(self.setup_names)}/{','.join(self.link_names)}"

    @property
    def setups(self):
        return [SETUPS[name] for name in self.setup_names]

    @property
    def needs_guest(self):
        """Whether the kernel that runs the tests may lack a part, or must be spared the scenario."""
        return self.endangers_kernel or any(each.needs_guest for each in (*self.setups, *self.link_kinds(3)))

    @property
    def endangers_kernel(self):
        """Whether it has a tunnel and a small MTU. A fault of ours in fragmenting that can stop a machine."""
        return "vxlan6" in self.setup_names or (self.has_tunnel and "small-mtu" in self.setup_names)

    @property
    def has_tunnel(self):
        return bool({*self.setup_names, *self.link_names} & _TUNNELS)

    def link_kinds(self, count):
        return [LINKS[name] for name in [*self.link_names, *[self.link_names[-1]] * count][:count]]

    def is_possible(self):
        pairs = list(itertools.permutations(self.setup_names, 2))
        if any(a in left and b in right for left, right in _CONFLICTS for a, b in pairs):
            return False
        kinds = self.link_kinds(3)
        if any(setup in self.setup_names and kinds[at] is LINKS[link] for setup, at, link in _CONFLICTS_WITH_LINKS):
            return False
        first = kinds[0]
        if "ecmp" in self.setup_names and not first.carries_labels:  # the next router would send "too big", as above
            return False
        return first.is_ethernet or not any(setup.needs_ethernet for setup in self.setups)
