"""`lsrd lab`. The demo with all its privileges is run by tests/packaging."""

import pytest

from tests.support.demo import CONTROL_PLANE, assert_shows
from tests.support.sandbox import PRELUDE, Sandbox

# Mapping user 0 into a user namespace needs CAP_SETFCAP, which an ordinary user does not need.
UNPRIVILEGED = ["setpriv", "--bounding-set=-all,+setfcap"]
POWERLESS = ["setpriv", "--bounding-set=-all"]


@pytest.fixture
def sandbox():
    with Sandbox() as sandbox:
        yield sandbox


def failure(sandbox, *command):
    return sandbox.run("sh", "-c", '! "$@"', "sh", *command)


@pytest.mark.needs("gnmic")
def test_suggested_commands_work_when_pasted(sandbox, tmp_path):
    suggestions = sandbox.run("lsrd", "lab", "up").partition("Try:")[2]
    assert "is up already" in failure(sandbox, "lsrd", "lab", "up")
    assert "the routers are r1, r2, r3" in failure(sandbox, "lsrd", "lab", "shell", "r4")
    printed = sandbox.run("bash", "-c", f"source {PRELUDE}\n{suggestions}", cwd=tmp_path)
    assert_shows(printed, ['"up"', '"operational"', '"UPDATE"', "10.255.0.3/32", "sync-response", "The lab is gone"])
    leftovers = "ip netns; ls /run/lsrd-lab; grep -l 'supervision.[c]hild' /proc/*/cmdline; true"
    assert sandbox.run("sh", "-c", leftovers) == ""


def test_interrupted_demo_cleans_up(sandbox, tmp_path):
    script = """
        lsrd lab demo & demo=$!
        until grep -qs 'supervision.[c]hild' /proc/*/cmdline; do sleep 0.1; done
        kill $demo; wait $demo; echo "status $?"; ip netns; ls "$TMPDIR"
        grep -ls 'supervision.[c]hild' /proc/*/cmdline; true
    """
    assert sandbox.run("sh", "-c", script, env={"TMPDIR": str(tmp_path)}).endswith("namespace\nstatus 130\n")


@pytest.mark.needs("setpriv")
def test_demo_without_privileges_uses_a_user_namespace(sandbox):
    printed = sandbox.run(*UNPRIVILEGED, "lsrd", "lab", "demo")
    assert_shows(printed, ["Running in a user namespace", *CONTROL_PLANE, "The lab is gone"])


@pytest.mark.needs("setpriv")
@pytest.mark.parametrize("command", ["up", "demo"])
def test_lack_of_privileges_says_what_to_do(sandbox, command):
    assert_shows(failure(sandbox, *POWERLESS, "lsrd", "lab", command), [rf"run `sudo \S+/lsrd lab {command}`"])
