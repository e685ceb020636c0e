"""Joins the models to the datastore, the links and the telemetry. This is the Agent that models see."""

import asyncio
import logging
import pathlib
from collections.abc import Awaitable, Callable, Iterable, Sequence
from typing import cast

from agent.datastore.candidate import Candidate
from agent.datastore.datastore import Datastore
from agent.datastore.derived import Version
from agent.events.log import EventLog
from agent.links import SharedLink
from agent.models.base import Handler, M, Model, Path, RefreshEntries, T, Tree, View
from agent.schema.nodes import Node
from agent.telemetry.state import State
from ipc.settings import Role, Settings

log = logging.getLogger(__name__)

_SETTLE_SECONDS = 5  # then a Set returns all the same: it is stored, and the process will catch up


class Core:
    """Builds the models, passes each commit to them, and holds the views, events and operations that they register."""

    def __init__(self, settings: Settings, datastore: Datastore, kinds: Iterable[type[Model]]) -> None:
        self.settings = settings
        self.datastore = datastore
        self.schema = datastore.schema
        self.state = State()
        restarted = datastore.last_commit_id > 0  # no event comes before the first commit
        self.events = EventLog(restarted=restarted, directory=pathlib.Path(settings.state_dir, "events"))
        self.links: dict[Role, SharedLink] = {}
        self.operations: dict[Node, Handler] = {}
        self.subscriptions = 0
        self._models: dict[type[Model], Model] = {}
        for kind in kinds:
            self.model(kind)
        datastore.completers.append(self._complete)
        datastore.checks_in_thread.append(self._check_in_thread)
        datastore.checks.append(self._check)

    @property
    def models(self) -> Iterable[Model]:
        """The models, each after those that it asked for while it was built."""
        return self._models.values()

    def start(self) -> None:
        """Apply the stored configuration, and from now on each commit."""
        self._apply(None, self.datastore.running)
        self.datastore.watchers.append(self._apply)

    async def settle(self) -> None:
        """Wait until the processes have been handed the configuration."""
        await asyncio.gather(*(link.settle(_SETTLE_SECONDS) for link in self.links.values()))

    def _complete(self, candidate: Candidate) -> None:
        for model in self.models:
            model.complete(candidate)

    def _check_in_thread(self, old: Version, new: Version) -> None:
        for model in self.models:
            model.check_in_thread(new.effective, old.effective)

    def _check(self, old: Version, new: Version) -> None:
        for model in self.models:
            model.check(new.effective, old.effective)

    def _apply(self, old: Version | None, new: Version) -> None:
        for model in self.models:
            try:
                model.apply(new.effective, old.effective if old else {})
            except Exception:  # the commit is stored, so the other models must still get it
                log.exception("%s could not apply the configuration", type(model).__name__)
        self.state.configure(new.shown)

    # The rest is agent.models.base.Agent, which documents it.

    @property
    def config(self) -> Tree:
        return self.datastore.running.effective

    def model(self, kind: type[M]) -> M:
        if kind not in self._models:
            self._models[kind] = kind(self)
        return cast(M, self._models[kind])

    def link(self, process: Role) -> SharedLink:
        return self.links.setdefault(process, SharedLink(process))

    def view(
        self,
        at: Path | Callable[[], Path | None],
        render: Callable[[], object],
        *,
        refresh: Callable[[], Awaitable[object]] | None = None,
        refresh_entries: RefreshEntries | None = None,
    ) -> View:
        return self.state.add(at, render, refresh_entries or (refresh and (lambda _: refresh())))

    def emit_many(
        self, notification: str, items: Sequence[T], render: Callable[[T], Tree], time_ns: int | None = None
    ) -> None:
        self.events.emit_many(self.schema.root.operations[notification].member, items, render, time_ns)

    def operation(self, path: str, handler: Handler) -> None:
        self.operations[self.schema.find(path)] = handler
