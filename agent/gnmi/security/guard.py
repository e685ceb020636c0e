"""Authentication and authorisation of each call to the gNMI port."""

import asyncio
import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path
from typing import Any

import grpc

from agent.gnmi.security.access import Access
from agent.gnmi.security.accounts import Accounts
from agent.gnmi.security.listener import Listener
from agent.gnmi.security.logins import Logins, Refusal
from agent.gnmi.security.users import Role, User
from ipc.settings import Settings

log = logging.getLogger(__name__)

ANONYMOUS = "anonymous"
_RECHECK_SECONDS = 2
_USERS_CHANGED = "the users have changed: log in again"

Context = grpc.aio.ServicerContext[Any, Any]


class Security:
    """Binds the server, and decides who may make each call. Raises FatalError for unsafe or unworkable settings."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._listener = Listener(settings)
        self._access = Access(settings, self._listener.loopback_only)
        self._logins = Logins()
        self._accounts = Accounts(Path(settings.state_dir))
        self._calls: dict[asyncio.Timeout, tuple[str, User | None]] = {}
        self._rechecking: asyncio.Task[None] | None = None

    def bind(self, server: grpc.aio.Server) -> int:
        """Make the server listen, and return its port."""
        port = self._listener.bind(server)
        if not self._listener.loopback_only:
            if self._access.is_open and not self._settings.tls_client_ca:
                log.warning("anyone who can reach %s can reconfigure this router", self._settings.listen)
            elif self._settings.insecure:
                log.warning("passwords cross the network unencrypted, because of --insecure")
        return port

    @asynccontextmanager
    async def authorized(self, context: Context, write: bool, refuse_after: float = 0) -> AsyncIterator[str]:
        """Yield the caller's name, or end the RPC. If the caller loses the right later, the block is cancelled."""
        try:
            name, user = await self._identify(context)
            if write:
                await self._check_may_write(context, name, user)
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
            await context.abort(grpc.StatusCode.UNAUTHENTICATED, _USERS_CHANGED)
        finally:
            self._calls.pop(revocation, None)

    async def _identify(self, context: Context) -> tuple[str, User | None]:
        """The caller's name and user, which is None where no login is needed. Raises Refusal."""
        self._access.refresh()
        certified = self._common_name(context)
        if self._access.is_open:
            return certified or ANONYMOUS, None
        metadata = {key: value for key, value in context.invocation_metadata() or () if isinstance(value, str)}
        name, password = metadata.get("username") or certified, metadata.get("password", "")
        if not name:
            raise Refusal(grpc.StatusCode.UNAUTHENTICATED, "a user name and password are needed")
        user = self._access.users.get(name)
        if not (user and user.password is None and name == certified):
            await self._logins.check(context.peer(), name, password, user.password if user else None)
            self._access.refresh()  # hashing takes long enough for the user to be removed meanwhile
            if not self._still_admits(name, user):
                raise Refusal(grpc.StatusCode.UNAUTHENTICATED, _USERS_CHANGED)
        return name, user

    async def _check_may_write(self, context: Context, name: str, user: User | None) -> None:
        """Raise Refusal unless the caller may write: by its role, by the flags, or else by its account on this host."""
        if user:
            if user.role != Role.READ_WRITE:
                raise Refusal(grpc.StatusCode.PERMISSION_DENIED, f"user {name} is read-only")
        elif not (self._settings.allow_unauthenticated or self._settings.tls_client_ca):
            # The port may have passed to another account, but then gRPC has dropped the request, which is still unread.
            await self._accounts.check(self._listener.client_uid(context.peer()))

    def _common_name(self, context: Context) -> str:
        """The common name of the client's certificate, if we verify one."""
        if not self._settings.tls_client_ca:
            return ""
        return next(iter(context.auth_context().get("x509_common_name", ())), b"").decode(errors="replace")

    def _still_admits(self, name: str, user: User | None) -> bool:
        return self._access.users.get(name) == user if user else self._access.is_open

    def _track_call(self, revocation: asyncio.Timeout, name: str, user: User | None) -> None:
        self._calls[revocation] = name, user
        if self._rechecking is None or self._rechecking.done():
            self._rechecking = asyncio.create_task(self._recheck_calls())

    async def _recheck_calls(self) -> None:
        """End the calls of users who were removed or changed since they logged in."""
        while self._calls:
            await asyncio.sleep(_RECHECK_SECONDS)
            self._access.refresh()
            for revocation, (name, user) in list(self._calls.items()):
                if not self._still_admits(name, user):
                    del self._calls[revocation]
                    revocation.reschedule(0)
