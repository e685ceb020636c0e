"""The history, the YANG library and the store, in a running router."""

import itertools
import json
import threading
import time
from datetime import datetime
from pathlib import Path

import grpc
import pytest

from agent.gnmi.stubs import gnmi_ext_pb2
from tests.support import LDP, SYSTEM, Gnmi, refused, validate_data, validate_output, wait_for, wait_until_equal

COMMITS = f"{SYSTEM}/lsrd-commits:commits"
RESTORE = "/lsrd-commits:restore-commit"
LSR_ID = f"{LDP}/global/lsr-id"
KEY = f"{LDP}/peers/authentication/key"
SETS = "/ietf-routing-policy:routing-policy/defined-sets/neighbor-sets"


@pytest.fixture(scope="module")
def router(module_lab):
    router = module_lab.router("r1", config={"routing": {"router-id": "10.0.0.9"}})
    router.cli("user", "add", "alice", "--role", "read-write", input="correct horse\n")
    router.gnmi = Gnmi(router.target, [("username", "alice"), ("password", "correct horse")])
    module_lab.start()
    return router


def confirmed(name, seconds):
    request = gnmi_ext_pb2.CommitRequest(rollback_duration={"seconds": seconds})
    return [gnmi_ext_pb2.Extension(commit=gnmi_ext_pb2.Commit(id=name, commit=request))]


def age(date_and_time):
    return time.time() - datetime.fromisoformat(date_and_time).timestamp()


def test_the_history_streams_who_changed_what_without_secrets(router):
    gnmi = router.gnmi
    assert gnmi.get(f"{COMMITS}/commit[id=1]/cause") == "seed"
    gnmi.update(LSR_ID, "10.0.0.1")
    with gnmi.subscribe(COMMITS) as subscription:
        gnmi.set(update={LSR_ID: "10.0.0.2", KEY: "hunter2"})
        last = gnmi.get(f"{COMMITS}/last-id")
        wait_for(lambda: subscription.cache.get(f"{COMMITS}/commit[id={last}]/change-count") == 2)
    commit = gnmi.get(f"{COMMITS}/commit[id={last}]")
    assert commit["change"] == [
        {"index": 1, "operation": "modify", "path": LSR_ID, "old-value": '"10.0.0.1"', "new-value": '"10.0.0.2"'},
        {"index": 2, "operation": "create", "path": KEY, "new-value": '"********"'},
    ]
    assert (commit["user"], "127.0.0.1" in commit["client"]) == ("alice", True)
    assert 0 <= age(commit["time"]) < 60
    assert "hunter2" not in json.dumps(gnmi.get("/")) + router.log()


def test_an_earlier_commit_is_restored_by_the_rpc(router):
    gnmi = router.gnmi
    gnmi.update(LSR_ID, "10.0.0.3")
    wanted, good = gnmi.get("/", "config"), gnmi.get(f"{COMMITS}/last-id")
    gnmi.delete("/")
    (output,) = gnmi.invoke(RESTORE, {"id": good})
    assert (output, gnmi.get("/", "config")) == ({"id": good + 2}, wanted)
    validate_output(RESTORE, output)
    gnmi.update(RESTORE, {"id": good + 1})
    assert gnmi.get(LSR_ID, "config") is None
    assert gnmi.get(f"{COMMITS}/commit[id={good + 3}]/cause") == "restore"
    with refused("NOT_FOUND", "there is no commit 999"):
        gnmi.invoke(RESTORE, {"id": 999})


def test_a_rollback_outlives_the_agent(router):
    gnmi = router.gnmi
    gnmi.update(LSR_ID, "10.0.0.4")
    good = gnmi.get(f"{COMMITS}/last-id")
    gnmi.set(update={LSR_ID: "10.0.0.5"}, extensions=confirmed("risky", 600))
    router.crash("agent")
    pending = gnmi.get(f"{COMMITS}/pending")
    assert (pending["id"], pending["rollback-to"], gnmi.get(LSR_ID)) == ("risky", good, "10.0.0.5")
    assert pending["user"] == "alice"
    assert -600 <= age(pending["deadline"]) < -500
    shorter = gnmi_ext_pb2.Commit(id="risky", set_rollback_duration={"rollback_duration": {"seconds": 1}})
    gnmi.set(extensions=[gnmi_ext_pb2.Extension(commit=shorter)])
    router.crash("agent")
    wait_until_equal(lambda: gnmi.get(LSR_ID), "10.0.0.4")
    assert (gnmi.get(f"{COMMITS}/commit[id={good + 2}]/cause"), gnmi.get(f"{COMMITS}/pending")) == ("rollback", None)


