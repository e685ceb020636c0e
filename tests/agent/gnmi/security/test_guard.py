"""The guard in front of a small gRPC server on loopback."""

import asyncio
import contextlib
import json
import shutil
import socket
import stat

import grpc
import pytest
from cryptography import x509

from agent.gnmi.security import guard, users
from agent.gnmi.security.files import split_address
from agent.gnmi.security.guard import Security
from agent.gnmi.security.logins import FREE_FAILURES_PER_SOURCE, FREE_FAILURES_PER_USER, _source
from agent.gnmi.security.throttle import FORGET_SECONDS, MAX_SOURCES, Throttle
from agent.gnmi.security.users import PasswordHash, Role, User, UsersError
from ipc.process import FatalError
from ipc.settings import Settings
from tests.release.outline import RELEASES
from tests.release.state_dir import give_new_key
from tests.support.certificates import Authority

SECRET = PasswordHash.of("secret")


def set_users(directory, **known):
    with users.editing(directory) as stored:
        stored.clear()
        stored.update(known)


@contextlib.asynccontextmanager
async def serving(directory, **settings):
    """Yields a function that opens a new connection. Each method answers with the caller's name."""
    security = Security(Settings(state_dir=str(directory), listen="127.0.0.1:0", **settings))

    async def call(request, context):
        async with security.authorized(context, write=request == b"write") as name:
            return name.encode()

    async def watch(request, context):
        async with security.authorized(context, write=False) as name:
            await context.write(name.encode())
            await asyncio.Event().wait()

    methods = {"call": grpc.unary_unary_rpc_method_handler(call), "watch": grpc.unary_stream_rpc_method_handler(watch)}
    server = grpc.aio.server(handlers=[grpc.method_handlers_generic_handler("test", methods)])
    target = f"127.0.0.1:{security.bind(server)}"
    await server.start()
    async with contextlib.AsyncExitStack() as stack:

        def connect(ca=None, certificate=None, key=None):
            options = [("grpc.use_local_subchannel_pool", 1), ("grpc.enable_http_proxy", 0)]
            if ca:
                files = (path and path.read_bytes() for path in (ca, key, certificate))
                channel = grpc.aio.secure_channel(target, grpc.ssl_channel_credentials(*files), options)
            else:
                channel = grpc.aio.insecure_channel(target, options)
            stack.push_async_callback(channel.close)
            return channel

        stack.push_async_callback(server.stop, None)
        yield connect


async def outcome(channel, username=None, password="", request=b"read"):
    """The caller's name as the server saw it, or the name of the status code."""
    metadata = [("username", username), ("password", password)] if username is not None else []
    try:
        return (await channel.unary_unary("/test/call")(request, metadata=metadata, timeout=60)).decode()
    except grpc.RpcError as error:
        return error.code().name


def story(test):
    def run(tmp_path, monkeypatch):
        asyncio.run(test(tmp_path, monkeypatch))

    return run


@story
async def test_first_start_makes_a_certificate_that_later_starts_keep(directory, _):
    async with serving(directory) as connect:
        assert await outcome(connect(directory / "tls.crt")) == "anonymous"
        assert await outcome(connect()) == "UNAVAILABLE"
    made = (directory / "tls.crt").read_bytes()
    names = x509.load_pem_x509_certificate(made).extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    assert {str(name.value) for name in names} == {"localhost", "127.0.0.1", "::1", socket.gethostname()}
    assert stat.S_IMODE((directory / "tls.key").stat().st_mode) == 0o600
    async with serving(directory):
        assert (directory / "tls.crt").read_bytes() == made


@story
async def test_new_certificate_is_served_at_once_but_never_half_of_one(directory, _):
    old, new = Authority(directory, "old"), Authority(directory, "new")
    certificate, key = old.issue("router")
    renewed_certificate, renewed_key = new.issue("router")
    async with serving(directory, tls_cert=str(certificate), tls_key=str(key)) as connect:
        established = connect(old.certificate)
        assert await outcome(established) == "anonymous"
        shutil.copy(renewed_certificate, certificate)
        assert await outcome(connect(old.certificate)) == "anonymous"
        shutil.copy(renewed_key, key)
        assert await outcome(connect(new.certificate)) == "anonymous"
        assert await outcome(connect(old.certificate)) == "UNAVAILABLE"
        assert await outcome(established) == "anonymous"


