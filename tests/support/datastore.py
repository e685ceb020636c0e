"""Driving the datastore without a router."""

import contextlib

import pytest

from agent.datastore.candidate import Candidate, Edit, Op
from agent.datastore.codec import encode
from agent.datastore.paths import resolve_one
from agent.datastore.validate import validate
from agent.errors import DataError
from agent.schema.loader import load_schema

PROTOCOL = "/routing/control-plane-protocols/control-plane-protocol"
LDP = f"{PROTOCOL}[type=mpls-ldp][name=ldp]/mpls-ldp"
LSPS = "/routing/mpls/static-lsps"


def edit(op, path, value=None, schema=None):
    return Edit(Op[op.upper()], resolve_one(schema or load_schema(), path), value)


def interface(name):
    return edit("update", f"/interfaces/interface[name={name}]", {"type": "ethernetCsmacd", "ipv4": {}})


def lsp(number, out="eth0"):
    stack = {"entry": [{"id": 0, "label": 100_000 + number}]}
    return {
        "name": f"lsp{number}",
        "operation": "swap-and-forward",
        "in-segment": {"fec": {"incoming-label": 1000 + number}},
        "out-segment": {"nhlfe-single": {"outgoing-interface": out, "mpls-label-stack": stack}},
    }


def commit(tree, *edits, schema=None):
    """The tree after the edits, if it is valid."""
    candidate = Candidate(schema or load_schema(), tree)
    candidate.apply(edits)
    validate(candidate)
    return candidate.new.data


def json_at(tree, path, schema=None):
    """The RFC 7951 value at a path, secrets included."""
    from agent.datastore.tree import lookup

    schema = schema or load_schema()
    steps = resolve_one(schema, path)
    value = lookup(tree, steps)
    return None if value is None else encode(steps[-1].node if steps else schema.root, value, secrets=True)


@contextlib.contextmanager
def refusal(kind, *words):
    with pytest.raises(DataError) as caught:
        yield caught
    assert caught.value.kind.name == kind, str(caught.value)
    for word in words:
        assert word in str(caught.value)
