"""The options with which every client command reaches a router, and what to say when that fails."""

import functools
import ipaddress
import os
import socket
import ssl
import sys
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import grpc
import typer

from agent.cli.client.gnmi import CHANNEL_OPTIONS, Client
from agent.cli.client.paths import SYSTEM
from agent.cli.client.trust import is_local_router
from agent.cli.errors import CommandError
from agent.cli.options import DEFAULT_STATE_DIR, Command, with_options
from agent.gnmi.security.files import certificate_path, split_address

_CONNECT_SECONDS = 10
# gRPC tells causes apart only by their text, which differs between its versions.
_CONNECTION_LOST_TEXTS = ("Connection reset by peer", "Socket closed", "Stream removed", "Cancelling all calls")


def _option(name: str, text: str, *short: str, **more: Any) -> Any:
    """An option that can also be given as the environment variable LSRD_<NAME>."""
    variable = "LSRD_" + name.upper().replace("-", "_")
    return typer.Option(f"--{name}", *short, envvar=variable, help=text, **more)


@dataclass
class Connection:
    """The connection options of a command. It opens a Client with them, and explains a failed RPC in their terms."""

    address: Annotated[str, _option("address", "The router.", "-a", metavar="HOST:PORT")] = "127.0.0.1:9339"
    insecure: Annotated[bool, _option("insecure", "Do not use TLS.")] = False
    username: Annotated[
        str | None, _option("username", "Log in; the password is LSRD_PASSWORD, or is asked for.", "-u", metavar="NAME")
    ] = None
    tls_ca: Annotated[Path | None, _option("tls-ca", "The router's certificate, or its CA's.", metavar="FILE")] = None
    tls_cert: Annotated[Path | None, _option("tls-cert", "Our certificate, for mutual TLS.", metavar="FILE")] = None
    tls_key: Annotated[Path | None, _option("tls-key", "The key of --tls-cert.", metavar="FILE")] = None
    skip_verify: Annotated[bool, _option("skip-verify", "Trust whatever certificate the router shows.")] = False
    state_dir: Annotated[  # which only its owner can read
        Path,
        _option("state-dir", "Trust the certificate that lsrd made in this directory.", metavar="DIR", readable=False),
    ] = DEFAULT_STATE_DIR

    def open(self, interactive: bool = True) -> Client:
        """Check the options and connect. Only an `interactive` one may ask for a password."""
        if self.insecure and (self.tls_ca or self.tls_cert or self.skip_verify):
            raise CommandError("--insecure turns TLS off, so it cannot go with --tls-ca, --tls-cert or --skip-verify")
        if bool(self.tls_cert) != bool(self.tls_key):
            raise CommandError("--tls-cert and --tls-key go together")
        with self._connect_tcp() as probe:
            host, port = probe.getpeername()[:2]
        if not self.insecure:
            local = ipaddress.ip_address(host).is_loopback and is_local_router(port, self.state_dir)
            return Client(self._secure_channel(local), self._login_metadata(interactive))
        return Client(grpc.insecure_channel(_host_port(host, port), CHANNEL_OPTIONS), self._login_metadata(interactive))

    def _endpoint(self) -> tuple[str, int]:
        try:
            host, port = split_address(self.address)
        except ValueError as error:
            raise CommandError(f"--address: {error}") from None
        return host or "localhost", port

    def _connect_tcp(self) -> socket.socket:
        try:
            return socket.create_connection(self._endpoint(), _CONNECT_SECONDS)
        except ConnectionRefusedError:
            raise CommandError(f"nothing listens on {self.address}: is lsrd running, and is --address right?") from None
        except (OSError, UnicodeError) as error:
            raise CommandError(f"cannot reach {self.address}: {getattr(error, 'strerror', None) or error}") from None

    def _secure_channel(self, local: bool) -> grpc.Channel:
        """A TLS channel. `local` says that the server is on this host, and run by a user whom we trust."""
        options: list[tuple[str, Any]] = [*CHANNEL_OPTIONS]
        certificate = self._server_certificate()
        if certificate is None:
            raise CommandError(f"{self.address} does not speak TLS: add --insecure if lsrd runs with --insecure")
        # A router on this host is trusted because of the user who runs it, but is never sent a password.
        if not self.tls_ca and (
            self.skip_verify or self._is_stored_certificate(certificate) or (local and not self.username)
        ):
            from agent.gnmi.security.certificate import first_name

            trusted: bytes | None = certificate.encode()
            options.append(("grpc.ssl_target_name_override", first_name(certificate.encode())))
        else:
            trusted = self.tls_ca.read_bytes() if self.tls_ca else None
        identity = [path.read_bytes() if path else None for path in (self.tls_key, self.tls_cert)]
        return grpc.secure_channel(
            _host_port(*self._endpoint()), grpc.ssl_channel_credentials(trusted, *identity), options
        )

    def _is_stored_certificate(self, certificate: str) -> bool:
        """Whether it is the certificate in the state directory."""
        with suppress(OSError):
            return certificate_path(self.state_dir).read_text().split() == certificate.split()
        return False

    def _server_certificate(self) -> str | None:
        """The certificate that the server presents, or None if it does not speak TLS."""
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
        context.set_alpn_protocols(["h2"])
        if self.tls_cert:
            try:
                context.load_cert_chain(self.tls_cert, self.tls_key, password="")
            except OSError as error:
                raise CommandError(f"cannot use {self.tls_cert} with {self.tls_key}: {error.strerror}") from None
        try:
            with self._connect_tcp() as plain, context.wrap_socket(plain) as secured:
                return ssl.DER_cert_to_PEM_cert(secured.getpeercert(binary_form=True) or b"")
        except TimeoutError:
            raise CommandError(f"{self.address} does not answer") from None
        except OSError:
            return None

    def _login_metadata(self, interactive: bool) -> list[tuple[str, str]]:
        """The metadata that carries the user name and password, if there is a user."""
        if not self.username:
            return []
        password = os.environ.get("LSRD_PASSWORD")
        if password is None and not (interactive and sys.stdin.isatty()):
            raise CommandError("--username needs a password: set LSRD_PASSWORD")
        password = typer.prompt("Password", hide_input=True, err=True) if password is None else password
        if not all(text.isascii() and text.isprintable() for text in (self.username, password)):
            raise CommandError("user names and passwords are printable ASCII")
        return [("username", self.username), ("password", password)]

    def explain(self, error: grpc.RpcError) -> str:
        """What went wrong in an RPC and, where it can be told, which option would help."""
        code, details = error.code(), (error.details() or "").replace("\n", "\\n")
        if code == grpc.StatusCode.UNAUTHENTICATED and not self.username:
            return f"{details}: give --username"
        if code == grpc.StatusCode.DEADLINE_EXCEEDED:
            return f"{self.address} did not answer in time"
        if code != grpc.StatusCode.UNAVAILABLE:
            return details or code.name
        if "failed to connect" not in details and any(text in details for text in _CONNECTION_LOST_TEXTS):
            return f"lost the connection to {self.address}"
        if "failed to connect" not in details and "empty address list" not in details:
            return f"{self.address}: {details}"
        if self.insecure:
            if self._server_certificate():
                return f"{self.address} speaks TLS: leave out --insecure"
            return f"{self.address} does not speak gNMI"
        if "verif" in details.lower():
            return (
                f"cannot verify the certificate of {self.address}: give it, or its CA's, with --tls-ca "
                "and use a name or address that it lists"
            )
        if self.tls_cert:
            return f"{self.address} closed the connection: does its --tls-client-ca cover {self.tls_cert}?"
        return f"{self.address} closed the connection: if it wants mutual TLS, give --tls-cert and --tls-key"


def _host_port(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def with_client(command: Command) -> Command:
    """Give a command the connection options. Its first parameter receives the Client, and RPC errors are explained."""

    @with_options(Connection)
    @functools.wraps(command)
    def connected(connection: Connection, **options: Any) -> None:
        client = connection.open()
        with client.channel:
            try:
                command(client, **options)
            except grpc.RpcError as error:
                is_unknown = error.code() == grpc.StatusCode.UNIMPLEMENTED
                raise CommandError((is_unknown and other_release(client, error)) or connection.explain(error)) from None

    return connected


def other_release(client: Client, error: grpc.RpcError) -> str:
    """Why a router did not know what it was asked, if it is of another release; otherwise empty."""
    from importlib.metadata import version  # slow to import

    with suppress(grpc.RpcError):
        if (its := client.get(f"{SYSTEM}/version")) not in (None, ours := version("lsrd")):
            lack = f"the router runs lsrd {its}, and lacks what this command of lsrd {ours} asks for"
            return f"{lack} ({error.details()}). Use the command of the router's release, or upgrade the router."
    return ""
