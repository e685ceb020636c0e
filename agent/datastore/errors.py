"""The errors that a model raises to refuse a request, under the public path that `agent.models.base` documents."""

from agent.errors import DataError, Kind, nearest, quote

__all__ = ["DataError", "Kind", "nearest", "quote"]
