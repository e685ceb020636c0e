"""`lsrd config`."""
