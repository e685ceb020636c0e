"""Master arbitration: for each role, only the highest election ID seen so far may write."""

from pathlib import Path
from typing import Annotated, Literal

import msgspec

from agent.errors import DataError, Kind, quote
from agent.gnmi import limits
from agent.gnmi.security.files import write_private
from agent.gnmi.stubs import gnmi_ext_pb2
from ipc.process import FatalError

FILE_NAME = "arbitration.json"
_LOW_BITS = 64  # an election ID travels as two halves


class _File(msgspec.Struct):
    version: Literal[1]
    roles: dict[str, Annotated[str, msgspec.Meta(pattern="^[0-9]{1,39}$")]]  # 128 bits are too many for a JSON number


class Arbiter:
    """Keeps the highest election ID of each role. They are stored, or a restart would let a former master write."""

    def __init__(self, state_dir: Path) -> None:
        self._file = state_dir / FILE_NAME
        try:
            roles = msgspec.json.decode(self._file.read_bytes(), type=_File).roles
        except FileNotFoundError:
            roles = {}
        except (OSError, ValueError, RecursionError) as error:
            raise FatalError(f"cannot use {self._file} ({error}): remove it to forget the election IDs") from None
        self._highest = {role: int(text) for role, text in roles.items()}

    def admit(self, claim: gnmi_ext_pb2.MasterArbitration) -> None:
        """Refuse a claim below the highest election ID of its role, and record one above it."""
        if not claim.HasField("election_id"):
            raise DataError("master arbitration needs an election ID")
        role, election_id = claim.role.id, claim.election_id.high << _LOW_BITS | claim.election_id.low
        limits.at_most(len(role), limits.NAME_CHARACTERS, "characters in the role")
        highest = self._highest.get(role, 0)
        if election_id < highest:
            whose = f"the role {quote(role)}" if role else "the default role"
            reason = f"the master of {whose} has the election ID {highest}, which is higher than {election_id}"
            raise DataError(reason, kind=Kind.PERMISSION_DENIED)
        if election_id > highest:
            self._store(self._highest | {role: election_id})

    def _store(self, highest: dict[str, int]) -> None:
        """Write the IDs to disk. It blocks the event loop, so that claims keep their order; elections are rare."""
        limits.at_most(len(highest), limits.ARBITRATION_ROLES, "roles in master arbitration")
        try:
            write_private(self._file, msgspec.json.encode(_File(1, {role: str(id) for role, id in highest.items()})))
        except OSError as error:
            reason = f"nothing was changed: cannot write {self._file}: {error.strerror}"
            raise DataError(reason, kind=Kind.RESOURCE_EXHAUSTED) from None
        self._highest = highest
