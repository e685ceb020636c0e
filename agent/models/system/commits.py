"""lsrd-commits: the history of the configuration, and the RPC that restores an earlier one."""

from agent.datastore.datastore import Author
from agent.datastore.store import Commit
from agent.models.base import Agent, Call, Model, Tree
from agent.models.times import date_and_time


class Commits(Model):
    """Serves the history of commits and the one that awaits confirmation, and restores an earlier one."""

    def __init__(self, agent: Agent) -> None:
        super().__init__(agent)
        self._entries: dict[tuple[int], Tree] = {}
        view = agent.view(("lsrd-system:system", "lsrd-commits:commits"), self._render)
        agent.datastore.history_watchers.append(view.changed)
        agent.operation("/lsrd-commits:restore-commit", self._restore)

    def _render(self) -> Tree:
        datastore = self.agent.datastore
        # An entry that is the same object as before costs subscribers nothing.
        self._entries = {(c.id,): self._entries.get((c.id,)) or _entry(c) for c in datastore.commits}
        state: Tree = {"last-id": datastore.last_commit_id, "commit": self._entries}
        if pending := datastore.pending:
            deadline = date_and_time(pending.deadline_ns)
            state["pending"] = _non_empty(
                {"id": pending.id, "user": pending.user, "deadline": deadline, "rollback-to": pending.rollback_to}
            )
        return _non_empty(state)

    async def _restore(self, call: Call) -> Tree:
        await self.agent.datastore.restore(call.input["id"], Author(call.user, call.client))
        return {"id": self.agent.datastore.last_commit_id}


def _non_empty(members: Tree) -> Tree:
    return {member: value for member, value in members.items() if value not in (None, "", {})}


def _entry(commit: Commit) -> Tree:
    changes = {
        (index,): _non_empty({"index": index, "operation": operation, "path": path, "old-value": old, "new-value": new})
        for index, (operation, path, old, new) in enumerate(commit.changes, 1)
    }
    return _non_empty(
        {
            "id": commit.id,
            "time": date_and_time(commit.time_ns),
            "user": commit.user,
            "client": commit.client,
            "cause": commit.cause,
            "change-count": commit.change_count,
            "change": changes,
        }
    )
