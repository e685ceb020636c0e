"""Moments as YANG writes them."""

from datetime import UTC, datetime


def date_and_time(time_ns: int) -> str:
    return datetime.fromtimestamp(time_ns / 1e9, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
