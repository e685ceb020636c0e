"""Traffic between two lab nodes."""

import hashlib
import random
import socket
import threading
from concurrent.futures import ThreadPoolExecutor

from lab import wait_for
from tests.emulated import is_guest

_CHUNK = 1 << 20
_TIMEOUT = 60
_PAUSE_SECONDS = 0.01 if is_guest() else 0.001  # between datagrams; a few streams would take all of a guest's CPU


def transfer(sender, source, receiver, destination, megabytes):
    """Send seeded random data, and assert that exactly that arrives."""
    family = socket.AF_INET6 if ":" in source else socket.AF_INET
    block, sent = random.Random(megabytes).randbytes(_CHUNK), hashlib.md5()

    def receive():
        with listener.accept()[0] as connection:
            connection.settimeout(_TIMEOUT)
            received = hashlib.md5()
            while data := connection.recv(_CHUNK):
                received.update(data)
            return received.hexdigest()

    with receiver.socket(family) as listener, sender.socket(family) as client, ThreadPoolExecutor(1) as pool:
        for each, address in ((listener, destination), (client, source)):
            each.settimeout(_TIMEOUT)
            each.bind((address, 0))
        listener.listen()
        client.connect(listener.getsockname())
        digest = pool.submit(receive)
        for number in range(megabytes):
            data = block[number:] + block[:number]
            sent.update(data)
            client.sendall(data)
        client.shutdown(socket.SHUT_WR)
        assert digest.result() == sent.hexdigest()


class Stream:
    """Datagrams from one node's loopback address to another's, each awaited, for as long as the `with` block runs."""

    def __init__(self, sender, receiver):
        self.carried, self.lost = 0, []
        self._out, self._into = (node.socket(kind=socket.SOCK_DGRAM) for node in (sender, receiver))
        self._out.bind((sender.loopback, 0))
        self._into.bind((receiver.loopback, 0))
        self._into.settimeout(10)
        self._done = threading.Event()
        self._thread = threading.Thread(target=self._run)

    def __enter__(self):
        self._thread.start()
        self.wait_for_more()
        return self

    def __exit__(self, *_):
        self._done.set()
        self._thread.join()
        self._out.close()
        self._into.close()

    def wait_for_more(self):
        enough = self.carried + 3
        wait_for(lambda: self.carried > enough or self.lost, "more datagrams")

    def _run(self):
        while not self._done.wait(_PAUSE_SECONDS):
            try:
                self._out.sendto(b"x", self._into.getsockname())
                self.carried += len(self._into.recv(1))
            except OSError as error:
                self.lost.append((self.carried, error))
