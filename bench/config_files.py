"""`lsrd config apply` of a large file, beside yanglint."""

import json
import resource
import subprocess
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import yaml

from bench import meters
from bench.client import Client, set_request
from bench.management import yanglint_command
from bench.testbed import Options, Samples, Testbed, testbed
from bench.workload import STATIC_LSPS

_LSPS = 10_000
_UNUSED_LABEL = 999
_WRITERS: dict[str, Callable[[Any], Any]] = {
    "json": partial(json.dumps, indent=2),
    "yaml": partial(yaml.dump, Dumper=getattr(yaml, "CSafeDumper", yaml.SafeDumper), sort_keys=False),
}


def apply(options: Options) -> Samples:
    """Measure the CPU time to apply a file that adds 10,000 static LSPs, and then one with a label changed."""
    with testbed(10) as bed, bed.running(bed.router), Client() as client:
        lsps: dict[str, Any] = bed.static_lsps(_LSPS)
        yanglint = partial(subprocess.run, yanglint_command(bed, lsps), check=True, capture_output=True)
        whole = _write(bed, "whole", lsps)
        lsps["static-lsp"][_LSPS // 2]["in-segment"]["fec"]["incoming-label"] = _UNUSED_LABEL
        changed = _write(bed, "changed", lsps)
        for _ in range(options.few_runs):
            for form in _WRITERS:
                yield f"apply {form}", _cpu(bed, partial(_apply, bed, whole[form], _LSPS))
                yield f"apply one {form}", _cpu(bed, partial(_apply, bed, changed[form], 1))
                yield "yanglint cpu", _cpu(bed, yanglint)
                client.set(set_request(STATIC_LSPS, None))
                bed.wait_idle()


def _write(bed: Testbed, name: str, lsps: object) -> dict[str, Path]:
    """The router's configuration with these LSPs, as a file in each form."""
    routing = (bed.router.config or {})["ietf-routing:routing"]
    document = {"ietf-routing:routing": routing | {"ietf-mpls:mpls": {"ietf-mpls-static:static-lsps": lsps}}}
    files = {form: bed.lab.directory / f"{name}.{form}" for form in _WRITERS}
    for form, file in files.items():
        file.write_text(_WRITERS[form](document))
    return files


def _apply(bed: Testbed, file: Path, changes: int) -> None:
    printed = bed.router.cli("config", "apply", file).stdout
    if not printed.endswith("Applied.\n") or printed.count("/incoming-label: ") != changes:
        raise RuntimeError(f"{file.name} did not change {changes} LSPs")


def _cpu(bed: Testbed, command: Callable[[], object]) -> float:
    """The CPU seconds of a command, and of the router until it is idle again."""
    pids = bed.router.pids()

    def used() -> float:
        children = resource.getrusage(resource.RUSAGE_CHILDREN)
        return children.ru_utime + children.ru_stime + meters.cpu_seconds(pids)

    before = used()
    command()
    bed.wait_idle()
    return used() - before
