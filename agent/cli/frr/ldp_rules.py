"""What each line of ldpd's configuration becomes."""

import re
from collections.abc import Callable

from agent.cli.frr.access_lists import AccessLists, Range, all_prefixes
from agent.cli.frr.rule import Rule, Updates
from agent.cli.frr.statements import Block, Statement
from agent.datastore.paths import resolve_one
from agent.errors import DataError
from agent.schema.loader import load_schema

LDP = "/routing/control-plane-protocols/control-plane-protocol[type=mpls-ldp][name=ldp]/mpls-ldp"
SETS = "/routing-policy/defined-sets"


def _escape(key: str) -> str:
    return re.sub(r"([\]\\])", r"\\\1", key)


def _peer(lsr_id: str) -> str:
    return f"{LDP}/peers/peer[lsr-id={_escape(lsr_id)}][label-space-id=0]"


def _family(statement: Statement) -> str:
    return f"{LDP}/global/address-families/{statement.family}"


def _interface(statement: Statement) -> str:
    return f"{LDP}/discovery/interfaces/interface[name={_escape(statement.interface)}]"


def _prefix_set(leaf: str, name: str, family: str, ranges: list[Range]) -> Updates:
    """Define a prefix set, and name it in a leaf."""
    prefixes = [
        {"ip-prefix": str(each.network), "mask-length-lower": each.lower, "mask-length-upper": each.upper}
        for each in ranges
    ]
    yield f"{SETS}/prefix-sets/prefix-set", {"name": name, "mode": family, "prefixes": {"prefix-list": prefixes}}
    yield leaf, name


