"""LDP's part of the LFIB: its bindings joined with the routes."""
