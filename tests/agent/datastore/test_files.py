"""Configuration files as people save them."""

import json
import subprocess
from pathlib import Path

import pytest

from agent.datastore import files
from agent.errors import DataError
from tests.support import validate_data
from tests.support.datastore import LDP, json_at, refusal

SAMPLE = Path(__file__).with_name("fixtures") / "router.yaml"
YAML = SAMPLE.read_text(encoding="utf-8")
KEY = f"{LDP}/peers/authentication/key"


@pytest.fixture(scope="module")
def clean():
    return files.load(SAMPLE)


@pytest.fixture(scope="module")
def as_json(clean):
    return json.dumps(json_at(clean, "/"), indent=2, ensure_ascii=False)


@pytest.fixture
def load(tmp_path):
    def load(content, name="router.yaml"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return files.load(tmp_path / name)

    return load


def line_of(text, words):
    return text[: text.index(words)].count("\n") + 1


def test_the_sample_means_what_it_says(clean):
    assert json_at(clean, f"{LDP}/global") == {
        "lsr-id": "10.255.0.1",
        "address-families": {"ipv4": {}, "ietf-mpls-ldp-extended:ipv6": {"transport-address": "2001:db8::a"}},
        "graceful-restart": {"enabled": True},
    }
    with files.reading(SAMPLE) as document:
        validate_data(json_at(files.check_document(document)[1], "/"), "config")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-be"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(load, clean, as_json, encoding, line_end):
    for text, name in ((YAML, "a.yaml"), (as_json, "a.json"), (as_json, "a.yaml"), (YAML, "a.json")):
        assert load(text.replace("\n", line_end).encode(encoding), name) == clean


def test_damaged_text_is_reported_at_its_line_whatever_bytes_its_letters_have(load):
    with pytest.raises(DataError, match=r"a\.yaml:3: is not UTF-16"):
        load("# 上上\n\n".encode("utf-16") + b"\0\xdcx\0", "a.yaml")


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("routing:\n", "---\nietf-routing:routing:\n"),
        ("type: mpls-ldp", "type: ietf-mpls-ldp:mpls-ldp"),
        ("ipv6:", "ldp-ext:ipv6:"),
        ("30", '"30"'),
        ("2001:db8::a", "2001:0DB8:0:0:0:0:0:A"),
        ("enabled: true", "enabled: yes"),
        ("enabled: true", "enabled: 'True'"),
        ('"0123"', "0123"),
        ("ipv4:\n", "ipv4: {}\n"),
        ("always: [null]", "always:"),
        ("always: [null]", "always: [null]\n---\n"),
        ("hello-holdtime: 30", "<<: [&timers {hello-holdtime: 30}, *timers]"),
    ],
)
def test_other_spellings_give_the_same(load, clean, old, new):
    assert old in YAML
    assert load(YAML.replace(old, new)) == clean


@pytest.mark.parametrize("key", ["0123", "0x1F", "1e3", "1.10", "1_000", "12:30", "no", "True", "2030-01-01", ".inf"])
def test_an_unquoted_key_stays_as_written(load, key):
    assert json_at(load(YAML.replace('"0123"', key)), KEY) == key


@pytest.mark.parametrize(
    ("old", "new", "kind", "words"),
    [
        ("hello-holdtime: 30", "hello-holdtime: 3", "INVALID_ARGUMENT", "range 15..3600"),
        ("hello-holdtime: 30", "hello-holdtime:", "INVALID_ARGUMENT", "has no value"),
        ("hello-holdtime: 30", "helo-holdtime: 30", "NOT_FOUND", "did you mean 'hello-holdtime'"),
        ("name: ldp", "type: static", "INVALID_ARGUMENT", "'type' is given twice, first on line 5"),
        ("name: ldp", "ietf-routing:type: static", "INVALID_ARGUMENT", "is given twice"),
        ("            lsr-id", "\tlsr-id", "INVALID_ARGUMENT", "indent with ordinary spaces"),
        ("# One of", "```yaml One of", "INVALID_ARGUMENT", "Markdown fence"),
        ("hello-holdtime: 30", "hello-holdtime: \x01", "INVALID_ARGUMENT", "control character"),
        ('key: "0123"', "key-chain: edge", "INVALID_ARGUMENT", "refers to 'edge'"),
        ('key: "0123"', "key: null", "INVALID_ARGUMENT", "has no value"),
        ('key: "0123"', "key: *hunter2", "INVALID_ARGUMENT", "needs quotes"),
        ('key: "0123"', "key: !hunter2", "INVALID_ARGUMENT", "put it in quotes"),
        ('key: "0123"', "key: &hunter2", "INVALID_ARGUMENT", "put it in quotes"),
        ('key: "0123"', "key: @hunter2", "INVALID_ARGUMENT", "not valid YAML"),
        ("key-chains:", "---\nkey-chains:", "INVALID_ARGUMENT", "a second YAML document"),
    ],
)
def test_a_mistake_gets_its_line_and_cause(load, old, new, kind, words):
    line = line_of(YAML, old) + new.count("\n")
    with refusal(kind, f"router.yaml:{line}: ", words) as caught:
        load(YAML.replace(old, new))
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"hello-holdtime": 30', '"hello-holdtime": 3', "range 15..3600"),
        ('"hello-holdtime": 30', '"hello-holdtime": 30, "hello-holdtime": 40', "given twice"),
        ('"hello-holdtime": 30', '// "hello-holdtime": 30', "cannot have comments"),
        ('"key": "0123"', '"key": "0123",}', "no comma may come before"),
        ('"key": "0123"', '"key-chain": "edge"', "refers to 'edge'"),
    ],
)
def test_a_mistake_in_json_gets_its_line_and_cause(load, as_json, old, new, words):
    with refusal("INVALID_ARGUMENT", f"a.json:{line_of(as_json, old)}: ", words):
        load(as_json.replace(old, new).replace("  ", "\t"), "a.json")


