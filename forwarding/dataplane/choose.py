"""Opens the data plane that `--dataplane` names."""

import logging
from pathlib import Path

from forwarding.dataplane import Dataplane, DataplaneError
from forwarding.dataplane.journal import Journal
from forwarding.dataplane.kernel import sysctls
from forwarding.dataplane.kernel_only import why_kernel_is_needed
from forwarding.dataplane.none import NoDataplane
from ipc.fec_table import FecIndex

log = logging.getLogger(__name__)


def open_dataplane(choice: str, state_dir: Path, index: FecIndex | None = None) -> Dataplane:
    """Open `auto`, `kernel`, `bpf` or `none`. Raises DataplaneError, with the cause, if it does not work here."""
    journal = Journal(state_dir)
    if choice == "auto":
        return _open_best(journal, index)
    if choice == "none" and journal.plane:
        log.info("removing the %s data plane that an earlier run left", journal.plane)
        try:
            _open(journal.plane, journal, index).close()
        except DataplaneError:
            if not journal.replaced:
                raise
            _open(journal.replaced, journal, index).close()
    try:
        plane = _open(choice, journal, index)
    except DataplaneError as error:
        raise DataplaneError(f"the {choice} data plane does not work here: {error}") from error
    plane.reason = f"chosen by --dataplane {choice}"
    return plane


def _open_best(journal: Journal, index: FecIndex | None) -> Dataplane:
    left_running = journal.plane
    if left_running == "bpf" and not journal.replaced:  # `kernel` might lack what the configuration needs
        plane = _open(left_running, journal, index)
        plane.reason = "adopted from an earlier run" if plane.adopted else "an earlier run used it"
        return plane
    obstacle = why_kernel_is_needed(journal) if sysctls.DIRECTORY.exists() else ""
    reasons = [f"not bpf: {obstacle}"] if obstacle else []
    for name in ("kernel", "bpf") if obstacle else ("bpf", "kernel"):
        try:
            plane = _open(name, journal, index)
        except DataplaneError as error:
            reasons.append(f"not {name}: {error}")
        else:
            plane.reason = "; ".join(reasons[-1:]) or "it is the fastest, and works here"
            return plane
    if left_running:  # it may still forward, and `none` would deny that
        raise DataplaneError("; ".join(reasons[-2:]))
    plane = NoDataplane(journal.state_dir)
    plane.is_last_resort, plane.reason = True, "; ".join(reasons[-2:])
    return plane


def _open(name: str, journal: Journal, index: FecIndex | None) -> Dataplane:
    """Open one data plane, importing only its code."""
    if name == "kernel":
        from forwarding.dataplane.kernel.plane import KernelDataplane

        return KernelDataplane(journal, index)
    if name == "bpf":
        from forwarding.dataplane.bpf.plane import BpfDataplane

        return BpfDataplane(journal, index)
    return NoDataplane(journal.state_dir)
