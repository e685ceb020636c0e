"""Random edits: what is worked out from each change must be what yangson and yanglint say of the whole tree."""

import json
import random

import msgspec
import pytest
import yangson
from yangson.enumerations import ContentType
from yangson.exceptions import ValidationError

from agent.datastore import journal
from agent.datastore.candidate import Candidate
from agent.datastore.codec import decode, encode
from agent.datastore.derived import NOTHING
from agent.datastore.paths import Path
from agent.datastore.tree import diff
from agent.datastore.validate import validate
from agent.errors import DataError
from agent.models.system.yang_library import modules_state
from agent.schema.loader import module_directories
from tests.support import validate_data
from tests.support.datastore import LDP, LSPS, PROTOCOL, edit, lsp

SETS = "/routing-policy/defined-sets"
BLOCK = "/routing/mpls/mpls-label-blocks/mpls-label-block[index=$]"
RANGES = [{"ip-prefix": "10.0.0.0/8", "mask-length-lower": 16, "mask-length-upper": upper} for upper in (8, 32)]
# Paths with the values to try there. $ is one of a few names.
LSRD = {
    "/interfaces/interface[name=$]": [{"type": "other"}, {"type": "other", "ipv4": {}}, {"type": "other", "ipv6": {}}],
    "/interfaces/interface[name=$]/ipv4": [{}],
    "/interfaces/interface[name=$]/type": ["other"],
    f"{PROTOCOL}[type=mpls-ldp][name=$]/mpls-ldp/global/lsr-id": ["1.1.1.1"],
    f"{PROTOCOL}[type=static][name=$]/mpls-ldp/global/lsr-id": ["1.1.1.1"],
    f"{PROTOCOL}[type=mpls-ldp][name=$]": [{"mpls-ldp": {"global": {"lsr-id": "2.2.2.2"}}}],
    f"{LDP}/discovery/interfaces/interface[name=$]": [{"hello-interval": 9}],
    f"{LDP}/global/forwarding-nexthop/interfaces/interface[name=$]": [{"address-family": [{"afi": "ipv4"}]}],
    f"{LDP}/global/address-families/ipv6": [{}, {"transport-address": "::1"}],
    f"{LDP}/global/address-families/ipv4/label-policy/accept/prefix-list": ["a", "b"],
    f"{LDP}/peers/authentication": [{"key": "secret"}, {"key-chain": "a"}],
    "/key-chains/key-chain[name=$]": [{"key": [{"key-id": 1}]}, {"key": [{"key-id": 1, "crypto-algorithm": "md5"}]}],
    f"{SETS}/prefix-sets/prefix-set[name=$][mode=ipv4]": [{"prefixes": {"prefix-list": [item]}} for item in RANGES],
    f"{SETS}/prefix-sets/prefix-set[name=$][mode=ipv6]": [{"mode": "ipv6"}],
    f"{LSPS}/static-lsp": [[lsp(1, "a")], [lsp(2, "b"), lsp(3, "a")]],
    f"{LSPS}/static-lsp[name=lsp1]/out-segment/nhlfe-multiple/nhlfe[index=$]/outgoing-interface": ["a", "b"],
    BLOCK: [{"start-label": 100, "end-label": 200}],
    f"{BLOCK}/start-label": [50, 300],
    "/interfaces": [{}],
    "/routing": [{}],
}
EXAMPLE = {
    "/top/limit": [1, 2, 9],
    "/top/mode": ["on", "off"],
    "/top/tuning/gain": [1, 7],
    "/top/fixed": [1],
    "/top/ceiling": [1],
    "/top/server[name=$]": [{"udp": [None]}, {"window": 1, "port": 2}, {"nagle": False}, {"port": 1}],
    "/top/server[name=$]/port": [1, 2, 7],
    "/top/server[name=$]/backup": ["a", "b"],
    "/top/server[name=$]/tag": [[1], [2, 3]],
    "/top/pool": [{}, {"member": ["a"]}, {"member": ["b"], "lead": "a", "port": 2}],
    "/top/pool/lead": ["a", "b"],
    "/top/pool/port": [1, 2],
    "/top": [{}],
}


