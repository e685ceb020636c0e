"""The agent's mirror of the forwarding manager, which the other models share, and the state of its data plane."""

from agent.errors import DataError, Kind
from agent.models.base import Agent, Model, Tree
from forwarding import api
from forwarding.api import Feature
from ipc.fec_table import FecIndex
from ipc.settings import Role

ROUTING, MPLS = "ietf-routing:routing", "ietf-mpls:mpls"
MPLS_PATH = f"/{ROUTING}/{MPLS}"


class Forwarding(Model):
    """Holds the link to the forwarding manager and the tables on it, and checks what the data plane supports."""

    def __init__(self, agent: Agent) -> None:
        super().__init__(agent)
        self.index = FecIndex()
        self.host, self.ip_state = api.Host(), api.ip_state_table()
        self.rib, self.lfib = api.Rib(self.index), api.Lfib(self.index)
        self.config = api.Configuration()
        self.static_lsps = api.all_static_lsps(self.config, self.lfib)
        self.capabilities: api.Capabilities | None = None  # until it is known, nothing is refused on its account
        self.link = agent.link(Role.FORWARDING).attach(
            publishes=self.config.tables,
            mirrors=[*self.host.tables, self.ip_state, *self.rib.tables, *self.lfib.tables],
            receives=api.Capabilities,
            on_message=self._capabilities_received,
        )
        at = ("lsrd-system:system", "lsrd-mpls:dataplane")
        view = agent.view(at, self._render_dataplane, refresh=lambda: self.link.call(api.ReadStatus()))
        self.lfib.status.watch(view.changed)

    def supports(self, feature: Feature) -> bool:
        return self.capabilities is None or feature not in self.capabilities.unsupported

    def require(self, feature: Feature, path: str) -> None:
        """Refuse the configuration at a path unless the data plane has the feature."""
        if not self.supports(feature):
            raise self.unsupported_error(f"does not support {feature.value}", path)

    def unsupported_error(self, what: str, path: str) -> DataError:
        """The error that says "the ... data plane" and then `what`. The capabilities must be known."""
        assert self.capabilities
        return DataError(f"the {self.capabilities.dataplane} data plane {what}", path, Kind.UNIMPLEMENTED)

    def interface_name(self, ifindex: int) -> str | None:
        interface = self.host.interfaces.get(ifindex)
        return interface.name if interface else None

    def _capabilities_received(self, capabilities: api.Capabilities) -> None:
        self.capabilities = capabilities

    def _render_dataplane(self) -> Tree | None:
        status = self.lfib.status.value
        if status is None:
            return None
        problems = {"problems": status.problems} if status.problems else {}
        return {"type": status.dataplane, "reason": status.why, **problems}
