"""`lsrd explain` and `lsrd yang`: the schema for people and for other programs. Neither needs a router."""
