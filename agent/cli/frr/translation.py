"""What each line of frr.conf becomes.

Each line is a transaction of its own, checked as a Set is. So the result is always valid, and a line that lsrd would
refuse is reported with lsrd's reason.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

from agent.cli.frr.access_lists import AccessLists, Range, everything
from agent.cli.frr.statements import Block, Statement, statements
from agent.datastore.candidate import Candidate
from agent.datastore.codec import encode
from agent.datastore.derived import NOTHING, Version
from agent.datastore.implicit import add_interfaces
from agent.datastore.paths import Path, Step, resolve_one
from agent.datastore.references import References
from agent.datastore.tree import diff
from agent.datastore.validate import validate
from agent.errors import DataError
from agent.schema.loader import load_schema

Updates = Iterator[tuple[str, object]]  # paths and values

LDP = "/routing/control-plane-protocols/control-plane-protocol[type=mpls-ldp][name=ldp]/mpls-ldp"
SETS = "/routing-policy/defined-sets"
NOT_MPLS = "not about MPLS; it stays with FRR"

_LDP_BLOCKS = (Block.LDP, Block.FAMILY, Block.LDP_INTERFACE)
_REASONS = {
    r"label local advertise explicit-null for": "lsrd advertises explicit null for all its own prefixes or for none",
    r"mpls ldp-sync|wait-for-sync": "lsrd streams IGP synchronisation over gNMI, which FRR does not read",
    r"l2vpn|pseudowire": "lsrd has no pseudowires",
    r"(ip|ipv6) route .* label ": "a static LSP has no VRF, table, distance, tag or colour",
    r"(ipv6 )?access-list": "no line that was carried over uses it",
}


def _escape(key: str) -> str:
    return re.sub(r"([\]\\])", r"\\\1", key)


def _peer(lsr_id: str) -> str:
    return f"{LDP}/peers/peer[lsr-id={_escape(lsr_id)}][label-space-id=0]"


def _family(statement: Statement) -> str:
    return f"{LDP}/global/address-families/{statement.family}"


def _interface(statement: Statement) -> str:
    return f"{LDP}/discovery/interfaces/interface[name={_escape(statement.interface)}]"


def _prefix_set(leaf: str, name: str, family: str, ranges: list[Range]) -> Updates:
    prefixes = [
        {"ip-prefix": str(each.network), "mask-length-lower": each.lower, "mask-length-upper": each.upper}
        for each in ranges
    ]
    yield f"{SETS}/prefix-sets/prefix-set", {"name": name, "mode": family, "prefixes": {"prefix-list": prefixes}}
    yield leaf, name


def _label(word: str, family: str) -> str:
    return {"implicit-null": "implicit-null-label", "explicit-null": f"{family}-explicit-null-label"}.get(word, word)


class _Rules:
    """One method per kind of line. It takes the statement and the groups of its pattern."""

    def __init__(self, lines: list[Statement]) -> None:
        self.access_lists = AccessLists(lines)
        self.lines = lines
        self.families = list(dict.fromkeys(line.family for line in lines if line.block is Block.FAMILY))
        self.paths_of = Counter(name for line in lines if (name := self._lsp_name(line)))
        self._paths_seen: Counter[str] = Counter()
        ldp, family, interface, top = [Block.LDP], [Block.FAMILY], [Block.LDP_INTERFACE], [Block.TOP]
        timer = r"discovery (hello|targeted-hello) (holdtime|interval) (\S+)"
        # In the order of application. Where two lines set one leaf, the first wins.
        self.table: list[tuple[list[Block], str, Callable[..., Updates]]] = [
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
            ([Block.INTERFACE], r"mpls enable", self.mpls_enable),
            (top, r"mpls label dynamic-block (\S+) (\S+)", self.label_block),
            (top, r"mpls lsp (\S+) (\S+) (\S+)", self.transit_lsp),
            (top, r"(ip|ipv6) route (\S+/\S+) (\S+)(?: (?![0-9]+ )(\S+))? label (\S+)", self.ingress_lsp),
        ]

    @staticmethod
    def _fixed(path: str, value: object) -> Callable[[Statement], Updates]:
        return lambda _: iter([(path, value)])

    @staticmethod
    def _leaf(path: str) -> Callable[[Statement, str], Updates]:
        return lambda _, value: iter([(path, value)])

    def _dual_stack(self, value: object) -> Callable[[Statement], Updates]:
        return self._fixed(f"{LDP}/peers/dual-stack-transport-preference", value)

    def _require_every_family(self, statement: Statement, start: str) -> None:
        """A setting that loosens security for one family must not loosen it for the other."""
        having = {line.family for line in self.lines if line.block is Block.FAMILY and re.fullmatch(start, line.text)}
        if having != set(self.families):
            raise DataError(f"lsrd has one such setting for both families, and only {statement.family} asks for it")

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
            self._require_every_family(statement, "discovery targeted-hello accept")
        else:
            addresses = self.access_lists.hosts(statement.family, access_list)
            yield f"{SETS}/neighbor-sets/neighbor-set", {"name": "targeted-hello-accept", "address": addresses}
            yield f"{accept}/neighbor-list", "targeted-hello-accept"
        yield f"{accept}/enabled", True

    def hello_timer(self, statement: Statement, kind: str, timer: str, seconds: str) -> Updates:
        if statement.block is Block.LDP_INTERFACE:
            yield f"{_interface(statement)}/hello-{timer}", seconds
        else:
            yield f"{LDP}/discovery/{'interfaces' if kind == 'hello' else 'targeted'}/hello-{timer}", seconds

    def session_holdtime(self, _: Statement, lsr_id: str, seconds: str) -> Updates:
        # FRR sends three keepalives in each hold time.
        timers = {"session-ka-holdtime": seconds, "session-ka-interval": int(seconds) // 3}
        yield _peer(lsr_id) if lsr_id else f"{LDP}/peers", timers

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
            yield from _prefix_set(leaf, "all prefixes", family, everything(family))

    def explicit_null(self, statement: Statement) -> Updates:
        yield f"{_family(statement)}/label-policy/advertise/egress-explicit-null/enabled", True

    def allocate(self, statement: Statement, access_list: str | None) -> Updates:
        family, leaf = statement.family, f"{_family(statement)}/label-policy/assign/independent-mode/prefix-list"
        if access_list is None:
            yield from _prefix_set(leaf, "host routes", family, everything(family, hosts_only=True))
        else:
            yield from _prefix_set(leaf, access_list, family, self.access_lists.permitted(family, access_list))

    def label_filter(self, statement: Statement, advertise: str | None, arguments: str) -> Updates:
        words, family = arguments.split(), statement.family
        options = dict(zip(words[::2], words[1::2], strict=True))
        leaf = f"label-policy/{advertise or 'accept'}/prefix-list"
        name, peers = options.get("for"), options.get("to") or options.get("from")
        ranges = everything(family) if name is None else self.access_lists.permitted(family, name)
        if peers is not None:
            yield from _prefix_set(f"{_family(statement)}/{leaf}", "no prefixes", family, [])
            for lsr_id in self.access_lists.hosts("ipv4", peers):
                own = f"{_peer(lsr_id)}/address-families/{family}/{leaf}"
                yield from _prefix_set(own, name or "all prefixes", family, ranges)
        elif name is not None:
            yield from _prefix_set(f"{_family(statement)}/{leaf}", name, family, ranges)

    def mpls_enable(self, statement: Statement) -> Updates:
        yield "/routing/mpls/interfaces/interface", {"name": statement.interface, "mpls-enabled": True}

    def label_block(self, _: Statement, first: str, last: str) -> Updates:
        block = {"index": "dynamic", "start-label": first, "end-label": last}
        yield "/routing/mpls/mpls-label-blocks/mpls-label-block", block

    @staticmethod
    def _lsp_name(statement: Statement) -> str | None:
        match = re.match(r"mpls lsp (\S+)|(?:ip|ipv6) route (\S+) .*\blabel ", statement.text)
        return match and (f"label {match[1]}" if match[1] else f"prefix {match[2]}")

    def transit_lsp(self, statement: Statement, label: str, gateway: str, out_label: str) -> Updates:
        # The operation is left to follow from the labels, which may differ between the lines of one LSP.
        labels = [_label(out_label, "ipv6" if ":" in gateway else "ipv4")]
        yield from self._lsp(statement, {"incoming-label": label}, {"next-hop-address": gateway}, labels)

    def ingress_lsp(
        self, statement: Statement, command: str, prefix: str, first: str, second: str | None, labels: str
    ) -> Updates:
        hop = {"next-hop-address" if re.fullmatch(r"[0-9.]+|\S*:\S*", first) else "outgoing-interface": first}
        if second:
            hop["outgoing-interface"] = second
        family = "ipv6" if command == "ipv6" else "ipv4"
        names = {"0": "ipv4-explicit-null-label", "2": "ipv6-explicit-null-label", "3": "implicit-null-label"}
        stack = [names.get(word) or _label(word, family) for word in labels.split("/")]
        yield from self._lsp(statement, {"ip-prefix": prefix}, hop, stack)

    def _lsp(self, statement: Statement, fec: dict[str, str], hop: dict[str, str], labels: list[str]) -> Updates:
        name = self._lsp_name(statement) or ""
        entries = [{"id": position, "label": label} for position, label in enumerate(labels, 1)]
        nhlfe = {**hop, "mpls-label-stack": {"entry": entries}}
        self._paths_seen[name] += 1
        multiple = {"nhlfe-multiple": {"nhlfe": [{"index": self._paths_seen[name], **nhlfe}]}}
        out_segment = multiple if self.paths_of[name] > 1 else {"nhlfe-single": nhlfe}
        yield (
            "/routing/mpls/static-lsps/static-lsp",
            {"name": name, "in-segment": {"fec": fec}, "out-segment": out_segment},
        )


class _Translation:
    def __init__(self, check_models: Callable[[Version, Version], None]) -> None:
        self._schema = load_schema()
        self._check_models = check_models
        self._references = References(self._schema)
        self.version = NOTHING

    def apply(self, updates: Updates) -> None:
        candidate = Candidate(self._schema, self.version.stored, self._references)
        for path, value in updates:
            candidate.update(resolve_one(self._schema, path), value)
        add_interfaces(candidate, lambda _: "iana-if-type:other")
        validate(candidate)
        for change in diff(self._schema.root, candidate.old.data, candidate.new.data):
            if change.old is not None and not isinstance(change.old, tuple):
                raise DataError("lsrd has one such setting, and another line gives it another value", change.path)
        version = self.version.followed_by(self._schema, candidate.new.data)
        self._check_models(self.version, version)
        self.version, self._references = version, candidate.references

    def document(self) -> dict[str, Any]:
        """Without /interfaces: the router adds those entries itself, with their true types."""
        candidate = Candidate(self._schema, self.version.stored, self._references)
        candidate.put(Path([Step(self._schema.find("/interfaces"))]), None)
        document: dict[str, Any] = encode(self._schema.root, candidate.new.data, secrets=True)
        return document


def _reason(statement: Statement) -> str:
    for pattern, reason in _REASONS.items():
        if re.match(pattern, statement.text) or re.match(pattern, statement.opener):
            return reason
    return "lsrd has no such setting" if statement.block in _LDP_BLOCKS or "mpls" in statement.text else NOT_MPLS


def translate(
    text: str, check_models: Callable[[Version, Version], None]
) -> tuple[dict[str, Any], list[tuple[Statement, str]]]:
    """The configuration in RFC 7951 form, and each line that is not in it with the reason."""
    lines = list(statements(text))
    rules, translation = _Rules(lines), _Translation(check_models)
    left = {statement: _reason(statement) for statement in lines}
    carried_lists: set[int] = set()
    for blocks, pattern, rule in rules.table:
        for statement in lines:
            if statement.block in blocks and (match := re.fullmatch(pattern, statement.text)):
                rules.access_lists.used.clear()
                try:
                    translation.apply(rule(statement, *match.groups()))
                except DataError as error:
                    leaf = f"{error.path[-1].node.name}: " if isinstance(error.path, Path) and error.path else ""
                    left[statement] = leaf + error.reason
                else:
                    del left[statement]
                    carried_lists |= rules.access_lists.used
    return translation.document(), [item for item in left.items() if item[0].line not in carried_lists]
