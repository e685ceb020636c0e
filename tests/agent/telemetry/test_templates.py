"""The byte templates against the general path, and our encoding against protobuf's."""

import random
from decimal import Decimal

import pytest

from agent.datastore.paths import resolve_one
from agent.gnmi.stubs import gnmi_pb2
from agent.models.base import Rows
from agent.schema.loader import load_schema
from agent.schema.nodes import Schema
from agent.schema.spec import NodeSpec, SchemaSpec, TypeSpec
from agent.telemetry import encoding
from agent.telemetry.differ import Differ, Send
from agent.telemetry.encoding import Encoding
from agent.telemetry.query import Query
from agent.telemetry.templates import RowEncoder

_TYPES = {
    "text": TypeSpec("string"),
    "small": TypeSpec("int32", ranges=[(-(2**31), 2**31)]),
    "big": TypeSpec("uint64", ranges=[(0, 2**64)]),
    "flag": TypeSpec("boolean"),
    "ratio": TypeSpec("decimal64", fraction_digits=2),
    "blob": TypeSpec("binary"),
    "nothing": TypeSpec("empty"),
}
_TYPES["either"] = TypeSpec("union", members=[_TYPES["small"], _TYPES["text"]])


def _leaf(name, kind, statement="leaf", **fields):
    return NodeSpec(statement, name, "m", type=list(_TYPES).index(kind), **fields)


_INNER = NodeSpec("list", "inner", "m", [_leaf("index", "small"), _leaf("value", "either")], keys=["index"])
_LEAVES = [_leaf(kind, kind, volatile=kind == "big") for kind in _TYPES] + [_leaf("many", "small", "leaf-list")]
SCHEMA = Schema(
    SchemaSpec([], {}, list(_TYPES.values()), [NodeSpec("list", "row", "m", [*_LEAVES, _INNER], keys=["text"])]), ""
)
ROW = SCHEMA.root.children["m:row"]


class Table(Rows):
    keys = find = read = None

    def entry(self, shape, text, small, big, flag, *more):
        entry = {"text": text, "small": small, "big": big, "flag": flag}
        if shape == "inner":
            entry["inner"] = {(more[0],): {"index": more[0], "value": more[1]}, (7,): {"index": 7, "value": "100%"}}
        elif shape == "many":
            entry["many"] = more
        elif shape == "ratio":
            entry["ratio"] = more[0]
        return entry


def random_row(chance, text):
    def small():
        return chance.choice([-1, 0, 1, 1, 120, 130, 99999])

    shape = chance.choice(["plain", "plain", "inner", "inner", "many", "ratio"])
    more = {
        "plain": (),
        "inner": (chance.choice([1, 2, 300]), chance.choice([123, 200, "123", "%b", ""])),
        "many": (small(), small()),
        "ratio": (chance.choice([0, 5, Decimal("1.5")]),),
    }[shape]
    return (shape, text, chance.choice([1, 1, small()]), chance.choice([1, 2**63]), chance.choice([True, None]), *more)


@pytest.mark.parametrize("form", Encoding)
@pytest.mark.parametrize("send", [Send.STEADY, Send.COUNTERS, Send.ALL])
@pytest.mark.parametrize("path", ["/row", "/row/inner[index=2]", "/row/inner/value"])
def test_templates_give_the_bytes_of_the_general_path(form, send, path):
    chance, steps = random.Random(f"{form}{send}{path}"), resolve_one(SCHEMA, path)
    branch = Query(SCHEMA, steps, tuple(step.node.name for step in steps)).root.children["m:row"]
    table, parent = Table(), encoding.element("100%")
    encoder = RowEncoder(branch, table, parent, form, send)
    # Few kinds of change, each for many keys, so that most are encoded by a template.
    for _ in range(60):
        old, new = (chance.choice([None, random_row(chance, ""), random_row(chance, "")]) for _ in range(2))
        texts = chance.choice([["a", "b", "c", "%", "é1", "é2", "é3", "x" * 200] * 2, ['"', "\\", "\n", "d"]])
        pairs = [[row and (row[0], text, *row[2:]) for row in (old, new)] for text in texts]
        if new and chance.random() < 0.3:  # as in a sample
            pairs = [[after, after] for _, after in pairs]
        expected = []
        for before, after in pairs if old or new else ():
            differ = Differ(form, send)
            differ.row(branch, table, before, after, parent)
            expected.append(b"".join(differ.changes))
        assert encoder.encode(*zip(*pairs, strict=True)) == list(filter(None, expected))


