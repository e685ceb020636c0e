"""Pseudowires: their configuration joined with the host, the LSPs and what LDP has signalled."""
