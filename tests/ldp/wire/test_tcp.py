"""What a connection that we have closed makes of the other end, on real sockets."""

import asyncio
import socket

import pytest

from ldp.wire.linux.tcp import TcpConnection


@pytest.mark.parametrize("reads", [True, False])
def test_the_peer_has_answered_only_if_it_read_our_last_words(reads):
    async def main():
        with socket.create_server(("127.0.0.1", 0)) as listener:
            ours = socket.create_connection(listener.getsockname())
            theirs, _ = listener.accept()
        connection, answers = TcpConnection(ours, ours.getpeername(), None, None), []
        connection.on_answered = lambda: answers.append(True)
        connection.write(b"shutdown")
        theirs.recv(100, 0 if reads else socket.MSG_PEEK)
        theirs.close()
        connection.close()
        while ours.fileno() >= 0:
            await asyncio.sleep(0.001)
        return answers

    assert asyncio.run(main()) == [True] * reads
