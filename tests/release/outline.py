"""Outlines of what a release offers, and the comparison of an earlier one with a later one.

An outline is a tree of dicts. A key that begins with "/" is a child, and any other key is a fact about the node.
"""

from pathlib import Path

import yaml

RELEASES = sorted(
    Path(__file__).with_name("fixtures").glob("*/"), key=lambda path: [int(part) for part in path.name.split(".")]
)

_RESTRICTIONS = ("requires", "patterns")  # these may shrink, where any other list may grow
_INTERVALS = ("ranges", "lengths")


def breaks(old, new, where=""):
    """Yield a line for each thing in `old` that `new` lacks or has changed. Additions are no break."""
    for key, was in old.items():
        now = new.get(key)
        if key.startswith("/"):
            yield from [f"{where}{key} is gone"] if now is None else breaks(was, now, where + key)
        elif key not in _RESTRICTIONS and not _holds(key, was, now):
            yield f"{where}: {key} was {was!r:.300} and is {now!r:.300}"
    for key in _RESTRICTIONS:
        if added := [each for each in new.get(key, ()) if each not in old.get(key, ())]:
            yield f"{where}: {key} now includes {added}"


def _holds(key, was, now):
    if key == "json":  # a value may be null in one run and not in the next
        return now in (was, None)
    if now is None:
        return False
    if key in _INTERVALS:
        return all(any(start <= low and high <= end for start, end in now) for low, high in was)
    if key == "types":
        return all(any(not any(breaks(member, other)) for other in now) for member in was)
    if isinstance(was, list):
        return all(each in now for each in was)
    return was == now


def load(path):
    return yaml.load(path.read_text(), yaml.CSafeLoader)


def save(path, outline):
    """Equal parts are written once, and referred to by YAML's aliases."""
    path.write_text(yaml.dump(_shared(outline, {}), sort_keys=False, default_flow_style=None, width=200))


def _shared(value, seen):
    if isinstance(value, dict):
        value = {key: _shared(inner, seen) for key, inner in value.items()}
    elif isinstance(value, list | tuple):
        value = [_shared(inner, seen) for inner in value]
    return seen.setdefault(repr(value), value) if len(repr(value)) > 60 else value
