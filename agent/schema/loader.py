"""Finds the YANG modules and gives their compiled schema, from a cache where it can."""

import contextlib
import functools
import hashlib
import os
import subprocess
import sys
import sysconfig
import zlib
from pathlib import Path

import msgspec

from agent.schema.nodes import Schema
from agent.schema.spec import SchemaSpec

_PACKAGE = Path(__file__).resolve().parent


class SchemaError(Exception):
    """The YANG modules do not compile."""


def module_directories() -> list[Path]:
    """Our modules, then the directories of those that come with pyang."""
    in_wheel = _PACKAGE.parent / "yang"
    bundled = Path(sysconfig.get_path("data"), "share/yang/modules")
    if not bundled.is_dir():
        from importlib.metadata import files

        routing = next(file for file in files("pyang") or () if file.name == "ietf-routing.yang")
        bundled = Path(routing.locate()).resolve().parent.parent
    return [in_wheel if in_wheel.is_dir() else _PACKAGE.parent.parent / "yang", bundled / "ietf", bundled / "iana"]


@functools.cache
def load_schema() -> Schema:
    """The schema that lsrd implements."""
    cache_home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    caches = [_PACKAGE / "__pycache__", Path(os.environ.get("CACHE_DIRECTORY") or Path(cache_home, "lsrd"))]
    return compile_schema(module_directories(), caches)


def compile_schema(directories: list[Path], caches: list[Path]) -> Schema:
    """The schema of the modules in `directories`: from one of the `caches`, or compiled and saved in one.

    A cached schema is named by a digest of all that went into it, so a stale one is never found.
    """
    digest = hashlib.sha256()
    sources = [file for directory in directories for file in sorted(directory.glob("*.yang"))]
    for file in (*sources, _PACKAGE / "compiler.py", _PACKAGE / "spec.py"):
        digest.update(file.name.encode() + file.read_bytes())
    content_id = digest.hexdigest()[:32]
    files = [cache / f"schema-{content_id}.bin" for cache in caches]
    for file in files:
        with contextlib.suppress(OSError, zlib.error, msgspec.DecodeError):
            return Schema(msgspec.msgpack.decode(zlib.decompress(file.read_bytes()), type=SchemaSpec), content_id)

    command = [sys.executable, "-P", "-m", "agent.schema.compiler", *map(str, directories)]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(_PACKAGE.parent.parent), *filter(None, sys.path)])}
    result = subprocess.run(command, capture_output=True, env=environment, check=False)
    if result.returncode:
        raise SchemaError(f"the YANG modules do not compile:\n{result.stderr.decode(errors='replace').strip()}")
    for file in files:
        with contextlib.suppress(OSError):
            _replace_cache(file, zlib.compress(result.stdout))
            break
    return Schema(msgspec.msgpack.decode(result.stdout, type=SchemaSpec), content_id)


def _replace_cache(file: Path, content: bytes) -> None:
    """Write a cache file atomically, and remove the older ones beside it."""
    file.parent.mkdir(parents=True, exist_ok=True)
    for older in file.parent.glob("schema-*.bin"):
        older.unlink(missing_ok=True)
    partial = file.with_suffix(f".{os.getpid()}")
    partial.write_bytes(content)
    partial.replace(file)
