"""Where every supervised process starts: python -m ipc.supervision.child ROLE MODULE PARENT HEARTBEAT_FD SETTINGS."""

import gc
import sys
from importlib import import_module

import msgspec

from ipc import logs, process
from ipc.settings import Role, Settings
from ipc.supervision import privileges


def main(role_name: str, module: str, parent: str, heartbeat_fd: str, encoded_settings: str) -> int:
    role = Role(role_name)
    settings = msgspec.json.decode(encoded_settings, type=Settings)
    logs.configure(role, settings)
    privileges.confine_child(role, settings)
    privileges.die_with_parent(int(parent))
    gc.disable()  # importing makes little garbage; `run` enables it again
    entry = import_module(module).main
    return process.run(entry, settings, int(heartbeat_fd))


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
