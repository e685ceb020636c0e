"""Runs every `sh` block of the README and of docs/, so that the manual cannot drift from the product.

A page's blocks run in order in one shell, in a scratch directory that holds a copy of examples/, as if typed after
`lsrd lab up` and `lsrd lab shell r1`. The routers' configuration is put back after each page. Two comments change that:

    <!-- runs outside the lab -->    anywhere: the page gets a machine of its own, with no lab and no router
    <!-- not run: REASON -->         just above a fence: the block is skipped; a gnmic command may not be

Commands that run until Ctrl-C are ended once they have subscribed, and `lsrd run` goes on in the background.
"""

import re
import shutil

import pytest

from tests.support import REPOSITORY
from tests.support.sandbox import PRELUDE, Sandbox

PAGES = [REPOSITORY / f"{name}.md" for name in ("README", "CHANGELOG", "CONTRIBUTING")]
PAGES += sorted(REPOSITORY.glob("docs/**/*.md"))
_BLOCK = re.compile(r"^ *(<!-- not run: [^\n]+ -->\s*)?```(\w*)\n(.*?)^ *```$", re.MULTILINE | re.DOTALL)
_GNMIC_COMMAND = re.compile(r"^\s*(?:\$ )?(?:\S+ .* -- |ip netns exec \S+ |sudo )*gnmic .*", re.MULTILINE)
_SOURCE_FOLDERS = "agent bench docs examples forwarding ipc lab ldp packaging proto tests tools yang".split()  # noqa: SIM905
_SOURCE_PATH = re.compile(rf"(?<![\w/.:-])(?:{'|'.join(_SOURCE_FOLDERS)})/[\w./*-]*(?<!\.)")
_SOURCE_FILE = re.compile(r"`([\w/-]+\.(?:py|c|h|yang|proto))`")
_EACH_ROUTER = 'for r in r1 r2 r3; do lsrd lab shell $r -- {} & jobs="$jobs $!"; done; for j in $jobs; do wait $j; done'
_AWAIT_LSP = "until lsrd ping 10.255.0.3/32 --count 1; do [ $SECONDS -lt 120 ] || exit 1; done"


def blocks(page, runnable):
    found = _BLOCK.findall(page.read_text())
    return [code for excuse, language, code in found if (language == "sh" and not excuse) == runnable]


@pytest.fixture(scope="module")
def shared_lab():
    with Sandbox() as sandbox:
        sandbox.run("lsrd", "lab", "up")
        sandbox.run("bash", "-ec", _EACH_ROUTER.format("lsrd config get --json > /run/$r.json"))
        yield sandbox


@pytest.mark.needs("root", "gnmic", "ping", "frr")
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, runnable=True)], ids=lambda page: page.name)
def test_commands_of_page_work(page, request, tmp_path):
    if (REPOSITORY / "examples").exists():
        shutil.copytree(REPOSITORY / "examples", tmp_path / "examples")
    script = tmp_path / ".page.sh"
    script.write_text("\n".join([f"source {PRELUDE}", *blocks(page, runnable=True)]))
    if "<!-- runs outside the lab -->" in page.read_text():
        with Sandbox() as sandbox:
            print(sandbox.run("bash", script, cwd=tmp_path))
        return
    sandbox = request.getfixturevalue("shared_lab")
    sandbox.run("lsrd", "lab", "shell", "r1", "--", "bash", "-c", _AWAIT_LSP)  # the page before may have reset sessions
    try:
        print(sandbox.run("lsrd", "lab", "shell", "r1", "--", "bash", script, cwd=tmp_path))
    finally:
        restore = "gnmic set --encoding json_ietf --replace-path / --replace-file /run/$r.json"
        sandbox.run("bash", "-ec", _EACH_ROUTER.format(restore))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_no_gnmic_command_escapes_being_run(page):
    assert [line for code in blocks(page, runnable=False) for line in _GNMIC_COMMAND.findall(code)] == []


def anchors(page):
    headings = re.findall(r"^#+ (.+)", _BLOCK.sub("", page.read_text()), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def broken_links(page):
    """The links to a file that does not exist, or to a heading that the file lacks."""
    broken = []
    for link in re.findall(r"\]\(([^):]+)\)", _BLOCK.sub("", page.read_text())):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    return broken


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    assert broken_links(page) == []


def test_a_broken_link_is_found(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("## 1. FRR's `ldpd`\n[a](#1-frrs-ldpd) [b](page.md#gone) [c](gone.md) [d](page.md) [e](#gone)")
    assert broken_links(page) == ["page.md#gone", "gone.md", "#gone"]


def test_the_readme_links_to_every_page():
    readme = (REPOSITORY / "README.md").read_text()
    assert [page.name for page in PAGES[1:] if f"]({page.relative_to(REPOSITORY)})" not in readme] == []


def missing_sources(text):
    """The paths from the top of the repository that lead nowhere, and the shorter file names that no file has."""
    in_code = " ".join(re.findall(r"`([^`]+)`", _BLOCK.sub("", text)))
    paths = [path for path in _SOURCE_PATH.findall(in_code) if not any(REPOSITORY.glob(path))]
    places = ["", *(f"{folder}/**/" for folder in _SOURCE_FOLDERS)]
    names = [name for name in _SOURCE_FILE.findall(text) if not _SOURCE_PATH.match(name)]
    return paths + [name for name in names if not any(any(REPOSITORY.glob(place + name)) for place in places)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_source_paths_exist(page):
    assert missing_sources(page.read_text()) == []


def test_a_wrong_source_path_is_found():
    text = "`ipc/link.py`, `ipc/gone.py`, `lab/`, `pytest tests/gone`, `link.py`, `gone.py` and `/mpls-ldp/global`"
    assert missing_sources(text) == ["ipc/gone.py", "tests/gone", "gone.py"]
