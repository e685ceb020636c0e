"""Routers in network namespaces: one builder for the demo, the tests and the benchmarks.

The lab drives lsrd from outside, as a user would, and imports none of it.
"""

from lab.capture import Capture
from lab.frr import Frr
from lab.namespace import LabError, Namespace
from lab.network import End, Lab, Link
from lab.node import Node
from lab.router import Router
from lab.waiting import wait_for, wait_until_equal

__all__ = [
    "Capture",
    "End",
    "Frr",
    "Lab",
    "LabError",
    "Link",
    "Namespace",
    "Node",
    "Router",
    "wait_for",
    "wait_until_equal",
]
