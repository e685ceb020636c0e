"""Who may use the gNMI port at present, by the flags and the state directory."""

import logging
from pathlib import Path

from agent.gnmi.security import users
from agent.gnmi.security.files import login_required_path, users_path, version_of
from agent.gnmi.security.users import User, UsersError
from ipc.process import FatalError
from ipc.settings import Settings

log = logging.getLogger(__name__)


def add_user_command(state_dir: Path) -> str:
    return f"`lsrd user add NAME --role read-write --state-dir {state_dir}`"


class Access:
    """The users, and whether callers need no login. Raises FatalError for settings that are unsafe.

    Only a plain loopback port opens again when its users are gone. Any other is open only until the first user is
    added: the file `login-required` remembers that, so that losing the users file opens nothing.
    """

    def __init__(self, settings: Settings, loopback_only: bool) -> None:
        if settings.require_login and settings.allow_unauthenticated:
            raise FatalError("--require-login cannot go with --allow-unauthenticated")
        self._settings = settings
        self._state_dir = Path(settings.state_dir)
        self._add_command = add_user_command(self._state_dir)
        self._reopens = loopback_only and not settings.tls_client_ca
        self._had_users = False
        self._damaged = False
        self._versions = self._note_files()
        try:
            self.users: dict[str, User] = users.load(self._state_dir)
        except UsersError as error:
            raise FatalError(str(error)) from None
        if self.is_open and not (loopback_only or settings.allow_unauthenticated or settings.tls_client_ca):
            raise FatalError(
                f"refusing to listen on {settings.listen} with no authentication: add a user with {self._add_command}, "
                "require client certificates with --tls-client-ca, or let anyone in with --allow-unauthenticated"
            )
        self._warn_if_closed_to_all()

    @property
    def is_open(self) -> bool:
        """Whether whoever can connect gets in without a login."""
        if self.users or self._damaged or self._settings.require_login:
            return False
        return self._reopens or not self._had_users

    def refresh(self) -> None:
        """Read the users again if their files have changed."""
        if self._file_versions() == self._versions:
            return
        previous_edit = self._versions[1]
        self._versions = self._note_files()
        try:
            self.users, self._damaged = users.load(self._state_dir), False
        except UsersError as error:
            self._damaged = True
            if self._versions[1] == previous_edit:
                log.error("keeping the previous users: %s", error)
            else:  # `lsrd user` has run since we last read the file, and may have removed any of them
                self.users = {}
                log.error("nobody can log in: %s", error)
            return
        log.info("reloaded the users: there are %d", len(self.users))
        self._warn_if_closed_to_all()

    def _file_versions(self) -> tuple[object, object]:
        return version_of(users_path(self._state_dir)), version_of(login_required_path(self._state_dir))

    def _note_files(self) -> tuple[object, object]:
        """Note, in memory and on disk, whether there have ever been users. Returns the versions of the files."""
        users_version, marker_version = self._file_versions()
        self._had_users |= bool(users_version or marker_version)
        if self._had_users and not marker_version:  # 0.1.0 wrote none, and nor does one who copies a users file here
            try:
                users.mark_login_required(self._state_dir)
            except OSError as error:
                log.warning("cannot write %s: %s", login_required_path(self._state_dir), error.strerror)
        return self._file_versions()

    def _warn_if_closed_to_all(self) -> None:
        if self.users or self.is_open:
            return
        advice = f"add one with {self._add_command}"
        if not self._settings.require_login and (self._settings.allow_unauthenticated or self._settings.tls_client_ca):
            files = f"{users_path(self._state_dir)} and {login_required_path(self._state_dir)}"
            advice += f", or to do without users again, stop lsrd and delete {files}"
        log.warning("nobody can log in, since there is no user: %s", advice)
