"""Compiles the BPF data plane when a wheel is built, so that a router needs no compiler."""

import importlib.util
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

SOURCES = ("forwarding/dataplane/bpf/programs/mpls.c", "forwarding/dataplane/bpf/programs/pseudowire.c")


def object_of(source: str) -> str:
    return source.removesuffix(".c") + ".o"


def compile_bpf(root: Path) -> None:
    for source in SOURCES:
        _compile(root, source, root / object_of(source))


def _compile(root: Path, source: str, target: Path) -> None:
    ziglang = importlib.util.find_spec("ziglang")
    if ziglang is None or ziglang.origin is None:
        raise RuntimeError("building lsrd needs the Python package ziglang")
    headers = Path(ziglang.origin).parent / "lib/libc/include"
    # The kernel's BPF headers are the same on every architecture, but they include one's basic types.
    includes = [f"-I{headers / name}" for name in ("any-linux-any", "x86-linux-any")]
    # -g makes the BTF that describes the maps. v3 is the instruction set that Linux 5.1 and later run.
    flags = ["-target", "bpfel-freestanding", "-mcpu=v3", "-O2", "-g", "-Wall"]
    # The verifier of Linux 6.18 can fail, with a warning, where a helper is the first to write a variable.
    flags += ["-ftrivial-auto-var-init=zero"]
    flags += ["-fdebug-compilation-dir=.", f"-fdebug-prefix-map={headers}=include"]
    # Beside its final place, so that a router that starts meanwhile never reads half an object.
    with tempfile.TemporaryDirectory() as cache, tempfile.TemporaryDirectory(dir=target.parent) as drafts:
        draft = Path(drafts, target.name)
        subprocess.run(
            [sys.executable, "-m", "ziglang", "cc", *flags, *includes, "-c", source, "-o", draft],
            cwd=root,
            env={**os.environ, "ZIG_GLOBAL_CACHE_DIR": cache, "ZIG_LOCAL_CACHE_DIR": cache},
            check=True,
        )
        draft.replace(target)


class CompileBpf(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        compile_bpf(Path(self.root))
        build_data["artifacts"].extend(map(object_of, SOURCES))
