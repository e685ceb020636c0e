"""A pytest plugin that records which leaves the tests set and read, for tests/test_schema_use.py to judge.

A configuration leaf is set when a router accepts it from the tests' gNMI client. A state leaf is read when a test asks
for it by its own path, looks it up in an answer (`peer["up-time"]`, `.get`, `cache[path]`), or finds an answer equal
to a value of its own. Fetching a subtree, walking it or handing it to yanglint reads nothing. A list's keys are read
with any leaf of the entry.

`python -m tests.support.schema_use` lists what no run in this checkout has covered so far.
"""

import contextlib
import functools
import json
import os
import re
import uuid

import pytest

from tests.support.requirements import REPOSITORY

JUDGE = "test_schema_use.py"
RECORDS = REPOSITORY / ".pytest_cache" / "schema-use"
RUN = os.environ.get("PYTEST_XDIST_TESTRUNUID") or uuid.uuid4().hex
_KEYS = re.compile(r"\[(?:\\.|[^\]\\])*\]")

used = set()  # schema paths


@functools.cache
def _schema():
    from agent.schema.loader import load_schema

    return load_schema()


@functools.cache
def _child(node, name):
    found = node.matches(name)
    return found[0] if len(found) == 1 else None


def _node(path):
    node = _schema().openconfig_root if path.startswith("/openconfig-") else _schema().root
    for name in filter(None, _KEYS.sub("", path).split("/")):
        node = node and _child(node, name)
    return node


@functools.cache
def _with_keys(leaf):
    return [leaf.path, *(key.path for node in leaf.lineage for key in node.keys if key.config == leaf.config)]


def _mark_all(node, value, config):
    """Mark the leaves in a JSON value that are configuration, or those that are state."""
    if node is None:
        return
    if node.is_leaf:
        if node.config == config:
            used.update(_with_keys(node))
    elif isinstance(value, list):
        for entry in value:
            _mark_all(node, entry, config)
    elif isinstance(value, dict):
        if config:
            used.update(key.path for ancestor in node.lineage for key in ancestor.keys if ancestor.config)
        for name, inner in dict.items(value):
            _mark_all(_child(node, name), inner, config)


def note_set(values):
    """Record the paths and values of a Set that was accepted."""
    # The datastore's own tests set leaves to see them stored, which shows no behaviour.
    if not os.environ.get("PYTEST_CURRENT_TEST", "").startswith("tests/agent/datastore/"):
        for path, value in values.items():
            _mark_all(_node(path), value, config=True)


class Answer(dict):
    """A JSON object, or values by path, that notes which of its members are looked at."""

    def __init__(self, members, node=None):
        super().__init__(members)
        self._node = node

    def _member(self, name):
        return _child(self._node, name) if self._node else _node(name)

    def __getitem__(self, name):
        value = super().__getitem__(name)
        if (node := self._member(name)) and node.is_leaf:
            _mark_all(node, value, config=False)
        return value

    def get(self, name, default=None):
        return self[name] if name in self else default  # noqa: SIM401

    def pop(self, name, *default):
        self.get(name)
        return super().pop(name, *default)

    def __eq__(self, other):
        equal = super().__eq__(other)
        # Values by path are compared with other answers more than with expectations.
        if equal is True and not isinstance(other, Answer) and (self._node or len(self) < 30):
            for name, value in self.items():
                _mark_all(self._member(name), value, config=False)
        return equal


def _watch(node, value):
    if node is None or node.is_leaf:
        return value
    if isinstance(value, list):
        return [_watch(node, entry) for entry in value]
    if isinstance(value, dict):
        return Answer({name: _watch(_child(node, name), inner) for name, inner in value.items()}, node)
    return value


def watched(values, asked=()):
    """Values by path from a router, as an Answer. `asked` holds the paths of the request."""
    leaves = {node for node in map(_node, asked) if node and node.is_leaf}
    answer = Answer({})
    for path, value in values.items():
        if (node := _node(path) if leaves or isinstance(value, dict | list) else None) in leaves:
            _mark_all(node, value, config=False)
        answer[path] = _watch(node, value)
    return answer


def unused(paths):
    """The supported leaves that are not among these schema paths, each with what no test does to it."""
    leaves = (node for root in _schema().roots for node in root.walk() if node.is_leaf and node.path not in paths)
    return [f"{'not set ' if leaf.config else 'not read'} {leaf.path}" for leaf in leaves]


def recorded(run="*"):
    """What each finished process of a run used."""
    return [set(json.loads(file.read_text())) for file in RECORDS.glob(f"{run}-*.json")]


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.path.name == JUDGE)


def pytest_sessionfinish():
    worker = os.environ.get("PYTEST_XDIST_WORKER")
    if used or worker:
        with contextlib.suppress(OSError):  # the guest under QEMU sees the checkout read-only
            RECORDS.mkdir(parents=True, exist_ok=True)
            draft = RECORDS / f"{RUN}-{worker}.draft"
            draft.write_text(json.dumps(sorted(used)))
            draft.rename(draft.with_suffix(".json"))


if __name__ == "__main__":
    print("\n".join(unused(set().union(*recorded()))))
