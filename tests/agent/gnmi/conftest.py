import pytest

from tests.support import LDP, wait_for
from tests.support.agent import LocalAgent


@pytest.fixture(scope="module")
def module_agent(tmp_path_factory):
    agent = LocalAgent(tmp_path_factory.mktemp("agent"))
    yield agent
    agent.close()


@pytest.fixture
def agent(module_agent):
    """An agent with an LDP instance, one configured peer, two peers with state and three FECs."""
    agent, model = module_agent, module_agent.model
    agent.gnmi.set(
        delete=["/"],
        update={
            f"{LDP}/global": {"lsr-id": "1.1.1.1", "address-families": {"ipv4": {}}},
            f"{LDP}/peers/peer[lsr-id=2.2.2.2][label-space-id=0]": {"authentication": {"key": "hunter2"}},
        },
    )

    def reset():
        model.peers, model.routes = {}, []
        model.rib_view.changed()
        model.set_peer("2.2.2.2", {"session-state": "operational"})
        model.set_peer("3.3.3.3", {"session-state": "opensent"})
        model.bindings.put(dict.fromkeys(model.bindings.labels) | {n: {"2.2.2.2": 100 + n} for n in (1, 2, 3)})

    agent.do(reset)
    yield agent
    wait_for(lambda: not agent.core.subscriptions, "the test's subscriptions to end")
