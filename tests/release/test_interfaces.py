"""The schema, commands and messages of each recorded release are still there."""

import re
import tomllib

import pytest

from tests.release import describe, outline
from tests.support import REPOSITORY

each_release = pytest.mark.parametrize("release", outline.RELEASES, ids=lambda path: path.name)


def test_the_changelog_has_this_version_and_every_earlier_one_is_recorded():
    version = tomllib.loads((REPOSITORY / "pyproject.toml").read_text())["project"]["version"]
    listed = re.findall(r"(?m)^## (.*)", (REPOSITORY / "CHANGELOG.md").read_text())
    assert listed[::-1] == list(dict.fromkeys([*(release.name for release in outline.RELEASES), version]))


@each_release
@pytest.mark.parametrize("part", ["schema", "commands", "protobuf"])
def test_nothing_is_gone_or_changed(release, part):
    assert list(outline.breaks(outline.load(release / f"{part}.yaml"), getattr(describe, part)())) == []


def stale_revisions(released, present):
    """The modules that differ from the released ones, and lack a later revision (RFC 7950 section 11)."""
    changed = (name for name, old in released.items() if present[name] != old)
    return [name for name in changed if present[name]["revision"] <= released[name]["revision"]]


def test_a_module_that_has_changed_since_the_last_release_has_a_new_revision():
    assert stale_revisions(outline.load(outline.RELEASES[-1] / "modules.yaml"), describe.modules()) == []


@pytest.mark.parametrize(
    ("revision", "digest", "stale"),
    [("2026-12-20", "a", False), ("2027-01-02", "b", False), ("2026-12-20", "b", True), ("2026-01-01", "b", True)],
)
def test_the_comparison_finds_a_stale_revision(revision, digest, stale):
    released = {"module": {"revision": "2026-12-20", "sha256": "a"}}
    assert stale_revisions(released, {"module": {"revision": revision, "sha256": digest}}) == ["module"] * stale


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
