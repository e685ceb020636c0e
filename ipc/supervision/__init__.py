"""The supervisor, its children, their privileges and the state directory."""

import sys

# Every process starts in this package. asyncio works without `ssl`, which would cost each of them 11 ms and 2 MB.
if "ssl" not in sys.modules:
    sys.modules["ssl"] = None  # type: ignore[assignment]
    import asyncio  # noqa: F401

    del sys.modules["ssl"]
