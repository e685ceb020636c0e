"""ietf-key-chain (RFC 8177), whose keys sign LDP sessions with TCP-MD5."""

import asyncio
import time
from contextlib import suppress
from datetime import datetime

from agent.datastore.tree import below
from agent.errors import DataError, Kind
from agent.models.base import Agent, Model, Tree
from agent.models.times import date_and_time
from ldp.api import MAX_KEY_BYTES, Key, next_key_check

_ROOT = "ietf-key-chain:key-chains"


def check_key(secret: bytes | None, algorithm: str | None, path: str) -> None:
    """Raise DataError unless the key and its algorithm suit TCP-MD5."""
    if algorithm not in (None, "ietf-key-chain:md5"):
        reason = f"{algorithm} is not implemented: LDP sessions are signed with TCP-MD5, so use md5"
        raise DataError(reason, f"{path}/crypto-algorithm", Kind.UNIMPLEMENTED)
    if secret is not None and not 0 < len(secret) <= MAX_KEY_BYTES:
        fault = "too long" if secret else "empty"
        raise DataError(f"the key is {fault}: a TCP-MD5 key has 1 to {MAX_KEY_BYTES} bytes", path)


def chain_keys(config: Tree, name: str) -> tuple[Key, ...]:
    """The keys of one chain. One that has no key-string yet is left out."""
    return tuple(key for entry in below(_chains(config), (name,), "key").values() if (key := _key(entry)))


def _chains(config: Tree) -> Tree:
    return below(config, _ROOT, "key-chain")


def _secret(entry: Tree) -> bytes | None:
    strings = below(entry, "key-string")
    if "hexadecimal-string" in strings:
        return bytes.fromhex(strings["hexadecimal-string"].replace(":", ""))
    return strings["keystring"].encode() if "keystring" in strings else None


def _lifetime(entry: Tree) -> tuple[float | None, float | None]:
    """The start and end of a key, where it has them. Raises ValueError if they make no sense."""
    lifetime = below(entry, "lifetime", "send-accept-lifetime")
    start, end = (
        datetime.fromisoformat(lifetime[leaf]).timestamp() if leaf in lifetime else None
        for leaf in ("start-date-time", "end-date-time")
    )
    if "duration" in lifetime:
        if start is None:
            raise ValueError("a duration needs a start-date-time")
        end = start + lifetime["duration"]
    if start is not None and end is not None and end <= start:
        raise ValueError("the lifetime ends before it starts")
    return start, end


def _key(entry: Tree) -> Key | None:
    secret = _secret(entry)
    return Key(secret, entry["key-id"], *_lifetime(entry)) if secret else None


class KeyChains(Model):
    """Checks the key chains, and shows which of their keys are valid now."""

    def __init__(self, agent: Agent) -> None:
        super().__init__(agent)
        self._view = agent.view((_ROOT,), self._render)
        self._modified: dict[tuple[str], int] = {}  # Known only for changes since the agent started.
        self._started = False
        self._changed = asyncio.Event()

    def check(self, candidate: Tree, running: Tree) -> None:
        if candidate.get(_ROOT) is running.get(_ROOT):
            return
        for (name,), chain in _chains(candidate).items():
            for (key_id,), entry in below(chain, "key").items():
                path = f"/{_ROOT}/key-chain[name={name}]/key[key-id={key_id}]"
                check_key(_secret(entry), entry["crypto-algorithm"], path)
                try:
                    _lifetime(entry)
                except ValueError as error:
                    raise DataError(str(error), f"{path}/lifetime/send-accept-lifetime") from None

    def apply(self, config: Tree, previous: Tree) -> None:
        if self._started and config.get(_ROOT) is not previous.get(_ROOT):
            chains, before = _chains(config), _chains(previous)
            self._modified = {key: moment for key, moment in self._modified.items() if key in chains}
            self._modified |= {key: time.time_ns() for key in chains if chains[key] != before.get(key)}
            self._changed.set()
        self._started = True

    async def run(self) -> None:
        """Announce the start and end of each lifetime."""
        while True:
            config, now = self.agent.config, time.time()
            keys = [key for (name,) in _chains(config) for key in chain_keys(config, name)]
            with suppress(TimeoutError):
                async with asyncio.timeout(next_key_check(keys, now) if keys else None):
                    await self._changed.wait()
            self._changed.clear()
            self._view.changed()

    def _render(self) -> Tree | None:
        chains, now = {}, time.time()
        for (name,), chain in _chains(self.agent.config).items():
            state = chains[name,] = {"name": name}
            if (name,) in self._modified:
                state["last-modified-timestamp"] = date_and_time(self._modified[name,])
            for (key_id,), entry in below(chain, "key").items():
                key = _key(entry)
                active = dict.fromkeys(
                    ("send-lifetime-active", "accept-lifetime-active"), bool(key and key.valid_at(now))
                )
                state.setdefault("key", {})[key_id,] = {"key-id": key_id, **active}
        return {"key-chain": chains} if chains else None
