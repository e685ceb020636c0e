"""The two routers on which a release is recorded, and on which later ones are held to the record.

It drives them as users do: by gNMI and the `lsrd` command.
"""

import json

import grpc

from agent.gnmi.stubs import gnmi_pb2
from lab import wait_for
from lab.config import ldp_config, root_config
from tests.release import describe

PASSWORD = "not a secret"
ADDED_ADDRESS, CHANGED_MTU = "203.0.113.1", 1400
CIRCUITS = {"signalled": "to-h1", "static": "to-h2"}  # by pseudowire
LOGGED_EVENTS = ("adjacency", "peer", "lsp", "pseudowire")
ROUTES = [f"192.0.2.{number}/32" for number in range(1, 5)]

_FRR_CONF = (
    "mpls ldp\n router-id 10.0.0.1\n address-family ipv4\n  discovery transport-address 10.0.0.1\n  interface e0\n"
)


class Network:
    """r1 has TLS, users and all that leaves a file in the state directory. r2 is its peer. Neither runs yet."""

    def __init__(self, lab):
        self.r1 = lab.router("r1", dataplane="auto", insecure=False)
        self.r2 = lab.router("r2", dataplane="bpf")
        self.link = lab.link(self.r1, self.r2)
        lab.add_routes()
        for circuit in CIRCUITS.values():
            lab.link(self.r1, self.r2, names=(circuit, circuit), prefix_length=None)
        self.r2.config = root_config(ldp_config(self.r2, ["to-r1"])) | _pseudowires(self.r1)
        self.r2.config["ietf-routing:routing"]["ietf-mpls:mpls"] = {"ietf-mpls-lsp-ping:mpls-oam": {"enable": True}}

    @property
    def ifindex(self):
        return self.r1.ip_json("link show to-r2")[0]["ifindex"]

    def lsrd(self, *arguments, user="admin", **options):
        return self.r1.cli(*arguments, env={"LSRD_USERNAME": user, "LSRD_PASSWORD": PASSWORD}, **options)

    def json(self, *arguments):
        return json.loads(self.lsrd(*arguments, "--json").stdout)

    def call(self, method, request):
        """Call a gNMI method on r1, trusting its certificate, and return the encoded response."""
        trusted = grpc.ssl_channel_credentials((self.r1.state_dir / "tls.crt").read_bytes())
        with grpc.secure_channel(self.r1.target, trusted, [("grpc.ssl_target_name_override", "localhost")]) as channel:
            login = [("username", "admin"), ("password", PASSWORD)]
            return channel.unary_unary(f"/gnmi.gNMI/{method}")(request.SerializeToString(), metadata=login, timeout=60)

    def get(self, *names):
        request = gnmi_pb2.GetRequest(path=[_path(names)], encoding="JSON_IETF")
        response = gnmi_pb2.GetResponse.FromString(self.call("Get", request))
        return json.loads(response.notification[0].update[0].val.json_ietf_val)

    def set(self, update=None, delete=(), election_id=7):
        """Merge `update` into the root, and delete the node that the names in `delete` lead to."""
        request = gnmi_pb2.SetRequest(
            delete=[_path(delete)] if delete else [],
            update=[{"path": {}, "val": {"json_ietf_val": json.dumps(update).encode()}}] if update else [],
            extension=[{"master_arbitration": {"role": {"id": "controller"}, "election_id": {"low": election_id}}}],
        )
        self.call("Set", request)

    def local_labels(self):
        return {row["prefix"]: row["local-label"] for row in self.json("show", "bindings")["bindings"]}

    def wait_lsp_up(self):
        def monitored():
            return any(row["monitor"] == "up" for row in self.json("show", "lsps")["lsps"])

        wait_for(monitored, "the monitor of the LSP to r2")

    def add_pseudowires(self):
        self.set(_pseudowires(self.r2))
        self.wait_pseudowires_up()

    def pseudowires(self):
        return self.json("show", "pseudowires")["pseudowires"]

    def wait_pseudowires_up(self):
        wait_for(lambda: all(row["oper-status"] == "up" for row in self.pseudowires()), "the pseudowires")

    def events(self, kind, count):
        """The oldest events of one kind in r1's log."""
        printed = self.lsrd("monitor", "--event", kind, "--since", "36500d", "--count", count, "--json").stdout
        return list(map(json.loads, printed.splitlines()))

    def stored(self):
        """What r1 shows of its state directory."""
        return {
            "config": self.json("config", "get"),
            "commits": self.get("lsrd-system:system", "commits"),
            "users": self.json("user", "list"),
            "labels": {prefix: label for prefix, label in self.local_labels().items() if prefix in ROUTES},
            "pseudowire-labels": {row["name"]: row["local-label"] for row in self.pseudowires()},
        }

    def json_outputs(self):
        """An outline of what each command prints with --json."""
        change, frr_conf = self.r1.directory / "change.json", self.r1.directory / "frr.conf"
        change.write_text('{"ietf-routing:routing": {"router-id": "192.0.2.99"}}')
        frr_conf.write_text(_FRR_CONF)
        self.r2.ip("address add 198.51.100.1/32 dev lo")  # for a FEC event, which a graceful restart does not cause
        self.r1.route("198.51.100.1/32", self.link.b.address)
        self.add_pseudowires()
        egress = f"{self.r2.loopback}/32"
        monitor = {"name": "new", "ldp-ip-prefix": egress}  # nor does it cause an event of a monitor that was up
        self.set({"routing": {"mpls": {"mpls-oam": {"monitors": {"monitor": [monitor]}}}}})
        views = "peers", "adjacencies", "bindings", "lfib", "lsps", "system", "routes", "interfaces", "pseudowires"
        documents = {f"show {view}": [] for view in views} | {"config history": [], "explain": ["/routing/router-id"]}
        documents |= {"user list": [], "config get": [], "config diff": ["--merge", change]}
        documents |= {"check": [change], "import-frr": [frr_conf]}
        lines = {"ping": [egress, "--count", 1], "trace": [egress], "trace --multipath": [egress]}
        for kind in ("fec", *LOGGED_EVENTS):
            lines[f"monitor --event {kind}"] = ["--since", "1h", "--count", 1]
        outline = {f"/{name}": describe.json_value(self.json(*name.split(), *rest)) for name, rest in documents.items()}
        for name, rest in lines.items():
            printed = self.lsrd(*name.split(), *rest, "--json").stdout
            outline[f"/{name}"] = describe.json_value(*map(json.loads, printed.splitlines()))
        self.lsrd("clear", "peer", "--all")
        last_down = wait_for(lambda: self.json("show", "peers")["peers"][0]["last-down"], "the reset to show")
        return outline | {"/show peers, last-down": describe.json_value(last_down)}


def _pseudowires(peer):
    entries = [
        {"name": name, "interface": circuit, "peer-ip": peer.loopback, "pw-id": pw_id}
        for pw_id, (name, circuit) in enumerate(CIRCUITS.items(), 1)
    ]
    entries[1] |= {"transmit-label": 300, "receive-label": 300}
    return {"lsrd-pseudowires:pseudowires": {"pseudowire": entries}}


def _path(names):
    return gnmi_pb2.Path(elem=[{"name": name} for name in names])
