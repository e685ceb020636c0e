"""The parts of the data planes that need no traffic."""

import json
import random
import sys

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from forwarding.api import NO_DATAPLANE
from forwarding.api.inspection import Flow
from forwarding.dataplane import Action, DataplaneError, Group, Interface, Kind, Path
from forwarding.dataplane.bpf import libbpf
from forwarding.dataplane.bpf.maps import layout
from forwarding.dataplane.choose import open_dataplane
from forwarding.dataplane.journal import Journal
from ipc import fec
from tests.forwarding.dataplane.switch import Switch
from tests.forwarding.dataplane.tamper import bpf_maps

ipv4 = st.builds(fec.make, st.binary(min_size=4, max_size=4), st.integers(0, 32))
ipv6 = st.builds(fec.make, st.binary(min_size=16, max_size=16), st.integers(0, 128))


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.lists(ipv4, min_size=8) | st.lists(ipv4 | ipv6))
def test_keys_packed_in_bulk_equal_those_packed_singly(prefixes):
    singly = b"".join(map(layout.prefix_key, prefixes))
    assert layout.prefix_keys(prefixes) == singly
    assert layout.unpack_prefix_keys(singly) == prefixes
    assert [cell & 0xFF for cell in layout.group_cells(7, prefixes)] == list(map(fec.length, prefixes))


def test_consecutive_ports_are_shared_by_weight_whatever_the_seed():
    flows = [Flow((), bytes(4), bytes(4), 17, 4000, port) for port in range(1024, 2024)]
    for seed in random.Random(1).sample(range(1 << 32), 60):
        assert 190 < sum(layout.pick_path([3, 1], layout.flow_hash(flow, seed)) for flow in flows) < 310


def test_structures_have_the_sizes_that_the_compiler_gave_them(lab):
    router = lab.host("router")
    switch = Switch(lab, router, "bpf").open()
    key = layout.prefix_key(0)
    samples = {
        "pages": (layout.PAGE_KEY.pack(1, 0), bytes(4 * layout.PAGE_CELLS)),
        "prefixes": (key, layout.pack_prefixes(key, [1])),
        "groups": (layout.group_key(1), layout.pack_group(layout.Group(Action(), ()))),
        "counters": (layout.counter_key(Kind.LABEL, 16, 0), layout.COUNTER.pack(0, 0)),
        "neighbours": (layout.next_hop_key(1, b""), bytes(6)),
        "interfaces": (bytes(4), layout.pack_interface(Interface(1, "", b"", 0))),
        "settings": (bytes(4), layout.SETTINGS.pack(0, 0, 0, 0, 0, 0, 0)),
    }
    with bpf_maps(router) as maps:
        sizes = {name: (maps[name].key_size, maps[name].value_size) for name in samples}
    assert sizes == {name: (len(key), len(value)) for name, (key, value) in samples.items()}
    switch.close()


def test_batch_goes_on_after_an_error_and_a_full_map_names_each_failure(lab):
    router = lab.host("router")
    switch = Switch(lab, router, "bpf").open()
    with bpf_maps(router) as maps:
        good = [layout.prefix_key(fec.parse(address)) for address in ("192.0.2.1", "192.0.2.2")]
        too_long = layout.U32.pack(999) + good[0][4:]
        errors = maps["prefixes"].set_many(good[0] + too_long + good[1], bytes(3 * maps["prefixes"].value_size))
        assert errors == {1: "cannot write the BPF map: Invalid argument"}
        assert sorted(key for key, _ in maps["prefixes"].items()) == good
        hops = [layout.next_hop_key(1, number.to_bytes(4)) for number in range(16386)]
        errors = maps["neighbours"].set_many(b"".join(hops), bytes(6 * len(hops)))
        assert errors == dict.fromkeys((16384, 16385), "cannot write the BPF map: Argument list too long")
        assert len(list(maps["neighbours"].items())) == 16384
    with pytest.raises(DataplaneError, match="cannot write the BPF map"):
        switch.set_neighbor(2, bytes(4), bytes(6))
    switch.sweep(Kind.LABEL, lambda label: False)
    switch.set_neighbor(2, bytes(4), bytes(6))
    switch.close()


def test_auto_says_why_it_passed_each_data_plane_over(lab):
    router = lab.host("router")
    script = (
        "import pathlib, sys; from forwarding.dataplane.choose import open_dataplane;"
        "plane = open_dataplane('auto', pathlib.Path(sys.argv[1])); print(plane.name, plane.reason); plane.close()"
    )
    command = (sys.executable, "-c", script, router.directory)
    powerless = router.run("setpriv", "--bounding-set=-all", "--inh-caps=-all", *command)
    assert powerless.stdout.startswith("none not bpf: BPF programs may not be loaded: that needs CAP_SYS_ADMIN")
    assert "; not kernel: " in powerless.stdout
    assert powerless.stderr == ""
    assert router.run(*command).stdout == "bpf it is the fastest, and works here\n"


def test_data_plane_that_was_asked_for_and_does_not_work_is_an_error(lab, monkeypatch):
    def missing():
        raise OSError("libbpf.so.1: cannot open shared object file")

    monkeypatch.setattr(libbpf, "_library", missing)
    router = lab.host("router")
    with router.entered(), pytest.raises(DataplaneError, match=r"the bpf data plane does not work here: .*libbpf"):
        open_dataplane("bpf", router.directory)


def test_none_installs_nothing(tmp_path):
    plane = open_dataplane("none", tmp_path)
    assert plane.install(Kind.LABEL, [16], Group(Action((Path(2, bytes(4), (17,)),)))) == {}
    assert (plane.idle_reason, plane.keys(Kind.LABEL), list(tmp_path.iterdir())) == (NO_DATAPLANE, [], [])
    plane.close()


def test_journal_keeps_the_first_value_for_this_boot_and_namespace_only(tmp_path, lab):
    journal = Journal(tmp_path)
    journal.begin("kernel")
    journal.remember("platform_labels", "0")
    journal.remember("platform_labels", "1024")
    assert (Journal(tmp_path).plane, Journal(tmp_path).originals) == ("kernel", {"platform_labels": "0"})
    with lab.host("elsewhere").entered():
        assert (Journal(tmp_path).plane, Journal(tmp_path).originals) == (None, {})


def test_journal_of_a_newer_format_is_refused_and_kept(tmp_path):
    stored = json.dumps({"format": 3})
    (tmp_path / "dataplane.json").write_text(stored)
    with pytest.raises(DataplaneError, match="has format 3; this lsrd reads formats 1 and 2"):
        open_dataplane("auto", tmp_path)
    assert (tmp_path / "dataplane.json").read_text() == stored


@pytest.mark.parametrize("content", [b"", b"[]", b"\xff", b'{"format": 1}'])
def test_damaged_journal_is_reported_and_does_not_stop_forwarding(tmp_path, caplog, content):
    (tmp_path / "dataplane.json").write_bytes(content)
    assert Journal(tmp_path).originals == {}
    assert "dataplane.json is unreadable" in caplog.text
