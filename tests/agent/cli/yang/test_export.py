"""`lsrd yang export`, read by gnmic, Telegraf and yanglint."""

import contextlib
import fcntl
import json
import os
import pty
import struct
import subprocess
import termios

import grpc
import pytest
from typer.testing import CliRunner

from agent.cli.errors import CommandError
from agent.cli.main import build
from agent.cli.yang.export import LIBRARY_FILE, adapt_to_goyang, write_modules
from agent.schema.loader import load_schema, module_directories
from agent.schema.nodes import NodeKind
from tests.support import wait_for
from tests.support.agent import LocalAgent

REWRITTEN = {"ietf-ipv4-unicast-routing.yang", "ietf-ipv6-unicast-routing.yang", "ietf-netconf-acm.yang"}


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    directory = tmp_path_factory.mktemp("export") / "not" / "there"
    result = CliRunner().invoke(build(["yang"]), ["yang", "export", str(directory)])
    assert result.exit_code == 0, result.output
    return directory


@pytest.fixture(scope="module")
def agent(tmp_path_factory):
    with contextlib.closing(LocalAgent(tmp_path_factory.mktemp("state"))) as agent:
        yield agent


def run(*command):
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


def leaves(node, path=""):
    """Each leaf of data and notifications, by its path as gnmic writes it."""
    notifications = [child for child in node.operations.values() if child.kind is NodeKind.NOTIFICATION]
    for child in (*node.children.values(), *notifications):
        below = f"{path}/{child.name}" + "".join(f"[{key.name}=*]" for key in child.keys)
        yield from [(below, child)] if child.is_leaf else leaves(child, below)


def served_leaves():
    return [leaf for root in load_schema().roots for leaf in leaves(root)]


def test_only_what_goyang_misreads_differs_from_the_installed_modules(exported):
    installed = {file.name: file.read_text() for place in module_directories() for file in place.glob("*.yang")}
    written = {file.name: file.read_text() for file in exported.glob("*.yang")}
    assert written.keys() > {f"{name}.yang" for name in load_schema().modules}
    assert {name for name, text in written.items() if text != installed[name]} == REWRITTEN
    for name in REWRITTEN:
        assert written[name].startswith("// Rewritten for goyang")
        assert "IETF Trust and the persons" in written[name]


