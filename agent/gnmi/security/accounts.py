"""Which of the host's accounts may write to a router that has no users."""

import asyncio
import grp
import os
import pwd
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import grpc

from agent.gnmi.security.access import add_user_command
from agent.gnmi.security.logins import Refusal


class Accounts:
    """Lets root, the owner of the state directory and the members of that owner's group write."""

    def __init__(self, state_dir: Path) -> None:
        self._state_dir = state_dir
        self._owner = state_dir.stat().st_uid
        self._worker = ThreadPoolExecutor(1)  # the host's accounts may be on a slow server

    async def check(self, uid: int | None) -> None:
        """Raise Refusal unless this account may write. None stands for an unknown one."""
        if uid not in (0, self._owner):
            await asyncio.wrap_future(self._worker.submit(self._check_group, uid))

    def _check_group(self, uid: int | None) -> None:
        """The kernel tells a socket's user but not its groups, so those are the ones that the account logs in with."""
        owner, caller = _account(self._owner), None if uid is None else _account(uid)
        if owner and caller and owner.pw_gid in os.getgrouplist(caller.pw_name, caller.pw_gid):
            return
        if uid is None:
            reason = "lsrd cannot tell which account of its host made this connection, so it may only read"
        else:
            reason = f"the account {caller.pw_name if caller else uid} may only read"
        writers = "root"
        if owner and owner.pw_uid:
            writers += f", {owner.pw_name} or a member of the group {_group_name(owner.pw_gid)}"
        raise Refusal(
            grpc.StatusCode.PERMISSION_DENIED,
            f"{reason}: connect as {writers}, or log in as a user that root has added with "
            + add_user_command(self._state_dir),
        )


def _account(uid: int) -> pwd.struct_passwd | None:
    try:
        return pwd.getpwuid(uid)
    except KeyError:
        return None


def _group_name(gid: int) -> str:
    try:
        return grp.getgrgid(gid).gr_name
    except KeyError:
        return str(gid)