@pytest.mark.parametrize("form", Encoding)
def test_a_template_takes_each_value_from_its_own_row(form):
    chance, steps = random.Random(1), resolve_one(SCHEMA, "/row")
    branch = Query(SCHEMA, steps, ("row",)).root.children["m:row"]
    rows = [
        (
            "inner",
            f"k{n}",
            chance.randrange(-200, 200),
            chance.randrange(100, 200),
            False,
            n % 7,
            chance.choice([n, "abc"]),
        )
        for n in range(1000)
    ]
    table, entries = Table(), []
    plain = Differ(form, Send.ALL)
    for row in rows:
        plain.row(branch, table, None, row, b"")
    table.entry = lambda *row: entries.append(row) or Table.entry(table, *row)
    assert b"".join(RowEncoder(branch, table, b"", form, Send.ALL).encode(None, rows)) == b"".join(plain.changes)
    assert len(entries) < len(rows) / 4


@pytest.mark.parametrize(
    ("leaf", "value", "typed", "plain", "ietf"),
    [
        ("text", 'é"', {"string_val": 'é"'}, '"é\\""', '"é\\""'),
        ("small", -2, {"int_val": -2}, "-2", "-2"),
        ("small", 0, {"int_val": 0}, "0", "0"),
        ("big", 2**64 - 1, {"uint_val": 2**64 - 1}, "18446744073709551615", '"18446744073709551615"'),
        ("flag", False, {"bool_val": False}, "false", "false"),
        ("ratio", Decimal("1.50"), {"double_val": 1.5}, "1.5", '"1.5"'),
        ("blob", b"\0\xff", {"bytes_val": b"\0\xff"}, '"AP8="', '"AP8="'),
        ("nothing", True, {"bool_val": True}, "[null]", "[null]"),
        ("either", 300, {"int_val": 300}, "300", "300"),
        ("many", (1, -1), {"leaflist_val": {"element": [{"int_val": 1}, {"int_val": -1}]}}, "[1,-1]", "[1,-1]"),
    ],
)
def test_each_type_is_encoded_as_protobuf_would(leaf, value, typed, plain, ietf):
    expected = {Encoding.PROTO: typed, Encoding.JSON: {"json_val": plain.encode()}}
    expected[Encoding.JSON_IETF] = {"json_ietf_val": ietf.encode()}
    for form, fields in expected.items():
        assert encoding.leaf_value(ROW.children[leaf], value, form) == gnmi_pb2.TypedValue(**fields).SerializeToString()


def test_a_notification_decodes_to_what_was_meant():
    path = encoding.element("peer", [("id", b"x" * 300)]) + encoding.element("state")
    value = encoding.leaf_value(load_schema().find("/system/version"), "1", Encoding.PROTO)
    prefix = encoding.prefix("rfc7951", "edge", encoding.element("top"))
    message = encoding.notification(2**62, prefix, [encoding.update(path, value), encoding.delete(path)], atomic=True)
    elements = {"elem": [{"name": "peer", "key": {"id": "x" * 300}}, {"name": "state"}]}
    meant = gnmi_pb2.Notification(
        timestamp=2**62,
        prefix={"origin": "rfc7951", "target": "edge", "elem": [{"name": "top"}]},
        update=[{"path": elements, "val": {"string_val": "1"}}],
        delete=[elements],
        atomic=True,
    )
    assert gnmi_pb2.SubscribeResponse.FromString(message).update == meant
    assert list(gnmi_pb2.GetResponse.FromString(message * 2).notification) == [meant, meant]
    assert gnmi_pb2.SubscribeResponse(sync_response=True).SerializeToString() == encoding.SYNC_RESPONSE