class LdpRules:
    """One method per kind of line. It takes the statement and the groups of its pattern."""

    def __init__(self, lines: list[Statement], access_lists: AccessLists) -> None:
        self.access_lists = access_lists
        self.lines = lines
        self.remarks: dict[Statement, str] = {}  # on lines that are carried over with a difference
        self.families = list(dict.fromkeys(line.family for line in lines if line.block is Block.FAMILY))
        ldp, family, interface, top = [Block.LDP], [Block.FAMILY], [Block.LDP_INTERFACE], [Block.TOP]
        timer = r"discovery (hello|targeted-hello) (holdtime|interval) ([0-9]{1,9})"
        # In the order of application. Where two lines set one leaf, the first wins.
        self.table: list[Rule] = [
            (top, r"mpls ldp", self._fixed(LDP, {})),
            (top, r"(?:ip )?router-id (\S+)", self._leaf("/routing/router-id")),
            (ldp, r"router-id (\S+)", self._leaf(f"{LDP}/global/lsr-id")),
            (family, r"discovery transport-address (\S+)", self.transport_address),
            (ldp, r"address-family ipv[46]", self.address_family),
            (family, r"interface \S+", self.interface),
            (family, r"neighbor (\S+) targeted", self.target),
            (family, r"discovery targeted-hello accept(?: from (\S+))?", self.accept_targets),
            (family, timer, self.hello_timer),
            (ldp + interface, timer, self.hello_timer),
            (family, r"()session holdtime ([0-9]{1,9})", self.session_holdtime),
            (ldp, r"neighbor (\S+) session holdtime ([0-9]{1,9})", self.session_holdtime),
            (ldp, r"neighbor (\S+) password (\S+)", self.password),
            (family, r"()ttl-security disable()", self.ttl_security),
            (ldp, r"neighbor (\S+) ttl-security (?:disable|hops (\S+))", self.ttl_security),
            (ldp, r"dual-stack transport-connection prefer ipv4", self._dual_stack({"prefer-ipv4": {}})),
            (ldp, r"dual-stack cisco-interop", self._dual_stack({"encoding": "cisco"})),
            (ldp, r"ordered-control", self.ordered_control),
            (family, r"label local advertise explicit-null", self.explicit_null),
            (family, r"label local allocate (?:host-routes|for (\S+))", self.allocate),
            (family, r"label (?:local (advertise)|remote accept)((?: (?:for|to|from) \S+)*)", self.label_filter),
        ]

    @staticmethod
    def _fixed(path: str, value: object) -> Callable[[Statement], Updates]:
        return lambda _: iter([(path, value)])

    @staticmethod
    def _leaf(path: str) -> Callable[[Statement, str], Updates]:
        return lambda _, value: iter([(path, value)])

    def _dual_stack(self, value: object) -> Callable[[Statement], Updates]:
        return self._fixed(f"{LDP}/peers/dual-stack-transport-preference", value)

    def _require_every_family(self, statement: Statement, pattern: str) -> None:
        """Refuse a line that only one family has, since it would loosen security for the other too."""
        having = {line.family for line in self.lines if line.block is Block.FAMILY and re.fullmatch(pattern, line.text)}
        if having != set(self.families):
            raise DataError(f"lsrd has one such setting for both families, and only {statement.family} asks for it")

    def _seconds(self, statement: Statement, leaf: str, seconds: str) -> int:
        """A timer's value, or the nearest that its leaf allows."""
        ranges = resolve_one(load_schema(), leaf)[-1].node.type.spec.ranges
        lowest, highest = ranges[0][0], ranges[-1][1]
        nearest = min(max(int(seconds), lowest), highest)
        if nearest != int(seconds):
            self.remarks[statement] = f"carried over as {nearest}, since RFC 9070 allows {lowest} to {highest}"
        return nearest

    def transport_address(self, statement: Statement, address: str) -> Updates:
        yield f"{_family(statement)}/transport-address", address

    def address_family(self, statement: Statement) -> Updates:
        yield _family(statement), {}

    def interface(self, statement: Statement) -> Updates:
        yield f"{_interface(statement)}/address-families/{statement.family}", {}

    def target(self, statement: Statement, address: str) -> Updates:
        yield f"{LDP}/discovery/targeted/address-families/{statement.family}/target", {"adjacent-address": address}

    def accept_targets(self, statement: Statement, access_list: str | None) -> Updates:
        accept = f"{LDP}/discovery/targeted/hello-accept"
        if access_list is None:
            others = [line for line in self.lines if line.family != statement.family]
            accepting = [line.text for line in others if line.text.startswith(statement.text)]
            if any(text != statement.text for text in accepting):
                raise DataError("lsrd has one list of peers for both families, and the other family names one")
            if not accepting and len(self.families) > 1:
                yield f"{accept}/address-family", statement.family
        else:
            addresses = self.access_lists.hosts(statement.family, access_list)
            yield f"{SETS}/neighbor-sets/neighbor-set", {"name": "targeted-hello-accept", "address": addresses}
            yield f"{accept}/neighbor-list", "targeted-hello-accept"
        yield f"{accept}/enabled", True

    def hello_timer(self, statement: Statement, kind: str, timer: str, seconds: str) -> Updates:
        if statement.block is Block.LDP_INTERFACE:
            leaf = f"{_interface(statement)}/hello-{timer}"
        else:
            leaf = f"{LDP}/discovery/{'interfaces' if kind == 'hello' else 'targeted'}/hello-{timer}"
        yield leaf, self._seconds(statement, leaf, seconds)

    def session_holdtime(self, statement: Statement, lsr_id: str, seconds: str) -> Updates:
        owner = _peer(lsr_id) if lsr_id else f"{LDP}/peers"
        holdtime = self._seconds(statement, f"{owner}/session-ka-holdtime", seconds)
        # FRR sends three keepalives in each hold time.
        yield owner, {"session-ka-holdtime": holdtime, "session-ka-interval": holdtime // 3}

    def password(self, _: Statement, lsr_id: str, password: str) -> Updates:
        yield f"{_peer(lsr_id)}/authentication", {"key": password, "crypto-algorithm": "md5"}

    def ttl_security(self, statement: Statement, lsr_id: str, hops: str | None) -> Updates:
        if not lsr_id:
            self._require_every_family(statement, "ttl-security disable")
        gtsm = {"mode": "enforced", "hops": hops} if hops else {"mode": "disabled"}
        yield _peer(lsr_id) if lsr_id else f"{LDP}/peers", {"gtsm": gtsm}

    def ordered_control(self, statement: Statement) -> Updates:
        for family in self.families:
            leaf = f"{_family(statement._replace(family=family))}/label-policy/assign/ordered-mode/egress-prefix-list"
            yield from _prefix_set(leaf, "all prefixes", family, all_prefixes(family))

    def explicit_null(self, statement: Statement) -> Updates:
        yield f"{_family(statement)}/label-policy/advertise/egress-explicit-null/enabled", True

    def allocate(self, statement: Statement, access_list: str | None) -> Updates:
        family, leaf = statement.family, f"{_family(statement)}/label-policy/assign/independent-mode/prefix-list"
        if access_list is None:
            yield from _prefix_set(leaf, "host routes", family, all_prefixes(family, hosts_only=True))
        else:
            yield from _prefix_set(leaf, access_list, family, self.access_lists.permitted(family, access_list))

    def label_filter(self, statement: Statement, advertise: str | None, arguments: str) -> Updates:
        words, family = arguments.split(), statement.family
        options = dict(zip(words[::2], words[1::2], strict=True))
        leaf = f"label-policy/{advertise or 'accept'}/prefix-list"
        name, peers = options.get("for"), options.get("to") or options.get("from")
        ranges = all_prefixes(family) if name is None else self.access_lists.permitted(family, name)
        if peers is not None:
            yield from _prefix_set(f"{_family(statement)}/{leaf}", "no prefixes", family, [])
            for index, lsr_id in enumerate(self.access_lists.hosts("ipv4", peers)):
                own, name = f"{_peer(lsr_id)}/address-families/{family}/{leaf}", name or "all prefixes"
                yield from [(own, name)] if index else _prefix_set(own, name, family, ranges)
        elif name is not None:
            yield from _prefix_set(f"{_family(statement)}/{leaf}", name, family, ranges)
