"""Splits frr.conf into lines, each with the block that FRR would read it in."""

import enum
import re
from collections.abc import Iterator
from typing import NamedTuple


class Block(enum.Enum):
    TOP = enum.auto()
    INTERFACE = enum.auto()
    LDP = enum.auto()
    FAMILY = enum.auto()
    LDP_INTERFACE = enum.auto()
    OTHER = enum.auto()  # such as "router ospf"


class Statement(NamedTuple):
    """One line of frr.conf, and where it stands."""

    line: int
    text: str  # with single spaces
    block: Block
    family: str = ""  # "ipv4" or "ipv6", in and below an address-family
    interface: str = ""
    opener: str = ""  # the first line of the OTHER block that it is in, or else the line itself

    @property
    def redacted(self) -> str:
        """The text without any secret, whichever daemon's it is."""
        return re.sub(r"(?i)(\S*(pass|key|secret|md5|community)\S*) .*", r"\1 ********", self.text)[:200]


_PARENTS = {Block.LDP_INTERFACE: Block.FAMILY, Block.FAMILY: Block.LDP}
# As in vtysh, a line that its block does not know closes the block, whatever the indentation.
_COMMANDS = {
    Block.LDP_INTERFACE: re.compile(r"(no )?(discovery hello|disable-establish-hello)\b"),
    Block.FAMILY: re.compile(r"(no )?(discovery|interface|label|session|ttl-security|neighbor \S+ targeted)\b"),
    Block.LDP: re.compile(
        r"(no )?(address-family|discovery|dual-stack|install|neighbor|ordered-control|router-id|wait-for-sync)\b"
    ),
    Block.INTERFACE: re.compile(r"(no )?mpls (enable|disable)"),
}
_TOP_COMMANDS = re.compile(r"(no )?(mpls (ldp$|lsp |label )|(ipv6 )?access-list |(ip|ipv6) route )")
_OPENS_OTHER = re.compile(r"(router|vrf|l2vpn|route-map|segment-routing|pseudowire|key chain|bfd|line vty|interface)\b")


def statements(text: str) -> Iterator[Statement]:
    """All lines but comments and the ends of blocks."""
    block, family, interface, opener = Block.TOP, "", "", ""
    for number, line in enumerate(text.split("\n"), 1):
        words = line.split()
        command, indented = " ".join(words), line[:1].isspace()
        if not words or command[0] in "!#":
            continue
        if command in ("exit", "quit", "end") or command.startswith("exit-"):
            if command == "exit-address-family" and block in _PARENTS:
                block = Block.LDP
            elif block is not Block.OTHER or not indented:  # there, an indented one ends an inner block
                block = Block.TOP if command == "end" else _PARENTS.get(block, Block.TOP)
            continue
        block = _block_of(command, block, indented)
        if block is Block.LDP and (match := re.fullmatch("address-family (ipv[46])", command)):
            yield Statement(number, command, block, family := match[1])
            block = Block.FAMILY
        elif block in (Block.TOP, Block.FAMILY) and len(words) == 2 and words[0] == "interface":
            yield Statement(number, command, block, family, interface := words[1])
            block = Block.INTERFACE if block is Block.TOP else Block.LDP_INTERFACE
        else:
            opener = opener if block is Block.OTHER else command
            yield Statement(number, command, block, family if block in _PARENTS else "", interface, opener)
            if block is Block.TOP and (command == "mpls ldp" or _OPENS_OTHER.match(command)):
                block = Block.LDP if command == "mpls ldp" else Block.OTHER


def _block_of(command: str, block: Block, indented: bool) -> Block:
    """The block that a command belongs to, given the block of the line before."""
    outer = block
    while outer in _COMMANDS:
        if _COMMANDS[outer].match(command):
            return outer
        outer = _PARENTS.get(outer, Block.TOP)
    if indented and not (block is not Block.OTHER and _TOP_COMMANDS.match(command)):
        return block
    return Block.TOP