def test_a_legacy_code_page_is_not_guessed(load):
    with refusal("INVALID_ARGUMENT", f":{line_of(YAML, 'café')}: is not UTF-8"):
        load(YAML.encode("cp1252"))


BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(60))


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "has no configuration"),
        ("# nothing\n", "has no configuration"),
        ("mpls ldp\n router-id 1.1.1.1\n", "`lsrd import-frr` converts it"),
        ("just some words", "expected an object"),
        ('<?xml version="1.0"?>\n<config/>', "is XML"),
        ('[\n  {"source": "r1", "updates": [{"Path": "routing", "values": {}}]}\n]', "output of `gnmic get`"),
        ('{"notification": [{"update": []}]}', "output of `gnmic get`"),
        ("routing: {mpls: {interfaces: {interface: [{name: sixteen-letters!}]}}}", "neither on this host"),
        ('{"routing": {', "ends too early"),
        ('// r1\n{"routing": {}}', "cannot have comments"),
        (YAML.replace("type: ", "type:\xa0"), "line 5 has a no-break space"),
        ("[" * 65 + "]" * 65, "nested more than 64"),
        ("[" * 100_000, "nest"),
        ('{"a":' * 100_000, "nested too deeply"),
        ('{"a":' + "9" * 5000 + "}", "too large"),
        (BOMB, "aliases expand to more than 1,000,000"),
        ("&a [*a]", "no anchor"),
    ],
    ids=lambda value: value[:12],
)
def test_what_is_no_configuration_is_refused(load, content, words):
    with refusal("INVALID_ARGUMENT", words):
        load(content)


def test_a_file_without_end_is_refused():
    with refusal("INVALID_ARGUMENT", "larger than 64 MiB"):
        files.load(Path("/dev/zero"))


def test_lsrd_check(tmp_path):
    def check(*arguments):
        result = subprocess.run(["lsrd", "check", *arguments], capture_output=True, text=True, cwd=tmp_path)
        return result.returncode, result.stdout, result.stderr

    assert check(SAMPLE) == (0, f"{SAMPLE} is valid\n", "")
    assert check("absent.yaml") == (1, "", "lsrd: absent.yaml: No such file or directory\n")
    _, shown, _ = check("--json", SAMPLE)
    assert "hunter2" not in shown
    (tmp_path / "shown.json").write_text(shown)
    assert check("--json", "shown.json") == (0, shown, "")


def test_lsrd_check_refuses_what_no_data_plane_supports_and_names_a_short_path(tmp_path):
    stack = {"entry": [{"id": position, "label": 100} for position in range(17)]}
    hop = {"next-hop-address": "10.0.0.1", "mpls-label-stack": stack}
    lsp = {"name": "a", "in-segment": {"fec": {"incoming-label": 16}}, "out-segment": {"nhlfe-single": hop}}
    (tmp_path / "a.json").write_text(json.dumps({"routing": {"mpls": {"static-lsps": {"static-lsp": [lsp]}}}}))
    result = subprocess.run(["lsrd", "check", "a.json"], capture_output=True, text=True, cwd=tmp_path)
    assert result.stderr.startswith("lsrd: a.json:1: /routing/.../static-lsp[name=a]/out-segment: ")
    assert result.stderr.endswith("at most 16 labels in a stack\n")
