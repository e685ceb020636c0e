"""The lab as tests use it: each router comes with a gNMI client."""

import functools

from agent.cli.client.state import label_number
from lab import Lab, Router, wait_until_equal
from lab.config import IPV6, LDP, ldp_config
from tests.support.gnmi import Gnmi
from tests.support.requirements import require
from tests.support.schema_use import note_set


class ManagedRouter(Router):
    @functools.cached_property
    def gnmi(self):
        note_set({"/": self.config or {}})
        return Gnmi(self.target)

    def delete(self):
        if "gnmi" in vars(self):
            self.gnmi.close()
        super().delete()

    def gnmic(self, *arguments, **options):
        """Run the real gnmic against this router, with its default settings."""
        require("gnmic")
        return self.run("gnmic", "-a", "127.0.0.1:9339", *(["--insecure"] * self.insecure), *arguments, **options)

    def enable_ldp(self, interfaces=None, **options):
        """Replace the LDP configuration by that of lab.config.ldp_config."""
        self.gnmi.replace(LDP, ldp_config(self, interfaces, **options))

    def sessions(self):
        """The session state of each peer, by LSR ID."""
        states = self.gnmi.get_all(f"{LDP}/peers/peer/session-state")
        return {path.partition("[lsr-id=")[2].partition("]")[0]: state for path, state in states.items()}

    def wait_sessions(self, *peers):
        """Wait until the operational sessions are exactly those with these nodes."""
        wait_until_equal(
            lambda: {lsr_id for lsr_id, state in self.sessions().items() if state == "operational"},
            {peer.loopback for peer in peers},
        )

    def labels(self, lsr_id, direction):
        """The label of each prefix that was "advertised" to a peer, or "received" from it. Implicit null is 3."""
        found = {}
        for family in ("ipv4", IPV6):
            for entry in self.gnmi.get_all(f"{LDP}/global/address-families/{family}/bindings/fec-label").values():
                entry = {name.rpartition(":")[2]: value for name, value in entry.items()}
                for binding in entry.get("peer", ()):
                    if (binding["lsr-id"], binding["advertisement-type"]) == (lsr_id, direction):
                        found[entry["fec"]] = label_number(binding["label"])
        return found


class ManagedLab(Lab):
    router_class = ManagedRouter

    def frr(self, *arguments, **options):
        require("frr")
        return super().frr(*arguments, **options)
