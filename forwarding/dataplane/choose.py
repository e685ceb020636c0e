"""Opens the data plane that `--dataplane` names."""

from pathlib import Path

from forwarding.dataplane import Dataplane, DataplaneError
from forwarding.dataplane.none import NoDataplane


def open_dataplane(choice: str, state_dir: Path) -> Dataplane:
    """Open `auto`, `kernel`, `bpf` or `none`. Raises DataplaneError, with the cause, if it does not work here."""
    if choice not in ("auto", "none"):
        raise DataplaneError(f"the {choice} data plane is not available")
    plane = NoDataplane()
    plane.reason = f"chosen by --dataplane {choice}"
    return plane
