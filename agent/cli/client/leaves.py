"""Fast decoding of SubscribeResponses: path elements stay bytes, and each that recurs is decoded once.

Walking PathElem objects and their key maps was two thirds of the time of `lsrd show` on a large table.
"""

import functools
from collections.abc import Iterator
from typing import Any

import msgspec
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

from agent.gnmi.stubs import gnmi_pb2

Keys = tuple[tuple[str, str], ...]

# The fields of gnmi.proto that are read here: name, number, message type (None for bytes), and whether it repeats.
_MESSAGES: dict[str, list[tuple[str, int, str | None, bool]]] = {
    "Response": [("update", 1, "Notification", False)],
    "Notification": [("prefix", 2, "Path", False), ("update", 4, "Update", True)],
    "Update": [("path", 1, "Path", False), ("val", 3, "Value", False)],
    "Path": [("elem", 3, None, True)],
    "Value": [("json_ietf_val", 11, None, False)],
}


def _response_class() -> Any:
    """A message class that decodes only the fields in _MESSAGES."""
    file = descriptor_pb2.FileDescriptorProto(name="leaves.proto", syntax="proto3")
    for message, fields in _MESSAGES.items():
        described = file.message_type.add(name=message)
        for name, number, kind, repeats in fields:
            label = "LABEL_REPEATED" if repeats else "LABEL_OPTIONAL"
            described.field.add(
                name=name, number=number, label=label, type="TYPE_MESSAGE" if kind else "TYPE_BYTES", type_name=kind
            )
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("Response"))


Response = _response_class()


def leaves(response: Any, depth: int) -> Iterator[tuple[list[bytes], Any]]:
    """The elements of each update's path, less the first `depth`, and its value."""
    prefix = response.update.prefix.elem[:]
    head, skipped = prefix[depth:], max(0, depth - len(prefix))
    for update in response.update.update:
        yield head + update.path.elem[skipped:], msgspec.json.decode(update.val.json_ietf_val)


@functools.lru_cache(maxsize=4096)
def element(encoded: bytes) -> tuple[str, Keys]:
    """The name, without its module, and the keys of an encoded PathElem."""
    decoded = gnmi_pb2.PathElem.FromString(encoded)
    keys = decoded.key
    return decoded.name.rpartition(":")[2], tuple([(name, keys[name]) for name in sorted(keys)])