@pytest.mark.needs("yanglint")
def test_the_export_alone_gives_yanglint_the_schema_of_the_installed_modules(exported):
    def schema(*places):
        """Every compiled node below /routing, where the moved augments lead."""
        options = ["-D", "-Y", exported / LIBRARY_FILE, "-f", "info", "-P", "/ietf-routing:routing"]
        module = next(file for place in places for file in place.glob("ietf-routing.yang"))
        return set(statements(run("yanglint", *options, *(f"--path={place}" for place in places), module)))

    def statements(text):
        """Each line with those that enclose it, in any order: further augments make libyang reorder some siblings."""
        enclosing = []
        for line in filter(None, text.splitlines()):
            enclosing[(len(line) - len(line.lstrip())) // 2 :] = [line.strip()]
            yield " ".join(enclosing)

    original = schema(*module_directories())
    assert any("container static-routes" in line and "leaf next-hop-address" in line for line in original)
    assert schema(exported) == original


@pytest.mark.needs("gnmic")
def test_gnmic_lists_exactly_the_leaves_of_the_schema(exported):
    served = served_leaves()
    assert set(run("gnmic", "path", "--file", exported).split()) == {path for path, _ in served}
    events = tuple(f"/{node.name}/" for node in load_schema().root.operations.values())
    writable = run("gnmic", "path", "--file", exported, "--config-only").split()
    assert {path for path in writable if not path.startswith(events)} == {path for path, leaf in served if leaf.config}


@pytest.mark.needs("gnmic")
def test_the_router_accepts_every_path_that_gnmic_lists(exported, agent):
    paths = run("gnmic", "path", "--file", exported).split()
    assert "/interfaces/interface[name=*]/state/counters/in-octets" in paths
    # No path leads into the routes, which have no key.
    addressable = [path for path in paths if "/routes/route/" not in path]
    for start in range(0, len(addressable), 100):
        agent.gnmi.once(*addressable[start : start + 100])
    with pytest.raises(grpc.RpcError):
        agent.gnmi.once(*addressable[:99], "/nacm")


@pytest.mark.needs("gnmic")
def test_gnmic_generates_a_configuration_with_what_was_moved_and_without_what_is_not_supported(exported):
    def generate(path):
        options = ["--file", exported, "--exclude", "openconfig", "--config-only", "--json", "--path", path]
        return json.loads(run("gnmic", "generate", *options))

    (route,) = generate("/routing/control-plane-protocols/control-plane-protocol/static-routes/ipv6")["route"]
    assert "next-hop-address" in route["next-hop"]
    assert "next-hop-address" in route["next-hop"]["next-hop-list"]["next-hop"][0]
    (interface,) = generate("/interfaces")["interface"]
    assert interface.keys() == {"name", "description", "type", "enabled", "ipv4", "ipv6"}


@pytest.mark.needs("gnmic")
def test_the_prompt_of_gnmic_suggests_our_paths(exported, tmp_path):
    ours, theirs = pty.openpty()
    fcntl.ioctl(theirs, termios.TIOCSWINSZ, struct.pack("HHHH", 40, 160, 0, 0))
    os.set_blocking(ours, False)
    screen = bytearray()

    def shows(text):
        with contextlib.suppress(BlockingIOError):
            screen.extend(os.read(ours, 1 << 16))
        return text in screen

    command = ["setsid", "--ctty", "gnmic", "prompt", "--file", exported]  # it reads /dev/tty
    environment = os.environ | {"HOME": str(tmp_path), "TERM": "xterm"}
    process = subprocess.Popen(command, stdin=theirs, stdout=theirs, stderr=theirs, env=environment)
    try:
        wait_for(lambda: shows(b"gnmic> "), "the prompt")
        os.write(ours, b"get --path /routing/mpls/static")
        wait_for(lambda: shows(b"static-lsps"), "a suggestion")
    finally:
        process.kill()
        process.wait()
        os.close(ours)
        os.close(theirs)
    assert b"ERR" not in screen


@pytest.mark.interop
@pytest.mark.needs("telegraf")
def test_telegraf_loads_the_modules_and_collects(exported, agent, tmp_path):
    configuration, output = tmp_path / "telegraf.conf", tmp_path / "output"
    configuration.write_text(f"""
        [agent]
          flush_interval = "200ms"
        [[inputs.gnmi]]
          addresses = ["127.0.0.1:{agent.port}"]
          encoding = "json_ietf"
          yang_model_paths = ["{exported}"]
          [[inputs.gnmi.subscription]]
            name = "events"
            path = "/system/events"
            subscription_mode = "sample"
            sample_interval = "1s"
        [[outputs.file]]
          files = ["stdout"]
    """)
    with output.open("w") as file:
        process = subprocess.Popen(["telegraf", "--config", configuration], stdout=file, stderr=file)
    try:
        wait_for(lambda: "rate_limit=5000" in output.read_text() or process.poll() is not None, "a metric")
    finally:
        process.kill()
        process.wait()
    printed = output.read_text()
    print(printed)
    assert "rate_limit=5000" in printed
    assert "failed" not in printed  # it goes on without a module that it cannot read


def test_an_augment_is_moved_through_choices_operations_and_other_augments():
    module = """module m { namespace "urn:m"; prefix m;
        rpc r { input { choice c { container short {
            uses g { augment "a" { uses g { augment "a" { leaf x { type string; } } } } } } } } }
        grouping g { container a; } }"""
    targets = [line.strip() for line in adapt_to_goyang(module, True).splitlines()[1:] if "augment" in line]
    assert targets == ['augment "/r/input/c/short/short/a" {', 'augment "/r/input/c/short/short/a/a" {']


def test_the_modules_that_lsrd_reads_are_not_overwritten(tmp_path, monkeypatch):
    monkeypatch.setattr("agent.cli.yang.export.module_directories", lambda: [tmp_path])
    with pytest.raises(CommandError, match="choose another directory"):
        write_modules(tmp_path / "below" / "..")
