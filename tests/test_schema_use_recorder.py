import json

import pytest

from tests.support import LDP, schema_use


def test_only_what_a_test_looks_at_counts():
    used = set()
    path = f"{LDP}/peers/peer[label-space-id=0][lsr-id=1.1.1.1]"
    entry = {"session-state": "operational", "up-time": "5", "session-holdtime": {"peer": 9}}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(schema_use, "used", used)
        peer, again = (schema_use.watched({path: entry})[path] for _ in range(2))
        assert (json.dumps(peer), peer) == (json.dumps(entry), again)
        assert not used
        assert (peer["up-time"], peer["session-holdtime"]) == ("5", {"peer": 9})
        schema_use.note_set({f"{LDP}/global": {"lsr-id": "1.1.1.1"}})
    assert {leaf.rpartition("/")[2] for leaf in used} == {"up-time", "peer", "lsr-id", "type", "name"}
    unused = "\n".join(schema_use.unused(used))
    assert ("/peers/peer/session-state" in unused, "/peers/peer/up-time" in unused) == (True, False)
