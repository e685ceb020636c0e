"""What changes under a running agent, or must outlive it: users, election IDs and the reach of the event log."""

import contextlib
import time

import pytest

from agent.gnmi import limits
from agent.gnmi.arbitration import FILE_NAME, Arbiter
from agent.gnmi.security import guard, users
from agent.gnmi.security.users import PasswordHash, Role, User
from ipc.process import FatalError
from tests.support import PEER_EVENT, refused, wait_until_equal
from tests.support.agent import LDP, LocalAgent
from tests.support.gnmi import Gnmi


def claim(number):
    return [{"master_arbitration": {"election_id": {"high": 1, "low": number}}}]


def since(time_ns):
    return [{"history": {"range": {"start": time_ns, "end": 2**63 - 1}}}]


def test_a_restart_neither_readmits_a_deposed_master_nor_hides_a_gap_in_the_events(tmp_path):
    before = time.time_ns()
    with contextlib.closing(LocalAgent(tmp_path)) as agent:
        agent.gnmi.set(update={LDP: {}}, extensions=claim(2))
        agent.gnmi.subscribe(PEER_EVENT, extensions=since(before)).close()
    with contextlib.closing(LocalAgent(tmp_path)) as agent:
        with refused("PERMISSION_DENIED", str(2**64 + 2)):
            agent.gnmi.set(extensions=claim(1))
        with refused("RESOURCE_EXHAUSTED", "the agent has restarted"):
            agent.gnmi.subscribe(PEER_EVENT, extensions=since(before))


@pytest.mark.parametrize("content", ["{", '{"version": 2, "roles": {}}', '{"version": 1, "roles": {"": "x"}}'])
def test_unreadable_election_ids_are_reported(tmp_path, content):
    (tmp_path / FILE_NAME).write_text(content)
    with pytest.raises(FatalError, match="remove it"):
        Arbiter(tmp_path)


def test_the_subscriptions_of_a_removed_user_are_freed_even_if_stalled_or_silent(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(guard, "_RECHECK_SECONDS", 0.01)
    with users.editing(tmp_path) as known:
        known["alice"] = User(Role.READ_WRITE, PasswordHash.of("secret"))
    with contextlib.closing(LocalAgent(tmp_path)) as agent:
        alice = Gnmi(f"127.0.0.1:{agent.port}", [("username", "alice"), ("password", "secret")])
        alice.update(f"{LDP}/global/address-families/ipv4", {})
        agent.do(agent.model.bindings.put, {number: {"2.2.2.2": 16} for number in range(20_000)})
        stalled, silent = alice.stream([LDP]), alice.subscribe(PEER_EVENT)
        next(stalled)
        with users.editing(tmp_path) as known:
            known["bob"] = known.pop("alice")
        wait_until_equal(lambda: agent.core.subscriptions, 0)
        wait_until_equal(lambda: silent.error and silent.error.code().name, "UNAUTHENTICATED")
        with refused("UNAUTHENTICATED"):
            list(stalled)
        alice.close()
    assert not [record for record in caplog.records if record.levelname == "ERROR"]


def test_gets_and_sets_at_once_are_limited(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "GETS", 0)
    monkeypatch.setattr(limits, "SETS", 1)
    with contextlib.closing(LocalAgent(tmp_path)) as agent:
        with refused("RESOURCE_EXHAUSTED", "Gets at once"):
            agent.gnmi.get("/")
        with refused("NOT_FOUND"):
            agent.gnmi.update("/nothing", 1)
        agent.gnmi.update(LDP, {})  # the refused Set gave its place back
