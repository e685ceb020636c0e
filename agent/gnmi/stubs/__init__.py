"""The messages of proto/, in a descriptor pool of their own so that another copy of gNMI can share the process.

    from agent.gnmi.stubs import gnmi_ext_pb2, gnmi_pb2, lsrd_pb2

There are no generated service classes: a client calls, for example, `channel.unary_unary("/gnmi.gNMI/Get", ...)`.
"""

from pathlib import Path
from typing import Any

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from google.protobuf.internal.enum_type_wrapper import EnumTypeWrapper

POOL = descriptor_pool.DescriptorPool()

for _file in descriptor_pb2.FileDescriptorSet.FromString(
    Path(__file__).with_name("descriptors.binpb").read_bytes()
).file:
    POOL.AddSerializedFile(_file.SerializeToString())


def define(file_name: str, namespace: dict[str, Any]) -> None:
    """Fill a module's namespace with what protoc would have defined there."""
    file = namespace["DESCRIPTOR"] = POOL.FindFileByName(file_name)
    for name, message in file.message_types_by_name.items():
        namespace[name] = message_factory.GetMessageClass(message)
    for name, enum in file.enum_types_by_name.items():
        namespace[name] = EnumTypeWrapper(enum)
        namespace.update((value.name, value.number) for value in enum.values)
