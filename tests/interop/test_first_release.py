"""Today's commands against a router that still runs 0.1.0, and today's router on the state that it leaves."""

import json
import subprocess

import pytest

from lab import wait_for
from tests.support import REPOSITORY

FIRST_RELEASE = "b24d539"

pytestmark = pytest.mark.interop


@pytest.fixture
def first_release(tmp_path):
    archive = subprocess.run(["git", "-C", REPOSITORY, "archive", FIRST_RELEASE], capture_output=True)
    if archive.returncode:
        pytest.skip("this checkout lacks the project's history")
    subprocess.run(["tar", "-x", "-C", tmp_path], input=archive.stdout, check=True)
    (tmp_path / "lsrd-0.1.0.dist-info").mkdir()
    (tmp_path / "lsrd-0.1.0.dist-info/METADATA").write_text("Metadata-Version: 2.1\nName: lsrd\nVersion: 0.1.0\n")
    return tmp_path


def test_a_command_says_when_a_router_is_too_old_and_works_once_that_is_upgraded(lab, first_release, monkeypatch):
    old, new = lab.router("old"), lab.router("new")
    lab.chain(old, new)
    lab.add_routes()
    new.start()
    with monkeypatch.context() as patch:
        patch.setenv("PYTHONPATH", str(first_release))
        old.start()
    assert "lsrd-pseudowires" not in [model.name for model in old.gnmi.capabilities().supported_models]
    for router in (old, new):
        router.enable_ldp()
    fec = f"{new.loopback}/32"
    wait_for(lambda: " operational" in old.cli("show", "peers").stdout)
    configuration = old.cli("config", "get").stdout
    for command in ("show bindings", "show lfib", "show pseudowires", "monitor", "monitor --since 10m"):
        refused = old.cli(*command.split(), check=False)
        assert (refused.returncode, refused.stdout) == (1, ""), command
        (message,) = refused.stderr.splitlines()
        assert message.startswith("lsrd: the router runs lsrd 0.1.0, and lacks what this command of lsrd "), command
    old.restart()
    for view in ("bindings", "lfib", "lsps"):
        wait_for(lambda view=view: fec in old.cli("show", view).stdout)
    assert json.loads(old.cli("monitor", "--since", "10m", "--count", "1", "--json").stdout)["event-type"] == "up"
    assert old.cli("config", "get").stdout == configuration
