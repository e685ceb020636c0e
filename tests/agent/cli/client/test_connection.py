"""Whom the terminal trusts, and how it logs in, against an agent that speaks TLS."""

import contextlib
import os
import socket
import subprocess
import sys

import grpc
import pytest

from agent.cli.client import connection, trust
from agent.cli.client.connection import Connection
from agent.gnmi.security import users
from agent.gnmi.security.users import PasswordHash, Role, User
from tests.support.agent import LocalAgent
from tests.support.gnmi import Gnmi


@pytest.fixture
def address(tmp_path):
    with contextlib.closing(LocalAgent(tmp_path, insecure=False)) as agent:
        yield f"127.0.0.1:{agent.port}"


def outcome(**options):
    settings = Connection(**options)
    client = settings.open()
    with client.channel:
        try:
            return Gnmi.capabilities(client).gNMI_version
        except grpc.RpcError as error:
            return settings.explain(error)


def test_a_port_on_loopback_is_trusted_only_for_its_owner(address, tmp_path, monkeypatch):
    elsewhere = tmp_path / "absent"
    assert outcome(address=address, state_dir=elsewhere) == "0.10.0"
    monkeypatch.setattr(trust, "listening_uids", lambda port: {os.geteuid() + 1})
    assert "cannot verify the certificate" in outcome(address=address, state_dir=elsewhere)
    assert outcome(address=address, state_dir=elsewhere, skip_verify=True) == "0.10.0"
    assert outcome(address=address, state_dir=tmp_path) == "0.10.0"


def test_the_owner_of_a_port_is_found():
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = server.getsockname()[1]
        assert trust.listening_uids(port) == {os.geteuid()}
    assert not trust.listening_uids(port)


def test_the_password_is_asked_for_and_goes_only_to_a_verified_router(address, tmp_path, monkeypatch):
    with users.editing(tmp_path) as known:
        known["alice"] = User(Role.READ_ONLY, PasswordHash.of("secret"))
    monkeypatch.delenv("LSRD_PASSWORD", raising=False)
    monkeypatch.setattr(sys.stdin, "isatty", lambda: True)
    monkeypatch.setattr(connection.typer, "prompt", lambda text, hide_input, err: "secret" if hide_input else "")
    assert outcome(address=address, state_dir=tmp_path, username="alice") == "0.10.0"
    assert "cannot verify" in outcome(address=address, state_dir=tmp_path / "absent", username="alice")


def test_an_argument_that_is_not_utf8_is_explained(address):
    command = [sys.executable, "-m", "agent.cli", "config", "get", b"/\xff", "--address", address]
    result = subprocess.run(command, capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (1, "lsrd: \\udcff is not UTF-8 text\n")
