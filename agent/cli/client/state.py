"""Reading state for display."""

from collections.abc import Iterable
from typing import Any

import grpc
import msgspec

from agent.cli.client.gnmi import Client
from agent.cli.client.paths import parse_path
from agent.cli.output import progress
from agent.gnmi.stubs import gnmi_pb2

Tree = dict[Any, Any]
Row = dict[str, Any]

_RESERVED_LABELS = {"ipv4-explicit-null": 0, "router-alert": 1, "ipv6-explicit-null": 2, "implicit-null": 3}
_NULL_NAMES = {0: "exp-null", 2: "exp-null-v6", 3: "imp-null"}


def read(client: Client, base: str, *parts: str) -> Tree:
    """What lies below `base`, or only the given parts of it. Names have no module, and a list is a dict of entries."""
    tree: Tree = {}
    depth = len(parse_path(base).elem)
    with progress("Reading"):
        for path in [f"{base}/{part}" for part in parts] or [base]:
            for notification in _notifications(client, path):
                for update in notification.update:
                    value = as_tree(msgspec.json.decode(update.val.json_ietf_val))
                    _put(tree, [*notification.prefix.elem, *update.path.elem][depth:], value)
    return tree


def _notifications(client: Client, path: str) -> Iterable[gnmi_pb2.Notification]:
    """By Get or, if that is too large, by Subscribe ONCE, which has no limit but spells out the path of each leaf."""
    try:
        return client.notifications(path)
    except grpc.RpcError as error:
        if error.code() != grpc.StatusCode.RESOURCE_EXHAUSTED:
            raise
    return (response.update for response in client.stream([path], "once"))


def as_tree(value: Any) -> Any:
    """An RFC 7951 value in the form that `read` gives."""
    if type(value) is dict:
        return {
            name.rpartition(":")[2] if ":" in name else name: as_tree(child) if type(child) in (dict, list) else child
            for name, child in value.items()
        }
    is_list = type(value) is list and value and type(value[0]) is dict
    return dict(enumerate(map(as_tree, value))) if is_list else value


def _put(node: Tree, path: list[gnmi_pb2.PathElem], value: Any) -> None:
    """Add a value at a path, with the containers and list entries that are missing on the way."""
    if not isinstance(value, dict):
        value = {path.pop().name.rpartition(":")[2]: value}
    for element in path:
        node = node.setdefault(element.name.rpartition(":")[2], {})
        if keys := tuple(sorted(element.key.items())):
            node = node.get(keys) or node.setdefault(keys, dict(keys))
    node.update(value)


def value_at(tree: Tree, path: str) -> Any:
    """What a tree has at a path of names, or None."""
    node: Any = tree
    for name in path.split("/"):
        if (node := node.get(name)) is None:
            break
    return node


def entries(tree: Tree, path: str) -> Iterable[Tree]:
    """The entries of the list at a path of names."""
    found: Tree = value_at(tree, path) or {}
    return found.values()


def number(value: str | int | None) -> int | None:
    """A leaf's value as an integer. RFC 7951 writes 64-bit numbers as strings."""
    return int(value) if isinstance(value, str) else value


def label_number(label: str | int) -> int:
    """A label as a number. The model names reserved labels by identity."""
    return _RESERVED_LABELS[label.rpartition(":")[2].removesuffix("-label")] if isinstance(label, str) else label


def stack_text(*labels: int | None) -> str:
    """Labels as a table shows them, top first, and the null ones by name."""
    return "/".join([_NULL_NAMES.get(label) or str(label) for label in labels if label is not None])
