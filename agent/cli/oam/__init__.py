"""`lsrd ping` and `lsrd trace`."""
