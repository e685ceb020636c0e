"""Opens the data plane that `--dataplane` names."""

import logging
from pathlib import Path

from forwarding.dataplane import Dataplane, DataplaneError
from forwarding.dataplane.journal import Journal
from forwarding.dataplane.none import NoDataplane
from ipc.fec_table import FecIndex

log = logging.getLogger(__name__)

_AUTO_ORDER = ("kernel", "bpf")


def open_dataplane(choice: str, state_dir: Path, index: FecIndex | None = None) -> Dataplane:
    """Open `auto`, `kernel`, `bpf` or `none`. Raises DataplaneError, with the cause, if it does not work here."""
    journal = Journal(state_dir)
    left_running = journal.plane
    if left_running and choice not in ("auto", left_running):
        log.info("removing the %s data plane that an earlier run left", left_running)
        _open(left_running, journal, index).close()
    if choice != "auto":
        try:
            plane = _open(choice, journal, index)
        except DataplaneError as error:
            raise DataplaneError(f"the {choice} data plane does not work here: {error}") from error
        plane.reason = f"chosen by --dataplane {choice}"
        return plane
    if left_running:  # a module loaded meanwhile must not cost the packets of a restart
        plane = _open(left_running, journal, index)
        plane.reason = "adopted from an earlier run"
        return plane
    reasons = []
    for name in _AUTO_ORDER:
        try:
            plane = _open(name, journal, index)
            break
        except DataplaneError as error:
            reasons.append(f"not {name}: {error}")
    else:
        plane = NoDataplane(state_dir)
        plane.is_last_resort = True
    plane.reason = "; ".join(reasons) or "the kernel has MPLS"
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
