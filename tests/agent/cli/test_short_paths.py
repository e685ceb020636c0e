import pytest

from agent.cli.short_paths import shorten, shorten_paths_in
from agent.cli.yang.lookup import descendants
from agent.datastore.paths import Path, Step, resolve, resolve_one
from agent.schema.loader import load_schema
from tests.support import LDP


@pytest.mark.parametrize(
    ("path", "short"),
    [
        ("/ietf-routing:routing/ietf-mpls:mpls/ttl-propagate", "/routing/mpls/ttl-propagate"),
        (f"{LDP}/global/lsr-id", "/routing/.../global/lsr-id"),
        (
            f"{LDP}/discovery/interfaces/interface[name=a b]/hello-interval",
            "/routing/.../interface[name=a b]/hello-interval",
        ),
        ("/ietf-routing:routing/no-such-node", "/ietf-routing:routing/no-such-node"),
    ],
)
def test_paths_in_a_message_are_shortened(path, short):
    assert shorten_paths_in(f"a.yaml:3: {path}: is wrong") == f"a.yaml:3: {short}: is wrong"


def test_a_short_path_selects_its_node_alone():
    schema = load_schema()
    nodes = [node for node in descendants(resolve_one(schema, LDP)[-1].node) if node.config and not node.is_key]
    for node in nodes[::7]:
        found = resolve(schema, shorten(Path(map(Step.whole, node.lineage))), config=True)
        assert [path[-1].node for path in found] == [node]
