"""Up and down events that alternate for each subject, and can be replayed, whichever processes have restarted."""

import time
from collections.abc import Container, Mapping

from agent.events.file import Body, Record
from agent.events.log import EventLog

_EVENT_TYPE = "event-type"


class Transitions:
    """Logs the events of one notification whose leaf event-type is up or down, and keeps them on disk.

    A subject is any string that names the thing that goes up and down. A body is the rest of the event, and may hold
    leaves and containers but no lists. A model makes one of these while it is built, and then reports what it sees:

        self._events = Transitions(agent.events, "example:widget-event")
        ...
        self._events.report(name, row.up, {"name": name}, row.changed_ns)  # when a row changes
        self._events.reconcile({name: {"name": name} for name, row in rows.items() if row.up})  # after each snapshot

    With `starts_down`, a subject is down until it has been up. Without, its first event may be of either type, and it
    is remembered until `retain` leaves it out.
    """

    def __init__(self, log: EventLog, notification: str, *, starts_down: bool = True) -> None:
        self._log, self._notification, self._starts_down = log, notification, starts_down
        self._file, self.knows_past = log.keep_on_disk(notification)
        if starts_down:
            self._file.latest = {subject: event for subject, event in self._file.latest.items() if _is_up(event)}
        self._file.rewrite()

    def report(self, subject: str, up: bool, body: Body, time_ns: int | None = None) -> None:
        """Log an event, unless the subject's last one said the same."""
        latest = self._file.latest
        if up == (_is_up(latest[subject]) if subject in latest else False if self._starts_down else None):
            return
        latest[subject] = event = _event(up, body)
        if self._starts_down and not up:
            del latest[subject]
        reported_ns = time.time_ns() if time_ns is None else time_ns
        stamp = self._log.emit(self._notification, event, reported_ns)
        # Subscribers read the log in a later turn of the loop, so none hears of an event that is not in the file.
        self._file.append(Record(stamp, subject, event, None if stamp == reported_ns else reported_ns))

    def reconcile(self, up: Mapping[str, Body]) -> None:
        """Report these subjects as up and all others as down, now. One that goes down repeats its last body."""
        for subject, event in list(self._file.latest.items()):
            if subject not in up:
                self.report(subject, False, event)
        for subject, body in up.items():
            self.report(subject, True, body)

    def assume_up(self, up: Mapping[str, Body]) -> None:
        """Take these subjects as up without logging an event. It is for when `knows_past` is false: the file was lost,
        so what an earlier agent logged must be inferred."""
        self._file.latest |= {subject: _event(True, body) for subject, body in up.items()}
        self.knows_past = True
        self._file.rewrite()

    def retain(self, subjects: Container[str]) -> None:
        """Forget all other subjects, without logging an event."""
        kept = {subject: event for subject, event in self._file.latest.items() if subject in subjects}
        if len(kept) < len(self._file.latest):
            self._file.latest = kept
            self._file.rewrite()

    def logged(self) -> set[tuple[str, bool, int]]:
        """The subject, direction and reported time of the latest events, to recognise one that a process repeats."""
        return {(each.subject, _is_up(each.event), each.reported_ns or each.time_ns) for each in self._file.records}


def _event(up: bool, body: Body) -> Body:
    return {_EVENT_TYPE: "up" if up else "down"} | {name: node for name, node in body.items() if name != _EVENT_TYPE}


def _is_up(event: Body) -> bool:
    return event.get(_EVENT_TYPE) == "up"
