import pytest

from agent.cli.yang.lookup import find_node
from agent.schema.loader import load_descriptions, load_schema
from tools import schema_page


@pytest.fixture(scope="module")
def page():
    return schema_page.page()


def test_the_schema_page_is_current(page):
    assert schema_page.PAGE.read_text(encoding="utf-8") == page, "run make docs"


def test_every_node_is_named(page):
    names = {node.name for root in load_schema().roots for node in root.walk() if node.parent}
    assert [name for name in names if not any(f"{name}{end}" in page for end in "`[")] == []


def test_a_leaf_has_its_type_default_and_description(page):
    assert "- `hello-holdtime` (uint16 15..3600, seconds, default 15): The hold time that we propose." in page


def test_the_text_of_the_ietfs_own_modules_is_not_copied(page):
    assert load_descriptions()[find_node("/interfaces/interface/oper-status").path].text.partition("\n")[0] not in page
