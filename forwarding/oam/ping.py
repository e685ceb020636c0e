"""The continuity check: probes to the end of an LSP, through each first hop in turn."""

import asyncio
from collections.abc import Callable, Iterable

from forwarding.oam.api import Probe, Silence
from forwarding.oam.paths import ProbeError
from forwarding.oam.sender import Sender
from ipc.calls import LinkDownError

_MAX_OUTSTANDING = 1024


async def ping(sender: Sender, sizes: Iterable[int], report: Callable[[Probe | LinkDownError], None]) -> None:
    """Send a probe of each size, and report each outcome.

    A probe leaves once the one before has its outcome, but no sooner than `min_interval` and no later than
    `max_interval` after it.
    """
    probing, loop = sender.probing, asyncio.get_running_loop()
    outstanding = asyncio.Semaphore(_MAX_OUTSTANDING)

    async def probe(index: int, size: int) -> None:
        try:
            paths = await sender.find_paths()  # each time, so that a long run follows the LSP as it moves
            report(await sender.probe(paths[index % len(paths)], size, [probing.ttl], probing.entropy_label))
        except ProbeError as error:
            report(Probe(sequence=sender.next_sequence(), silence=Silence.NOT_SENT, detail=str(error)))
        except LinkDownError as error:
            report(error)
        finally:
            outstanding.release()

    next_probe_at = 0.0
    async with asyncio.TaskGroup() as probes:
        for index, size in enumerate(sizes):
            await asyncio.sleep(next_probe_at - loop.time())
            await outstanding.acquire()
            next_probe_at = loop.time() + probing.min_interval
            await asyncio.wait([probes.create_task(probe(index, size))], timeout=probing.max_interval)