@story
async def test_client_certificate_names_the_user(directory, _):
    ca, stranger = Authority(directory, "ca"), Authority(directory, "stranger")
    async with serving(directory, tls_client_ca=str(ca.certificate)) as connect:
        server = directory / "tls.crt"
        assert await outcome(connect(server)) == "UNAVAILABLE"
        assert await outcome(connect(server, *stranger.issue("robot"))) == "UNAVAILABLE"
        robot, alice, other = (connect(server, *ca.issue(name)) for name in ("robot", "alice", "other"))
        assert await outcome(robot, request=b"write") == "robot"

        set_users(directory, robot=User(Role.READ_ONLY, None), alice=User(Role.READ_WRITE, SECRET))
        assert await outcome(robot) == await outcome(robot, "", "") == "robot"
        assert await outcome(robot, request=b"write") == "PERMISSION_DENIED"
        assert await outcome(other) == await outcome(other, "robot") == await outcome(alice) == "UNAUTHENTICATED"
        assert await outcome(alice, "alice", "secret", b"write") == "alice"


@story
async def test_password_is_hashed_once_and_changes_apply_at_once(directory, monkeypatch):
    hashed, matches = [], PasswordHash.matches
    monkeypatch.setattr(PasswordHash, "matches", lambda self, text: hashed.append(text) or matches(self, text))
    set_users(directory, alice=User(Role.READ_WRITE, SECRET))
    async with serving(directory, insecure=True) as connect:
        channel = connect()
        logins = [outcome(each, "alice", "secret", b"write") for each in (channel, connect(), connect())]
        assert await asyncio.gather(*logins) == ["alice"] * 3
        assert await outcome(channel) == await outcome(channel, "", "") == "UNAUTHENTICATED"
        assert await outcome(channel, "alice", "wrong") == await outcome(channel, "bob", "guess") == "UNAUTHENTICATED"
        assert hashed == ["secret", "wrong", "guess"]

        set_users(directory, alice=User(Role.READ_ONLY, SECRET))
        assert await outcome(channel, "alice", "secret", b"write") == "PERMISSION_DENIED"
        (directory / "users.json").write_text("{")
        assert await outcome(channel, "alice", "secret") == "alice"
        assert await outcome(channel) == "UNAUTHENTICATED"
        (directory / "users.json").unlink()
        set_users(directory, alice=User(Role.READ_ONLY, PasswordHash.of("other")))
        assert await outcome(channel, "alice", "secret") == "UNAUTHENTICATED"


@story
async def test_failed_logins_are_throttled_without_harm_to_those_logged_in(directory, monkeypatch):
    monkeypatch.setattr("agent.gnmi.security.logins.monotonic", lambda: now)
    now = 0.0
    set_users(directory, alice=User(Role.READ_ONLY, SECRET), bob=User(Role.READ_ONLY, SECRET))
    async with serving(directory, insecure=True) as connect:
        collector, forgetful = connect(), connect()
        assert await outcome(collector, "alice", "secret") == "alice"
        results = await asyncio.gather(*(outcome(forgetful, "alice", f"wrong{n}") for n in range(8)))
        assert sorted(results) == ["RESOURCE_EXHAUSTED"] * 3 + ["UNAUTHENTICATED"] * FREE_FAILURES_PER_USER
        assert await outcome(forgetful, "alice", "secret") == "RESOURCE_EXHAUSTED"
        assert await outcome(collector, "alice", "secret") == "alice"
        assert await outcome(forgetful, "bob", "secret") == "bob"
        now = 1.0
        assert await outcome(forgetful, "alice", "secret") == "alice"


@story
async def test_an_address_that_tries_many_names_is_throttled(directory, monkeypatch):
    monkeypatch.setattr("agent.gnmi.security.logins.monotonic", lambda: 0.0)
    monkeypatch.setattr(PasswordHash, "matches", lambda self, text: False)
    set_users(directory, alice=User(Role.READ_ONLY, SECRET))
    async with serving(directory, insecure=True) as connect:
        channel = connect()
        results = [await outcome(channel, f"user{number}", "x") for number in range(FREE_FAILURES_PER_SOURCE + 1)]
        assert results == ["UNAUTHENTICATED"] * FREE_FAILURES_PER_SOURCE + ["RESOURCE_EXHAUSTED"]


