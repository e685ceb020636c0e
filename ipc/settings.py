"""What `lsrd run` was told, as every process receives it."""

from enum import StrEnum
from pathlib import Path

from msgspec import Struct

DEFAULT_STATE_DIR = "/var/lib/lsrd"
DEFAULT_WATCHDOG_SECONDS = 15


class Role(StrEnum):
    """The processes. Of any two, the later connects to the earlier."""

    SUPERVISOR = "supervisor"
    FORWARDING = "forwarding"
    LDP_WIRE = "ldp-wire"
    LDP_LABELS = "ldp-labels"
    AGENT = "agent"
    OAM = "oam"


class Settings(Struct, frozen=True, kw_only=True):
    """The flags of `lsrd run`. File names are absolute."""

    state_dir: str
    config: str | None = None
    listen: str = "127.0.0.1:9339"
    dataplane: str = "auto"
    insecure: bool = False
    tls_cert: str | None = None
    tls_key: str | None = None
    tls_client_ca: str | None = None
    allow_unauthenticated: bool = False
    require_login: bool = False
    user: str | None = None
    log_level: str = "info"
    log_format: str = "text"
    watchdog_seconds: float = DEFAULT_WATCHDOG_SECONDS

    @property
    def run_dir(self) -> Path:
        """Where the sockets between processes are."""
        return Path(self.state_dir, "run")
