"""A thin rtnetlink layer on `struct`.

pyroute2 needs 25 times as long to read a large routing table and 60 times as long to write one, so the few messages
that lsrd uses are packed here and tested against it.
"""
