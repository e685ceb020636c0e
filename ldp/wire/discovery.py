"""Keeps the channels of hellos in step with the plans, and decides which hellos make adjacencies."""

import logging
from collections.abc import Callable, Iterable, Iterator
from ipaddress import ip_address
from itertools import product
from typing import Protocol

from ldp.api import AdjacencyEvent, AdjacencyKey, may_end_session
from ldp.codec.codes import DecodeError, Status
from ldp.codec.framing import LdpId
from ldp.codec.hello import Hello
from ldp.wire.adjacency import MAX_UINT32, Adjacency, HelloChannel
from ldp.wire.context import Context
from ldp.wire.discards import DiscardError, Discards
from ldp.wire.io import MAX_TTL, Datagram, ip_version
from ldp.wire.plan import ALL_ROUTERS, HelloPlan, HelloPlanner
from ldp.wire.timers import RateLimit

log = logging.getLogger(__name__)

MAX_ADJACENCIES = 8192
MAX_LINK_ADJACENCIES = 512  # On one interface, in one IP version.
MAX_ACCEPTED_TARGETS = 1024

ChannelKey = tuple[int, str]  # The interface index, 0 for a target, and the destination.


class AdjacencyListener(Protocol):
    """What discovery reports to the code that runs the sessions, and asks of it."""

    def hello_received(self, adjacency: Adjacency, changed: bool) -> None: ...

    def adjacency_lost(self, adjacency: Adjacency, status: Status, why: str) -> None: ...

    def transport_conflict(self, peer: LdpId, address: str, ignoring: Adjacency | None) -> str | None: ...

    def preference_mismatch(self, peer: LdpId, why: str) -> None: ...


