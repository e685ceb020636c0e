"""gNMI paths as text, and the ones that the commands use."""

import re
from collections.abc import Iterable

from agent.cli.errors import CommandError
from agent.datastore.paths import split
from agent.errors import DataError
from agent.gnmi.stubs import gnmi_pb2

PROTOCOLS = "/ietf-routing:routing/control-plane-protocols"
ANY_LDP = f"{PROTOCOLS}/control-plane-protocol[type=ietf-mpls-ldp:mpls-ldp]/ietf-mpls-ldp:mpls-ldp"
MPLS = "/ietf-routing:routing/ietf-mpls:mpls"
LFIB = f"{MPLS}/lsrd-mpls:lfib"
STATIC_LSPS = f"{MPLS}/ietf-mpls-static:static-lsps"
SYSTEM = "/lsrd-system:system"
PSEUDOWIRES = "/lsrd-pseudowires:pseudowires"
PEER_EVENT = "/ietf-mpls-ldp:mpls-ldp-peer-event"
ADJACENCY_EVENT = "/ietf-mpls-ldp:mpls-ldp-hello-adjacency-event"
FEC_EVENT = "/ietf-mpls-ldp:mpls-ldp-fec-event"
LSP_EVENT = "/lsrd-oam:lsp-monitor-event"
PSEUDOWIRE_EVENT = "/lsrd-pseudowires:pseudowire-event"


def parse_path(text: str) -> gnmi_pb2.Path:
    """Read "/a/b[key=value]/c". In a value, a backslash escapes the next character."""
    try:
        elements = split(text.strip("/"))
    except DataError:
        raise CommandError(f"{text} is not a path such as /a/b[key=value]/c") from None
    return gnmi_pb2.Path(elem=[gnmi_pb2.PathElem(name=name, key=keys) for name, keys in elements])


def format_path(elements: Iterable[gnmi_pb2.PathElem]) -> str:
    """The inverse of parse_path, with keys in alphabetical order."""
    return "".join(f"/{element.name}{format_keys(sorted(element.key.items()))}" for element in elements) or "/"


def format_keys(keys: Iterable[tuple[str, object]]) -> str:
    return "".join("[" + name + "=" + re.sub(r"([\]\\])", r"\\\1", str(value)) + "]" for name, value in keys)
