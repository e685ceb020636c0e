"""The labels that a crash or a graceful stop leaves on zebra's routes, and where to find that zebra afterwards."""

import asyncio
from pathlib import Path

from forwarding import api
from forwarding.api.bgp import BgpState
from forwarding.api.label_ranges import LabelRange
from forwarding.journal_file import JournalFile
from forwarding.rib.bgp_next_hops import ZebraNextHops
from forwarding.rib.zebra.connection import socket_identity
from forwarding.rib.zebra.tables import Tables
from ipc.table import Value

_ANSWER_SECONDS = 30


def socket_journal(state_dir: Path) -> JournalFile[str]:
    """The socket of the zebra that may have our labels. Opening it raises UnknownFormatError."""
    journal = JournalFile(state_dir / "zebra.json", str)
    journal.load()
    return journal


async def remove_route_labels(state_dir: Path, host: api.Host, rib: api.Rib) -> list[str]:
    """Take our labels off the routes of the zebra in the journal, and return what went wrong."""
    from forwarding.rib.zebra.client import ZebraClient

    journal = socket_journal(state_dir)
    if (path := journal.load()) and socket_identity(path):
        state, next_hops, pool = BgpState().zebra, ZebraNextHops(rib), api.LabelPool()
        no_ranges = Value[tuple[LabelRange, ...]]("no-ranges", tuple, ())
        tables = Tables(state, next_hops, host, lambda _: (), api.igp_synchronized_table(), no_ranges, pool.static)
        client = ZebraClient(path, False, tables)
        running = asyncio.create_task(client.run())
        try:
            await asyncio.wait_for(next_hops.complete.wait(), _ANSWER_SECONDS)
        except TimeoutError:
            return [f"zebra at {path} did not answer, and may still have LDP's labels on its routes"]
        finally:
            running.cancel()
            await asyncio.wait([running])
        await client.close(keep_labels=False)
    journal.save(None)
    return []