class Discovery:
    """Runs basic and extended discovery (RFC 5036 section 2.4).

    `report` gets an interface (empty for a target), a destination, and why no hellos go there (None if they do).
    """

    def __init__(
        self, context: Context, listener: AdjacencyListener, report: Callable[[str, str, str | None], None]
    ) -> None:
        self.channels: dict[ChannelKey, HelloChannel] = {}
        self.discards = Discards(context)
        self._context = context
        self._listener = listener
        self._report = report
        self._planner: HelloPlanner | None = None
        self._accepted_targets = 0
        # Anyone on a link can make adjacencies come and go.
        self._log_limit = RateLimit(context.clock, count=1000, seconds=60)
        # Starting from the time makes it rise across restarts too, which ends a peer's back-off.
        self._sequence_number = context.clock.wall_ns() // 10**9 & MAX_UINT32

    def adjacencies(self) -> Iterator[Adjacency]:
        for channel in list(self.channels.values()):
            yield from list(channel.adjacencies.values())

    def follow(self, planner: HelloPlanner, reconfigured: bool) -> None:
        """Apply a new configuration, or a change of the host's interfaces and addresses."""
        links = None if reconfigured else planner.changed_links(self._planner)
        self._planner = planner
        self._sequence_number = (self._sequence_number + reconfigured) & MAX_UINT32
        if links is None:
            found = [*self._link_plans(planner, self._context.config.interfaces), *self._target_plans(planner)]
            keys = list(self.channels)
        else:
            found = list(self._link_plans(planner, sorted(set().union(*links.values()))))
            keys = [key for key in product(links, ALL_ROUTERS.values()) if key in self.channels]
        plans = {(plan.path.ifindex, plan.path.destination): plan for plan in found}
        for key, channel in [(key, self.channels[key]) for key in keys]:
            if key not in plans or plans[key].interface != channel.plan.interface:
                if reconfigured:
                    self._close(channel, Status.SHUTDOWN, "discovery was turned off there")
                else:
                    self._close(channel, Status.HOLD_TIMER_EXPIRED, "the interface went down or lost its address")
        for key, plan in sorted(plans.items(), key=lambda item: -item[1].version):  # IPv6 first: RFC 7552 section 6.1
            if key not in self.channels:
                self._open(plan)
            elif reconfigured or plan != self.channels[key].plan:
                self._change_plan(self.channels[key], plan)

    def close_all(self, why: str) -> None:
        for channel in list(self.channels.values()):
            self._close(channel, Status.SHUTDOWN, why)

    def remove(self, adjacency: Adjacency, status: Status, why: str) -> None:
        """End an adjacency. `status` is sent to the peer if that ends its session."""
        context, channel = self._context, adjacency.channel
        adjacency.timer.stop()
        del channel.adjacencies[adjacency.key.address]
        context.tables.adjacencies.delete(adjacency.key)
        context.send_to_agent(AdjacencyEvent(adjacency.key, False, context.clock.wall_ns()))
        self._log(adjacency, f"down: {why}")
        self._listener.adjacency_lost(adjacency, status, why)
        if not channel.plan.configured:
            self._close(channel, status, why)

    def receive(self, datagram: Datagram, interface: str) -> None:
        """Process one hello. `interface` is the one that a multicast arrived on, and empty for a unicast."""
        key = AdjacencyKey(interface, datagram.source)
        channel = self.channels.get((datagram.ifindex, datagram.destination) if interface else (0, datagram.source))
        adjacency = channel.adjacencies.get(datagram.source) if channel else None
        hello = None
        try:
            hello = _decode(datagram, bool(interface))
            if adjacency and hello == adjacency.hello:  # As nearly all are; the checks would come out the same.
                adjacency.refresh()
                self._listener.hello_received(adjacency, changed=False)
            else:
                self._check(datagram, hello, channel)
                self._accept(datagram, hello, channel, adjacency)
        except DiscardError as error:
            if adjacency:
                adjacency.dropped += 1
            self.discards.record(key, error, hello.sender.lsr_id if hello else None)
        else:
            self.discards.forget(key)

    # Channels.

    def _link_plans(self, planner: HelloPlanner, names: Iterable[str]) -> Iterator[HelloPlan]:
        """The plans of these interfaces that can run now. The problems of the others are reported."""
        configured = self._context.config.interfaces
        for name in filter(configured.__contains__, names):
            for version in (wanted := configured[name]).families:
                plan = planner.link(name, wanted, version)
                if isinstance(plan, str):
                    self._report(name, ALL_ROUTERS[version], plan)
                else:
                    yield plan

    def _target_plans(self, planner: HelloPlanner) -> Iterator[HelloPlan]:
        """The same for all targets."""
        config = self._context.config
        for address, local in config.targets.items():
            plan = planner.target(address, local, configured=True)
            if isinstance(plan, str):
                self._report("", address, plan)
            else:
                yield plan
        for (ifindex, address), channel in self.channels.items():
            # A target that is no longer configured stays if it asks for hellos and may.
            asks = any(adjacency.hello.request_targeted for adjacency in channel.adjacencies.values())
            if not ifindex and address not in config.targets and asks and self._accepts_target(address):
                plan = planner.target(address, channel.plan.path.source, configured=False)
                if isinstance(plan, HelloPlan):
                    yield plan

    def _accepts_target(self, address: str) -> bool:
        """Whether hello-accept admits targeted hellos from this address."""
        config = self._context.config
        if config.accept_targeted_version not in (None, ip_version(address)):
            return False
        return config.accept_targeted.admits(address) and address not in config.disabled_targets

    def _open(self, plan: HelloPlan) -> HelloChannel:
        def report(problem: str | None) -> None:
            self._report(plan.interface, plan.path.destination, problem)

        def renegotiate(adjacency: Adjacency) -> None:
            self._listener.hello_received(adjacency, changed=True)

        channel = HelloChannel(self._context, plan, self._sequence_number, report, renegotiate)
        self.channels[plan.path.ifindex, plan.path.destination] = channel
        self._accepted_targets += not plan.configured
        if not plan.configured:
            return channel  # Its first hello answers the one that opened it.
        if self._context.dual_stack and self._context.config.prefer_ipv4.members is not None:
            # The preference to send depends on who is there, and a wrong one would reset that peer's session.
            channel.delay_first_hello()
        else:
            channel.send_soon()
        return channel

    def _change_plan(self, channel: HelloChannel, plan: HelloPlan) -> None:
        if plan.path != channel.plan.path:
            self._context.network.close_path(channel.plan.path)
        self._accepted_targets += channel.plan.configured - plan.configured
        channel.plan, channel.sequence_number = plan, self._sequence_number
        channel.send_soon()
        for adjacency in list(channel.adjacencies.values()):
            if mismatch := self._preference_mismatch(adjacency.hello):
                self._listener.preference_mismatch(adjacency.hello.sender, mismatch)
                self.remove(adjacency, Status.TRANSPORT_CONNECTION_MISMATCH, mismatch)
            else:
                adjacency.timer.expire_within(adjacency.holdtime)
                self._context.tables.adjacencies.set(adjacency.key, adjacency.state())
                self._listener.hello_received(adjacency, changed=True)

    def _close(self, channel: HelloChannel, status: Status, why: str) -> None:
        path = channel.plan.path
        if self.channels.pop((path.ifindex, path.destination), None):
            self._accepted_targets -= not channel.plan.configured
            for adjacency in list(channel.adjacencies.values()):
                self.remove(adjacency, status, why)
            channel.timer.stop()
            self._context.network.close_path(path)

    # Hellos.

    def _check(self, datagram: Datagram, hello: Hello, channel: HelloChannel | None) -> None:
        """Raise DiscardError if a hello is unacceptable by itself, whatever the other adjacencies are."""
        if hello.sender == self._context.local:
            raise DiscardError("own-lsr-id", f"it carries our own LSR ID, {hello.sender.lsr_id}")
        transport = hello.transport_address or datagram.source
        if not may_end_session(transport):
            raise DiscardError("bad-transport-address", f"{transport} cannot be a transport address")
        if hello.targeted and not may_end_session(datagram.source):
            raise DiscardError("bad-source-address", "a targeted hello needs a routable source address")
        if hello.targeted and not may_end_session(datagram.destination):  # RFC 7552 section 5.2
            raise DiscardError("wrong-destination", f"a targeted hello cannot be sent to {datagram.destination}")
        if channel:
            if transport == channel.plan.transport_address:
                raise DiscardError("transport-address-conflict", f"{transport} is our own transport address")
        elif not hello.targeted:
            raise DiscardError("not-enabled", "discovery is not running on this interface")
        elif not self._accepts_target(datagram.source):
            raise DiscardError("target-not-accepted", "it is not an enabled target, and hello-accept does not admit it")
        elif not hello.request_targeted:
            raise DiscardError("target-not-accepted", "it is not a configured target, and does not ask for hellos")

    def _preference_mismatch(self, hello: Hello) -> str | None:
        """Why the hello's transport preference conflicts with ours, if it does (RFC 7552 section 6.1.1)."""
        ours = self._context.preference(hello.sender)
        if self._context.dual_stack and hello.preference not in (None, ours):
            return f"the peer prefers IPv{hello.preference} for transport, and we prefer IPv{ours}"
        return None

    def _accept(
        self, datagram: Datagram, hello: Hello, channel: HelloChannel | None, adjacency: Adjacency | None
    ) -> None:
        """Create or update the adjacency. Raises DiscardError if the hello conflicts with the others."""
        context = self._context
        if adjacency and adjacency.hello.sender != hello.sender:
            self.remove(adjacency, Status.SHUTDOWN, f"its hellos now come from {hello.sender}")
            channel = channel if channel and channel.plan.configured else None
            adjacency = None
        if mismatch := self._preference_mismatch(hello):
            self._listener.preference_mismatch(hello.sender, mismatch)
            if adjacency:
                self.remove(adjacency, Status.TRANSPORT_CONNECTION_MISMATCH, mismatch)
            raise DiscardError("transport-preference-mismatch", mismatch)
        transport = hello.transport_address or datagram.source
        if conflict := self._listener.transport_conflict(hello.sender, transport, adjacency):
            if adjacency:  # Giving it up lets a peer with several adjacencies move to a new address.
                self.remove(adjacency, Status.SHUTDOWN, conflict)
            raise DiscardError("transport-address-conflict", conflict)
        if adjacency is None:
            adjacency = self._create(datagram, hello, channel)
        adjacency.hello = hello
        adjacency.refresh()
        adjacency.channel.timer.expire_within(adjacency.holdtime / 3)
        is_new = adjacency.key not in context.tables.adjacencies
        context.tables.adjacencies.set(adjacency.key, adjacency.state())
        if is_new:
            context.send_to_agent(AdjacencyEvent(adjacency.key, True, context.clock.wall_ns()))
            self._log(adjacency, "up")
        self._listener.hello_received(adjacency, changed=True)

    def _create(self, datagram: Datagram, hello: Hello, channel: HelloChannel | None) -> Adjacency:
        """A new adjacency, with a new channel for an accepted target. Raises DiscardError at a limit."""
        if len(self._context.tables.adjacencies) >= MAX_ADJACENCIES:
            raise DiscardError("limit-reached", f"there are {MAX_ADJACENCIES} adjacencies already")
        if channel is None:
            if self._accepted_targets >= MAX_ACCEPTED_TARGETS:
                raise DiscardError("limit-reached", f"{MAX_ACCEPTED_TARGETS} targets have been accepted already")
            assert self._planner
            # Answering from the address that was asked lets the peer match the answer to its target.
            plan = self._planner.target(datagram.source, datagram.destination, configured=False)
            if isinstance(plan, str):
                raise DiscardError("not-enabled", plan)
            channel = self._open(plan)
        elif len(channel.adjacencies) >= MAX_LINK_ADJACENCIES:
            raise DiscardError("limit-reached", f"the interface has {MAX_LINK_ADJACENCIES} adjacencies already")
        adjacency = Adjacency(self._context, channel, datagram.source, hello, self._expired)
        channel.adjacencies[datagram.source] = adjacency
        return adjacency

    def _log(self, adjacency: Adjacency, change: str) -> None:
        if self._log_limit.allows():
            log.info("adjacency with %s at %s is %s", adjacency.hello.sender, adjacency, change)

    def _expired(self, adjacency: Adjacency) -> None:
        self.remove(adjacency, Status.HOLD_TIMER_EXPIRED, f"no hello for {adjacency.holdtime} s")


def _decode(datagram: Datagram, multicast: bool) -> Hello:
    """The hello in a datagram. Raises DiscardError if it is malformed, or was sent in the wrong way."""
    version = ip_version(datagram.source)
    if multicast and version == 6:  # RFC 7552 section 5.1
        if datagram.ttl != MAX_TTL:
            raise DiscardError("bad-hop-limit", f"an IPv6 link hello arrived with hop limit {datagram.ttl}, not 255")
        if not ip_address(datagram.source).is_link_local:
            raise DiscardError("bad-source-address", "an IPv6 link hello must come from a link-local address")
    try:
        hello = Hello.decode(datagram.data, version)
    except DecodeError as error:
        raise DiscardError("malformed", str(error)) from None
    if hello.targeted == multicast:
        kind = "targeted hello was sent to a multicast" if multicast else "link hello was sent to a unicast"
        raise DiscardError("wrong-destination", f"a {kind} address")
    return hello
