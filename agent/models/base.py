"""What a model is: the translation between one area of YANG and the processes that do the work.

Trees are nested dicts with RFC 7951 member names. A list is a dict from the tuple of key values to the entry, which
holds its key leaves too (a list without keys is a Python list); a leaf-list is a tuple; values are canonical (ints,
bools, strings, identities as "module:name"). A path is the tuple of dict keys that leads to a node. A tree is never
changed once it has been handed over, in either direction.

    class Widgets(Model):
        def __init__(self, agent: Agent) -> None:
            super().__init__(agent)
            self.wanted, self.widgets = wanted_table(), widget_table()
            self.link = agent.link(Role.FORWARDING).attach(publishes=[self.wanted], mirrors=[self.widgets])
            view = agent.view(("example:widgets",), self.render, refresh=self.fetch_counters)
            self.widgets.watch(view.changed)
            agent.operation("/example:reset-widgets", self.reset)

        def check(self, candidate: Tree, running: Tree) -> None:
            ...  # raise agent.errors.DataError to refuse the Set

        def apply(self, config: Tree, previous: Tree) -> None:
            if config.get("example:widgets") is not previous.get("example:widgets"):
                ...  # bring self.wanted up to date

        def render(self) -> Tree:
            return {"widget": {(name,): {"name": name, "age": row.age} for name, row in self.widgets.items()}}

        async def reset(self, call: Call) -> Tree | None:
            ...  # call the process

Add the class to MODELS in agent/models/__init__.py. Mark countdowns and the like with lsrd-ext:volatile in the YANG.
"""

from __future__ import annotations

import asyncio
import logging
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Generic, Protocol, TypeVar

from ipc.calls import LinkDownError, RefusedError

if TYPE_CHECKING:
    from agent.datastore.candidate import Candidate
    from agent.datastore.datastore import Datastore
    from agent.events.log import EventLog
    from agent.links import SharedLink
    from agent.schema.nodes import Schema
    from ipc.settings import Role

log = logging.getLogger(__name__)

REFRESH_SECONDS = 2

Tree = dict[Any, Any]
Path = tuple[Any, ...]
Row = tuple[Any, ...]
RefreshEntries = Callable[[list[tuple[Any, ...]] | None], Awaitable[object]]

K = TypeVar("K")
T = TypeVar("T")
M = TypeVar("M", bound="Model")


class Model:
    """One area of YANG. Every method is optional. Versions of a tree share what did not change: compare with `is`."""

    def __init__(self, agent: Agent) -> None:
        """Register views, operations and the tables of links here; no link is connected yet."""
        self.agent = agent

    def complete(self, candidate: Candidate) -> None:
        """Add to a candidate whatever it implies, before it is validated and stored."""

    def check_in_thread(self, candidate: Tree, running: Tree) -> None:
        """As `check` and before it, for work that grows with a Set. It runs beside the event loop: no `apply` runs
        meanwhile, but mirrored tables may change."""

    def check(self, candidate: Tree, running: Tree) -> None:
        """Refuse a valid candidate that cannot take effect. Both trees have their defaults. Changes nothing."""

    def apply(self, config: Tree, previous: Tree) -> None:
        """Put a stored configuration, defaults included, into published tables. Must not fail.

        The first call, with an empty `previous`, comes before any link connects. A Set returns once the processes that
        are up have received the tables.
        """

    async def run(self) -> None:
        """Background work, started after the first `apply` and cancelled when the agent stops."""


class View(Protocol):
    """The handle of a part of the state tree that a model serves; `Agent.view` returns it."""

    def changed(self, *_: object) -> None:
        """Say that the view would now render differently. Cheap, and takes any arguments, so it can be a watcher."""


