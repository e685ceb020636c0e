"""The real clock and sockets behind ldp.wire.io."""
