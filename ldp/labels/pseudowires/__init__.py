"""Pseudowire signalling with the PWid FEC (RFC 8077)."""
