"""What `config diff` and `apply` work out, and how `config get` writes it."""

import json
from pathlib import Path

import pytest
import yaml

from agent.cli.config import plan as plans
from agent.cli.config.yaml_writer import yaml_text
from agent.datastore import codec
from tests.support import STATIC_LSPS

ROUTER_YAML = Path(__file__).parents[2] / "datastore/fixtures/router.yaml"
LINKS = [f"ac{number}" for number in range(20)]


@pytest.fixture(scope="module")
def router(module_lab):
    router = module_lab.router("r")
    router.ip_batch(f"link add {name} type veth peer name to-{name}" for name in LINKS)
    module_lab.start()
    return router


@pytest.fixture
def plan(router, tmp_path):
    def plan(document, merge=False):
        (file := tmp_path / "wanted.json").write_text(json.dumps(document))
        return plans.plan(router.gnmi, file, merge)

    yield plan
    router.gnmi.set(replace={"/": {}})


def lsp(number, label):
    return {"name": f"lsp{number}", "in-segment": {"fec": {"incoming-label": label}}}


def with_lsps(lsps, **settings):
    return {"routing": {"mpls": {"static-lsps": {"static-lsp": lsps}, **settings}}}


def test_the_types_of_all_interfaces_take_one_request(router, plan, monkeypatch):
    calls, call = [], router.gnmi.call
    monkeypatch.setattr(router.gnmi, "call", lambda *arguments: calls.append(arguments[1]) or call(*arguments))
    entries = [{"name": name, "interface": name, "peer-ip": "192.0.2.1", "pw-id": n} for n, name in enumerate(LINKS, 1)]
    changes = plan({"pseudowires": {"pseudowire": entries}}).changes
    assert [change.new for change in changes].count("iana-if-type:ethernetCsmacd") == len(LINKS)
    assert calls == ["/gnmi.gNMI/Get"] * 2


def test_only_what_differs_from_the_file_is_decoded_twice_and_listed(router, plan, monkeypatch):
    router.gnmi.set(replace={"/": with_lsps([lsp(n, 100 + n) for n in range(50)], **{"ttl-propagate": False})})
    decoded, decode = [], codec._decode_entry
    monkeypatch.setattr(codec, "_decode_entry", lambda *arguments: decoded.append(1) or decode(*arguments))
    wanted = [lsp(n, "99" if n == 7 else 100 + n) for n in range(1, 51)]
    changes = plan(with_lsps(wanted, **{"ttl-propagate": True})).changes
    assert list(map(str, changes)) == [
        "- /routing/mpls/static-lsps/static-lsp[name=lsp0]",
        "- /routing/.../static-lsp[name=lsp0]/in-segment/fec/incoming-label: 100",
        "+ /routing/mpls/static-lsps/static-lsp[name=lsp50]",
        "+ /routing/.../static-lsp[name=lsp50]/in-segment/fec/incoming-label: 150",
        "~ /routing/.../static-lsp[name=lsp7]/in-segment/fec/incoming-label: 107 -> 99",
        "- /routing/mpls/ttl-propagate: false",
    ]
    assert len(decoded) == len(wanted) + 2


def test_a_merge_removes_nothing(router, plan):
    router.gnmi.update(STATIC_LSPS, {"static-lsp": [lsp(1, 101), lsp(2, 102)]})
    changes = plan(with_lsps([lsp(2, 202)]), merge=True).changes
    assert [(change.old, change.new) for change in changes] == [(102, 202)]


TEXTS = ["", "no", "1", "0x1f", "1:20", "~", "a: b", " a", "a\nb", "é東", "********", "<<", "- x", "x " * 100, "'\""]


@pytest.mark.parametrize(
    "document",
    [yaml.safe_load(ROUTER_YAML.read_text()), {"a": [{}, [], [None], True, 1, 0, False, *TEXTS]}, {}, 1, "a", "1", []],
)
def test_yaml_is_written_as_pyyaml_writes_it(document):
    dumper = getattr(yaml, "CSafeDumper", yaml.SafeDumper)
    assert yaml_text(document) == yaml.dump(document, Dumper=dumper, sort_keys=False, width=1 << 20).removesuffix(
        "...\n"
    )
