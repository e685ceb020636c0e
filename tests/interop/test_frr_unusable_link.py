"""What FRR holds while the forwarding process reports its link as unusable."""

import pytest

from tests.support import wait_until_equal
from tests.support.ldp import between_frr, diagnosis, interface_path

pytestmark = pytest.mark.needs("root", "frr")

# The data plane can use every veth, so the forwarding process is made to publish a verdict from a file instead.
SITECUSTOMIZE = """
import pathlib, socket, sys

if "forwarding" in sys.orig_argv:
    from forwarding import api

    original = api.Unusable.__init__

    def with_verdict(self):
        original(self)
        self.tables[0] = table = api.Table(self.reasons.name, int, str)
        for name in pathlib.Path(__file__).with_name("unusable").read_text().split():
            table.set(socket.if_nametoindex(name), "no framing")

    api.Unusable.__init__ = with_verdict
"""


def test_frr_keeps_only_implicit_null_until_the_link_is_usable(lab, tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text(SITECUSTOMIZE)
    (tmp_path / "unusable").touch()
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    net = between_frr(lab, lambda frr, _: frr.ldp_config())
    router, low, high = net.router, net.low, net.high

    def set_unusable(names):
        (tmp_path / "unusable").write_text(names)
        router.crash("forwarding")

    def holds_real_labels():
        return [max(frr.remote_labels(router.loopback).values(), default=0) > 3 for frr in net.both]

    def state(name):
        return [router.gnmi.get(f"{interface_path(name)}/{leaf}") for leaf in ("igp-synchronized", "unusable-reason")]

    router.enable_ldp()
    wait_until_equal(holds_real_labels, [True, True])
    wait_until_equal(lambda: state("to-low"), [True, None])
    set_unusable("to-low")
    wait_until_equal(holds_real_labels, [False, True])
    assert low.remote_labels(router.loopback)[f"{router.loopback}/32"] == 3
    wait_until_equal(lambda: state("to-low"), [False, "no framing"])
    assert [diagnosis(router, frr, "labels-withheld-reason") for frr in (low, high)] == ["to-low: no framing", None]
    set_unusable("")
    wait_until_equal(holds_real_labels, [True, True])
    wait_until_equal(lambda: state("to-low"), [True, None])
    assert diagnosis(router, low, "flaps") == 0
