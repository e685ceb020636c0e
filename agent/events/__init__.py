"""YANG notifications: the log that subscribers read, and the up and down events that it keeps on disk."""

from agent.events.log import Event, EventLog, EventReader, timestamp
from agent.events.transitions import Transitions

__all__ = ["Event", "EventLog", "EventReader", "Transitions", "timestamp"]
