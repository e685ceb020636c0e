"""Why a request was refused."""

import difflib
import enum
from collections.abc import Iterable


class Kind(enum.Enum):
    """The kind of a refusal, named as its gRPC status is: `grpc.StatusCode[kind.name]` is the code."""

    INVALID_ARGUMENT = enum.auto()
    NOT_FOUND = enum.auto()
    UNIMPLEMENTED = enum.auto()
    FAILED_PRECONDITION = enum.auto()
    RESOURCE_EXHAUSTED = enum.auto()
    PERMISSION_DENIED = enum.auto()
    UNAVAILABLE = enum.auto()


class DataError(Exception):
    """A refusal that is safe to show to the client: it never holds a secret.

    `path` is a Path or its text.
    """

    def __init__(self, reason: str, path: object = None, kind: Kind = Kind.INVALID_ARGUMENT) -> None:
        super().__init__(reason)
        self.reason = reason
        self.path = path
        self.kind = kind
        # The members and array indexes that lead to the fault in a JSON value, where it was found in one.
        self.location: tuple[str | int, ...] = ()

    def __str__(self) -> str:
        return self.reason if self.path is None else f"{self.path}: {self.reason}"


def quote(value: object) -> str:
    """Show a client's value in a message: short, and with control characters escaped."""
    text = str(value).lower() if isinstance(value, bool) else str(value)
    return repr(text if len(text) <= 80 else text[:77] + "...")


def nearest(name: str, names: Iterable[str]) -> str | None:
    """The name that was probably meant. Module prefixes take no part in the comparison."""
    by_local_name = {candidate.rpartition(":")[2]: candidate for candidate in names}
    matches = difflib.get_close_matches(name[-100:].rpartition(":")[2].lower(), by_local_name, n=1, cutoff=0.6)
    return by_local_name[matches[0]] if matches else None
