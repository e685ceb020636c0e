"""Every module in yang/ compiles with two independent tools, and the IETF ones define the published schema."""

import subprocess
import sys
from pathlib import Path

import pytest

from agent.schema.loader import load_schema

ROOT = Path(__file__).parent.parent
YANG = ROOT / "yang"
BUNDLED = Path(sys.prefix, "share/yang/modules")
SEARCH_PATH = [YANG, BUNDLED / "ietf", BUNDLED / "iana"]
MODULES = sorted(YANG.glob("*.yang"))
SCHEMA_FACTS = ROOT.parent / "shared/tools/schema-facts"


def complaints(*command):
    done = subprocess.run(command, capture_output=True, text=True)
    return done.returncode, done.stderr


def test_pyang_finds_nothing_to_say():
    pyang = Path(sys.executable).with_name("pyang")
    assert complaints(pyang, "--strict", "--path", ":".join(map(str, SEARCH_PATH)), *MODULES) == (0, "")


@pytest.mark.needs("yanglint")
def test_yanglint_finds_nothing_to_say():
    paths = [f"--path={folder}" for folder in SEARCH_PATH]
    assert complaints("yanglint", *paths, BUNDLED / "ietf/ietf-ip.yang", *MODULES) == (0, "")


@pytest.mark.skipif(not SCHEMA_FACTS.exists(), reason="needs the tables of the published schemas")
def test_ietf_modules_define_the_published_schema():
    done = subprocess.run([sys.executable, SCHEMA_FACTS, YANG], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count(": same") == len(list(YANG.glob("ietf-*.yang")))


def test_every_identity_that_a_leaf_can_hold_is_from_an_implemented_module():
    """RFC 7950 section 9.10.2: a client that follows our library refuses any other."""

    def identities(spec):
        return [*(spec.names if spec.base == "identityref" else ()), *(n for m in spec.members for n in identities(m))]

    schema = load_schema()
    modules = {name.partition(":")[0] for each in schema.types for name in identities(each.spec)}
    assert "ietf-routing-types" in modules
    assert [name for name in modules if not schema.modules[name].implemented] == []
