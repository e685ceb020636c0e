"""Authentication and authorisation of each call to the gNMI port."""

import asyncio
import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path
from typing import Any

import grpc

from agent.gnmi.security import users
from agent.gnmi.security.files import users_path, version_of
from agent.gnmi.security.listener import Listener
from agent.gnmi.security.logins import Logins, Refusal
from agent.gnmi.security.users import Role, User, UsersError
from ipc.process import FatalError
from ipc.settings import Settings

log = logging.getLogger(__name__)

ANONYMOUS = "anonymous"
_RECHECK_SECONDS = 2

Context = grpc.aio.ServicerContext[Any, Any]


class Security:
    """Binds the server, and decides who may make each call. Raises FatalError for unsafe or unworkable settings."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._state_dir = Path(settings.state_dir)
        self._users_path = users_path(self._state_dir)
        self._users_version = version_of(self._users_path)
        self._logins = Logins()
        self._calls: dict[asyncio.Timeout, tuple[str, User | None]] = {}
        self._rechecking: asyncio.Task[None] | None = None
        self._listener = Listener(settings)
        self._local = self._listener.loopback_only
        try:
            self._users = users.load(self._state_dir)
        except UsersError as error:
            raise FatalError(str(error)) from None
        self._users_optional = self._local or settings.allow_unauthenticated or settings.tls_client_ca is not None
        if not self._users and not self._users_optional:
            raise FatalError(
                f"refusing to listen on {settings.listen} with no authentication: add a user with "
                f"`lsrd user add NAME --role read-write --state-dir {self._state_dir}`, require client certificates "
                "with --tls-client-ca, or let anyone in with --allow-unauthenticated"
            )

    def bind(self, server: grpc.aio.Server) -> int:
        """Make the server listen, and return its port."""
        port = self._listener.bind(server)
        if not self._local and not self._users and not self._settings.tls_client_ca:
            log.warning("anyone who can reach %s can reconfigure this router", self._settings.listen)
        elif not self._local and self._settings.insecure:
            log.warning("passwords cross the network unencrypted, because of --insecure")
        return port

    @asynccontextmanager
    async def authorized(self, context: Context, write: bool, refuse_after: float = 0) -> AsyncIterator[str]:
        """Yield the caller's name, or end the RPC. If the caller loses the right later, the block is cancelled."""
        try:
            name, user = await self._identify(context)
            if write and user and user.role != Role.READ_WRITE:
                raise Refusal(grpc.StatusCode.PERMISSION_DENIED, f"user {name} is read-only")
        except Refusal as refusal:
            await asyncio.sleep(refuse_after)
            await context.abort(refusal.code, str(refusal))
        # An abort from another task would leave the handler running, and wait for as long as the client does not read.
        revocation = asyncio.timeout(None)
        try:
            async with revocation:
                self._track_call(revocation, name, user)
                yield name
        except TimeoutError:
            if not revocation.expired():
                raise
            await context.abort(grpc.StatusCode.UNAUTHENTICATED, "the users have changed: log in again")
        finally:
            self._calls.pop(revocation, None)

    async def _identify(self, context: Context) -> tuple[str, User | None]:
        """The caller's name and user, which is None where no login is needed. Raises Refusal."""
        known = self._current_users()
        certified = self._common_name(context)
        if not known and self._users_optional:
            return certified or ANONYMOUS, None
        metadata = {key: value for key, value in context.invocation_metadata() or () if isinstance(value, str)}
        name, password = metadata.get("username") or certified, metadata.get("password", "")
        if not name:
            raise Refusal(grpc.StatusCode.UNAUTHENTICATED, "a user name and password are needed")
        user = known.get(name)
        if not (user and user.password is None and name == certified):
            await self._logins.check(context.peer(), name, password, user.password if user else None)
        return name, user

    def _common_name(self, context: Context) -> str:
        """The common name of the client's certificate, if we verify one."""
        if not self._settings.tls_client_ca:
            return ""
        return next(iter(context.auth_context().get("x509_common_name", ())), b"").decode(errors="replace")

    def _current_users(self) -> dict[str, User]:
        version = version_of(self._users_path)
        if version != self._users_version:
            self._users_version = version
            try:
                self._users = users.load(self._state_dir)
                log.info("reloaded the users: there are %d", len(self._users))
            except UsersError as error:
                log.error("keeping the previous users: %s", error)
        return self._users

    def _track_call(self, revocation: asyncio.Timeout, name: str, user: User | None) -> None:
        self._calls[revocation] = name, user
        if self._rechecking is None or self._rechecking.done():
            self._rechecking = asyncio.create_task(self._recheck_calls())

    async def _recheck_calls(self) -> None:
        """End the calls of users who were removed or changed since they logged in."""
        while self._calls:
            await asyncio.sleep(_RECHECK_SECONDS)
            known = self._current_users()
            for revocation, (name, user) in list(self._calls.items()):
                if known.get(name) != user if user else known:
                    del self._calls[revocation]
                    revocation.reschedule(0)