@story
async def test_new_client_ca_applies_to_the_next_connection(directory, _):
    old, new = Authority(directory, "old"), Authority(directory, "new")
    trusted, server = shutil.copy(old.certificate, directory / "clients.crt"), directory / "tls.crt"
    async with serving(directory, tls_client_ca=str(trusted)) as connect:
        assert await outcome(connect(server, *old.issue("first"))) == "first"
        shutil.copy(new.certificate, trusted)
        assert await outcome(connect(server, *new.issue("second"))) == "second"
        assert await outcome(connect(server, *old.issue("third"))) == "UNAVAILABLE"


@story
async def test_removed_user_loses_subscriptions(directory, monkeypatch):
    monkeypatch.setattr(guard, "_RECHECK_SECONDS", 0.01)
    user = User(Role.READ_ONLY, SECRET)
    set_users(directory, alice=user, bob=user)
    async with serving(directory, insecure=True) as connect:
        watch = connect().unary_stream("/test/watch")
        alice, bob = (
            watch(b"", metadata=[("username", n), ("password", "secret")], timeout=60) for n in ("alice", "bob")
        )
        assert [await alice.read(), await bob.read()] == [b"alice", b"bob"]
        set_users(directory, bob=user)
        assert await alice.code() == grpc.StatusCode.UNAUTHENTICATED
        assert not bob.done()


@story
async def test_certificate_of_the_last_user_gains_nothing_by_its_removal(directory, monkeypatch):
    monkeypatch.setattr(guard, "_RECHECK_SECONDS", 0.01)
    ca = Authority(directory, "ca")
    identity = (directory / "tls.crt", *ca.issue("robot"))
    async with serving(directory, tls_client_ca=str(ca.certificate)) as connect:
        robot = connect(*identity)
        watch = robot.unary_stream("/test/watch")(b"", timeout=60)
        assert await watch.read() == b"robot"
        set_users(directory, robot=User(Role.READ_ONLY, None))
        set_users(directory)  # before the agent has seen the user
        assert await watch.code() == grpc.StatusCode.UNAUTHENTICATED
        assert await outcome(robot) == await outcome(robot, request=b"write") == "UNAUTHENTICATED"
    (directory / "users.json").unlink()
    async with serving(directory, tls_client_ca=str(ca.certificate)) as connect:
        assert await outcome(connect(*identity), request=b"write") == "UNAUTHENTICATED"


@story
async def test_user_who_is_demoted_while_logging_in_cannot_write(directory, monkeypatch):
    def matches_while_demoted(self, text):
        set_users(directory, alice=User(Role.READ_ONLY, SECRET))
        return True

    monkeypatch.setattr(PasswordHash, "matches", matches_while_demoted)
    set_users(directory, alice=User(Role.READ_WRITE, SECRET))
    async with serving(directory, insecure=True) as connect:
        assert await outcome(connect(), "alice", "secret", b"write") == "UNAUTHENTICATED"


@story
async def test_one_ca_file_verifies_many_routers_with_the_same_host_name(directory, _):
    routers, fleet = [directory / name for name in ("old", "a", "b")], directory / "fleet.crt"
    for router in routers:
        router.mkdir()
    shutil.copy(RELEASES[0] / "state/tls.crt", routers[0])
    give_new_key(routers[0])
    async with serving(routers[0]) as old, serving(routers[1]) as a, serving(routers[2]) as b:
        fleet.write_bytes(b"".join((router / "tls.crt").read_bytes() for router in routers))
        assert [await outcome(connect(fleet)) for connect in (old, a, b)] == ["anonymous"] * 3
        assert await outcome(a(routers[2] / "tls.crt")) == "UNAVAILABLE"


@pytest.mark.parametrize("listen", ["0.0.0.0:9339", "[::]:9339", ":9339", "192.0.2.1"])
def test_listening_beyond_loopback_needs_authentication_or_the_flag(tmp_path, listen):
    def construct(**settings):  # which does not listen yet
        return Security(Settings(state_dir=str(tmp_path), listen=listen, **settings))

    with pytest.raises(FatalError, match=r"lsrd user add.*--allow-unauthenticated"):
        construct()
    assert construct(allow_unauthenticated=True)
    assert construct(tls_client_ca="ca.crt")
    set_users(tmp_path, alice=User(Role.READ_ONLY, SECRET))
    assert construct()


