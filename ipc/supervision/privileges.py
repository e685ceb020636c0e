"""Which capabilities each process keeps, and how it drops the rest."""

import ctypes
import logging
import os
import pwd
import signal
import sys
from pathlib import Path

from ipc import capabilities
from ipc.capabilities import Capability
from ipc.process import FatalError
from ipc.settings import Role, Settings

log = logging.getLogger(__name__)


_NEEDED = {
    # DAC_OVERRIDE is in effect only inside `capabilities.overriding_file_modes`.
    Role.FORWARDING: Capability.NET_ADMIN | Capability.NET_RAW | Capability.DAC_OVERRIDE,
    Role.LDP_WIRE: Capability.NET_BIND_SERVICE,
    Role.OAM: Capability.NET_RAW,
}

_PR_SET_PDEATHSIG, _PR_SET_KEEPCAPS, _PR_CAPBSET_DROP, _PR_SET_NO_NEW_PRIVS, _PR_CAP_AMBIENT = 1, 8, 24, 38, 47
_AMBIENT_RAISE = 2
_CAPABILITY_BITS = 64

_libc = ctypes.CDLL(None, use_errno=True)


def needed(role: Role, settings: Settings) -> Capability:
    if role == Role.SUPERVISOR:  # it must be able to hand them to a restarted process
        return Capability(sum({bit for child in _NEEDED for bit in needed(child, settings)}))
    left_running = os.path.exists(Path(settings.state_dir, "dataplane.json"))  # and so must be removed
    if role == Role.FORWARDING and (settings.dataplane != "none" or left_running):
        return _NEEDED[role] | Capability.SYS_ADMIN  # CAP_BPF cannot reopen the maps of a running program
    return _NEEDED.get(role, Capability.NONE)


def confine_supervisor(settings: Settings, account: pwd.struct_passwd | None) -> None:
    """Become `account`, keeping only what the children need, in a form that survives their exec."""
    held = capabilities.held().permitted
    keep = held & needed(Role.SUPERVISOR, settings)
    for bit in range(_CAPABILITY_BITS):  # fails harmlessly without CAP_SETPCAP; no_new_privs then does the same job
        if not (keep | Capability.DAC_READ_SEARCH) >> bit & 1:
            _prctl(_PR_CAPBSET_DROP, bit)
    if account and account.pw_uid != os.geteuid():
        _become(account)
    capabilities.change(effective=0, permitted=held)
    if unreadable := _first_unreadable(settings):
        if account or not held & Capability.DAC_READ_SEARCH:
            raise FatalError(f"user {account.pw_name if account else os.geteuid()} cannot read {unreadable}")
        log.warning("all processes keep CAP_DAC_READ_SEARCH, since only that lets root read %s", unreadable)
        keep |= Capability.DAC_READ_SEARCH
    capabilities.change(effective=keep & ~Capability.DAC_OVERRIDE.value, permitted=keep, inheritable=keep)
    for bit in range(_CAPABILITY_BITS):
        if keep >> bit & 1:
            _prctl(_PR_CAP_AMBIENT, _AMBIENT_RAISE, bit)
    _prctl(_PR_SET_NO_NEW_PRIVS, 1)


def confine_child(role: Role, settings: Settings) -> None:
    """Drop the capabilities that the role does not need. Call it before any thread starts: each has its own."""
    keep = capabilities.held().permitted & (needed(role, settings) | Capability.DAC_READ_SEARCH)
    capabilities.change(effective=keep & ~Capability.DAC_OVERRIDE.value, permitted=keep)


def die_with_parent(parent: int) -> None:
    """Have the kernel kill us when the parent dies. SIGKILL ends a hung process too, and leaves the data plane."""
    _prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    if os.getppid() != parent:
        sys.exit(1)


def _become(account: pwd.struct_passwd) -> None:
    _prctl(_PR_SET_KEEPCAPS, 1)
    try:
        os.initgroups(account.pw_name, account.pw_gid)
        os.setgid(account.pw_gid)
        os.setuid(account.pw_uid)
    except OSError as error:
        raise FatalError(f"cannot become user {account.pw_name}: {error.strerror}; --user needs root") from None
    os.environ["HOME"] = account.pw_dir


def _first_unreadable(settings: Settings) -> str | None:
    """The first of lsrd's code and files that this process may not read."""
    code = [sys.executable, os.__file__, str(Path(__file__).parents[1])]
    given = [settings.state_dir, settings.config, settings.tls_cert, settings.tls_key, settings.tls_client_ca]
    for path in filter(None, code + given):
        try:
            os.close(os.open(path, os.O_RDONLY | os.O_NONBLOCK))
        except PermissionError:
            return path
        except OSError:
            pass  # whoever uses the file says what is wrong with it
    return None


def _prctl(option: int, first: int, second: int = 0) -> None:
    _libc.prctl(option, *map(ctypes.c_ulong, (first, second, 0, 0)))