class Rows(ABC, Generic[K]):
    """A large state list that is read in slices and never kept rendered. Make one, and put it where the list belongs in
    the tree that a view renders. No other view and no configuration may have entries in that list.

    An entry is described by a row, `(shape, *values)`. The shape is any hashable that decides which nodes exist, and
    may hold values that many entries share (a next-hop group, the peers that have a binding). The values are the ints
    and strings that vary from entry to entry, the key among them. Entries of one shape are encoded from one template,
    which is what makes 100,000 of them fast:

        def read(self, fecs):
            return [((), format_fec(fec), label) if label else None for fec, label in zip(fecs, self.labels(fecs))]

        def entry(self, shape, prefix, label):
            return {"fec": prefix, "label": label}
    """

    listener: Callable[[Sequence[K], Sequence[Row | None]], None] | None = None

    @abstractmethod
    def keys(self) -> Iterable[K]:
        """Our own keys (FECs, say), as a copy: it is consumed while the table changes. Absent ones do no harm."""

    @abstractmethod
    def find(self, key: tuple[Any, ...]) -> K | None:
        """Our own key for the list's key values, if they could name an entry."""

    @abstractmethod
    def read(self, keys: Sequence[K]) -> Sequence[Row | None]:
        """The present row of each key; None where there is no entry."""

    @abstractmethod
    def entry(self, shape: Any, /, *values: Any) -> Tree:
        """The entry of a row, from the arguments alone. Values may be placeholders: put them in the tree (as leaves or
        in key tuples) but never look at them."""

    async def refresh(self, keys: Sequence[K]) -> None:
        """Fetch the counters of the entries that are about to be read for a Get or a sample."""

    @property
    def watched(self) -> bool:
        """Whether anybody wants `changed` to be called. If not, skip the work."""
        return self.listener is not None

    def changed(self, keys: Sequence[K], before: Sequence[Row | None]) -> None:
        """Report entries that have just changed, or are about to in this turn of the loop, with their former rows.

        The first report of a key counts, and its new row is read in a later turn. So a change to what shapes are made
        of is reported as `rows.changed(keys, rows.read(keys))` just before it is made.
        """
        if self.listener is not None:
            self.listener(keys, before)


async def best_effort(refresh: Callable[..., Awaitable[object]], *arguments: object) -> None:
    """Start a refresh, and wait briefly for it.

    A process that is away or busy must not hold up a read: its last counters are served instead.
    """
    try:
        async with asyncio.timeout(REFRESH_SECONDS):
            await refresh(*arguments)
    except (TimeoutError, LinkDownError, RefusedError) as error:
        log.debug("serving counters as they were: %s", str(error) or "no answer in time")


@dataclass(frozen=True)
class Call:
    """One invocation of an RPC or action."""

    path: Path  # for an action, it holds the keys of the entry
    input: Tree  # validated, with defaults
    user: str
    client: str = ""  # its address


Handler = Callable[[Call], Awaitable[Tree | None] | AsyncIterator[Tree]]
"""A coroutine that returns the output, or an async generator of outputs; it raises DataError to refuse.

Invoke streams the outputs and cancels the handler when its client goes. A Set waits five seconds for the end, then
lets the handler go on in the background.
"""


class Agent(Protocol):
    """What the agent offers to its models."""

    schema: Schema
    datastore: Datastore
    events: EventLog
    subscriptions: int  # the Subscribe RPCs that are open

    @property
    def config(self) -> Tree:
        """The running configuration, with its defaults."""

    def model(self, kind: type[M]) -> M:
        """The one instance of another model, such as the one that mirrors a table which both need."""

    def link(self, process: Role) -> SharedLink:
        """The link to a process, shared by all models."""

    def view(
        self,
        at: Path | Callable[[], Path | None],
        render: Callable[[], object],
        *,
        refresh: Callable[[], Awaitable[object]] | None = None,
        refresh_entries: RefreshEntries | None = None,
    ) -> View:
        """Serve state at a path, or at one that depends on the configuration (None: nowhere for now).

        `render` returns the whole node at that path (a tree, Rows or a value) or None. It runs only when a client wants
        something there and the view has changed, a Set was committed or `refresh` has run. Views may overlap one
        another and the configuration: they are merged, and state wins. `refresh` fetches counters before a Get, a
        sample or a subscription's first sync; if it fails or takes too long, the last values are served. Mount a view
        as deep as possible, so that reading its neighbours does not run it. A view of a list may have
        `refresh_entries` instead, which gets the keys of the entries that are wanted, or None for all.
        """

    def emit_many(
        self, notification: str, items: Sequence[T], render: Callable[[T], Tree], time_ns: int | None = None
    ) -> None:
        """Log one event per item, rendered only if somebody reads it, perhaps much later: `render` must depend on the
        item alone. They are kept in memory only: up and down events, which must outlast a restart, need Transitions."""

    def operation(self, path: str, handler: Handler) -> None:
        """Implement the RPC or action at a schema path, such as "/ietf-routing:routing/ribs/rib/active-route"."""
