import asyncio

import pytest

from forwarding.netlink.socket import Netlink
from tests.forwarding.lfib.recording_plane import RecordingPlane
from tests.forwarding.lfib.router import Router


@pytest.fixture
def story(module_lab):
    """Runs an async test on a Router. The namespace only gives its sockets a home."""
    node = module_lab.nodes[0] if module_lab.nodes else module_lab.host("a")

    def run(test, plane=None):
        async def main():
            with Netlink() as netlink:
                router = Router(netlink, plane or RecordingPlane())
                try:
                    await test(router, router.lfib.join.join_pending)
                finally:
                    router.neighbors.close()
                    router.host.events.close()

        with node.entered():
            asyncio.run(main())

    return run
