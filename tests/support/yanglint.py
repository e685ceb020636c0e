"""Validation by libyang, which shares no code with the agent."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.support.requirements import REPOSITORY, require

_BUNDLED = Path(sys.prefix, "share/yang/modules")
_IMPLEMENTED = [
    "iana/iana-if-type",
    "ietf/ietf-interfaces",
    "ietf/ietf-ip",
    "ietf/ietf-routing",
    "ietf/ietf-routing-types",
    "ietf/ietf-ipv4-unicast-routing",
    "ietf/ietf-ipv6-unicast-routing",
    "ietf/ietf-key-chain",
    "ietf/ietf-datastores",
    "ietf/ietf-yang-library",
]


def _yanglint(kind, tree, operational=None):
    require("yanglint")
    modules = [*(_BUNDLED / f"{name}.yang" for name in _IMPLEMENTED), *sorted(REPOSITORY.glob("yang/*.yang"))]
    with tempfile.TemporaryDirectory() as directory:
        data, context = Path(directory, "data.json"), Path(directory, "operational.json")
        data.write_text(json.dumps(tree, indent=1))
        context.write_text(json.dumps(operational))
        command = ["yanglint", "-t", kind, *(["-O", context] if operational else [])]
        for place in (REPOSITORY / "yang", _BUNDLED / "ietf", _BUNDLED / "iana"):
            command += ["-p", place]
        result = subprocess.run([*command, *modules, data], capture_output=True, text=True)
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
