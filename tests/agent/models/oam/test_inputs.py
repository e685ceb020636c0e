import pytest

from agent.errors import DataError, Kind
from agent.models.oam.inputs import probing
from forwarding.oam.api import Method, Probing, Target
from ipc import fec as fecs

LIME = "ietf-lime-time-types:"


def fec(kind, **values):
    return {"target-fec-stack-type": {"target-fec-stack-type": f"ietf-mpls-lsp-ping:{kind}", **values}}


def given(header=None, payload=None, schedule=None):
    return {
        "echo-header-parameters": header or {},
        "echo-payload-parameters": fec("ldp-ip-prefix", **{"ldp-ip-prefix": "10.0.0.0/8"}) | (payload or {}),
        "echo-scheduling-parameters": schedule or {},
    }


def test_every_input_reaches_the_initiator():
    header = {"source-address": "10.0.0.1", "destination-address": "127.0.0.9", "traffic-class": 3}
    header |= {"mpls-entropy-label": 99, "header-mpls-ttl": 7, "mpls-exp-label": True}
    payload = {
        "reply-mode": "reply-udp-ra",
        "reply-tos-tlv": True,
        "reply-tos-value": {"reply-tos-value": 46},
        "return-ttl-tlv": True,
        "return-ttl-value": {"return-ttl-value": 4},
        "probe-sweep": {"min-probe-sweep": 100, "max-probe-sweep": 200, "lsrd-oam:step": 10},
        "global-flags": {"v-flag": False, "t-flag": True, "r-flag": True},
    }
    schedule = {
        "probe-count": 9,
        "probe-timeout": f"{LIME}microseconds",
        "lsrd-oam:timeout-amount": 500_000,
        "probe-interval": {"lsrd-oam:min-amount": 30, "max-probe-interval": f"{LIME}minutes", "lsrd-oam:max-amount": 2},
        "output-info": {"output-intf": {("eth0",): {"interface": "eth0"}}, "nexthop": "10.0.0.2"},
    }
    arguments = given(header, payload, schedule) | {"ddmap-hash": {"ddmap-hash": "mp-ip-range"}}
    assert probing(Method.MULTIPATH, arguments) == Probing(
        target=Target(fec=fecs.parse("10.0.0.0/8"), ldp=True),
        source=bytes([10, 0, 0, 1]),
        destination=bytes([127, 0, 0, 9]),
        traffic_class=3,
        ttl=7,
        entropy_label=99,
        explicit_null=True,
        flags=6,
        reply_mode=3,
        reply_dscp=46,
        ttl_tlv=True,
        reply_ttl=4,
        sizes=(100, 200, 10),
        count=9,
        min_interval=0.03,
        max_interval=120,
        timeout=0.5,
        interfaces=("eth0",),
        next_hop=bytes([10, 0, 0, 2]),
        multipath=4,
    )


@pytest.mark.parametrize("kind", ["rsvp", "vpn-ip-prefix", "bgp-label-prefix", "igp-ip-prefix", "igp-adj-prefix"])
def test_fec_types_without_lsps_here_are_refused_by_name(kind):
    with pytest.raises(DataError, match=f"type {kind};") as caught:
        probing(Method.PING, given(payload=fec(kind)))
    assert caught.value.kind == Kind.UNIMPLEMENTED


@pytest.mark.parametrize(
    ("words", "arguments"),
    [
        ("reply-via-path", given(payload={"reply-mode": "reply-via-path"})),
        ("do-not-reply", given(payload={"reply-mode": "do-not-reply"})),
        ("needs the value generic-ip-prefix", given(payload=fec("generic-ip-prefix", **{"ldp-ip-prefix": "::/0"}))),
        ("needs the value lsrd-oam:static-lsp", given(payload=fec("nil-fec"))),
        ("output-intf", given(payload=fec("nil-fec", **{"lsrd-oam:label": (100,)}))),
        ("reply-tos-value", given(payload={"reply-tos-tlv": True})),
        ("probe-sweep", given(payload={"probe-sweep": {"min-probe-sweep": 200, "max-probe-sweep": 100}})),
        ("probe-sweep", given(payload={"probe-sweep": {"min-probe-sweep": 200}})),
        ("header-mpls-ttl", given({"header-mpls-ttl": 0})),
        ("destination-address: must be in", given({"destination-address": "::ffff:7.240.0.1"})),
        ("family", given({"source-address": "2001:db8::1", "destination-address": "127.0.0.1"})),
        ("probe-count", given(schedule={"probe-count": 0})),
        ("probe-timeout: names only a unit", given(schedule={"probe-timeout": f"{LIME}minutes"})),
        ("timeout-amount", given(schedule={"lsrd-oam:timeout-amount": 0})),
        ("max-amount", given(schedule={"probe-interval": {"lsrd-oam:min-amount": 9, "lsrd-oam:max-amount": 8}})),
    ],
)
def test_an_input_that_can_have_no_effect_is_refused(words, arguments):
    with pytest.raises(DataError, match=words):
        probing(Method.TRACE, arguments)
