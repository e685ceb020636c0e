"""The gRPC server: gNMI, Operations, health and reflection."""

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection, reflection_pb2

from agent.core import Core
from agent.gnmi import limits
from agent.gnmi.security.guard import Security
from agent.gnmi.service import Service
from agent.gnmi.stubs import POOL

_SERVICES = ("gnmi.gNMI", "lsrd.Operations")
_OPTIONS = (
    ("grpc.so_reuseport", 0),  # else a second lsrd would silently get half of the connections
    ("grpc.max_receive_message_length", limits.REQUEST_BYTES),
    # Find collectors that vanished without closing, and tolerate those that ping to find out whether we did.
    ("grpc.keepalive_time_ms", 60_000),
    ("grpc.keepalive_timeout_ms", 60_000),
    ("grpc.keepalive_permit_without_calls", 1),
    ("grpc.http2.min_ping_interval_without_data_ms", 1000),
)


async def make_server(core: Core, security: Security) -> grpc.aio.Server:
    """The gRPC server with all its services, neither bound nor started."""
    server = grpc.aio.server(options=_OPTIONS)
    server.add_generic_rpc_handlers(Service(core, security).handlers())

    checks = health.aio.HealthServicer()
    for name in _SERVICES:
        await checks.set(name, health_pb2.HealthCheckResponse.SERVING)
    health_pb2_grpc.add_HealthServicer_to_server(checks, server)

    for module in (health_pb2, reflection_pb2):
        POOL.AddSerializedFile(module.DESCRIPTOR.serialized_pb)
    reflection.enable_server_reflection((*_SERVICES, health.SERVICE_NAME, reflection.SERVICE_NAME), server, POOL)
    return server
