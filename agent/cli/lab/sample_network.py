"""The network of `lsrd lab`: r1, r2 and r3 in a row."""

import grpc

from agent.cli.client.gnmi import CHANNEL_OPTIONS, Client
from agent.cli.client.paths import MPLS
from agent.cli.output import progress
from lab import Lab, LabError, Router, wait_for
from lab.config import LDP, ldp_config


class SampleNetwork:
    """Builds the routers and starts them, with routes but no configuration."""

    def __init__(self, lab: Lab, dataplane: str, *, ospf: bool = False) -> None:
        self.routers = [lab.router(name, dataplane=dataplane) for name in ("r1", "r2", "r3")]
        self.links = lab.chain(*self.routers)
        if ospf:
            for router in self.routers:
                frr = lab.frr(router, daemons=["ospfd"] if router is self.routers[1] else ["ospfd", "bgpd"])
                frr.config = frr.ospf_config()
        else:
            lab.add_routes()
        with progress("Starting the routers"):
            lab.start()
            wait_for(lambda: all(map(self._has_routes, self.routers)), "OSPF to converge")
        self.clients = {router: _connect(router) for router in self.routers}
        self.dataplane = self.clients[self.routers[0]].get("/system/dataplane")  # its type, and the reason for it
        if (dataplane, self.dataplane["type"]) == ("auto", "none"):
            self._restart_without_dataplane()

    def _restart_without_dataplane(self) -> None:
        """A router that merely found no data plane gives out no labels, and the lab is there to show them."""
        with progress("Starting the routers without a data plane"):
            for router in self.routers:
                router.stop()
                router.dataplane = "none"
                router.launch()
            for router in self.routers:
                router.wait_ready()
                self.clients[router] = _connect(router)

    def _has_routes(self, router: Router) -> bool:
        routed = {route["dst"] for route in router.ip_json("route")}
        return all(other.loopback in routed for other in self.routers if other is not router)

    def configure(self, router: Router) -> None:
        """Enable LDP on every link, and answers to LSP ping, in one Set."""
        try:
            self.clients[router].set(
                update={LDP: ldp_config(router), f"{MPLS}/ietf-mpls-lsp-ping:mpls-oam/enable": True}
            )
        except grpc.RpcError as error:
            raise LabError(f"{router.name} refused its configuration: {error.details()}") from None

    def wait_converged(self) -> None:
        """Wait until every router has a label, from each neighbour, for every loopback."""
        with progress("Waiting for LDP"):
            wait_for(lambda: all(map(self._has_labels, self.routers)), "LDP to converge")

    def _has_labels(self, router: Router) -> bool:
        bindings = f"{LDP}/global/address-families/ipv4/bindings/fec-label"
        paths = (f"{bindings}[fec={other.loopback}/32]/peer[advertisement-type=received]" for other in self.routers)
        return all(len(self.clients[router].get_all(path)) == len(router.interfaces) for path in paths)

    def drawing(self) -> str:
        first, second, third = self.routers
        subnets = [f"{link.a.address.rpartition('.')[0]}.0/{link.prefix_length}" for link in self.links]
        return (
            f"      {first.name} ---- {subnets[0]} ---- {second.name} ---- {subnets[1]} ---- {third.name}\n"
            f"  {first.loopback:<25}{second.loopback:<25}{third.loopback}"
        )


def _connect(router: Router) -> Client:
    # A pool of its own, or the channel would share the back-off of one to the router's earlier run.
    return Client(grpc.insecure_channel(router.target, [*CHANNEL_OPTIONS, ("grpc.use_local_subchannel_pool", 1)]))