def test_unusable_settings_are_explained(tmp_path):
    ca = Authority(tmp_path, "ca")
    (certificate, key), (_, other_key) = ca.issue("a"), ca.issue("b")

    async def refusal(**settings):
        with pytest.raises(FatalError) as caught:
            Security(Settings(**{"state_dir": str(tmp_path), "listen": "127.0.0.1:0"} | settings)).bind(
                grpc.aio.server()
            )
        return str(caught.value)

    async def check():
        with socket.create_server(("127.0.0.1", 0), reuse_port=True) as taken:
            assert "already in use" in await refusal(listen=f"127.0.0.1:{taken.getsockname()[1]}")
        assert "up to 65535" in await refusal(listen="127.0.0.1:70000")
        assert "its unencrypted key" in await refusal(tls_cert=str(certificate), tls_key=str(other_key))
        assert "No such file" in await refusal(tls_cert=str(certificate), tls_key=str(tmp_path / "absent"))
        assert "holds no PEM certificate" in await refusal(tls_client_ca=str(key))
        (tmp_path / "users.json").write_text("[]")
        assert "users.json is damaged" in await refusal()

    asyncio.run(check())


def test_users_file_of_version_1_stays_readable(tmp_path):
    """The digest is from `openssl kdf -keylen 32 ... SCRYPT`."""
    password = {
        "algorithm": "scrypt",
        "n": 16384,
        "r": 8,
        "p": 5,
        "salt": "c2FsdA==",
        "digest": "OR0MlV/1ebPTHUi4L/qpltdjgB9PaHUQMykNa2cL+8g=",
    }
    stored = {"version": 1, "users": {"alice": {"role": "read-write", "password": password}}}
    (tmp_path / "users.json").write_text(json.dumps(stored))
    alice = users.load(tmp_path)["alice"]
    assert alice.role == Role.READ_WRITE
    assert alice.password.matches("secret")


@pytest.mark.parametrize(("content", "reason"), [('{"version": 2}', "format version 2"), ("\0", "is damaged")])
def test_unreadable_users_file_is_never_overwritten(tmp_path, content, reason):
    (tmp_path / "users.json").write_text(content)
    with pytest.raises(UsersError, match=reason):
        set_users(tmp_path)
    assert (tmp_path / "users.json").read_text() == content


def test_hashes_are_salted():
    assert PasswordHash.of("secret").digest != SECRET.digest


def test_wait_doubles_up_to_a_minute_and_is_forgotten():
    throttle, waits = Throttle(free=2), []
    for _ in range(9):
        throttle.failed("a", now=100)
        waits.append(throttle.wait_seconds("a", now=100))
    assert waits == [0, 1, 2, 4, 8, 16, 32, 60, 60]
    assert (throttle.wait_seconds("a", now=145), throttle.wait_seconds("b", now=100)) == (15, 0)
    throttle.failed("a", now=100 + FORGET_SECONDS)
    assert throttle.wait_seconds("a", now=100 + FORGET_SECONDS) == 0


def test_throttle_keeps_only_the_latest_sources():
    throttle = Throttle(free=1)
    for source in range(MAX_SOURCES + 1):
        throttle.failed(source, now=0)
    assert [throttle.wait_seconds(source, now=0) for source in (0, 1, MAX_SOURCES)] == [0, 1, 1]


def test_addresses():
    assert _source("ipv4:192.0.2.1:4711") == "192.0.2.1"
    assert _source("ipv6:%5B2001:db8::1%5D:4711") == "2001:db8::/64"
    assert _source("ipv6:%5Bfe80::1%25eth0%5D:4711") == "fe80::/64"
    assert [split_address(text) for text in ("r1", "r1:1", ":1", "::1", "[::1]", "[::1]:1")] == [
        ("r1", 9339),
        ("r1", 1),
        ("", 1),
        ("::1", 9339),
        ("::1", 9339),
        ("::1", 1),
    ]
