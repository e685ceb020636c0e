"""Validation by libyang, which shares no code with the agent."""

import json
import subprocess
import tempfile
from pathlib import Path

from agent.models.system.yang_library import library_document
from agent.schema.loader import load_schema, module_directories
from tests.support.requirements import require


def _library(*trees):
    """The YANG library that a router served in one of the trees, or else the one that it would serve."""
    for tree in filter(None, trees):
        if served := {member: value for member, value in tree.items() if member.startswith("ietf-yang-library:")}:
            return served
    return library_document(load_schema())


def _yanglint(kind, tree, operational=None):
    """Like a client, yanglint takes its modules, features and deviations from the library alone."""
    require("yanglint")
    with tempfile.TemporaryDirectory() as directory:
        files = {"data.json": tree, "operational.json": operational, "library.json": _library(tree, operational)}
        for name, content in files.items():
            Path(directory, name).write_text(json.dumps(content, indent=1))
        command = ["yanglint", "-Y", "library.json", "-t", kind, *(["-O", "operational.json"] if operational else [])]
        command += [f"--path={place}" for place in module_directories()]
        result = subprocess.run([*command, "data.json"], capture_output=True, text=True, cwd=directory)
    assert result.returncode == 0, result.stderr


def validate_data(tree, kind="data"):
    """Check what Get returned for the root. `kind` is "data" (all of it), "config", or "get" for a part."""
    _yanglint(kind, tree)


def validate_notification(path, body, operational):
    """Check one event. `operational` is Get of the root at a time when what the event refers to existed."""
    _yanglint("notif", {path.lstrip("/"): body}, operational)


def validate_output(path, output, operational=None):
    """Check one output of the top-level RPC at `path`."""
    _yanglint("reply", {path.lstrip("/"): output}, operational)
