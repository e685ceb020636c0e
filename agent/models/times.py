"""Times as YANG writes them."""

from datetime import UTC, datetime


def date_and_time(time_ns: int) -> str:
    """A Unix time as a yang:date-and-time, in UTC and to the millisecond."""
    return datetime.fromtimestamp(time_ns / 1e9, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
