"""A supervised process that does nothing, so that the supervisor can be tested alone."""

import asyncio
from pathlib import Path

from ipc.process import FatalError, ready


async def main(settings):
    if Path(settings.state_dir, "fatal").exists():
        raise FatalError("the port is in use")
    ready()
    await asyncio.Event().wait()
