import ipaddress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ipc import fec
from ipc.fec_table import ABSENT, FecIndex, FecTable
from ipc.replication import Mirror, Publisher
from ipc.table import Table, update_together

seeded = settings(derandomize=True, deadline=None, max_examples=100)
networks = st.one_of(
    st.tuples(st.ip_addresses(v=4), st.integers(0, 32)), st.tuples(st.ip_addresses(v=6), st.integers(0, 128))
)
some_fecs = st.sampled_from([fec.parse(f"10.0.0.{n}") for n in range(6)] + [fec.parse("::/0"), fec.parse("0.0.0.0/0")])
# Some share octets with ABSENT, and two of them side by side hold its bytes.
cell_values = st.sampled_from([0, 3, 16, 0xFFFF, 0xFFFF_0000, ABSENT - 1, ABSENT])
writes = st.tuples(st.sampled_from("ab"), st.lists(st.tuples(some_fecs, cell_values)))


def contents(table):
    return {column.name: dict(column.items()) for column in table.columns()}


@seeded
@given(st.lists(networks, max_size=5))
def test_fecs_agree_with_ipaddress(pairs):
    expected = [ipaddress.ip_network(pair, strict=False) for pair in pairs]
    fecs = fec.unpack(fec.pack([fec.parse(f"{address}/{length}") for address, length in pairs]))
    assert fec.to_texts(fecs) == list(map(fec.to_text, fecs))
    assert [ipaddress.ip_network(fec.to_text(each)) for each in fecs] == expected
    assert [(fec.version(each), fec.length(each), fec.address(each)) for each in fecs] == [
        (network.version, network.prefixlen, network.network_address.packed) for network in expected
    ]


@pytest.mark.parametrize("text", ["", "10.0.0/8", "10.0.0.0/33", "10.0.0.0/", "10.0.0.0/-1", "::/129", "a\0b"])
def test_a_bad_prefix_is_named(text):
    with pytest.raises(ValueError, match="is not an IP prefix"):
        fec.parse(text)


@seeded
@given(st.lists(writes))
def test_columns_behave_as_dicts_and_report_real_changes(steps):
    table, expected, heard = FecTable("t"), {"a": {}, "b": {}}, {"a": {}, "b": {}}

    def watcher(column, fecs, old, new):
        for each, before, after in zip(fecs, old, new, strict=True):
            assert heard[column.name].get(each, ABSENT) == before != after
            heard[column.name][each] = after

    table.watch(watcher)
    for name, cells in steps:
        table[name].set_many([each for each, _ in cells], [value for _, value in cells])
        expected[name].update(cells)
    for name, cells in expected.items():
        filled = {each: value for each, value in cells.items() if value != ABSENT}
        assert dict(table[name].items()) == filled == {f: v for f, v in heard[name].items() if v != ABSENT}
        assert len(table[name]) == len(filled)
    assert set(table.fecs()) == {each for cells in contents(table).values() for each in cells}


@seeded
@given(st.lists(st.tuples(st.integers(0, 12), st.integers(0, 8), st.sampled_from([1, 2, ABSENT]), st.booleans())))
def test_runs_of_consecutive_slots_give_what_single_writes_give(steps):
    bulk, single = FecTable("bulk")["a"], FecTable("single")["a"]
    for first, count, value, backwards in steps:
        fecs = sorted(range(first, first + count), reverse=backwards)
        assert bulk.get_many(fecs) == [single.get(each) for each in fecs]
        bulk.fill(fecs, value)
        for each in fecs:
            single.set(each, value)
    assert (bulk.items(), len(bulk)) == (single.items(), len(single))


def test_churn_does_not_grow_the_index_or_disturb_other_tables():
    index = FecIndex()
    churned, steady = FecTable("churned", index)["a"], FecTable("steady", index)["a"]
    for start in range(0, 100_000, 1000):
        batch = list(range(start, start + 1000))
        churned.fill(batch, 1)
        steady.set(start + 7, start)
        churned.delete_many(batch)
    assert len(index) < 15_000
    assert steady.items() == [(start + 7, start) for start in range(0, 100_000, 1000)]


@seeded
@given(st.lists(st.one_of(writes, st.sampled_from(["send", "reconnect"]))))
def test_a_mirror_converges_through_delays_and_reconnections(steps):
    cells, rows, cells_copy, rows_copy = FecTable("c"), Table("r", int, int), FecTable("c"), Table("r", int, int)
    publisher, mirror = Publisher([cells, rows], lambda: None, lambda: None), Mirror([cells_copy, rows_copy])

    def send():
        if frame := publisher.take_rows():
            mirror.apply_rows(frame)
        if publisher.has_cells:
            for step in mirror.cell_steps(publisher.take_cells()):
                step()

    for step in ["reconnect", *steps, "send"]:
        if step == "reconnect":
            mirror.start(publisher.start())
        elif step == "send":
            send()
        else:
            cells[step[0]].set_many([each for each, _ in step[1]], [value for _, value in step[1]])
            rows.update({each: None if value == ABSENT else value for each, value in step[1]})
    while publisher.has_cells:
        send()
    mirror.end()
    assert contents(cells_copy) == contents(cells)
    assert dict(rows_copy) == dict(rows)


def test_a_watcher_can_read_what_all_tables_of_one_change_held_before():
    first, second, seen = Table("first", str, int), Table("second", str, int), []
    second.set("b", 1)
    first.watch(lambda before: seen.append((before, second.former, second["b"])))
    update_together([(first, [("a", 1)]), (second, [("b", 2)])])
    assert seen == [({"a": None}, {"b": 1}, 2)]
    assert first.former == second.former == {}


def test_a_stalled_reader_is_owed_no_backlog():
    table = FecTable("t")
    publisher = Publisher([table], lambda: None, lambda: None)
    publisher.start()
    for value in range(500):
        table["a"].fill(range(1000), value)
    frames = 0
    while publisher.has_cells:
        publisher.take_cells()
        frames += 1
    assert frames < 10  # 500,000 changes would fill 62
