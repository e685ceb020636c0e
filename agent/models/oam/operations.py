"""LSP ping: the three operations, their latest results, the responder, and when the oam process is wanted."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import suppress
from functools import partial
from itertools import count

from agent.datastore.tree import below
from agent.errors import DataError, Kind
from agent.models.base import Agent, Call, Model, Tree
from agent.models.oam.inputs import probing
from agent.models.oam.outputs import Result
from agent.models.times import date_and_time
from forwarding.oam import api
from ipc import fec as fecs
from ipc.api import demand_table
from ipc.settings import Role

ROOT = ("ietf-routing:routing", "ietf-mpls:mpls", "ietf-mpls-lsp-ping:mpls-oam")
_IDLE_SECONDS = 60  # an operator who pings once pings again, and starting the process takes a moment
_START_SECONDS = 20
_MAX_UNREAD_OUTPUTS = 10_000


class _Run:
    """One operation under way. Its queue holds outputs for the client, and last an error or None."""

    def __init__(self, method: api.Method, result: Result) -> None:
        self.method, self.result = method, result
        self.outputs: asyncio.Queue[Tree | DataError | None] = asyncio.Queue()


class Oam(Model):
    """Runs the LSP ping operations, configures the responder, and has the oam process run while it is needed."""

    def __init__(self, agent: Agent) -> None:
        super().__init__(agent)
        self.wanted = api.Configuration()
        self.statistics: api.Statistics | None = None
        self._demand = demand_table()
        self._runs: dict[int, _Run] = {}
        self._run_ids = count(1)
        self._results: dict[api.Method, Result] = {}
        self._idle_timer: asyncio.TimerHandle | None = None
        self._waiting = 0  # operations that wait for the process to start
        agent.link(Role.SUPERVISOR).attach(publishes=[self._demand])
        self._link = agent.link(Role.OAM).attach(
            publishes=self.wanted.tables, receives=api.Report, on_message=self._report_received, on_lost=self._link_lost
        )
        for table in (self.wanted.responder, self.wanted.monitors):
            table.watch(self._update_demand)
        agent.view((*ROOT, "lsrd-oam:responder", "statistics"), self._render_responder, refresh=self.fetch_statistics)
        self._results_view = agent.view((*ROOT, "lsrd-oam:results"), self._render_results)
        for method in api.Method:
            agent.operation(f"/ietf-mpls-lsp-ping:{method}", partial(self._run_operation, method))
        agent.operation("/lsrd-oam:cancel", self._cancel)

    def apply(self, config: Tree, previous: Tree) -> None:
        oam = below(config, *ROOT)
        if oam.get("enable"):
            responder = oam["lsrd-oam:responder"]
            sources = tuple(map(fecs.parse, responder.get("allowed-source", ())))
            self.wanted.responder.value = api.ResponderConfig(responder["rate-limit"], sources)
        else:
            self.wanted.responder.value = None

    async def fetch_statistics(self) -> None:
        if self._link.synced:
            self.statistics = await self._link.call(api.ReadStatistics(), api.Statistics)

    def _render_responder(self) -> Tree | None:
        if self.statistics is None or not self.wanted.responder:
            return None
        return {"discontinuity-time": date_and_time(self.statistics.since_ns), **self.statistics.responder}

    def _render_results(self) -> Tree | None:
        results = {(method.value,): result.state() for method, result in self._results.items()}
        return {"result": results} if results else None

    def _update_demand(self, _: object = None) -> None:
        """Tell the supervisor whether the oam process is needed."""
        needed = self.wanted.responder or self.wanted.monitors or self._runs or self._waiting or self._idle_timer
        if needed and not self._demand.get(Role.OAM):
            # So that a ping right after the Set that enables the responder is answered. It lapses, or a process that
            # cannot start would slow every Set.
            self._link.expected = True
            asyncio.get_running_loop().call_later(_START_SECONDS, setattr, self._link, "expected", False)
        elif not needed:
            self._link.expected = False
        self._demand.set(Role.OAM, bool(needed))

    def _restart_idle_timer(self) -> None:
        """Keep the process running for a while after its last use."""

        def expired() -> None:
            self._idle_timer = None
            self._update_demand()

        if self._idle_timer:
            self._idle_timer.cancel()
        self._idle_timer = asyncio.get_running_loop().call_later(_IDLE_SECONDS, expired)

    async def _run_operation(self, method: api.Method, call: Call) -> AsyncIterator[Tree]:
        wanted = probing(method, call.input)
        if len(self._runs) + self._waiting >= api.MOST_RUNS:
            reason = f"{api.MOST_RUNS} runs are under way already; /lsrd-oam:cancel stops them"
            raise DataError(reason, kind=Kind.RESOURCE_EXHAUSTED)
        await self._start_process()
        number, run = next(self._run_ids), _Run(method, Result(method, wanted, call.user, time.time_ns()))
        self._runs[number], self._results[method] = run, run.result
        self._results_view.changed()
        try:
            if not self._link.send(api.Start(number, method, wanted)):
                self._link_lost()
            while (output := await run.outputs.get()) is not None:
                if isinstance(output, DataError):
                    raise output
                yield output
        finally:
            self._end_run(number, "cancelled")

    async def _start_process(self) -> None:
        self._waiting += 1
        self._update_demand()
        try:
            with suppress(TimeoutError):
                async with asyncio.timeout(_START_SECONDS):
                    return await self._link.wait_synced()
            raise DataError("the oam process does not start; the log says why", kind=Kind.UNAVAILABLE)
        finally:
            self._waiting -= 1
            self._restart_idle_timer()

    def _report_received(self, report: api.Report) -> None:
        if not (run := self._runs.get(report.run)):
            return
        if isinstance(report, api.Failed):
            self._end_run(report.run, "failed", DataError(report.reason, kind=Kind.FAILED_PRECONDITION))
            return
        run.outputs.put_nowait(run.result.add(report))
        self._results_view.changed()
        if isinstance(report, api.Finished):
            self._end_run(report.run, "complete")
        elif run.outputs.qsize() > _MAX_UNREAD_OUTPUTS:
            reason = f"the client has left {_MAX_UNREAD_OUTPUTS} outputs unread"
            self._end_run(report.run, "failed", DataError(reason, kind=Kind.RESOURCE_EXHAUSTED))

    def _end_run(self, number: int, status: str, error: DataError | None = None) -> None:
        if run := self._runs.pop(number, None):
            self._link.send(api.Cancel(number))
            run.result.end(status, error.reason if error and status == "failed" else None)
            run.outputs.put_nowait(error)
            self._results_view.changed()
            self._restart_idle_timer()

    def _link_lost(self) -> None:
        self.statistics = None
        for number in list(self._runs):
            self._end_run(number, "failed", DataError("the oam process stopped during the run", kind=Kind.UNAVAILABLE))

    async def _cancel(self, call: Call) -> None:
        for number, run in list(self._runs.items()):
            if call.input.get("operation", run.method) == run.method:
                self._end_run(
                    number, "cancelled", DataError("stopped by /lsrd-oam:cancel", kind=Kind.FAILED_PRECONDITION)
                )
