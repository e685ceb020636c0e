"""`lsrd show` and its views."""
