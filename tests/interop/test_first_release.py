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
    return tmp_path


def test_the_commands_work_before_and_after_a_router_is_upgraded(lab, first_release, monkeypatch):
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

    def use_the_commands():
        wait_for(lambda: f"{new.loopback}:0" in old.cli("show", "bindings").stdout)
        for view in ("lfib", "lsps"):
            wait_for(lambda view=view: fec in old.cli("show", view).stdout)
        event = json.loads(old.cli("monitor", "--since", "10m", "--count", "1", "--json").stdout)
        assert event["event-type"] == "up"
        return old.cli("config", "get").stdout

    configuration = use_the_commands()
    old.restart()
    assert use_the_commands() == configuration
