import asyncio

import pytest

from forwarding.netlink.socket import Netlink
from tests.forwarding.lfib.recording_plane import RecordingPlane, RoutesPlane
from tests.forwarding.lfib.router import Router


@pytest.fixture(params=[RecordingPlane, RoutesPlane], ids=["groups", "routes"])
def plane(request):
    return request.param()


@pytest.fixture
def story(module_lab, plane):
    """Runs an async test on a Router. The namespace only gives its sockets a home."""
    node = module_lab.nodes[0] if module_lab.nodes else module_lab.host("a")

    def run(test, plane=plane):
        async def main():
            with Netlink() as netlink:
                router = Router(netlink, plane)
                background = asyncio.gather(plane.run(), router.lfib.pseudowires.run())
                await asyncio.sleep(0)
                try:
                    await test(router, router.lfib.join.join_pending)
                finally:
                    background.cancel()
                    await asyncio.gather(background, return_exceptions=True)
                    router.neighbors.close()
                    router.host.events.close()

        with node.entered():
            asyncio.run(main())

    return run
