"""Paths for people: as short as they can be while they still mean one node. They remain valid gNMI paths."""

import functools
import re

from agent.cli.yang.lookup import descendants, short_name
from agent.datastore.paths import Path, Step, resolve_one
from agent.errors import DataError
from agent.schema.loader import load_schema
from agent.schema.nodes import Node

_PATH_IN_TEXT = re.compile(r"(?<!\S)/[\w.-]+:[\w.-]+(?:\[(?:\\.|[^\]\\])*\]|/[\w.-]+(?::[\w.-]+)?)*")
_short_name = functools.cache(short_name)


def shorten(path: Path) -> str:
    """The path without needless modules, and with `...` for the containers between its first name and its end."""
    names = list(map(_short_step, path))
    start = len(path) - _names_needed(path[-1].node) if path else 0
    for index in range(start):
        if "[" in names[index] and path[index + 1].node.name != "mpls-ldp":  # there is only one LDP instance
            start = index
            break
    return "/" + "/".join([names[0], "...", *names[start:]] if start > 2 else names)


@functools.lru_cache(maxsize=256)
def _short_step(step: Step) -> str:
    return _short_name(step.node) + str(step).removeprefix(step.node.member)


def shorten_paths_in(message: str) -> str:
    def replacement(match: re.Match[str]) -> str:
        try:
            return shorten(resolve_one(load_schema(), match[0]))
        except DataError:
            return match[0]

    return _PATH_IN_TEXT.sub(replacement, message)


@functools.cache
def _names_needed(node: Node) -> int:
    """How many of the last names of a node's path tell it from the others of its kind. Two at least, for context."""
    lineage = node.lineage
    rivals = [each for each in descendants(lineage[0]) if each.name == node.name and each.config == node.config]
    for count in range(2, len(lineage)):
        names = [each.name for each in lineage[-count:]]
        if sum([each.name for each in rival.lineage[-count:]] == names for rival in rivals) == 1:
            return count
    return len(lineage)
