import asyncio
from types import SimpleNamespace

import pytest

from ipc import heap
from ipc.fec_table import FecTable
from ipc.frame_writer import FrameWriter
from ipc.frames import Kind, take_frame
from ipc.settings import Role


@pytest.mark.parametrize(("cells", "delays"), [(10, [0.05]), (8192, [0.05, 0.2])])
def test_only_a_bulk_change_lingers_longer(monkeypatch, cells, delays):
    timers, written, table = [], bytearray(), FecTable("t")
    loop = SimpleNamespace(call_later=lambda *timer: timers.append(timer) or SimpleNamespace(cancel=lambda: None))
    monkeypatch.setattr(asyncio, "get_running_loop", lambda: loop)
    monkeypatch.setattr(heap, "_malloc_trim", None)
    writer = FrameWriter(Role.AGENT, [table], 0.05, 0.2)
    writer.attach(SimpleNamespace(set_write_buffer_limits=lambda _: None, is_closing=bool, write=written.extend))
    writer.start_snapshot()
    written.clear()
    table["c"].fill(list(range(cells)), 1)
    for _, expire in timers:
        assert not written
        expire()
    assert ([seconds for seconds, _ in timers], take_frame(written).kind) == (delays, Kind.CELLS)
