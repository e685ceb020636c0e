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
from typing import TypeVar

import msgspec

from agent.schema.nodes import Schema
from agent.schema.spec import Description, SchemaSpec
from ipc.files import replacing

T = TypeVar("T")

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
    return compile_schema(module_directories(), _cache_directories())


def load_descriptions() -> dict[str, Description]:
    """The description of each node that has one, by `Node.path`. Only `lsrd explain` reads them."""
    programs = ("descriptions", "compiler")
    return _compile("descriptions", programs, dict[str, Description], module_directories(), _cache_directories())[0]


def compile_schema(directories: list[Path], caches: list[Path]) -> Schema:
    """The schema of the modules in `directories`: from one of the `caches`, or compiled and saved in one."""
    return Schema(*_compile("schema", ("compiler",), SchemaSpec, directories, caches))


def _cache_directories() -> list[Path]:
    cache_home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return [_PACKAGE / "__pycache__", Path(os.environ.get("CACHE_DIRECTORY") or Path(cache_home, "lsrd"))]


def _compile(
    name: str, programs: tuple[str, ...], result_type: type[T], directories: list[Path], caches: list[Path]
) -> tuple[T, str]:
    """What the first of `programs`, which imports the others, makes of the modules; and a digest of all those.

    The result is cached under its name and that digest, so a stale one is never found.
    """
    digest = hashlib.sha256()
    sources = [file for directory in directories for file in sorted(directory.glob("*.yang"))]
    for file in (*sources, *(_PACKAGE / f"{program}.py" for program in (*programs, "spec"))):
        digest.update(file.name.encode() + file.read_bytes())
    content_id = digest.hexdigest()[:32]
    files = [cache / f"{name}-{content_id}.bin" for cache in caches]
    for file in files:
        with contextlib.suppress(OSError, zlib.error, msgspec.DecodeError):
            return msgspec.msgpack.decode(zlib.decompress(file.read_bytes()), type=result_type), content_id

    command = [sys.executable, "-P", "-m", f"agent.schema.{programs[0]}", *map(str, directories)]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(_PACKAGE.parent.parent), *filter(None, sys.path)])}
    result = subprocess.run(command, capture_output=True, env=environment, check=False)
    if result.returncode:
        raise SchemaError(f"the YANG modules do not compile:\n{result.stderr.decode(errors='replace').strip()}")
    for file in files:
        with contextlib.suppress(OSError):
            _replace_cache(file, zlib.compress(result.stdout))
            break
    return msgspec.msgpack.decode(result.stdout, type=result_type), content_id


def _replace_cache(file: Path, content: bytes) -> None:
    """Write a cache file atomically, and remove the older ones of its kind."""
    file.parent.mkdir(parents=True, exist_ok=True)
    for older in file.parent.glob(f"{file.name.partition('-')[0]}-*.bin"):
        older.unlink(missing_ok=True)
    with replacing(file, mode=0o666, shared=True) as draft:
        draft.write(content)
