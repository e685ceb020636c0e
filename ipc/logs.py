"""One line per event on standard error, as text or JSON."""

import json
import logging
import sys
from datetime import UTC, datetime

from ipc.settings import Role, Settings


def printable(text: str) -> str:
    """Escape what could forge a log line or steer a terminal, in text that came from a client or a peer."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else char.encode("unicode_escape").decode() for char in text)


class _Formatter(logging.Formatter):
    def __init__(self, role: Role, as_json: bool) -> None:
        super().__init__()
        self._role = role
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
        level, message = record.levelname.lower(), record.getMessage()
        traceback = self.formatException(record.exc_info) if record.exc_info else ""
        if self._as_json:
            fields = {"time": time, "level": level, "process": self._role, "message": message}
            return json.dumps(fields | {"traceback": traceback} if traceback else fields)
        lines = [f"{time} {level:<7} {self._role}: {message}", *(f"    {line}" for line in traceback.splitlines())]
        return "\n".join(map(printable, lines))


def configure(role: Role, settings: Settings) -> None:
    """Send this process's log to standard error, in the format and at the level of the settings."""
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Formatter(role, settings.log_format == "json"))
    logging.basicConfig(level=settings.log_level.upper(), handlers=[handler], force=True)
    logging.captureWarnings(True)
    for library in ("asyncio", "grpc"):
        logging.getLogger(library).setLevel(logging.WARNING)