def random_commits(schema, choices, seed, count):
    """Yield each candidate, from the last valid one, with whether validation accepted it."""
    chance = random.Random(seed)
    tree, references = {}, None
    for _ in range(count):
        candidate = Candidate(schema, tree, references)
        for path in chance.choices(list(choices), k=chance.randint(1, 2)):
            named = path.replace("$", chance.choice(["a", "a", "b", "b", "c", "ldp"]))
            op = chance.choice(["update", "update", "replace", "delete"])
            candidate.apply([edit(op, named, chance.choice(choices[path]), schema)])
        try:
            validate(candidate)
        except DataError:
            yield candidate, False
        else:
            yield candidate, True
            tree, references = candidate.new.data, candidate.references


def yangson_judge(schema, directories):
    library = {"ietf-yang-library:modules-state": modules_state(schema)}
    model = yangson.DataModel(json.dumps(encode(schema.root, library)), [str(path) for path in directories])

    def judge(document):
        try:
            model.from_raw(document).add_defaults(ContentType.config).validate(ctype=ContentType.config)
        except ValidationError as error:
            return str(error)
        except TypeError:  # yangson 1.7 fails to word its objection to a missing choice
            return "a mandatory choice is missing"
        return None

    return judge


@pytest.mark.parametrize("name", ["lsrd", "example"])
def test_validation_agrees_with_yangson(name, schema, example, example_directories):
    schema, choices, directories = {
        "lsrd": (schema, LSRD, module_directories()),
        "example": (example, EXAMPLE, example_directories),
    }[name]
    judge = yangson_judge(schema, directories)
    verdicts = []
    for candidate, accepted in random_commits(schema, choices, seed=1, count=300):
        document = encode(schema.root, candidate.new.data, secrets=True)
        objection = judge(document)
        assert accepted == (objection is None), f"{objection}\n{json.dumps(document)}"
        verdicts.append(accepted)
    assert 60 < sum(verdicts) < 240


@pytest.mark.needs("yanglint")
def test_validation_agrees_with_yanglint(schema):
    verdicts = set()
    for number, (candidate, accepted) in enumerate(random_commits(schema, LSRD, seed=2, count=200)):
        if number % 10 == 9:
            document = encode(schema.root, candidate.new.data, secrets=True)
            if accepted:
                validate_data(document, "config")
            else:
                with pytest.raises(AssertionError, match="libyang"):
                    validate_data(document, "config")
            verdicts.add(accepted)
    assert verdicts == {True, False}


@pytest.mark.parametrize("name", ["lsrd", "example"])
def test_work_on_the_change_equals_work_on_the_whole(name, schema, example):
    schema, choices = {"lsrd": (schema, LSRD), "example": (example, EXAMPLE)}[name]
    version = NOTHING
    for candidate, accepted in random_commits(schema, choices, seed=3, count=1000):
        old, new = candidate.old.data, candidate.new.data
        plain = decode(schema.root, encode(schema.root, new, secrets=True), Path())
        assert plain == new
        whole = Candidate(schema, {})
        whole.put(Path(), plain)
        if not accepted:
            with pytest.raises(DataError):
                validate(whole)
            continue
        validate(whole)
        assert sum(map(len, candidate.references.counts.values())) == sum(map(len, whole.references.counts.values()))
        version = version.followed_by(schema, new)
        assert version == NOTHING.followed_by(schema, plain)
        changes = json.loads(msgspec.json.encode(journal.to_stored(list(diff(schema.root, old, new)))))
        for start, end, undo in ((old, new, False), (new, old, True)):
            replayed = Candidate(schema, start)
            journal.replay(replayed, changes, undo=undo)
            assert replayed.new.data == end
