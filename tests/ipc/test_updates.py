"""Work that waits for the end of an update."""

import pytest

from ipc.table import Table, update_together
from ipc.updates import after_update, one_update


def test_work_runs_once_after_every_watcher_of_every_table():
    first, second, seen = Table("first", str, int), Table("second", str, int), []

    def work():
        seen.append("work")

    for table in (first, second):
        table.watch(lambda _, name=table.name: (after_update(work), seen.append(name)))
    update_together([(first, [("a", 1)]), (second, [("b", 2)])])
    assert seen == ["first", "second", "work"]


def test_work_that_work_asks_for_follows_it():
    seen = []
    after_update(lambda: (after_update(lambda: seen.append("inner")), seen.append("outer")))
    assert seen == ["outer", "inner"]


def test_an_update_that_fails_leaves_nothing_waiting():
    seen = []
    with pytest.raises(KeyError), one_update():
        after_update(lambda: seen.append("half"))
        raise KeyError
    after_update(lambda: seen.append("next"))
    assert seen == ["next"]
