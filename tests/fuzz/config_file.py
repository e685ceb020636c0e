"""Configuration files: encodings, JSON, YAML, and all that the schema checks."""

import contextlib
import json
import tempfile
from pathlib import Path

from agent.datastore import files
from agent.datastore.codec import encode
from agent.errors import DataError
from agent.schema.loader import load_schema

_SAMPLE = Path(__file__).parent.parent / "agent/datastore/fixtures/router.yaml"

SEEDS = [
    _SAMPLE.read_bytes(),
    json.dumps(encode(load_schema().root, files.load(_SAMPLE))).encode(),
    "routing: &a {mpls: {<<: {ttl-propagate: no}}}\r\ninterfaces: *a".encode("utf-16"),
]


def target(data: bytes) -> None:
    with tempfile.NamedTemporaryFile(buffering=0) as file, contextlib.suppress(DataError):
        file.write(data)
        files.load(Path(file.name))
