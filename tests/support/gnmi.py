"""The terminal's gNMI client, with what tests want on top."""

import contextlib
import threading
from typing import NamedTuple

import grpc
import pytest

from agent.cli.client.gnmi import CHANNEL_OPTIONS, Client, updates
from agent.cli.client.paths import format_path
from agent.gnmi.stubs import gnmi_pb2
from lab import wait_for
from tests.support.schema_use import note_set, watched

_RECONNECT_QUICKLY = [("grpc.initial_reconnect_backoff_ms", 100), ("grpc.max_reconnect_backoff_ms", 200)]


class Gnmi(Client):
    """get, get_all, set, invoke and outputs come from Client. A call waits for a router that is restarting."""

    wait_for_ready = True

    def __init__(self, target, metadata=()):
        options = [*CHANNEL_OPTIONS, *_RECONNECT_QUICKLY, ("grpc.use_local_subchannel_pool", 1)]
        super().__init__(grpc.insecure_channel(target, options), metadata)

    def close(self):
        self.channel.close()

    def capabilities(self):
        request, response = gnmi_pb2.CapabilityRequest(), gnmi_pb2.CapabilityResponse
        return self.call("unary_unary", "/gnmi.gNMI/Capabilities", request, response, self.timeout)

    def get_all(self, path, kind="all"):
        return watched(super().get_all(path, kind), [path])

    def set(self, *, replace=None, update=None, **rest):
        response = super().set(replace=replace, update=update, **rest)
        note_set(replace or {})
        note_set(update or {})
        return response

    def update(self, path, value):
        return self.set(update={path: value})

    def replace(self, path, value):
        return self.set(replace={path: value})

    def delete(self, *paths):
        return self.set(delete=paths)

    def once(self, *paths):
        """Subscribe ONCE: the value of every leaf, by path."""
        return watched({p: v for reply in self.stream(paths, "once") for p, v in updates(reply.update)}, paths)

    def subscribe(self, *paths, mode="on_change", **options):
        """Start a STREAM subscription and wait for its sync. The options are those of Client.stream."""
        return Subscription(self, self.stream(paths, mode, **options), paths)


def deletes(notification):
    return [format_path([*notification.prefix.elem, *path.elem]) for path in notification.delete]


class Event(NamedTuple):
    path: str
    body: dict
    timestamp: int


class Subscription:
    """Reads in the background. `cache` holds the leaves by path, `events` the YANG notifications in order."""

    def __init__(self, client, call, paths=()):
        self._paths = paths
        self.notifications = []
        self.events = []
        self.error = None
        self._cache = {}
        self._lock = threading.Lock()
        self._call = call
        self._synced = threading.Event()
        threading.Thread(target=self._read, daemon=True).start()
        assert self._synced.wait(client.timeout), "no sync_response"
        if self.error:
            raise self.error

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def close(self):
        self._call.cancel()

    @property
    def cache(self):
        with self._lock:
            return watched(self._cache, self._paths)

    def bodies(self, path):
        """The events of one kind so far, such as PEER_EVENT."""
        return [event.body for event in self.events if event.path == path]

    def wait_events(self, path, count=1):
        """Wait until there are at least `count` events of one kind, and return all of them."""
        wait_for(lambda: len(self.bodies(path)) >= count, f"{count} of {path}")
        return self.bodies(path)

    def _read(self):
        try:
            for response in self._call:
                if response.sync_response:
                    self._synced.set()
                else:
                    self._apply(response.update, dict(updates(response.update)))
        except grpc.RpcError as error:
            self.error = error
        finally:
            self._synced.set()

    def _apply(self, notification, values):
        with self._lock:
            if gone := deletes(notification):
                below = tuple(path.rstrip("/") + separator for path in gone for separator in "/[")
                self._cache = {path: value for path, value in self._cache.items() if not f"{path}/".startswith(below)}
            for path, value in values.items():
                if isinstance(value, dict) and path.count("/") == 1:
                    self.events.append(Event(path, value, notification.timestamp))
                else:
                    self._cache[path] = value
            self.notifications.append(notification)


@contextlib.contextmanager
def refused(code, *words):
    """Expect the block to fail with a gRPC code, such as "INVALID_ARGUMENT", and a message holding these words."""
    with pytest.raises(grpc.RpcError) as caught:
        yield
    assert caught.value.code().name == code, caught.value.details()
    for word in words:
        assert word in caught.value.details()
