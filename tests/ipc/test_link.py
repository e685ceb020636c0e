import asyncio
import time

import pytest
from msgspec import Struct

from ipc import fec, heap
from ipc.calls import LinkDownError, RefusedError
from ipc.fec_table import FecTable
from ipc.link import Link
from ipc.settings import Role
from ipc.table import Table


class Ask(Struct, tag=True):
    number: int


async def until(condition):
    async with asyncio.timeout(30):
        while not condition():
            await asyncio.sleep(0.005)


def ends(server=None, client=None):
    return Link(Role.FORWARDING, Role.AGENT, **server or {}), Link(Role.AGENT, Role.FORWARDING, **client or {})


def test_a_restarted_publisher_causes_only_the_real_differences(tmp_path):
    run_dir = tmp_path / ("long" * 30)

    async def story():
        copy, heard = FecTable("t"), []
        client = Link(Role.AGENT, Role.FORWARDING, mirrors=[copy])
        running = asyncio.create_task(client.run(run_dir))
        for fecs in (range(20_000), range(1, 20_001)):
            table = FecTable("t")
            table["a"].fill(fecs, 16)
            server = asyncio.create_task(Link(Role.FORWARDING, Role.AGENT, publishes=[table]).run(run_dir))
            await until(lambda: client.synced)
            assert copy["a"].fecs() == list(fecs)
            server.cancel()
            await until(lambda: not client.connected)
            copy.watch(lambda column, fecs, old, new: heard.extend(fecs))
        running.cancel()
        return heard

    assert asyncio.run(story()) == [20_000, 0]


def test_rows_precede_a_call_and_wide_integers_survive(tmp_path):
    wide = fec.parse("2001:db8::/32")

    async def story():
        rows, copy = Table("r", int, str), Table("r", int, str)

        async def answer(ask):
            if ask.number not in copy:
                raise RefusedError("no such row")
            return copy[ask.number]

        server, client = ends({"mirrors": [copy], "receives": Ask, "on_message": answer}, {"publishes": [rows]})
        with pytest.raises(LinkDownError, match="forwarding process is not running"):
            await client.settle()
        tasks = [asyncio.create_task(link.run(tmp_path)) for link in (server, client)]
        await client.wait_synced()
        rows.set(wide, "found")
        assert await client.call(Ask(wide), str) == "found"
        with pytest.raises(RefusedError, match="no such row"):
            await client.call(Ask(1), str)
        assert not any(task.done() for task in tasks)

    asyncio.run(story())


def test_a_held_link_sends_its_snapshot_on_release(tmp_path):
    async def story():
        server, client = ends({"held": True})
        tasks = [asyncio.create_task(link.run(tmp_path)) for link in (server, client)]
        await server.wait_synced()
        await client.settle()
        assert not client.synced
        server.release()
        await until(lambda: client.synced)
        assert not any(task.done() for task in tasks)

    asyncio.run(story())


def test_a_fault_in_a_handler_ends_the_link_and_fails_the_call(tmp_path):
    async def story():
        server, client = ends({"receives": Ask, "on_message": lambda ask: 1 / ask.number})
        tasks = [asyncio.create_task(link.run(tmp_path)) for link in (server, client)]
        await client.wait_synced()
        with pytest.raises(LinkDownError, match="stopped before it answered"):
            await client.call(Ask(0))
        with pytest.raises(ZeroDivisionError):
            await tasks[0]

    asyncio.run(story())


def test_a_paced_end_lets_its_loop_turn_within_a_frame_that_is_slow_to_apply(tmp_path):
    async def story():
        table, copy, seen = FecTable("t"), FecTable("t"), set()
        table["a"].fill(range(8000), 16)
        copy.watch(lambda *_: time.sleep(0.02))
        server, client = ends({"publishes": [table]}, {"mirrors": [copy], "paced": True})
        tasks = [asyncio.create_task(link.run(tmp_path)) for link in (server, client)]
        while not client.synced:
            seen.add(len(copy["a"]))
            await asyncio.sleep(0)
        assert seen >= set(range(0, 8000, 1024))
        assert copy["a"].items() == table["a"].items()
        assert not any(task.done() for task in tasks)

    asyncio.run(story())


def test_the_heap_is_trimmed_once_after_bulk_work_and_not_after_a_small_change(tmp_path, monkeypatch):
    trims = []
    monkeypatch.setattr(heap, "_malloc_trim", trims.append)
    monkeypatch.setattr(heap, "_QUIET_SECONDS", 3600)
    monkeypatch.setattr(heap, "_timer", None)

    async def story():
        table, copy = FecTable("t"), FecTable("t")
        running = [asyncio.create_task(end.run(tmp_path)) for end in ends({"publishes": [table]}, {"mirrors": [copy]})]
        table["a"].set(1, 16)
        await until(lambda: len(copy["a"]) == 1)
        assert heap._timer is None
        table["a"].fill(range(50_000), 16)
        await until(lambda: len(copy["a"]) == 50_000)
        waiting = heap._timer
        monkeypatch.setattr(heap, "_QUIET_SECONDS", 0)
        heap.note_frame(1 << 20)
        await until(lambda: trims)
        assert (len(trims), waiting.cancelled()) == (1, True)
        for task in running:
            task.cancel()

    asyncio.run(story())
