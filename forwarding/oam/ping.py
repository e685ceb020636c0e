"""The continuity check: probes to the end of an LSP, through each first hop in turn."""

import asyncio
from collections.abc import Callable, Iterable

from forwarding.oam.api import Probe, Silence
from forwarding.oam.initiator import ProbeError, Sender
from ipc.link import LinkDownError

_MOST_OUTSTANDING = 1024


async def ping(sender: Sender, sizes: Iterable[int], report: Callable[[Probe | LinkDownError], None]) -> None:
    """Send a probe of each size. The next one leaves when this one is settled, but within the two intervals."""
    wanted, loop = sender.probing, asyncio.get_running_loop()
    room = asyncio.Semaphore(_MOST_OUTSTANDING)

    async def probe(turn: int, size: int) -> None:
        try:
            ways = await sender.ways()  # each time, so that a long run follows the LSP as it moves
            report(await sender.probe(ways[turn % len(ways)], size, [wanted.ttl], wanted.entropy_label))
        except ProbeError as error:
            report(Probe(sequence=sender.next_sequence(), silence=Silence.NOT_SENT, detail=str(error)))
        except LinkDownError as error:
            report(error)
        finally:
            room.release()

    earliest = 0.0
    async with asyncio.TaskGroup() as probes:
        for turn, size in enumerate(sizes):
            await asyncio.sleep(earliest - loop.time())
            await room.acquire()
            earliest = loop.time() + wanted.min_interval
            await asyncio.wait([probes.create_task(probe(turn, size))], timeout=wanted.max_interval)
