"""The address on which the gNMI server listens, with or without TLS."""

import errno
import logging
import socket
from urllib.parse import unquote

import grpc

from agent.gnmi.security import sockets
from agent.gnmi.security.files import split_address
from ipc.process import FatalError
from ipc.settings import Settings

log = logging.getLogger(__name__)


class Listener:
    """Checks `--listen` and the TLS flags, and binds a server by them. Raises FatalError for what cannot work."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        if bool(settings.tls_cert) != bool(settings.tls_key):
            raise FatalError("--tls-cert and --tls-key go together")
        if settings.insecure and (settings.tls_cert or settings.tls_client_ca):
            raise FatalError("--insecure turns TLS off, so it cannot go with --tls-cert or --tls-client-ca")
        try:
            self._host, self._port = split_address(settings.listen)
            self._addresses = socket.getaddrinfo(
                self._host or None, self._port, 0, socket.SOCK_STREAM, 0, socket.AI_PASSIVE
            )
        except (ValueError, OSError) as error:
            raise FatalError(f"cannot listen on {settings.listen}: {getattr(error, 'strerror', error)}") from None
        self._hosts = {sockets.plain_address(str(address[4][0])) for address in self._addresses}
        self.loopback_only = all(host.is_loopback for host in self._hosts)
        self._endpoints: set[sockets.Endpoint] = set()

    def bind(self, server: grpc.aio.Server) -> int:
        """Make the server listen, and return its port."""
        host = self._host or "::"
        host = f"[{host}]" if ":" in host else host
        self._check_address_is_free()
        try:
            if self._settings.insecure:
                port, transport = server.add_insecure_port(f"{host}:{self._port}"), "without TLS"
            else:
                from agent.gnmi.security.tls import TlsFiles

                tls = TlsFiles(self._settings, self._host)
                port = server.add_secure_port(f"{host}:{self._port}", tls.credentials())
                mutual = "mutual " if self._settings.tls_client_ca else ""
                transport = f"with {mutual}TLS, certificate {tls.certificate}"
        except RuntimeError:
            raise FatalError(f"cannot listen on {self._settings.listen}") from None
        log.info("gNMI listens on %s:%d %s", host, port, transport)
        # gRPC takes "localhost" for both families, whatever /etc/hosts says.
        implied = map(sockets.plain_address, ("127.0.0.1", "::1") if self._host.lower() == "localhost" else ())
        self._endpoints = {(address, port) for address in self._hosts.union(implied)}
        return port

    def client_uid(self, peer: str) -> int | None:
        """The account that has connected over loopback from `peer`, as gRPC names it. None if that is not certain."""
        try:
            host, port = split_address(unquote(peer).partition(":")[2])
            return sockets.client_uid((sockets.plain_address(host), port), self._endpoints)
        except ValueError:  # it is no TCP connection
            return None

    def _check_address_is_free(self) -> None:
        """Try a socket of our own: gRPC does not say why it cannot bind, and would share another server's port."""
        for family, kind, _, _, address in self._addresses:
            try:
                with socket.socket(family, kind) as trial:
                    trial.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
                    trial.bind(address)
            except OSError as error:
                if error.errno == errno.EADDRINUSE or len(self._addresses) == 1:
                    reason = f"cannot listen on {self._settings.listen}: {error.strerror}"
                    raise FatalError(f"{reason}; choose another address or port with --listen") from None
