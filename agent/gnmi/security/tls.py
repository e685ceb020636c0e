"""The server's TLS files, read again whenever they change."""

import logging
import ssl
from pathlib import Path

import grpc

from agent.gnmi.security.files import certificate_path, key_path, version_of, write_private
from ipc.process import FatalError
from ipc.settings import Settings

log = logging.getLogger(__name__)


class TlsFiles:
    """The server's certificate and key, and the CA of its clients. It makes the first two if none were given."""

    def __init__(self, settings: Settings, listen_host: str) -> None:
        state_dir = Path(settings.state_dir)
        self.certificate = Path(settings.tls_cert or certificate_path(state_dir))
        self._key = Path(settings.tls_key or key_path(state_dir))
        self._client_ca = Path(settings.tls_client_ca) if settings.tls_client_ca else None
        if not settings.tls_cert and not self.certificate.exists():
            self._create(listen_host)
        self._versions = self._current_versions()

    def _create(self, listen_host: str) -> None:
        from agent.gnmi.security.certificate import local_names, self_signed

        names = local_names(listen_host)
        key, certificate = self_signed(names)
        try:
            write_private(self._key, key)
            write_private(self.certificate, certificate)  # last, since its absence starts all this again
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
        try:
            pair = self._key.read_bytes(), self.certificate.read_bytes()
            client_ca = self._client_ca.read_bytes() if self._client_ca else None
        except OSError as error:
            raise ValueError(f"cannot read {error.filename}: {error.strerror}") from None
        try:
            trial.load_cert_chain(self.certificate, self._key, password="")
        except OSError:
            raise ValueError(
                f"{self.certificate} and {self._key} are not a PEM certificate and its unencrypted key"
            ) from None
        if self._client_ca:
            try:
                trial.load_verify_locations(self._client_ca)
            except OSError:
                raise ValueError(f"{self._client_ca} holds no PEM certificate") from None
        return grpc.ssl_server_certificate_configuration([pair], client_ca)
