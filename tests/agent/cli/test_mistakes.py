"""What needs no router: help, arguments, users, paths and printing."""

import json
import socket
import stat
import subprocess
import sys

import pytest
from typer.testing import CliRunner

from agent.cli.client.filters import parse_prefix
from agent.cli.client.paths import format_path, parse_path
from agent.cli.errors import CommandError
from agent.cli.main import COMMANDS, build
from agent.cli.output import duration, print_table
from agent.gnmi.security import users
from agent.ordering import natural_order


def lsrd(*arguments, **options):
    """What the command printed, or the message with which it failed."""
    result = CliRunner().invoke(build(arguments[:1]), list(map(str, arguments)), **options)
    if isinstance(result.exception, CommandError):
        return str(result.exception)
    assert result.exception is None or isinstance(result.exception, SystemExit), result.exception
    return result.output


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "agent.cli", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"grpc", "rich", "cryptography", "pyang", "pyroute2", "yaml", "asyncio"}
    assert all(f"\n  {name} " in result.stdout for name in COMMANDS)


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_has_help(name):
    assert lsrd(name, "--help").startswith("Usage:")


@pytest.fixture
def closed_port():
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{reserved.getsockname()[1]}"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("show peers", "is lsrd running"),
        ("show peers --peer 10.1", "is not an LSR ID"),
        ("show lfib --prefix 10.0.0.0/33", "is not a prefix"),
        ("show peers --address 127.0.0.1:gnmi", "is not HOST:PORT"),
        ("show peers --insecure --skip-verify", "turns TLS off"),
        ("show peers --tls-cert only", "go together"),
        ("monitor --event sessions", "Invalid value"),
    ],
)
def test_mistakes_are_explained(arguments, message, closed_port):
    assert message in lsrd(*arguments.split(), env={"LSRD_ADDRESS": closed_port})


def test_failure_of_the_system_is_one_line(tmp_path):
    (tmp_path / "file").touch()
    command = [sys.executable, "-m", "agent.cli", "user", "add", "a", "--certificate", "--state-dir", "file/\033[2J"]
    result = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    assert (result.returncode, result.stderr) == (1, "lsrd: file/\\x1b[2J: Not a directory\n")


def test_users_are_added_listed_replaced_and_removed(tmp_path):
    def user(*arguments, password=None):
        return lsrd("user", *arguments, "--state-dir", tmp_path / "state", input=password)

    assert user("add", "alice", password="first\r\n") == f"Added alice (read-only) to {tmp_path}/state.\n"
    assert users.load(tmp_path / "state")["alice"].password.matches("first")
    assert "--replace" in user("add", "alice", "--certificate")
    user("add", "alice", "--replace", "--role", "read-write", password="second")
    user("add", "robot", "--certificate")
    assert json.loads(user("list", "--json")) == [
        {"name": "alice", "role": "read-write", "login": "password"},
        {"name": "robot", "role": "read-only", "login": "certificate"},
    ]
    stored = tmp_path / "state/users.json"
    assert "second" not in stored.read_text()
    assert [stat.S_IMODE(path.stat().st_mode) for path in (stored.parent, stored)] == [0o700, 0o600]

    assert "is not a user name" in user("add", "a b", password="x")
    assert "printable ASCII" in user("add", "bob", password="pässword")
    assert "1 to 1024 characters" in user("add", "bob", password="")
    assert "there is no user bob" in user("remove", "bob")
    user("remove", "alice")
    assert user("list").split() == ["NAME", "ROLE", "LOGIN", "robot", "read-only", "certificate"]


def test_paths_keep_slashes_and_brackets_in_keys():
    text = r"/m:a/b[fec=10.0.0.0/8][name=x\]=\\y]/c"
    path = parse_path(text)
    assert [(element.name, dict(element.key)) for element in path.elem] == [
        ("m:a", {}),
        ("b", {"fec": "10.0.0.0/8", "name": "x]=\\y"}),
        ("c", {}),
    ]
    assert format_path(path.elem) == text
    with pytest.raises(CommandError, match="is not a path"):
        parse_path("/a[b")


def test_prefix_filter_takes_what_lies_within():
    candidates = ["10.0.0.0/8", "10.1.0.0/16", "10.1.2.3/32", "10.2.0.0/16", "::a01:0/112", None]
    assert list(filter(parse_prefix("10.1.9.9/16").covers, candidates)) == ["10.1.0.0/16", "10.1.2.3/32"]


def test_addresses_sort_as_numbers():
    ordered = ["9.0.0.0/8", "10.0.0.9/32", "10.0.0.10/32", "2001:db8::9/128", "2001:db8::a/128", "2001:db8::10/128"]
    assert sorted(ordered[1::2] + ordered[::2], key=natural_order) == ordered


def test_table_is_aligned_and_holds_only_text(capsys):
    print_table(["A", "B"], [["\033[2J\n", True], [None, [1, 2]]], "nothing")
    assert capsys.readouterr().out.splitlines() == ["A          B", r"\x1b[2J\n  yes", "-          1, 2"]
    assert [duration(seconds) for seconds in (61, 90061)] == ["00:01:01", "1d01h01m"]
