"""The tree that clients read, and subscriptions to it.

A Query names part of the State. A Cursor remembers what a client has of some queries, and brings it up to date in
rounds, in which a Differ compares and encodes. A Feed runs those rounds for all subscribers that want the same, and a
Subscriber merges its feeds with its events.
"""
