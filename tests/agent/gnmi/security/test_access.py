"""Every mode of the port through every short sequence of changes, losses and restarts."""

import itertools
import os

import pytest

from agent.gnmi.security import users
from agent.gnmi.security.access import Access
from agent.gnmi.security.users import Role, User, UsersError
from ipc.process import FatalError
from ipc.settings import Settings

# name: (whether it listens only on loopback, flags)
MODES = {
    "loopback": (True, {}),
    "loopback, mutual TLS": (True, {"tls_client_ca": "ca.crt"}),
    "loopback, --require-login": (True, {"require_login": True}),
    "network": (False, {}),
    "network, mutual TLS": (False, {"tls_client_ca": "ca.crt"}),
    "network, --allow-unauthenticated": (False, {"allow_unauthenticated": True}),
    "network, mutual TLS, --require-login": (False, {"tls_client_ca": "ca.crt", "require_login": True}),
}
NONE, READ, WRITE = range(3)


@pytest.fixture(autouse=True)
def no_fsync(monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)


class Port:
    def __init__(self, directory, mode):
        self.directory, self.mode = directory, mode
        self.restart()

    def restart(self):
        loopback_only, flags = MODES[self.mode]
        try:
            self.access = Access(Settings(state_dir=str(self.directory), **flags), loopback_only)
        except FatalError:
            self.access = None

    def rights(self):
        """What alice may do, and what a caller may do who is no user."""
        if self.access is None:
            return NONE, NONE
        self.access.refresh()
        if self.access.is_open:
            return WRITE, WRITE
        alice = self.access.users.get("alice")
        return (NONE if alice is None else WRITE if alice.role == Role.READ_WRITE else READ), NONE

    def add(self, role=Role.READ_WRITE):
        with users.editing(self.directory) as known:
            known["alice"] = User(role, None)

    def demote(self):
        if "alice" in users.load(self.directory):
            self.add(Role.READ_ONLY)

    def remove(self):
        if "alice" in users.load(self.directory):
            with users.editing(self.directory) as known:
                del known["alice"]

    def lose_users(self):
        for file in self.directory.glob("users*"):
            file.unlink()

    def lose_marker(self):
        (self.directory / "login-required").unlink(missing_ok=True)

    def damage_users(self):
        (self.directory / "users.json").write_text("{")

    def empty_users(self):
        (self.directory / "users.json").write_text("")


STEPS = [Port.demote, Port.remove, Port.lose_users, Port.lose_marker, Port.damage_users, Port.empty_users, Port.restart]


def started_with_alice(directory, mode):
    with users.editing(directory) as known:
        known["alice"] = User(Role.READ_WRITE, None)
    return Port(directory, mode)


@pytest.mark.parametrize(
    ("mode", "rights"), list(zip(MODES, [WRITE, WRITE, NONE, NONE, WRITE, WRITE, NONE], strict=True))
)
def test_a_port_is_open_at_most_until_the_first_user(tmp_path, mode, rights):
    port = Port(tmp_path, mode)
    assert port.rights() == (rights, rights)
    port.add(Role.READ_ONLY)
    assert port.access is None or port.rights() == (READ, NONE)
    port.restart()
    assert port.rights() == (READ, NONE)


@pytest.mark.parametrize("mode", [mode for mode in MODES if mode != "loopback"])
def test_no_sequence_of_removals_losses_and_restarts_widens_access(tmp_path, mode):
    for number, steps in enumerate(itertools.product(STEPS, repeat=3)):
        port = started_with_alice(tmp_path / str(number), mode)
        most = WRITE
        for step in steps:
            try:
                step(port)
            except UsersError:
                continue  # a damaged file is not edited
            if port.access is None and not {"users.json", "login-required"} & set(os.listdir(port.directory)):
                break  # both files lost while lsrd is down: see the test of a lost directory
            alice, stranger = port.rights()
            assert (alice <= most, stranger) == (True, NONE), [each.__name__ for each in steps]
            most = alice


@pytest.mark.parametrize("loss", [Port.remove, Port.lose_users])
@pytest.mark.parametrize(("before", "after"), list(itertools.product(MODES, MODES)))
def test_after_the_last_user_only_plain_loopback_opens_whatever_the_next_flags(tmp_path, before, after, loss):
    port = started_with_alice(tmp_path, before)
    loss(port)
    port.mode = after
    port.restart()
    assert port.rights() == ((WRITE, WRITE) if after == "loopback" else (NONE, NONE))
    port.add()  # it has started, so that LDP runs and no further restart is needed
    assert port.rights() == (WRITE, NONE)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("change", [Port.remove, Port.demote])
def test_damage_does_not_undo_a_change_that_the_agent_had_not_read_yet(tmp_path, mode, change):
    port = started_with_alice(tmp_path, mode)
    change(port)
    port.damage_users()
    assert port.rights() == (NONE, NONE)


@pytest.mark.parametrize("mode", MODES)
def test_damage_does_not_keep_a_port_open_whose_first_user_was_just_added(tmp_path, mode):
    port = Port(tmp_path, mode)
    port.add()
    port.damage_users()
    assert port.rights() == (NONE, NONE)


def test_users_from_an_earlier_release_are_remembered_too(tmp_path):
    port = started_with_alice(tmp_path, "network, mutual TLS")
    port.lose_marker()
    port.restart()
    port.lose_users()
    port.restart()
    assert port.rights() == (NONE, NONE)


@pytest.mark.parametrize("mode", MODES)
def test_a_lost_directory_opens_nothing_until_a_restart_and_then_is_a_first_start(tmp_path, mode):
    port = started_with_alice(tmp_path / "state", mode)
    (tmp_path / "state").rename(tmp_path / "lost")
    assert port.rights() == ((WRITE, WRITE) if mode == "loopback" else (NONE, NONE))
    port.restart()
    assert port.rights() == Port(tmp_path / "new", mode).rights()


def test_the_log_says_how_to_get_in_again(tmp_path, caplog):
    port = started_with_alice(tmp_path, "network, mutual TLS")
    port.remove()
    port.rights()
    assert all(words in caplog.text for words in ("nobody can log in", "lsrd user add", "login-required"))


def test_contradicting_flags_are_refused(tmp_path):
    with pytest.raises(FatalError, match="cannot go with"):
        Access(Settings(state_dir=str(tmp_path), require_login=True, allow_unauthenticated=True), False)
