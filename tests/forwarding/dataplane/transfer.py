"""A checksummed TCP transfer between two lab nodes."""

import hashlib
import random
import socket
from concurrent.futures import ThreadPoolExecutor

_CHUNK = 1 << 20
_TIMEOUT = 60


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
