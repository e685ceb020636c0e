"""The self-signed certificate: its names, the warning about them, and `lsrd certificate renew`."""

import socket

import pytest

from agent.cli.certificate import renew
from agent.cli.errors import CommandError
from agent.gnmi.security import certificate
from agent.gnmi.security.tls import TlsFiles
from ipc.process import FatalError
from ipc.settings import Settings
from tests.support.certificates import Authority

LOCAL = {"localhost", "127.0.0.1", "::1", "r1"}


@pytest.fixture(autouse=True)
def addresses(monkeypatch):
    found = ["192.0.2.1", "2001:db8::1"]
    monkeypatch.setattr(certificate, "_host_addresses", lambda: found)
    monkeypatch.setattr(socket, "gethostname", lambda: "r1")
    return found


@pytest.fixture
def start(tmp_path, caplog):
    def warnings(listen_host, **flags):
        caplog.clear()
        TlsFiles(Settings(state_dir=str(tmp_path), **flags), listen_host).credentials()
        return "".join(record.message for record in caplog.records if record.levelname == "WARNING")

    return warnings


def names(state_dir):
    return set(certificate.names_in((state_dir / "tls.crt").read_bytes()))


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "", "192.0.2.1", "2001:DB8:0::1", "198.51.100.7", "R1.example.net"])
def test_a_new_listen_address_is_warned_of_until_the_advice_is_followed(start, tmp_path, host):
    assert start("127.0.0.1") == ""
    warning = start(host)
    assert "does not cover" in warning
    assert f"lsrd certificate renew --state-dir {tmp_path}" in warning
    renew(warning.rstrip("`").split("--name ")[1:], state_dir=tmp_path)
    assert start(host) == ""


def test_an_address_that_the_host_has_gained_is_warned_of(start, addresses):
    assert start("0.0.0.0") == ""
    addresses.append("192.0.2.2")
    assert "does not cover 192.0.2.2, so" in start("0.0.0.0")


def test_a_given_certificate_must_cover_one_address(start, tmp_path, addresses):
    given = dict(zip(("tls_cert", "tls_key"), map(str, Authority(tmp_path, "ca").issue("r")), strict=True))
    assert start("127.0.0.1", **given) == ""
    assert "one of its names: localhost, 127.0.0.1" in start("0.0.0.0", **given)
    addresses.append("127.0.0.1")
    assert start("0.0.0.0", **given) == ""


def test_a_wildcard_covers_one_label():
    hosts = ("r1.example.net", "a.r1.example.net", "example.net")
    assert [certificate.covers(["*.Example.net"], host) for host in hosts] == [True, False, False]


def test_renewing_keeps_the_old_names_unless_told_not_to(tmp_path, addresses):
    renew(["nat.example.net"], state_dir=tmp_path)
    key = (tmp_path / "tls.key").read_bytes()
    addresses[:] = ["192.0.2.9"]
    renew(state_dir=tmp_path)
    assert names(tmp_path) == LOCAL | {"192.0.2.1", "2001:db8::1", "nat.example.net", "192.0.2.9"}
    assert (tmp_path / "tls.key").read_bytes() != key
    renew(drop_old_names=True, state_dir=tmp_path)
    assert names(tmp_path) == LOCAL | {"192.0.2.9"}


@pytest.mark.parametrize("name", ["", "a b", "r1:9339", "192.0.2.256", "192.0.2.0/24", "*.net", "é", "a" * 64, "r1\n"])
def test_a_bad_name_changes_nothing(tmp_path, name):
    with pytest.raises(CommandError, match="neither a host name nor"):
        renew([name], state_dir=tmp_path)
    assert not any(tmp_path.iterdir())


def test_a_mistyped_state_directory_is_not_made(tmp_path):
    with pytest.raises(CommandError, match="no state directory"):
        renew(state_dir=tmp_path / "absent")


@pytest.mark.parametrize("host_name", ["(none)", "", "é", "a" * 60 + ".example.net"])
def test_any_host_name_gives_a_certificate(start, monkeypatch, host_name):
    monkeypatch.setattr(socket, "gethostname", lambda: host_name)
    assert start("192.0.2.1") == ""


@pytest.mark.parametrize(("file", "content"), [("tls.key", None), ("tls.key", "x"), ("tls.crt", "x")])
def test_renewing_mends_a_lost_or_damaged_file(start, tmp_path, file, content):
    start("127.0.0.1")
    (tmp_path / file).write_text(content) if content else (tmp_path / file).unlink()
    with pytest.raises(FatalError, match="lsrd certificate renew"):
        start("127.0.0.1")
    renew(state_dir=tmp_path)
    assert start("127.0.0.1") == ""
