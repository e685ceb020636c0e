"""Checking passwords: slowly the first time, at once afterwards, and not at all for a source that keeps failing."""

import asyncio
import hmac
import ipaddress
import logging
import math
import os
from concurrent.futures import ThreadPoolExecutor
from time import monotonic
from urllib.parse import unquote

import grpc

from agent.gnmi.security.throttle import Throttle
from agent.gnmi.security.users import LONGEST_NAME, PasswordHash

log = logging.getLogger(__name__)

FREE_FAILURES_PER_USER = 5
FREE_FAILURES_PER_SOURCE = 30
_MAX_REMEMBERED = 4096

# Stands in for an unknown user's hash, so that the time taken does not tell which names exist.
_UNKNOWN_USER_HASH = PasswordHash(salt=bytes(16), digest=b"")


class Refusal(Exception):
    """A call is not allowed. It carries the gRPC status and the reason for the client."""

    def __init__(self, code: grpc.StatusCode, reason: str) -> None:
        super().__init__(reason)
        self.code = code


class Logins:
    """Checks passwords, remembers the right ones so as to hash each only once, and throttles failures."""

    def __init__(self) -> None:
        self._secret = os.urandom(32)
        self._verified: dict[object, None] = {}  # fingerprints of right passwords, alone and with their connections
        self._by_user = Throttle(FREE_FAILURES_PER_USER)
        self._by_source = Throttle(FREE_FAILURES_PER_SOURCE)
        self._hashing = asyncio.Lock()  # one hash at a time, or guesses would overtake the throttle
        self._worker = ThreadPoolExecutor(1)  # not the loop's own threads, which commits need

    async def check(self, peer: str, name: str, password: str, stored: PasswordHash | None) -> None:
        """Raise Refusal unless the password is right. `peer` is gRPC's name for the client's address and port."""
        fingerprint = (stored, hmac.digest(self._secret, password.encode(), "sha256"))
        if (peer, fingerprint) in self._verified:
            return  # a connection that has logged in is not throttled for the failures of others at its address
        source, name = _source(peer), name[:LONGEST_NAME]
        self._refuse_if_throttled(source, name)
        if fingerprint not in self._verified:
            async with self._hashing:
                self._refuse_if_throttled(source, name)
                if fingerprint not in self._verified:
                    await self._verify(source, name, password, stored or _UNKNOWN_USER_HASH)
                    self._remember(fingerprint)
        self._remember((peer, fingerprint))

    async def _verify(self, source: str, name: str, password: str, stored: PasswordHash) -> None:
        """Hash the password on the worker thread. If it is wrong, count the failure and raise Refusal."""
        right = False
        try:
            right = await asyncio.wrap_future(self._worker.submit(stored.matches, password))
        finally:  # hanging up early counts as a failure too
            if not right:
                self._by_user.failed((source, name), monotonic())
                self._by_source.failed(source, monotonic())
                log.warning("failed login as %r from %s", name, source)
        if not right:
            raise Refusal(grpc.StatusCode.UNAUTHENTICATED, "wrong user name or password")

    def _refuse_if_throttled(self, source: str, name: str) -> None:
        now = monotonic()
        if wait := max(self._by_user.wait_seconds((source, name), now), self._by_source.wait_seconds(source, now)):
            raise Refusal(
                grpc.StatusCode.RESOURCE_EXHAUSTED, f"too many failed logins: try again in {math.ceil(wait)} s"
            )

    def _remember(self, entry: object) -> None:
        self._verified[entry] = None
        if len(self._verified) > _MAX_REMEMBERED:
            del self._verified[next(iter(self._verified))]


def _source(peer: str) -> str:
    """The address in "ipv4:192.0.2.1:4711" or "ipv6:%5B2001:db8::1%5D:4711". One IPv6 host may use a whole /64."""
    family, _, rest = unquote(peer).partition(":")
    host = rest.rpartition(":")[0].strip("[]").partition("%")[0]
    return str(ipaddress.IPv6Network((host, 64), strict=False)) if family == "ipv6" and host != "::1" else host
