"""The server's TLS files, read again whenever they change."""

import logging
import ssl
from pathlib import Path

import grpc

from agent.gnmi.security.files import LOOPBACK_NAMES, certificate_path, key_path, version_of
from ipc.process import FatalError
from ipc.settings import Settings

log = logging.getLogger(__name__)


class TlsFiles:
    """The server's certificate and key, and the CA of its clients. It makes the first two if none were given."""

    def __init__(self, settings: Settings, listen_host: str) -> None:
        self._state_dir, self._listen_host = Path(settings.state_dir), listen_host
        self._self_signed = not settings.tls_cert
        self.certificate = Path(settings.tls_cert or certificate_path(self._state_dir))
        self._key = Path(settings.tls_key or key_path(self._state_dir))
        self._client_ca = Path(settings.tls_client_ca) if settings.tls_client_ca else None
        if self._self_signed and not self.certificate.exists():
            self._create()
        self._versions = self._current_versions()

    def _create(self) -> None:
        from agent.gnmi.security.certificate import create, local_names

        try:
            names = create(self._state_dir, local_names(self._listen_host))
        except OSError as error:
            raise FatalError(f"cannot write {self.certificate}: {error.strerror}") from None
        log.info("made a self-signed certificate for %s: %s", ", ".join(names), self.certificate)

    def credentials(self) -> grpc.ServerCredentials:
        try:
            initial = self._load()
        except ValueError as error:
            raise FatalError(str(error)) from None
        return grpc.dynamic_ssl_server_credentials(
            initial,
            self._reload,  # type: ignore[arg-type]  # the stubs omit that None means "no change"
            require_client_authentication=self._client_ca is not None,
        )

    def _current_versions(self) -> list[object]:
        return [version_of(path) for path in (self.certificate, self._key, self._client_ca) if path]

    def _reload(self) -> grpc.ServerCertificateConfiguration | None:
        """The new configuration if a file has changed and is usable. gRPC calls this before each handshake."""
        versions = self._current_versions()
        if versions == self._versions:
            return None
        self._versions = versions
        try:
            configuration = self._load()
        except ValueError as error:
            log.error("keeping the previous certificate: %s", error)
            return None
        log.info("reloaded the certificate %s", self.certificate)
        return configuration

    def _load(self) -> grpc.ServerCertificateConfiguration:
        """Read the files, or raise ValueError. `ssl` tries them first, since gRPC would fail without a reason."""
        trial = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        remedy = f"; make new ones with `{self._renew_command}`" if self._self_signed else ""
        pair = _read(self._key, remedy), _read(self.certificate, remedy)
        client_ca = _read(self._client_ca) if self._client_ca else None
        try:
            trial.load_cert_chain(self.certificate, self._key, password="")
        except OSError:
            raise ValueError(
                f"{self.certificate} and {self._key} are not a PEM certificate and its unencrypted key{remedy}"
            ) from None
        if self._client_ca:
            try:
                trial.load_verify_locations(self._client_ca)
            except OSError:
                raise ValueError(f"{self._client_ca} holds no PEM certificate") from None
        self._warn_if_address_is_not_covered(pair[1])
        return grpc.ssl_server_certificate_configuration([pair], client_ca)

    @property
    def _renew_command(self) -> str:
        return f"lsrd certificate renew --state-dir {self._state_dir}"

    def _warn_if_address_is_not_covered(self, pem: bytes) -> None:
        """Our own certificate should cover every address that we listen on, and another at least one."""
        if self._self_signed and self._listen_host in LOOPBACK_NAMES:
            return  # which spares the usual start the import
        from agent.gnmi.security.certificate import covers, listening_names, names_in

        try:
            names = names_in(pem)
        except ValueError:  # OpenSSL takes some certificates that `cryptography` does not
            return
        listening = listening_names(self._listen_host)
        missing = [host for host in listening if not covers(names, host)]
        if self._self_signed and missing:
            one_address = f" --name {missing[0]}" if len(listening) == 1 else ""
            advice = f"renew it with `{self._renew_command}{one_address}`"
        elif missing and missing == listening:
            advice = f"they must use one of its names: {_abridged(names)}"
        else:
            return
        problem = f"{self.certificate} does not cover {_abridged(missing)}, so clients cannot verify it there"
        log.warning("%s; %s", problem, advice)


def _read(path: Path, remedy: str = "") -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}{remedy}") from None


def _abridged(names: list[str], shown: int = 5) -> str:
    return ", ".join(names[:shown]) + (f" and {len(names) - shown} more" if len(names) > shown else "")