def test_sets_under_way_are_whole_after_the_agent_is_killed(router):
    gnmi, acknowledged = router.gnmi, []

    def keep_setting():
        with pytest.raises(grpc.RpcError):
            for number in itertools.count():
                gnmi.set(replace={SETS: {"neighbor-set": [{"name": f"n{number}"}]}}, update={KEY: f"k{number}"})
                acknowledged.append(number)

    thread = threading.Thread(target=keep_setting, daemon=True)
    thread.start()
    wait_for(lambda: len(acknowledged) > 5)
    router.crash("agent")
    thread.join(60)
    (entry,) = gnmi.get(SETS)["neighbor-set"]
    assert int(entry["name"][1:]) - acknowledged[-1] in (0, 1)


def test_the_library_describes_the_schema(router):
    library, old_form = (router.gnmi.get(f"/ietf-yang-library:{name}") for name in ("yang-library", "modules-state"))
    (module_set,) = library["module-set"]
    modules = {module["name"]: module for module in module_set["module"]}
    imports = {module["name"]: module for module in module_set["import-only-module"]}
    old_modules = {module["name"]: module for module in old_form["module"]}
    mpls = {"name": "ietf-mpls", "revision": "2020-12-18", "namespace": "urn:ietf:params:xml:ns:yang:ietf-mpls"}
    assert modules["ietf-mpls"] == mpls
    assert old_modules["ietf-mpls"] == mpls | {"conformance-type": "implement"}
    assert imports["ietf-inet-types"]["namespace"] == "urn:ietf:params:xml:ns:yang:ietf-inet-types"
    assert len(modules["ietf-mpls-ldp-extended"]["feature"]) == 15
    assert modules["ietf-key-chain"]["feature"] == old_modules["ietf-key-chain"]["feature"] == ["hex-key-string"]
    assert modules["ietf-key-chain"]["deviation"] == ["lsrd-deviations"]
    assert old_modules["ietf-key-chain"]["deviation"][0]["revision"] == modules["lsrd-deviations"]["revision"]
    submodule = [{"name": "ietf-ipv6-router-advertisements", "revision": "2018-03-13"}]
    assert modules["ietf-ipv6-unicast-routing"]["submodule"] == submodule
    assert old_modules["ietf-ipv6-unicast-routing"]["submodule"] == submodule
    assert library["schema"] == [{"name": "lsrd", "module-set": [module_set["name"]]}]
    assert library["datastore"] == [
        {"name": f"ietf-datastores:{name}", "schema": "lsrd"} for name in ("running", "operational")
    ]
    assert library["content-id"] == old_form["module-set-id"]
    validate_data({"ietf-yang-library:yang-library": library, "ietf-yang-library:modules-state": old_form}, "get")


def test_the_store_wins_over_the_file_and_a_damaged_one_stops_the_start(router):
    router.gnmi.replace("/", {"routing": {"router-id": "10.0.0.8"}})
    router.restart()
    assert router.gnmi.get("/routing/router-id", "config") == "10.0.0.8"
    assert "using the stored configuration" in router.log()

    router.stop()
    store = Path(router.state_dir, "config.db")
    store.write_bytes(damaged := store.read_bytes()[:5000])
    command = ["lsrd", "run", "--insecure", "--dataplane", "none", "--state-dir", router.state_dir]
    result = router.run(*command, check=False)
    assert (result.returncode, "config.db is damaged" in result.stderr, "Traceback" in result.stderr) == (
        1,
        True,
        False,
    )
    assert store.read_bytes() == damaged
