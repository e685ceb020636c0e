from agent.schema.loader import load_schema
from tests.support import REPOSITORY


def test_the_manual_names_every_leaf_that_does_not_trigger_on_change():
    page = (REPOSITORY / "docs/telemetry.md").read_text()
    section = page.partition("do not trigger ON_CHANGE")[2].partition("\n#")[0]

    def listed(leaf):
        names = [leaf.name, leaf.parent.name, *(typedef.partition(":")[2] for typedef in leaf.type.typedefs)]
        return any(f"`{name}`" in section for name in names)

    volatile = [node for node in load_schema().root.walk() if node.is_leaf and node.volatile and not node.is_key]
    assert volatile
    assert [leaf.path for leaf in volatile if not listed(leaf)] == []
