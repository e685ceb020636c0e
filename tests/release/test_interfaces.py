"""The schema, commands and messages of each recorded release are still there."""

import pytest

from tests.release import describe, outline

each_release = pytest.mark.parametrize("release", outline.RELEASES, ids=lambda path: path.name)


def test_each_release_is_recorded():
    assert [release.name for release in outline.RELEASES] == ["0.1.0", "0.2.0"]


@each_release
@pytest.mark.parametrize("part", ["schema", "commands", "protobuf"])
def test_nothing_is_gone_or_changed(release, part):
    assert list(outline.breaks(outline.load(release / f"{part}.yaml"), getattr(describe, part)())) == []


def leaf(*types, **facts):
    return {"/a": {"kind": "config leaf", "types": list(types), **facts}}


NUMBER, WORDS = {"base": "uint8", "ranges": [[1, 9]]}, {"base": "enumeration", "names": ["up", "down"]}


@pytest.mark.parametrize(
    ("old", "new", "broken"),
    [
        (leaf(NUMBER), leaf(NUMBER) | {"/b": {}}, False),
        (leaf(NUMBER), leaf(WORDS, NUMBER | {"ranges": [[0, 10]]}), False),
        (leaf(WORDS), leaf(WORDS | {"names": ["up", "down", "testing"]}), False),
        (leaf(NUMBER) | {"requires": ["a"]}, leaf(NUMBER), False),
        (leaf(NUMBER), {}, True),
        (leaf(NUMBER), leaf(NUMBER, kind="leaf"), True),
        (leaf(NUMBER), leaf(NUMBER | {"base": "uint64"}), True),
        (leaf(NUMBER), leaf(NUMBER | {"ranges": [[1, 8]]}), True),
        (leaf(NUMBER, WORDS), leaf(NUMBER), True),
        (leaf(WORDS), leaf(WORDS | {"names": ["up"]}), True),
        (leaf({"base": "string"}), leaf({"base": "string", "patterns": ["a*"]}), True),
        (leaf(NUMBER, default="1"), leaf(NUMBER, default="2"), True),
        (leaf(NUMBER), leaf(NUMBER) | {"requires": ["a"]}, True),
    ],
)
def test_the_comparison_tells_a_break_from_an_addition(old, new, broken):
    assert any(outline.breaks(old, new)) == broken


@pytest.mark.parametrize(
    ("later", "broken"), [([{"a": 2, "b": 1}], False), ([{"a": None}], False), ([{"a": "1"}], True), ([{}], True)]
)
def test_the_comparison_finds_a_changed_json_member(later, broken):
    assert any(outline.breaks(describe.json_value([{"a": 1}]), describe.json_value(later))) == broken
