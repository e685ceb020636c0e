from contextlib import suppress

from agent.gnmi.security.users import UsersError, parse

SEEDS = [
    b'{"version": 1, "users": {"robot": {"role": "read-only", "password": null}}}',
    b'{"version": 1, "users": {"a": {"role": "read-write", "password": {"n": 16384, "salt": "AA==", "digest": ""}}}}',
]


def target(data: bytes) -> None:
    with suppress(UsersError):
        parse(data)
