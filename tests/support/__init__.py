"""What tests share. Fixtures and the `needs` marker are in tests/conftest.py."""

from agent.cli.client.paths import ADJACENCY_EVENT, FEC_EVENT, LFIB, MPLS, PEER_EVENT, STATIC_LSPS, SYSTEM
from lab import wait_for, wait_until_equal
from lab.config import IPV6, LDP, LDP_INSTANCE, ldp_config, root_config
from tests.support.gnmi import Gnmi, Subscription, refused
from tests.support.requirements import REPOSITORY, require, shared
from tests.support.routers import ManagedLab, ManagedRouter
from tests.support.yanglint import validate_data, validate_notification, validate_output

__all__ = [
    "ADJACENCY_EVENT",
    "FEC_EVENT",
    "IPV6",
    "LDP",
    "LDP_INSTANCE",
    "LFIB",
    "MPLS",
    "PEER_EVENT",
    "REPOSITORY",
    "STATIC_LSPS",
    "SYSTEM",
    "Gnmi",
    "ManagedLab",
    "ManagedRouter",
    "Subscription",
    "ldp_config",
    "refused",
    "require",
    "root_config",
    "shared",
    "validate_data",
    "validate_notification",
    "validate_output",
    "wait_for",
    "wait_until_equal",
]
