"""TLS, logins and roles on a real router, seen by gnmic, pygnmi and lsrd's own commands."""

import os
import shutil

import pytest
from pygnmi.client import gNMIclient, gNMIException

from lab.router import LSRD
from tests.support import LDP
from tests.support.certificates import Authority

pytestmark = pytest.mark.needs("gnmic")

GET = ("get", "--path", "/system/version")
SET = ("set", "--update-path", "/routing/mpls/ttl-propagate", "--update-value", "false")
RPC = ("set", "--update-path", "/mpls-ldp-clear-peer", "--update-value", "{}")


def complaint(result):
    assert result.returncode == 1
    assert "Traceback" not in result.stderr
    return result.stderr


def pygnmi(router, **options):
    return gNMIclient(target=(router.target, 0), override="localhost", gnmi_timeout=60, **options)


def add_user(router, name, *options, password=""):
    router.cli("user", "add", name, *options, input=password)


def test_default_is_tls_and_users_take_effect_while_running(lab):
    router = lab.router("r", insecure=False)
    lab.start()
    certificate = router.state_dir / "tls.crt"
    assert str(certificate) in router.log()
    assert "running" in router.run(*LSRD, "show", "system").stdout  # with no option at all
    assert "leave out --insecure" in complaint(router.cli("show", "system", "--insecure", check=False))
    assert "system/version" in router.gnmic("--tls-ca", certificate, *GET).stdout

    add_user(router, "viewer", password="look")
    add_user(router, "admin", "--role", "read-write", password="touch")

    def gnmic(*arguments):
        return router.gnmic("--tls-ca", certificate, *arguments, check=False)

    viewer, admin = ("-u", "viewer", "-p", "look"), ("-u", "admin", "-p", "touch")
    for request in (GET, SET, ("capabilities",), ("subscribe", "--mode", "once", "--path", "/system")):
        assert "Unauthenticated" in complaint(gnmic(*request))
    assert "Unauthenticated" in complaint(gnmic("-u", "admin", "-p", "look", *GET))
    assert gnmic(*viewer, *GET).returncode == gnmic(*admin, *SET).returncode == 0
    assert "PermissionDenied" in complaint(gnmic(*viewer, *SET))
    assert "PermissionDenied" in complaint(gnmic(*viewer, *RPC))

    with pygnmi(router, path_cert=certificate, username="admin", password="touch") as client:
        client.set(update=[(f"{LDP}/global", {"lsr-id": "192.0.2.1"})])
        assert "'admin'" in str(client.get(path=["/system/commits"]))
    reader = pygnmi(router, path_cert=certificate, username="viewer", password="look")
    with reader, pytest.raises(gNMIException, match="read-only"):
        reader.set(delete=[LDP])

    as_viewer = {"LSRD_USERNAME": "viewer", "LSRD_PASSWORD": "look"}
    assert "give --username" in complaint(router.cli("show", "peers", check=False))
    assert "read-only" in complaint(router.cli("clear", "peer", "--all", env=as_viewer, check=False))
    stranger = as_viewer | {"LSRD_STATE_DIR": str(router.directory)}  # a password goes only to a verified server
    assert "cannot verify" in complaint(router.cli("show", "peers", env=stranger, check=False))
    assert router.cli("show", "peers", "--tls-ca", certificate, env=stranger).stdout.startswith("No peers.")
    assert "look" not in router.log()


def test_mutual_tls_and_renewal(lab):
    ca, next_ca = Authority(lab.directory, "ca"), Authority(lab.directory, "next")
    (server, server_key), (robot, robot_key) = ca.issue("router"), ca.issue("robot")
    files = ["--tls-cert", server, "--tls-key", server_key, "--tls-client-ca", ca.certificate]
    router = lab.router("r", insecure=False, arguments=files)
    lab.start()
    identity = ("--tls-cert", robot, "--tls-key", robot_key)
    assert router.gnmic("--tls-ca", ca.certificate, *identity, *SET).returncode == 0
    assert router.gnmic("--tls-ca", ca.certificate, "--timeout", "1s", *GET, check=False).returncode == 1
    assert "mutual TLS" in complaint(router.cli("show", "system", check=False))

    for renewed, served in zip(next_ca.issue("router"), (server, server_key), strict=True):
        shutil.copy(renewed, served)
    assert "cannot verify" in complaint(
        router.cli("show", "system", "--tls-ca", ca.certificate, *identity, check=False)
    )
    assert "running" in router.cli("show", "system", "--tls-ca", next_ca.certificate, *identity).stdout
    with pygnmi(router, path_root=next_ca.certificate, path_cert=robot, path_key=robot_key) as client:
        assert "'robot'" in str(client.get(path=["/system/commits"]))


def test_listening_beyond_loopback_needs_a_user_and_stays_closed_without_one(lab):
    router, client = lab.router("r", insecure=False, arguments=["--listen", "0.0.0.0:9339"]), lab.host("c")
    address = lab.link(router, client)[router].address
    router.launch()
    assert router.process.wait(120) == 1
    assert "lsrd user add" in router.log()
    assert "Traceback" not in router.log()

    add_user(router, "viewer", password="look")
    router.start()
    gnmic = ("gnmic", "-a", f"{address}:9339", "--tls-ca", router.state_dir / "tls.crt")
    assert "system/version" in client.run(*gnmic, "-u", "viewer", "-p", "look", *GET).stdout
    assert "--tls-ca" in complaint(client.run(*LSRD, "show", "system", "-a", address, check=False))
    router.cli("user", "remove", "viewer")
    assert "Unauthenticated" in complaint(client.run(*gnmic, *GET, check=False))


def test_a_certificate_from_a_loopback_start_is_renewed_and_verified_among_others(lab):
    router, client = lab.router("r", insecure=False), lab.host("c")
    address = lab.link(router, client)[router].address
    lab.start()
    router.arguments = ["--listen", "0.0.0.0:9339", "--require-login"]
    router.restart()
    assert f"does not cover {router.loopback}, " in router.log()
    assert "give --username" in complaint(router.cli("show", "system", check=False))
    add_user(router, "viewer", password="look")

    fleet, own = lab.directory / "fleet.crt", router.state_dir / "tls.crt"
    router.cli("certificate", "renew", "--state-dir", client.directory)  # as another router of the same name
    others = (client.directory / "tls.crt").read_bytes() + own.read_bytes()
    fleet.write_bytes(others)
    remote = ("-a", f"{address}:9339", "--tls-ca", fleet, "-u", "viewer")
    show = (*LSRD, "show", "system", *remote)
    with_password = os.environ | {"LSRD_PASSWORD": "look"}
    assert "cannot verify" in complaint(client.run(*show, env=with_password, check=False))

    assert address in router.cli("certificate", "renew").stdout
    fleet.write_bytes(others + own.read_bytes())
    assert "running" in client.run(*show, env=with_password).stdout
    assert "system/version" in client.run("gnmic", *remote, "-p", "look", *GET).stdout
    for trust in ({"path_cert": fleet, "override": address}, {"path_cert": own, "skip_verify": True}):
        with gNMIclient((router.target, 0), username="viewer", password="look", gnmi_timeout=60, **trust) as python:
            assert python.capabilities()["gnmi_version"] == "0.10.0"
