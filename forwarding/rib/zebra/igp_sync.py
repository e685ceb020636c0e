"""LDP-IGP synchronisation (RFC 5443) for FRR's ospfd and isisd, which hear of it through zebra."""

from forwarding import api
from forwarding.rib.zebra import zapi
from forwarding.rib.zebra.connection import Connection
from ipc.table import Table


class IgpSync:
    """Tells the IGPs on which links LDP is ready: at the start, on each change, and when they ask.

    It does not announce itself as ldpd does. That would raise the cost of every link until the IGP has asked again.
    """

    def __init__(self, connection: Connection, host: api.Host, synchronized: Table[str, bool]) -> None:
        self._connection, self._interfaces, self._synchronized = connection, host.interfaces, synchronized
        self._told: dict[int, bool] = {}  # by ifindex
        connection.handlers[connection.dialect.opaque] = self._answer
        connection.send(zapi.register_opaque(connection.dialect, zapi.Opaque.SYNC_REQUEST, connection.session))
        self.update()

    def update(self) -> None:
        """Send what has changed. A link that LDP has left is no longer synchronised."""
        before, self._told = self._told, {}
        for ifindex, link in self._interfaces.items():
            if link.name in self._synchronized or ifindex in before:
                self._told[ifindex] = link.up and self._synchronized.get(link.name, False)
                if self._told[ifindex] != before.get(ifindex):
                    self._send(ifindex)

    def _answer(self, message: zapi.Message) -> None:
        ifindex = zapi.decode_sync_request(self._connection.dialect, message.body)
        if ifindex is not None and ifindex in self._told:
            self._send(ifindex)

    def _send(self, ifindex: int) -> None:
        connection = self._connection
        connection.send(zapi.sync_state(connection.dialect, connection.session, ifindex, self._told[ifindex]))
